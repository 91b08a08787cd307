"""EEGNet (Lawhern et al., 2018), with an ELU after the temporal filters and a hidden layer in the head."""

from einops import rearrange
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from spdnet._settings import Settings
from spdnet.models._per_example import PerExample
from spdnet.models._spec import ModelSpec, Problem
from spdnet.models._trial_recipe import TRIAL_FEATURES, TRIAL_TRAINING, steps
from spdnet.nn._dropout import Dropout


class EEGNetSettings(Settings):
    """Lengths are in seconds. At 160 Hz they are kernels of 64 and 16 steps, and pools of 4 and 6."""

    filters: int = Field(24, ge=1, le=1024)
    depth: int = Field(2, ge=1, le=64)
    """Spatial filters for each temporal one."""
    kernel: float = Field(0.4, gt=0, le=1e3)
    first_step: float = Field(0.025, gt=0, le=1e3)
    """The time that one step covers after the first pooling."""
    separable_kernel: float = Field(0.4, gt=0, le=1e3)
    second_step: float = Field(0.15, gt=0, le=1e3)
    hidden: int = Field(128, ge=1, le=16384)
    channel_dropout: float = Field(0.1, ge=0, lt=1)
    first_dropout: float = Field(0.35, ge=0, lt=1)
    second_dropout: float = Field(0.6, ge=0, lt=1)


def _same_padding(kernel: int) -> tuple[int, int]:
    return (kernel - 1) // 2, kernel // 2


class EEGNet(nn.Module):
    """Maps ``(batch, n_chans, n_times)`` to logits."""

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, settings: EEGNetSettings
    ) -> None:
        super().__init__()
        filters, maps = settings.filters, settings.filters * settings.depth
        # Two steps must remain, or batch norm would fail on a batch of one.
        first_pool = steps(settings.first_step, sfreq, n_times // 2)
        rate, length = sfreq / first_pool, n_times // first_pool
        kernel = steps(settings.separable_kernel, rate, length)
        second_pool = steps(settings.second_step, rate, length)

        self.channel_dropout = nn.Dropout1d(settings.channel_dropout if n_chans > 1 else 0.0)
        self.temporal = nn.Linear(steps(settings.kernel, sfreq, n_times), filters, bias=False)
        self.temporal_norm = nn.BatchNorm1d(filters)
        self.spatial = nn.Linear(n_chans, maps, bias=False)
        self.separable = nn.Sequential(
            nn.BatchNorm1d(maps),
            nn.ELU(),
            nn.AvgPool1d(first_pool),
            Dropout(settings.first_dropout),
            nn.ZeroPad1d(_same_padding(kernel)),
            nn.Conv1d(maps, maps, kernel, groups=maps, bias=False),
            nn.Conv1d(maps, maps, 1, bias=False),
            nn.BatchNorm1d(maps),
            nn.ELU(),
            nn.AvgPool1d(second_pool),
            Dropout(settings.second_dropout),
            nn.Flatten(),
        )
        self.head = nn.Sequential(
            nn.Linear(maps * (length // second_pool), settings.hidden),
            nn.ELU(),
            nn.Linear(settings.hidden, n_outputs),
        )

    def filtered(self, signal: Tensor) -> Tensor:
        """Temporal filters, batch norm, ELU and depthwise spatial filters: ``(batch, maps, n_times)``.

        Both convolutions are matrix products, as a CPU convolves a single input plane slowly.
        """
        (filters, kernel), (batch, n_chans, _) = self.temporal.weight.shape, signal.shape
        patches = F.pad(signal, _same_padding(kernel)).unfold(-1, kernel, 1)
        bands = self.temporal.weight @ rearrange(patches, "batch chan time lag -> lag (chan batch time)")
        bands = F.elu(self.temporal_norm(bands[None]).view(filters, n_chans, -1))
        maps = self.spatial.weight.view(filters, -1, n_chans) @ bands
        return rearrange(maps, "filter depth (batch time) -> batch (filter depth) time", batch=batch)

    def forward(self, signal: Tensor) -> Tensor:
        return self.head(self.separable(self.filtered(self.channel_dropout(signal))))


def _build(problem: Problem, settings: EEGNetSettings) -> PerExample:
    n_chans, n_times = problem.input_shape
    return PerExample(EEGNet(n_chans, n_times, problem.n_outputs, problem.sfreq, settings))


EEGNET = ModelSpec(
    "network",
    EEGNetSettings,
    _build,
    {
        "trials": {
            "features": TRIAL_FEATURES,
            "training": {
                **TRIAL_TRAINING,
                "learning_rate": 3e-3,
                "batch_size": 16,
                "max_passes": 3,
                "keep": "last",
                "label_smoothing": 0.05,
                "max_norms": {"spatial": 2.0, "head": 2.0},
                "fine_tuning": (
                    {"learning_rates": {"output": 1e-3}},
                    {"learning_rates": {"head": 1e-3}},
                    {"learning_rates": {"head": 1e-3, "spatial": 5e-5}},
                ),
            },
        },
        "quality": {
            "features": {"kind": "signal", "z_score": "offset"},
            "model": {"filters": 4, "kernel": 0.1, "second_step": 0.5, "hidden": 16}
            | {"channel_dropout": 0.0, "first_dropout": 0.0, "second_dropout": 0.1},
            "training": {"learning_rate": 1e-2, "max_passes": 1, "label_smoothing": 0.05},
        },
    },
    smoke={"model": {"filters": 4, "hidden": 8}},
)
