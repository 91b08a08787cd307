"""Layers for your own models. Sizes are matrix sides, and tokens are vectorised matrix logarithms."""

from spdnet.nn._attention import SPDAttention
from spdnet.nn._triangular import TriangularLinear

__all__ = ["SPDAttention", "TriangularLinear"]
