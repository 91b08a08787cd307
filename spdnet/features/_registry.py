"""The kinds of feature that a model can ask for."""

from spdnet.features._ablated_tokens import AblatedTokenFeatures
from spdnet.features._absolute import AbsoluteCovarianceFeatures, AbsoluteTokenFeatures
from spdnet.features._background import (
    BackgroundCovarianceFeatures,
    BackgroundSignalFeatures,
    BackgroundTokenFeatures,
)
from spdnet.features._base import Features
from spdnet.features._covariances import CovarianceFeatures
from spdnet.features._potentials import PotentialFeatures
from spdnet.features._quality import QualityFeatures
from spdnet.features._signal import SignalFeatures
from spdnet.features._signal_covariances import SignalCovarianceFeatures
from spdnet.features._spectrograms import SpectrogramFeatures
from spdnet.features._tokens import TokenFeatures

FEATURES: dict[str, type[Features]] = {
    "tokens": TokenFeatures,
    "potentials": PotentialFeatures,
    "covariances": CovarianceFeatures,
    "ablated-tokens": AblatedTokenFeatures,
    "signal": SignalFeatures,
    "signal-covariances": SignalCovarianceFeatures,
    "quality": QualityFeatures,
    "absolute-covariances": AbsoluteCovarianceFeatures,
    "absolute-tokens": AbsoluteTokenFeatures,
    "background-covariances": BackgroundCovarianceFeatures,
    "background-signal": BackgroundSignalFeatures,
    "background-tokens": BackgroundTokenFeatures,
    "spectrograms": SpectrogramFeatures,
}
