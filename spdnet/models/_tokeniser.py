"""The convolutional front end of the Conformer (Song et al., 2023), which conv-lstm shares."""

import math

import torch
from pydantic import Field
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet._settings import Settings
from spdnet.nn._dropout import Dropout

SEIZURE_FEATURES = {"kind": "background-signal", "resample": 64}
SEIZURE_TRAINING = {
    "standardise": False,
    "balance": "undersample",
    "max_passes": 10,
    "keep": "last",
    "learning_rate": 3e-3,
    "warmup": 0.3,
    "initial_rate": 1 / 3,
}


class TokeniserSettings(Settings):
    """The defaults are the published ones. Lengths are in samples."""

    filters: int = Field(40, ge=1, le=1024)
    kernel: int = Field(25, ge=1, le=4096)
    pool: int = Field(75, ge=1)
    stride: int = Field(15, ge=1)
    dropout: float = Field(0.5, ge=0, lt=1)


class Tokeniser(nn.Module):
    """Temporal and spatial convolution, batch norm, ELU, average pooling and dropout.

    Maps ``(batch, n_chans, n_times)`` to ``(batch, tokens, filters)``. The convolutions have no bias, which
    batch norm would remove.
    """

    def __init__(self, n_chans: int, n_times: int, settings: TokeniserSettings) -> None:
        super().__init__()
        if n_times < (needed := settings.kernel + settings.pool - 1):
            raise InputError(
                f"An example has {n_times} samples, and one token needs {needed}. "
                "Lower model.pool or model.kernel, or raise features.resample."
            )
        filters, self.pool, self.stride = settings.filters, settings.pool, settings.stride
        self.temporal = nn.Conv2d(1, filters, (1, settings.kernel), bias=False)
        self.spatial = nn.Conv2d(filters, filters, (n_chans, 1), bias=False)
        self.norm = nn.BatchNorm1d(filters)
        self.dropout = Dropout(settings.dropout)

    def forward(self, signal: Tensor) -> Tensor:
        # Both convolutions are linear, so they are one; the (filters, channels, times) between them, the
        # bulk of the time and memory, is never formed.
        kernel = torch.einsum("ofc,fk->ock", self.spatial.weight[..., 0], self.temporal.weight[:, 0, 0])
        responses = nn.functional.elu(self.norm(nn.functional.conv1d(signal, kernel)))
        return self.dropout(self._pooled(responses).mT)

    def _pooled(self, responses: Tensor) -> Tensor:
        """Means of blocks, then of runs of blocks: overlapping windows read each sample only once."""
        block = math.gcd(self.pool, self.stride)
        means = responses.unfold(-1, block, block).mean(dim=-1)
        return nn.functional.avg_pool1d(means, self.pool // block, self.stride // block)
