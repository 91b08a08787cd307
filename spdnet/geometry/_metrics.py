"""Distances, geodesics, means and tangent maps of SPD matrices, under a metric chosen by name.

The metrics are ``"riemann"`` (affine-invariant), ``"logeuclid"``, ``"logchol"``, ``"wasserstein"`` and
``"euclid"``. Below, c(X) is the Cholesky factor of X with the logarithm of its diagonal.
"""

import torch
from torch import Tensor

from spdnet._errors import InputError, unknown_name
from spdnet.geometry._checks import (
    as_coefficients,
    as_matrices,
    as_matrix_batches,
    as_matrix_pair,
    as_tensor_like,
    broadcastable,
    finite,
    negative_slack,
    symmetric_part,
)
from spdnet.geometry._dispatch import like_first
from spdnet.geometry._geometries import METRICS, Metric
from spdnet.geometry._operators import opaque
from spdnet.geometry._precision import full_precision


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

    In the Frobenius norm, ``"riemann"`` is |log(A^(-1/2) B A^(-1/2))|, ``"logeuclid"`` |log A - log B|,
    ``"logchol"`` |c(A) - c(B)| and ``"euclid"`` |A - B|. ``"wasserstein"`` is the root of
    tr(A + B - 2 (A^(1/2) B A^(1/2))^(1/2)). Where A = B the gradient is zero.
    """
    geometry = _metric_named(metric)
    a, b = as_matrix_pair(A, B, ("A", "B"))
    # Rounding would leave equal matrices a tiny distance apart, with a unit gradient of noise.
    return geometry.distance(*_represent_pair(geometry, A, B)) * (a != b).flatten(-2).any(-1)


@full_precision
def geodesic(A: Tensor, B: Tensor, t: float | Tensor, metric: str = "riemann") -> Tensor:
    """The point at ``t`` on the geodesic from ``A`` (t = 0) to ``B`` (t = 1), both ``(..., n, n)``.

    Computes exp_map(t log_map(B, A), A), which for ``"riemann"`` is A^(1/2) (A^(-1/2) B A^(-1/2))^t A^(1/2).
    ``t`` is a number, or a tensor that broadcasts over the batch dimensions.
    """
    geometry = _metric_named(metric)
    a, b = _represent_pair(geometry, A, B)
    return geometry.geodesic(a, b, as_coefficients(t, "t", a, b))


@full_precision
def exp_map(V: Tensor, base: Tensor, metric: str = "riemann") -> Tensor:
    """Where the geodesic that leaves ``base`` with velocity ``V`` is at t = 1. All are ``(..., n, n)``.

    For ``"riemann"`` it is P^(1/2) exp(P^(-1/2) V P^(-1/2)) P^(1/2), P being ``base``. The symmetric part of
    ``V`` is used.
    """
    geometry = _metric_named(metric)
    vectors, point = as_matrix_pair(V, base, ("V", "base"))
    origin = geometry.represent(point, negative_slack(base), "base")
    return geometry.exp_map(symmetric_part(finite(vectors, "V")), origin)


@full_precision
def log_map(X: Tensor, base: Tensor, metric: str = "riemann") -> Tensor:
    """The velocity, a symmetric matrix, at ``base`` of the geodesic to ``X``. All are ``(..., n, n)``.

    Inverts ``exp_map``. For ``"riemann"`` it is P^(1/2) log(P^(-1/2) X P^(-1/2)) P^(1/2) with P = ``base``.
    """
    geometry = _metric_named(metric)
    points, point = as_matrix_pair(X, base, ("X", "base"))
    targets = geometry.represent(points, negative_slack(X), "X")
    return geometry.log_map(targets, geometry.represent(point, negative_slack(base), "base"))


@full_precision
def transport(V: Tensor, start: Tensor, end: Tensor, metric: str = "riemann") -> Tensor:
    """Parallel transport of tangent vectors along the geodesic from ``start`` to ``end``, ``(..., n, n)``.

    It preserves the metric's inner products. For ``"riemann"`` it is E V E^T with E = (end start^-1)^(1/2).
    ``"wasserstein"`` has no closed form and is integrated adaptively, which is far slower.
    """
    geometry = _metric_named(metric)
    vectors, a, b = as_matrix_batches({"V": V, "start": start, "end": end})
    a, b = (
        geometry.represent(a, negative_slack(start), "start"),
        geometry.represent(b, negative_slack(end), "end"),
    )
    return geometry.transport(symmetric_part(finite(vectors, "V")), a, b)


@opaque(lambda weights: like_first(weights[..., :1]))
def _weight_unit(weights: Tensor) -> Tensor:
    """The largest of each set of weights, which are checked on the way."""
    largest = weights.amax(-1, keepdim=True)
    if not ((weights >= 0).all() and (largest > 0).all() and largest.isfinite().all()):
        raise InputError("weights must be finite and non-negative, and not all zero for any one mean.")
    return largest.contiguous()


def _normalised_weights(weights: Tensor | None, matrices: Tensor, dim: int) -> Tensor:
    """Weights that sum to one along their last dimension, to which the negative ``dim`` is moved."""
    batch, count = matrices.shape[:-2], matrices.shape[dim]
    given = matrices.new_ones(count) if weights is None else as_tensor_like(weights, matrices, "weights")
    shape = (*given.shape, *[1] * (-dim - 3)) if given.ndim == 1 else given.shape
    if len(shape) < -dim - 2 or not broadcastable(shape, batch) or shape[dim + 2] == 1 < count:
        raise InputError(
            f"weights must have shape ({count},), or broadcast with the batch shape {tuple(batch)} of X and "
            f"have {count} entries along dim, not shape {tuple(given.shape)}."
        )
    given = given.reshape(*[1] * (len(batch) - len(shape)), *shape).movedim(dim + 2, -1)
    given = given if weights is None else given / _weight_unit(given.detach())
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
    ``weights`` are non-negative, and need not sum to one. They are ``(X.shape[dim],)``, or broadcast with
    ``X.shape[:-2]``: so ``(k, n, n)`` matrices and ``(m, k)`` weights give m means.

    ``"riemann"`` iterates until it is within distance ``tol`` of the true mean, and ``"wasserstein"`` until
    its step is under ``tol`` sqrt(tr M): by default 1e-11 in float64 and 1e-5 in float32, or as near as
    rounding allows. A RuntimeWarning tells if either stops short. The other means have closed forms.
    """
    geometry, matrices = _metric_named(metric), as_matrices(X, "X")
    axis = dim + matrices.ndim if dim < 0 else dim
    if not 0 <= axis < matrices.ndim - 2:
        raise InputError(f"dim={dim} is not a batch dimension of X, whose shape is {tuple(matrices.shape)}.")
    if matrices.shape[axis] == 0:
        raise InputError(f"X has shape {tuple(matrices.shape)}: there is nothing to average along dim={dim}.")
    if max_iter < 1 or not (tol is None or tol >= 0):
        raise InputError(f"mean needs max_iter >= 1 and tol >= 0, not {max_iter} and {tol}.")
    axis -= matrices.ndim
    shares = _normalised_weights(weights, matrices, axis)
    shares = torch.broadcast_tensors(shares, matrices.movedim(axis, -3)[..., 0, 0])[0]
    return geometry.mean(matrices, shares, axis, negative_slack(X), tol, max_iter)
