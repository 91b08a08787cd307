"""The kinds of feature that a model can ask for."""

from spdnet.features._base import Features
from spdnet.features._covariances import CovarianceFeatures
from spdnet.features._tokens import TokenFeatures

FEATURES: dict[str, type[Features]] = {"tokens": TokenFeatures, "covariances": CovarianceFeatures}
