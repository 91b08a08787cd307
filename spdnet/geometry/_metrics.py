"""Distances, geodesics and means of SPD matrices, under a metric chosen by name."""

from typing import Protocol

import torch
from torch import Tensor

from spdnet._errors import InputError, unknown_name
from spdnet.geometry._checks import (
    as_coefficients,
    as_matrices,
    as_matrix_pair,
    as_tensor_like,
    negative_slack,
)
from spdnet.geometry._cholesky import cholesky
from spdnet.geometry._dispatch import like_first
from spdnet.geometry._karcher import karcher_mean
from spdnet.geometry._operators import full_precision, opaque
from spdnet.geometry._products import gram, product, solve_lower
from spdnet.geometry._scalar import LOG, ScalarFunction
from spdnet.geometry._spectral import expm, log_of_gram, spectral


class Metric(Protocol):
    """A metric checks matrices once, in ``represent``, and computes on what that returns."""

    def represent(self, matrices: Tensor, slack: float, name: str) -> Tensor: ...

    def distance(self, a: Tensor, b: Tensor) -> Tensor: ...

    def geodesic(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor: ...

    def mean(
        self, matrices: Tensor, weights: Tensor, dim: int, slack: float, tol: float | None, max_iter: int
    ) -> Tensor:
        """The mean of unchecked matrices along the negative ``dim``; weights ``(..., k)`` sum to one."""


class AffineInvariant:
    """Works on Cholesky factors, which halves the digits lost to ill-conditioning."""

    def represent(self, matrices: Tensor, slack: float, name: str) -> Tensor:
        return cholesky(matrices, slack, name)

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        # Rounding would leave equal matrices a tiny distance apart, with a unit gradient of noise.
        return torch.linalg.matrix_norm(log_of_gram(solve_lower(a, b))) * (a != b).flatten(-2).any(-1)

    def geodesic(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor:
        return gram(product(a, expm(t / 2 * log_of_gram(solve_lower(a, b)))))

    def mean(
        self, matrices: Tensor, weights: Tensor, dim: int, slack: float, tol: float | None, max_iter: int
    ) -> Tensor:
        return karcher_mean(matrices, weights, dim, slack, tol, max_iter)


class LogEuclidean:
    """Works on matrix logarithms, among which it is flat."""

    def represent(self, matrices: Tensor, slack: float, name: str) -> Tensor:
        return spectral(matrices, ScalarFunction(LOG), slack, name)

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.matrix_norm(a - b)

    def geodesic(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor:
        return expm(a + t * (b - a))

    def mean(
        self, matrices: Tensor, weights: Tensor, dim: int, slack: float, tol: float | None, max_iter: int
    ) -> Tensor:
        logs = self.represent(matrices, slack, "X").movedim(dim, -3)
        return expm((weights[..., None, None] * logs).sum(-3))


METRICS: dict[str, Metric] = {"riemann": AffineInvariant(), "logeuclid": LogEuclidean()}


def _metric_named(name: str) -> Metric:
    if not isinstance(name, str) or name not in METRICS:
        raise unknown_name("metric", name, METRICS)
    return METRICS[name]


def _represent_pair(metric: Metric, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    a, b = as_matrix_pair(A, B, ("A", "B"))
    return metric.represent(a, negative_slack(A), "A"), metric.represent(b, negative_slack(B), "B")


@full_precision
def distance(A: Tensor, B: Tensor, metric: str = "riemann") -> Tensor:
    """Geodesic distance ``(...)`` between SPD matrices ``(..., n, n)``, which broadcast.

    ``"riemann"`` is |log(A^(-1/2) B A^(-1/2))| and ``"logeuclid"`` is |log A - log B|, in the Frobenius
    norm. Where A = B the gradient is zero.
    """
    geometry = _metric_named(metric)
    return geometry.distance(*_represent_pair(geometry, A, B))


@full_precision
def geodesic(A: Tensor, B: Tensor, t: float | Tensor, metric: str = "riemann") -> Tensor:
    """The point at ``t`` on the geodesic from ``A`` (t = 0) to ``B`` (t = 1), both ``(..., n, n)``.

    ``"riemann"`` is A^(1/2) (A^(-1/2) B A^(-1/2))^t A^(1/2) and ``"logeuclid"`` is
    exp((1 - t) log A + t log B). ``t`` is a number, or a tensor that broadcasts over the batch dimensions.
    """
    geometry = _metric_named(metric)
    a, b = _represent_pair(geometry, A, B)
    return geometry.geodesic(a, b, as_coefficients(t, "t", a, b))


@opaque(lambda weights: like_first(weights[..., :1]))
def _weight_unit(weights: Tensor) -> Tensor:
    """The largest of each set of weights, which are checked on the way."""
    largest = weights.amax(-1, keepdim=True)
    if not ((weights >= 0).all() and (largest > 0).all() and largest.isfinite().all()):
        raise InputError("weights must be finite and non-negative, and not all zero for any one mean.")
    return largest.contiguous()


def _normalised_weights(weights: Tensor | None, matrices: Tensor, dim: int) -> Tensor:
    """Weights that sum to one along their last dimension, to which ``dim`` is moved."""
    batch, count = matrices.shape[:-2], matrices.shape[dim]
    if weights is None:
        return matrices.new_full((count,), 1 / count)
    given = as_tensor_like(weights, matrices, "weights")
    if given.ndim == len(batch) and all(w == 1 or w == b for w, b in zip(given.shape, batch, strict=True)):
        given = given.movedim(dim, -1)
    elif given.ndim != 1:
        given = given.new_empty(0)
    if given.shape[-1] != count:
        raise InputError(f"weights must have shape ({count},), or the batch shape {tuple(batch)} of X.")
    given = given / _weight_unit(given.detach())
    return given / given.sum(-1, keepdim=True)


@full_precision
def mean(
    X: Tensor,
    metric: str = "riemann",
    *,
    dim: int = 0,
    weights: Tensor | None = None,
    tol: float | None = None,
    max_iter: int = 100,
) -> Tensor:
    """The SPD matrix M that minimises sum_k w_k distance(M, X_k)^2 along batch dimension ``dim``.

    ``X`` is ``(..., n, n)``, and a negative ``dim`` counts from its end, so -3 is the last batch dimension.
    ``weights`` are non-negative, of shape ``(X.shape[dim],)`` or ``X.shape[:-2]``, and need not sum to one.

    ``"logeuclid"`` is exp(sum_k w_k log X_k), which meets any tolerance at once. ``"riemann"`` iterates
    until it is within distance ``tol`` of the true mean: by default 1e-11 in float64 and 1e-5 in float32,
    or as near as rounding allows. A RuntimeWarning tells if it stops short.
    """
    geometry, matrices = _metric_named(metric), as_matrices(X, "X")
    axis = dim + matrices.ndim if dim < 0 else dim
    if not 0 <= axis < matrices.ndim - 2:
        raise InputError(f"dim={dim} is not a batch dimension of X, whose shape is {tuple(matrices.shape)}.")
    if matrices.shape[axis] == 0:
        raise InputError(f"X has shape {tuple(matrices.shape)}: there is nothing to average along dim={dim}.")
    if max_iter < 1 or not (tol is None or tol >= 0):
        raise InputError(f"mean needs max_iter >= 1 and tol >= 0, not {max_iter} and {tol}.")
    shares = _normalised_weights(weights, matrices, axis).expand(matrices.movedim(axis, -3).shape[:-2])
    return geometry.mean(matrices, shares, axis - matrices.ndim, negative_slack(X), tol, max_iter)
