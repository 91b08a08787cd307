"""SPDTransNet+: SPDTransNet on covariances that are augmented with learned features of the signal."""

import torch
from einops import rearrange
from pydantic import Field
from torch import Tensor, nn

from spdnet._settings import merged
from spdnet.features.kinds._signal_covariances import Packing, filtered_signals, whitened_covariances
from spdnet.geometry._spectral import floored_logm
from spdnet.geometry._transforms import triangle_size, vectorize
from spdnet.models._sequences import PerExample, in_chunks, scattered
from spdnet.models._spec import ModelSpec, Problem
from spdnet.models.baselines._iitnet import ResNet, ResNetSettings
from spdnet.models.spd._presets import PUBLISHED
from spdnet.models.spd._spdtransnet import SPDTransNet, SPDTransNetSettings
from spdnet.nn._transforms import Augment


class SPDTransNetPlusSettings(SPDTransNetSettings, ResNetSettings):
    learned_features: int = Field(3, ge=1, le=64)
    """For each signal, second and band."""
    alpha: float = Field(0.55428, gt=0)
    """The weight of those features at the start; it is learned."""
    floor: float = Field(1.19e-7, gt=0)
    """Of the eigenvalues of the augmented matrices, which have no unit."""


class _BandExtractor(nn.Module):
    """Maps one band's signals ``(n, channels, times)`` to features ``(n, windows, channels, k)``.

    The ResNet's successive vectors are concatenated into one group for each window. Where they do not divide
    evenly, the first groups take one more, and ``shrink`` maps those to the size of the rest.
    """

    def __init__(self, packing: Packing, settings: SPDTransNetPlusSettings) -> None:
        super().__init__()
        self.windows = packing.windows
        self.resnet = ResNet(1, packing.windows * packing.samples, settings, packing.channels)
        self.group, self.longer = divmod(max(self.resnet.length, self.windows), self.windows)
        self.output = nn.Linear(self.group * self.resnet.size, settings.learned_features)

    def forward(self, signals: Tensor, shrink: nn.Module | None) -> Tensor:
        vectors = self.resnet(signals.flatten(0, 1)[:, None])
        if vectors.shape[1] < self.windows:
            vectors = nn.functional.adaptive_avg_pool1d(vectors.mT, self.windows).mT
        cut = self.longer * (self.group + 1)
        groups = vectors[:, cut:].reshape(len(vectors), self.windows - self.longer, -1)
        if shrink is not None:
            groups = torch.cat([shrink(vectors[:, :cut].reshape(len(vectors), self.longer, -1)), groups], 1)
        return rearrange(self.output(groups), "(n channel) window k -> n window channel k", n=len(signals))


class Extractor(nn.Module):
    """Maps packed examples to features ``(n, bands, windows, channels, k)``, with a ResNet for each band."""

    def __init__(self, packing: Packing, settings: SPDTransNetPlusSettings) -> None:
        super().__init__()
        self.packing = packing
        bands = [_BandExtractor(packing, settings) for _ in range(packing.bands)]
        self.bands = nn.ModuleList(bands)
        size = bands[0].output.in_features
        self.shrink = nn.Linear(size + bands[0].resnet.size, size) if bands[0].longer else None

    def forward(self, examples: Tensor) -> Tensor:
        return in_chunks(self._extract, examples, training=self.training)

    def _extract(self, examples: Tensor) -> Tensor:
        bands = zip(self.bands, filtered_signals(examples, self.packing).unbind(1), strict=True)
        return torch.stack([extract(signals, self.shrink) for extract, signals in bands], dim=1)


class SPDTransNetPlus(nn.Module):
    """Runs `SPDTransNet` on the tokens log aug(X, alpha A), for whitened covariances X and learned A."""

    def __init__(self, problem: Problem, settings: SPDTransNetPlusSettings) -> None:
        super().__init__()
        self.settings, self.n_outputs = settings, problem.n_outputs
        self.packing = packing = Packing.of(problem.input_shape, problem.sfreq)
        self.extractor = Extractor(packing, settings)
        self.augment = Augment(settings.alpha)
        shape = (packing.bands, packing.windows, triangle_size(packing.channels + settings.learned_features))
        self.transformer = SPDTransNet(shape, problem.n_outputs, settings)
        self.context = self.transformer.context

    def pretraining_network(self) -> nn.Module:
        """The extractor under a linear classifier of single epochs, which is then discarded."""
        size = (
            self.packing.bands * self.packing.windows * self.packing.channels * self.settings.learned_features
        )
        return PerExample(nn.Sequential(self.extractor, nn.Flatten(), nn.Linear(size, self.n_outputs)))

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        tokens = in_chunks(self.tokens, x[present], training=self.training)
        runs = scattered(tokens, present)
        return self.transformer(runs, present)

    def tokens(self, examples: Tensor) -> Tensor:
        """``(n, bands, windows, d)``"""
        matrices = self.augment(whitened_covariances(examples, self.packing), self.extractor(examples))
        return vectorize(floored_logm(matrices, absolute=self.settings.floor), isometric=False)


_PUBLISHED = PUBLISHED.presets["sleep"]

PLUS = ModelSpec(
    "network",
    SPDTransNetPlusSettings,
    SPDTransNetPlus,
    {
        "sleep": {
            "features": {"kind": "signal-covariances"}
            | {key: _PUBLISHED["features"][key] for key in ("bands", "estimator", "unscored")},
            "model": {
                "side": 27,
                "feedforward": 1128,
                "intra_layers": 4,
                "inter_layers": 5,
                "inter_heads": 9,
            },
            "training": _PUBLISHED["training"]
            | {"learning_rate": 1.1971e-5, "batch_size": 4}
            | {"pretraining": {"learning_rate": 4.3454e-4, "batch_size": 16, "label_smoothing": 0.0}},
        }
    },
    smoke=merged(
        PUBLISHED.smoke,
        {
            "features": {"bands": [None, (8, 13)]},
            "model": {"width": 1, "blocks": [1], "stem_stride": 32},
            "training": {"pretraining": {"run_length": 1}},
        },
    ),
    small=merged(
        PUBLISHED.small or {},
        {
            "features": {"bands": [(0.5, 4), (4, 12), (12, 30)]},
            "model": {"width": 2, "blocks": [1], "stem_stride": 16, "resnet_dropout": 0.1}
            | {"learned_features": 1, "context": 1, "merged_windows": 15, "pooled_tokens": None}
            | {"band_projections": True, "position_residual": True},
            "training": {"max_passes": 10, "keep": "last", "run_length": 8}
            | {"pretraining": {"max_passes": 2, "run_length": 1, "batch_size": 32, "learning_rate": 3e-3}},
        },
    ),
)
