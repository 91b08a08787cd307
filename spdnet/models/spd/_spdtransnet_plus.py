"""SPDTransNet+: SPDTransNet on covariances that are augmented with learned features of the signal."""

from typing import Any, ClassVar

import torch
from einops import rearrange
from pydantic import Field
from torch import Tensor, nn

from spdnet._settings import merged
from spdnet.features.kinds._signal_covariances import Packing, filtered_signals, whitened_covariances
from spdnet.features.layers._baselines import SignalCovariances
from spdnet.geometry._checks import as_real
from spdnet.geometry._spectral import floored_logm
from spdnet.geometry._transforms import triangle_size, vectorize
from spdnet.models._network import SequenceNetwork
from spdnet.models._sequences import PerExample, in_chunks, scattered
from spdnet.models._spec import ModelSpec
from spdnet.models.baselines._iitnet import ResNet, ResNetSettings
from spdnet.models.spd._presets import PUBLISHED
from spdnet.models.spd._spdtransnet import SMALL, SPDTransNet, SPDTransNetSettings
from spdnet.models.spd._token_presets import PUBLISHED_TOKENS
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
        # He's rule by fan-out, which the source counts over the channels of all the bands.
        for layer in self.bands.modules():
            if isinstance(layer, nn.Conv1d):
                fan_out = packing.bands * layer.out_channels * layer.kernel_size[0]
                nn.init.normal_(layer.weight, std=(2 / fan_out) ** 0.5)

    def forward(self, examples: Tensor) -> Tensor:
        return in_chunks(self._extract, examples, training=self.training)

    def _extract(self, examples: Tensor) -> Tensor:
        bands = zip(
            self.bands,
            filtered_signals(as_real(examples, "x"), self.packing).to(examples.dtype).unbind(1),
            strict=True,
        )
        return torch.stack([extract(signals, self.shrink) for extract, signals in bands], dim=1)


_FEATURES = {key: PUBLISHED_TOKENS[key] for key in ("bands", "estimator")}
_SIZES = {"side": 27, "feedforward": 1128, "intra_layers": 4, "inter_layers": 5, "inter_heads": 9}
_FEW_BANDS = {"bands": [(0.5, 4), (4, 12), (12, 30)]}
_SMALL_EXTRACTOR: dict[str, Any] = {
    "width": 2,
    "blocks": [1],
    "stem_stride": 16,
    "resnet_dropout": 0.1,
    "learned_features": 1,
}


class SPDTransNetPlus(SequenceNetwork):
    """`SPDTransNet` on the tokens log aug(X, alpha A), for each second's whitened covariance X and learned A.

    Settings: those of `SPDTransNet`, ``learned_features``, ``alpha``, ``floor``, and the ResNet's ``width``,
    ``blocks``, ``stem_stride`` and ``resnet_dropout``. Its ``features`` have ``bands`` and ``estimator``.
    """

    _settings, _front, _takes_features = SPDTransNetPlusSettings, SignalCovariances, True
    _sizes: ClassVar = {
        "small": {
            "features": _FEW_BANDS,
            "model": SMALL | _SMALL_EXTRACTOR | {"context": 0, "pooled_tokens": None},
        },
        "published": {"features": _FEATURES, "model": _SIZES},
    }

    def _build(self, sfreq: float, settings: SPDTransNetPlusSettings) -> None:
        self.packing = packing = Packing.of(self.input_shape, sfreq)
        self.extractor = Extractor(packing, settings)
        self.augment = Augment(settings.alpha)
        shape = (packing.bands, packing.windows, triangle_size(packing.channels + settings.learned_features))
        self.transformer = SPDTransNet._on_features(shape, self.n_outputs, settings)
        self.context = self.transformer.context

    def _pretraining_network(self) -> nn.Module:
        """The extractor under a linear classifier of single epochs, which is then discarded."""
        size = (
            self.packing.bands * self.packing.windows * self.packing.channels * self.settings.learned_features
        )
        return PerExample(nn.Sequential(self.extractor, nn.Flatten(), nn.Linear(size, self.n_outputs)))

    def _embed_runs(self, x: Tensor, present: Tensor) -> Tensor:
        tokens = in_chunks(self._tokens, x[present], training=self.training)
        return self.transformer._embed_runs(scattered(tokens, present), present)

    def _output(self, embeddings: Tensor) -> Tensor:
        return self.transformer._output(embeddings)

    def _tokens(self, examples: Tensor) -> Tensor:
        """``(n, bands, windows, d)``"""
        matrices = self.augment(whitened_covariances(examples, self.packing), self.extractor(examples))
        tokens = vectorize(floored_logm(matrices, absolute=self.settings.floor), isometric=False)
        return tokens.to(examples.dtype)


_PUBLISHED = PUBLISHED.presets["sleep"]

PLUS = ModelSpec(
    "network",
    SPDTransNetPlusSettings,
    SPDTransNetPlus._for_runner,
    {
        "sleep": {
            "features": {"kind": "signal-covariances", "unscored": "cut", "keep_flat": True, **_FEATURES},
            "model": _SIZES,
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
            "features": _FEW_BANDS,
            "model": _SMALL_EXTRACTOR
            | {"context": 1, "merged_windows": 15, "pooled_tokens": None}
            | {"band_projections": True, "position_residual": True},
            "training": {"max_passes": 10, "keep": "last", "run_length": 8}
            | {"pretraining": {"max_passes": 2, "run_length": 1, "batch_size": 32, "learning_rate": 3e-3}},
        },
    ),
)
