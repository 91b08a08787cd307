"""SPDNet (Huang and Van Gool, 2017) with batch normalisation (Brooks et al., 2019), over a filter bank."""

from itertools import accumulate, pairwise

from pydantic import Field, PositiveInt
from torch import Tensor, nn

from spdnet._settings import Settings
from spdnet.features._bands import GENERAL_BANDS
from spdnet.features._base import TRIAL_SPAN
from spdnet.features.kinds._covariances import SLEEP_COVARIANCES
from spdnet.geometry._spectral import floored_logm
from spdnet.geometry._transforms import triangle_size, vectorize
from spdnet.models._sequences import PerExample
from spdnet.models._spec import ModelSpec, Problem
from spdnet.nn import BiMap, ReEig, SPDBatchNorm
from spdnet.nn._batch_norm import Reference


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


class SPDNet(nn.Module):
    """Blocks of BiMap, batch norm and ReEig for each band, then LogEig and one linear classifier.

    Maps ``(..., n_bands, n_chans, n_chans)`` to logits ``(..., n_outputs)``.
    """

    def __init__(self, n_bands: int, n_chans: int, n_outputs: int, settings: SPDNetSettings) -> None:
        super().__init__()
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
        self.classifier = nn.Linear(n_bands * triangle_size(sides[-1]), n_outputs)

    def forward(self, matrices: Tensor) -> Tensor:
        tokens = vectorize(floored_logm(self.blocks(matrices), relative=self.floor))
        return self.classifier(self.dropout(tokens.flatten(-2)))


def _build(problem: Problem, settings: SPDNetSettings) -> PerExample:
    n_bands, n_chans, _ = problem.input_shape
    return PerExample(SPDNet(n_bands, n_chans, problem.n_outputs, settings))


_TRAINING = {"standardise": False, "batch_size": 64, "learning_rate": 1e-2, "max_passes": 15}

SPDNET = ModelSpec(
    "network",
    SPDNetSettings,
    _build,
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
