"""Differentiable geometry of SPD matrices ``(..., n, n)``: tensors in, tensors out."""

from spdnet.geometry._covariance import covariance, shrink
from spdnet.geometry._membership import check_spd, common_subspace, random_spd
from spdnet.geometry._metrics import distance, exp_map, geodesic, log_map, mean, transport
from spdnet.geometry._spectral import expm, invsqrtm, logm, powm, sqrtm
from spdnet.geometry._transforms import augment, unvectorize, vectorize, whiten

__all__ = [
    "augment",
    "check_spd",
    "common_subspace",
    "covariance",
    "distance",
    "exp_map",
    "expm",
    "geodesic",
    "invsqrtm",
    "log_map",
    "logm",
    "mean",
    "powm",
    "random_spd",
    "shrink",
    "sqrtm",
    "transport",
    "unvectorize",
    "vectorize",
    "whiten",
]
