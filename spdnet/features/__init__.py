"""From signals to model inputs."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spdnet.features.kinds._tokens import covariance_tokens

__all__ = ["covariance_tokens"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that the tasks can read this folder's settings without loading torch."""
    if name != "covariance_tokens":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from spdnet.features.kinds._tokens import covariance_tokens

    return covariance_tokens
