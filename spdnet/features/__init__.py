"""From signals to model inputs."""

from spdnet.features._tokens import covariance_tokens

__all__ = ["covariance_tokens"]
