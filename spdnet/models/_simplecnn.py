"""A plain stack of convolutions over time."""

from itertools import pairwise

from pydantic import Field, PositiveInt
from torch import nn

from spdnet._settings import Settings
from spdnet.models._per_example import PerExample
from spdnet.models._spec import ModelSpec, Problem
from spdnet.nn._dropout import Dropout


class SimpleCNNSettings(Settings):
    widths: tuple[PositiveInt, ...] = Field((16, 32, 32), min_length=1, max_length=8)
    """The filters of each block. A block halves the rate."""
    kernel: int = Field(7, ge=1, le=1024)
    dropout: float = Field(0.1, ge=0, lt=1)


def _build(problem: Problem, settings: SimpleCNNSettings) -> PerExample:
    """Strided convolution, batch norm and ReLU per block; then the mean over time, and a linear layer."""
    blocks = [
        nn.Sequential(
            nn.Conv1d(before, after, settings.kernel, stride=2, padding=settings.kernel // 2, bias=False),
            nn.BatchNorm1d(after),
            nn.ReLU(),
        )
        for before, after in pairwise((problem.input_shape[0], *settings.widths))
    ]
    pooling = nn.AdaptiveAvgPool1d(1), nn.Flatten(), Dropout(settings.dropout)
    return PerExample(nn.Sequential(*blocks, *pooling, nn.Linear(settings.widths[-1], problem.n_outputs)))


SIMPLECNN = ModelSpec(
    "network",
    SimpleCNNSettings,
    _build,
    {
        "quality": {
            "features": {"kind": "signal", "z_score": "offset"},
            "training": {"learning_rate": 3e-3, "batch_size": 64, "max_passes": 3, "label_smoothing": 0.05},
        }
    },
)
