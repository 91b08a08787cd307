"""The kinds of feature that a model can ask for."""

from spdnet.features._base import Features
from spdnet.features.kinds._background import (
    BackgroundCovarianceFeatures,
    BackgroundSignalFeatures,
    BackgroundTokenFeatures,
)
from spdnet.features.kinds._covariances import (
    AbsoluteCovarianceFeatures,
    AbsoluteTokenFeatures,
    CovarianceFeatures,
)
from spdnet.features.kinds._quality import QualityFeatures
from spdnet.features.kinds._signal import PotentialFeatures, SignalFeatures
from spdnet.features.kinds._signal_covariances import SignalCovarianceFeatures
from spdnet.features.kinds._spectrograms import SpectrogramFeatures
from spdnet.features.kinds._tokens import AblatedTokenFeatures, TokenFeatures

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
