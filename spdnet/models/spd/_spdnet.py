"""SPDNet (Huang and Van Gool, 2017) with batch normalisation (Brooks et al., 2019), over a filter bank."""

from itertools import accumulate, pairwise
from typing import ClassVar

from pydantic import Field, PositiveInt
from torch import Tensor, nn

from spdnet._settings import Settings
from spdnet.features._bands import GENERAL_BANDS
from spdnet.features._base import TRIAL_SPAN
from spdnet.features.kinds._covariances import SLEEP_COVARIANCES
from spdnet.features.layers._baselines import BandCovariances
from spdnet.geometry._spectral import floored_logm
from spdnet.geometry._transforms import triangle_size, vectorize
from spdnet.models._network import Groups, Network
from spdnet.models._spec import ModelSpec
from spdnet.models.spd._token_presets import PADDING
from spdnet.nn import BiMap, ReEig, SPDBatchNorm
from spdnet.nn._batch_norm import Reference
from spdnet.nn._state import for_model


class SPDNetSettings(Settings):
    sides: tuple[PositiveInt, ...] = Field((16,), min_length=1)
    """The side of the matrices after each block, where that is less than the side before it."""
    batch_norm: bool = True
    reference: Reference = "arithmetic"
    """The mean by which batch norm whitens."""
    floor: float = Field(1e-4, ge=0, lt=1)
    """Of eigenvalues, relative to the largest."""
    dropout: float = Field(0.0, ge=0, lt=1)
    """Before the linear classifier."""


class SPDNet(Network):
    """Blocks of BiMap, batch norm and ReEig for each band, then LogEig and one linear classifier.

    It starts from the recentred covariance of each band. Settings: ``sides``, ``batch_norm``, ``reference``,
    ``floor`` and ``dropout``. Its ``features`` have ``bands``, ``estimator`` and ``padding``.

    References: Huang and Van Gool, "A Riemannian network for SPD matrix learning", 2017; Brooks et al.,
    "Riemannian batch normalization for SPD neural networks", 2019.
    """

    _settings, _front, _takes_features = SPDNetSettings, BandCovariances, True
    _sizes: ClassVar = {"small": {"features": {"bands": GENERAL_BANDS, **PADDING}}}

    def _build(self, sfreq: float, settings: SPDNetSettings) -> None:
        n_bands, n_chans, _ = self.input_shape
        sides = list(accumulate([n_chans, *settings.sides], min))
        layers: list[nn.Module] = []
        for n_in, n_out in pairwise(sides):
            layers.append(BiMap(n_in, n_out, n_bands=n_bands))
            if settings.batch_norm:
                layers.append(SPDBatchNorm(n_out, n_bands=n_bands, reference=settings.reference))
            layers.append(ReEig(settings.floor))
        # The last ReEig shares its decomposition with the logarithm.
        self.blocks, self.floor = nn.Sequential(*layers[:-1]), settings.floor
        self.dropout = nn.Dropout(settings.dropout)
        self.classifier = nn.Linear(n_bands * triangle_size(sides[-1]), self.n_outputs)

    def _embed(self, features: Tensor, groups: Groups) -> Tensor:
        tokens = vectorize(floored_logm(self.blocks(features), relative=self.floor))
        return self.dropout(for_model(tokens.flatten(-2), self.classifier.weight.dtype))

    def _output(self, embeddings: Tensor) -> Tensor:
        return self.classifier(embeddings)


_TRAINING = {"standardise": False, "batch_size": 64, "learning_rate": 1e-2, "max_passes": 15}

SPDNET = ModelSpec(
    "network",
    SPDNetSettings,
    SPDNet._for_runner,
    {
        "sleep": {
            "features": SLEEP_COVARIANCES,
            "training": {**_TRAINING, "learning_rate": 3e-2},
        },
        "seizure": {
            "features": {"kind": "background-covariances"},
            "training": {**_TRAINING, "balance": "undersample"},
        },
        "trials": {
            "features": {
                "kind": "covariances",
                "scope": "subject",
                "span": TRIAL_SPAN,
                "bands": [(8, 13), (13, 20), (20, 30)],
            },
            "training": _TRAINING | {"mirror": True},
        },
    },
    any_trials={"features": {"bands": GENERAL_BANDS}},
)
