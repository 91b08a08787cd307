"""The affine-invariant (Karcher) mean: a gradient descent, differentiated through its fixed point.

The mean M = F F^T makes T = sum_k w_k log(F^-1 X_k F^-T) vanish. Moving the frame by F <- F exp(S / 2)
follows a geodesic and transports coordinates in parallel, so successive T can be compared directly.
"""

import math

import torch
from torch import Tensor

from spdnet.geometry._checks import symmetric_part
from spdnet.geometry._cholesky import cholesky
from spdnet.geometry._dispatch import apply_function, backend_for, factorise, like_first
from spdnet.geometry._iteration import Progress, conjugate_gradients, frame_shapes, inner, newton_step
from spdnet.geometry._operators import call, is_differentiated, opaque
from spdnet.geometry._products import gram, solve_lower, weighted_sum
from spdnet.geometry._scalar import EXP, LOG, ScalarFunction
from spdnet.geometry._spectral import congruence, log_of_gram


def _initial_whiteners(factors: Tensor, weights: Tensor, identity: Tensor) -> Tensor:
    """Invert the arithmetic mean of an even sample of the matrices, each scaled to unit determinant."""
    stride = max(1, factors.shape[1] // 512)
    # Even weights on the side keep the start definite where a sample misses all that have weight.
    factors, weights = factors[:, ::stride], weights[:, ::stride] + 1e-6 / factors.shape[1]
    weights = (weights / weights.sum(1, keepdim=True))[..., None, None]
    log_sizes = factors.diagonal(dim1=-2, dim2=-1).log().mean(-1)[..., None, None]
    start = factorise((weights * gram(factors / log_sizes.exp())).sum(1), 1.0, "The arithmetic mean")
    log_size = start.diagonal(dim1=-2, dim2=-1).log().mean(-1)[..., None, None]
    return solve_lower(start, identity) * (log_size - (weights * log_sizes).sum(1)).exp()


def _descend(factors: Tensor, weights: Tensor, tol: float | None, max_iter: int) -> tuple[Tensor, Progress]:
    """Barzilai-Borwein descent on sets ``(sets, k, n, n)``. Returns F^-1, and how far |T| fell.

    ``factors`` are overwritten: they follow the frame, as F^-1 L_k.
    """
    n = factors.shape[-1]
    identity = torch.eye(n, dtype=factors.dtype, device=factors.device)
    whiteners = move = _initial_whiteners(factors, weights, identity)
    backend = backend_for(factors)
    rate, previous, progress = torch.ones_like(whiteners[:, :1, :1]), None, Progress(whiteners, tol)
    for _ in range(max_iter):
        tangent = backend.move_and_sum_logs(factors, move, weights, progress.active[:, 0, 0])
        # The cost has curvature exactly 1 along the identity, and at least 1 across it.
        across = tangent - tangent.diagonal(dim1=-2, dim2=-1).mean(-1)[:, None, None] * identity
        if previous is not None:
            change = previous - across
            secant = rate * inner(previous, change) / inner(change, change)
            rate = torch.where(secant > 0, secant.clamp(0.02, 1.0), rate)
        step = tangent + (rate - 1) * across
        move = apply_function(step * -0.5, *ScalarFunction(EXP), math.inf, "The step", False, False)[0]
        whiteners, previous = torch.where(progress.active, move @ whiteners, whiteners), across
        progress.record(torch.linalg.matrix_norm(tangent, keepdim=True))
        if not progress.active.any():
            break
    return whiteners, progress


@opaque(frame_shapes)
def _karcher_frame(
    matrices: Tensor, weights: Tensor, dim: int, slack: float, tol: float | None, max_iter: int
) -> Tensor:
    """A triangular factor of the mean along ``dim``, which is negative. Weights are ``(..., k)``."""
    if matrices.numel() == 0:
        return frame_shapes(matrices, weights)
    factors = factorise(matrices, slack, "X").movedim(dim, -3)
    *batch, count, n, _ = factors.shape
    sets = factors.reshape(-1, count, n, n)
    whiteners, progress = _descend(sets, weights.reshape(-1, count).contiguous(), tol, max_iter)
    progress.warn_if_short("affine-invariant", batch, max_iter)
    # W = Q L^-1, and a QR decomposition finds L^-1 without squaring the condition number.
    inverse = torch.linalg.qr(whiteners.flip(-1), mode="r").R.flip(-2, -1)
    identity = torch.eye(n, dtype=factors.dtype, device=factors.device)
    return solve_lower(inverse, identity).reshape(*batch, n, n).contiguous()


@opaque(like_first)
def _solve_karcher_hessian(right: Tensor, whitened: Tensor, weights: Tensor) -> Tensor:
    """Solve H[S] = ``right`` by conjugate gradients, H being the Hessian of the cost at the mean.

    In the eigenbasis of each whitened matrix, H scales entry (i, j) by x coth x, x = log(w_i / w_j) / 2.
    """
    unit = whitened / whitened.abs().amax((-2, -1), keepdim=True)
    _, spectrum, basis = apply_function(unit, *ScalarFunction(LOG), math.inf, "X", True, True)
    logs = torch.maximum(spectrum[..., :-1], spectrum[..., -1:]).log() / 2
    gaps = logs.unsqueeze(-1) - logs.unsqueeze(-2)
    gains = weights[..., None, None] * torch.where(gaps == 0, 1.0, gaps / gaps.tanh())

    def hessian(direction: Tensor) -> Tensor:
        return (basis.mT @ (gains * (basis @ direction.unsqueeze(-3) @ basis.mT)) @ basis).sum(-3)

    return conjugate_gradients(hessian, symmetric_part(right))


_NewtonStep = newton_step(_solve_karcher_hessian, "affine-invariant")


def karcher_mean(
    matrices: Tensor, weights: Tensor, dim: int, slack: float, tol: float | None, max_iter: int
) -> Tensor:
    """The mean along the negative ``dim``, with weights ``(..., k)`` that sum to one."""
    frame = _karcher_frame(matrices.detach(), weights.detach(), dim, slack, tol, max_iter)
    if not is_differentiated(matrices, weights):
        return gram(frame)
    whitened = solve_lower(frame.unsqueeze(-3), cholesky(matrices, slack, "X").movedim(dim, -3))
    tangent = weighted_sum(log_of_gram(whitened), weights)
    return gram(frame) + congruence(call(_NewtonStep, tangent, whitened, weights), frame)
