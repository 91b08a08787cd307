"""From signals to model inputs."""

from typing import TYPE_CHECKING

from spdnet._lazy import lazy_exports

if TYPE_CHECKING:
    from spdnet.features._arrays import covariance_tokens
    from spdnet.features.layers._tokeniser import CovarianceTokens

__all__ = ["CovarianceTokens", "covariance_tokens"]

__getattr__, __dir__ = lazy_exports(
    __name__, {"CovarianceTokens": "layers._tokeniser", "covariance_tokens": "_arrays"}
)
