"""The EEG Conformer (Song et al., 2023): convolutional tokens, read by a Transformer or else by an LSTM."""

import math
from typing import ClassVar, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet._settings import Settings
from spdnet.features.layers._baselines import ScaledSignal
from spdnet.models._network import Groups, Network
from spdnet.models._spec import ModelSpec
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
                "Lower model.pool or model.kernel, or raise the rate with features.resample."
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


class ConformerSettings(TokeniserSettings):
    """The encoder is as wide as the tokeniser has filters."""

    layers: int = Field(6, ge=1, le=64)
    heads: int = Field(4, ge=1)
    feedforward: int = Field(160, ge=1, le=16384)
    encoder_dropout: float = Field(0.1, ge=0, lt=1)
    classifier_width: int = Field(32, ge=1, le=16384)

    @model_validator(mode="after")
    def _heads_share_the_width(self) -> Self:
        if self.filters % self.heads:
            raise ValueError(f"{self.heads} heads cannot share {self.filters} filters; choose a divisor")
        return self


class _Layer(nn.Module):
    """Pre-norm. Attention maps get no dropout, whose masks would cost more than the maps."""

    def __init__(self, settings: ConformerSettings) -> None:
        super().__init__()
        width, hidden = settings.filters, settings.feedforward
        self.norm = nn.LayerNorm(width)
        self.attention = nn.MultiheadAttention(width, settings.heads, batch_first=True)
        self.feedforward = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, hidden), nn.GELU(), nn.Linear(hidden, width)
        )
        self.dropout = Dropout(settings.encoder_dropout)

    def forward(self, tokens: Tensor) -> Tensor:
        normed = self.norm(tokens)
        tokens = tokens + self.dropout(self.attention(normed, normed, normed, need_weights=False)[0])
        return tokens + self.dropout(self.feedforward(tokens))


class Conformer(Network):
    """The EEG Conformer (Song et al., 2023), which classifies the mean of its encoded convolutional tokens.

    Settings, with lengths in samples: ``filters``, ``kernel``, ``pool``, ``stride``, ``dropout``, ``layers``
    (2 here, 6 as published), ``heads``, ``feedforward``, ``encoder_dropout`` and ``classifier_width``.
    """

    _settings, _front, _usual_sfreq = ConformerSettings, ScaledSignal, 1.0
    _sizes: ClassVar = {"small": {"model": {"layers": 2}}}

    def _build(self, sfreq: float, settings: ConformerSettings) -> None:
        n_chans, n_times = self.input_shape
        self.tokeniser = Tokeniser(n_chans, n_times, settings)
        self.encoder = nn.Sequential(*(_Layer(settings) for _ in range(settings.layers)))
        self.classifier = nn.Sequential(
            nn.LayerNorm(settings.filters),
            nn.Linear(settings.filters, settings.classifier_width),
            nn.ELU(),
            nn.Linear(settings.classifier_width, self.n_outputs),
        )

    def _embed(self, features: Tensor, groups: Groups) -> Tensor:
        return self.classifier[:-1](self.encoder(self.tokeniser(features)).mean(dim=1))

    def _output(self, embeddings: Tensor) -> Tensor:
        return self.classifier[-1](embeddings)


CONFORMER = ModelSpec(
    "network",
    ConformerSettings,
    Conformer._for_runner,
    {"seizure": {"features": SEIZURE_FEATURES, "model": {"layers": 2}, "training": SEIZURE_TRAINING}},
    smoke={"model": {"layers": 1}},
)


class ConvLSTMSettings(TokeniserSettings):
    """``dropout`` also follows each layer of the LSTM."""

    layers: int = Field(2, ge=1, le=16)
    hidden: int = Field(128, ge=1, le=4096)


class ConvLSTM(Network):
    """The tokens of `Conformer`, classified by the last state of an LSTM.

    Settings, with lengths in samples: ``filters``, ``kernel``, ``pool``, ``stride``, ``dropout``, ``layers``
    and ``hidden``.
    """

    _settings, _front, _usual_sfreq = ConvLSTMSettings, ScaledSignal, 1.0
    _sizes: ClassVar = {"small": {"model": {"hidden": 64}}}

    def _build(self, sfreq: float, settings: ConvLSTMSettings) -> None:
        n_chans, n_times = self.input_shape
        self.tokeniser = Tokeniser(n_chans, n_times, settings)
        between = settings.dropout if settings.layers > 1 else 0.0
        self.lstm = nn.LSTM(
            settings.filters, settings.hidden, settings.layers, batch_first=True, dropout=between
        )
        self.dropout = Dropout(settings.dropout)
        self.classifier = nn.Linear(settings.hidden, self.n_outputs)

    def _embed(self, features: Tensor, groups: Groups) -> Tensor:
        states, _ = self.lstm(self.tokeniser(features))
        return self.dropout(states[:, -1])

    def _output(self, embeddings: Tensor) -> Tensor:
        return self.classifier(embeddings)


CONV_LSTM = ModelSpec(
    "network",
    ConvLSTMSettings,
    ConvLSTM._for_runner,
    {"seizure": {"features": SEIZURE_FEATURES, "model": {"hidden": 64}, "training": SEIZURE_TRAINING}},
    smoke={"model": {"hidden": 8}},
)
