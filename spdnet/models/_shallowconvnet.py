"""ShallowConvNet (Schirrmeister et al., 2017): the log power of learned filters over time and channels."""

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from spdnet._settings import Settings
from spdnet.models._per_example import PerExample
from spdnet.models._spec import ModelSpec, Problem
from spdnet.models._trial_recipe import TRIAL_FEATURES, TRIAL_TRAINING, steps
from spdnet.nn._dropout import Dropout

_LEAST_POWER = 1e-6  # Batch norm comes first, so this is relative to a power of about 1.


class ShallowConvNetSettings(Settings):
    """Lengths are in seconds. At 250 Hz they are a kernel of 25 samples, and a pool of 75 every 15."""

    filters: int = Field(40, ge=1, le=1024)
    kernel: float = Field(0.1, gt=0, le=1e3)
    pool: float = Field(0.3, gt=0, le=1e3)
    stride: float = Field(0.06, gt=0, le=1e3)
    dropout: float = Field(0.5, ge=0, lt=1)


class ShallowConvNet(nn.Module):
    """Maps ``(batch, n_chans, n_times)`` to logits."""

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, settings: ShallowConvNetSettings
    ) -> None:
        super().__init__()
        filters, kernel = settings.filters, steps(settings.kernel, sfreq, n_times - 1)
        length = n_times - kernel + 1
        pool, stride = steps(settings.pool, sfreq, length), steps(settings.stride, sfreq, length)
        self.temporal = nn.Linear(kernel, filters, bias=False)
        self.spatial = nn.Conv1d(filters, filters, n_chans, bias=False)
        self.norm = nn.BatchNorm1d(filters)
        self.pool = nn.AvgPool1d(pool, stride)
        self.dropout = Dropout(settings.dropout)
        self.head = nn.Linear(filters * ((length - pool) // stride + 1), n_outputs)

    def filtered(self, signal: Tensor) -> Tensor:
        """The temporal convolution and the spatial one, merged into one kernel as both are linear."""
        return F.conv1d(signal, torch.einsum("ofc,fk->ock", self.spatial.weight, self.temporal.weight))

    def forward(self, signal: Tensor) -> Tensor:
        power = self.pool(self.norm(self.filtered(signal)).square())
        return self.head(self.dropout(power.clamp_min(_LEAST_POWER).log()).flatten(1))


def _build(problem: Problem, settings: ShallowConvNetSettings) -> PerExample:
    n_chans, n_times = problem.input_shape
    return PerExample(ShallowConvNet(n_chans, n_times, problem.n_outputs, problem.sfreq, settings))


SHALLOWCONVNET = ModelSpec(
    "network",
    ShallowConvNetSettings,
    _build,
    {
        "trials": {
            "features": TRIAL_FEATURES,
            "training": {
                **TRIAL_TRAINING,
                "learning_rate": 2e-3,
                "max_passes": 5,
                "keep": "last",
                "label_smoothing": 0.05,
                "max_norms": {"spatial": 2.0, "head": 0.5},
            },
        },
        "quality": {
            "features": {"kind": "signal", "z_score": "offset"},
            "model": {"filters": 16, "kernel": 0.05, "pool": 1.0, "stride": 0.45, "dropout": 0.1},
            "training": {"learning_rate": 5e-3, "batch_size": 64, "max_passes": 2, "label_smoothing": 0.05},
        },
    },
    smoke={"model": {"filters": 4}},
)
