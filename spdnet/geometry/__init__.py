"""Differentiable geometry of SPD matrices ``(..., n, n)``: tensors in, tensors out."""

from spdnet.geometry._covariance import covariance
from spdnet.geometry._metrics import distance, geodesic, mean
from spdnet.geometry._spectral import expm, invsqrtm, logm, powm, sqrtm
from spdnet.geometry._transforms import augment, whiten
from spdnet.geometry._vectors import unvectorize, vectorize

__all__ = [
    "augment",
    "covariance",
    "distance",
    "expm",
    "geodesic",
    "invsqrtm",
    "logm",
    "mean",
    "powm",
    "sqrtm",
    "unvectorize",
    "vectorize",
    "whiten",
]
