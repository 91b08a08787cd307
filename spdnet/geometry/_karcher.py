"""The affine-invariant (Karcher) mean: a gradient descent, differentiated through its fixed point.

The mean M = F F^T makes T = sum_k w_k log(F^-1 X_k F^-T) vanish. Moving the frame by F <- F exp(S / 2)
follows a geodesic and transports coordinates in parallel, so successive T can be compared directly.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from spdnet.geometry._checks import first_flagged
from spdnet.geometry._cholesky import cholesky
from spdnet.geometry._dispatch import apply_function, backend_for, factorise, like_first
from spdnet.geometry._operators import FinalDerivative, call, is_differentiated, opaque
from spdnet.geometry._products import gram, solve_lower
from spdnet.geometry._scalar import EXP, LOG, ScalarFunction
from spdnet.geometry._spectral import congruence, log_of_gram

# Iterations without a smaller residual after which rounding, not the descent, is taken to be the limit.
_PATIENCE = 5


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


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


def _descend(factors: Tensor, weights: Tensor, tol: float, max_iter: int) -> tuple[Tensor, Tensor, Tensor]:
    """Barzilai-Borwein descent on sets ``(sets, k, n, n)``. Returns F^-1, |T| and which were cut short.

    ``factors`` are overwritten: they follow the frame, as F^-1 L_k.
    """
    n = factors.shape[-1]
    identity = torch.eye(n, dtype=factors.dtype, device=factors.device)
    whiteners = move = _initial_whiteners(factors, weights, identity)
    backend = backend_for(factors)
    rounding = _rounding_limit(factors.dtype)
    rate = torch.ones_like(whiteners[:, :1, :1])
    best, stalled, active = rate * math.inf, torch.zeros_like(rate), rate > 0
    residual, previous = best, None
    for _ in range(max_iter):
        tangent = backend.move_and_sum_logs(factors, move, weights, active[:, 0, 0])
        residual = torch.where(active, torch.linalg.matrix_norm(tangent, keepdim=True), residual)
        # The cost has curvature exactly 1 along the identity, and at least 1 across it.
        across = tangent - tangent.diagonal(dim1=-2, dim2=-1).mean(-1)[:, None, None] * identity
        if previous is not None:
            change = previous - across
            secant = rate * _inner(previous, change) / _inner(change, change)
            rate = torch.where(secant > 0, secant.clamp(0.02, 1.0), rate)
        step = tangent + (rate - 1) * across
        move = apply_function(step * -0.5, *ScalarFunction(EXP), math.inf, "The step", False, False)[0]
        whiteners, previous = torch.where(active, move @ whiteners, whiteners), across
        stalled = torch.where(residual < 0.9 * best, 0.0, stalled + 1)
        best = torch.minimum(best, residual)
        active = (residual > tol) & ((stalled < _PATIENCE) | (residual > rounding))
        if not active.any():
            break
    return whiteners, residual[:, 0, 0], active[:, 0, 0]


def _rounding_limit(dtype: torch.dtype) -> float:
    """The largest residual that rounding can explain: eps times the condition number of a factor."""
    return 10 * math.sqrt(torch.finfo(dtype).eps)


def _frame_shapes(matrices: Tensor, weights: Tensor, *_: object) -> Tensor:
    return matrices.new_empty((*weights.shape[:-1], *matrices.shape[-2:]))


@opaque(_frame_shapes)
def _karcher_frame(
    matrices: Tensor, weights: Tensor, dim: int, slack: float, tol: float | None, max_iter: int
) -> Tensor:
    """A triangular factor of the mean along ``dim``, which is negative. Weights are ``(..., k)``."""
    if matrices.numel() == 0:
        return _frame_shapes(matrices, weights)
    factors = factorise(matrices, slack, "X").movedim(dim, -3)
    *batch, count, n, _ = factors.shape
    target = tol if tol is not None else 1e-11 if factors.dtype == torch.float64 else 1e-5
    sets = factors.reshape(-1, count, n, n)
    whiteners, residual, cut_short = _descend(sets, weights.reshape(-1, count).contiguous(), target, max_iter)
    missed = cut_short if tol is None else residual > tol
    if missed.any():
        _, label = first_flagged(missed.reshape(batch), "mean")
        warnings.warn(
            f"The affine-invariant {label} has not converged: its residual is {residual[missed][0]:.2g} "
            f"for tol={target:g} and max_iter={max_iter}. Raise either, or use float64.",
            RuntimeWarning,
            stacklevel=2,
        )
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
    size = right.abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(right.dtype).tiny)
    residual = direction = (right + right.mT) / size / 2
    solution, energy = torch.zeros_like(residual), _inner(residual, residual)
    target = energy * (4 * torch.finfo(right.dtype).eps) ** 2
    # x coth x stays under 100 for any spread that a float holds, for which this many steps suffice.
    for _ in range(200):
        active = energy > target
        if not active.any():
            break
        image = (basis.mT @ (gains * (basis @ direction.unsqueeze(-3) @ basis.mT)) @ basis).sum(-3)
        length = torch.where(active, energy / _inner(direction, image), 0.0)
        solution, residual = solution + length * direction, residual - length * image
        energy, earlier = _inner(residual, residual), energy
        direction = residual + torch.where(active, energy / earlier, 0.0) * direction
    return (solution * size).contiguous()


class _NewtonStep(torch.autograd.Function):
    """H^-1[T]: zero at the mean, while its derivative is that of the mean (implicit function theorem)."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tangent: Tensor, whitened: Tensor, weights: Tensor) -> Tensor:
        return torch.zeros_like(tangent)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if torch.compiler.is_compiling():
            return _solve_karcher_hessian(gradient, *ctx.saved_tensors), None, None
        message = 'The affine-invariant mean has a first derivative only; metric="logeuclid" has a second.'
        return (
            FinalDerivative.apply(message, _solve_karcher_hessian, gradient, *ctx.saved_tensors),
            None,
            None,
        )


def karcher_mean(
    matrices: Tensor, weights: Tensor, dim: int, slack: float, tol: float | None, max_iter: int
) -> Tensor:
    """The mean along the negative ``dim``, with weights ``(..., k)`` that sum to one."""
    frame = _karcher_frame(matrices.detach(), weights.detach(), dim, slack, tol, max_iter)
    if not is_differentiated(matrices, weights):
        return gram(frame)
    whitened = solve_lower(frame.unsqueeze(-3), cholesky(matrices, slack, "X").movedim(dim, -3))
    tangent = (weights[..., None, None] * log_of_gram(whitened)).sum(-3)
    return gram(frame) + congruence(call(_NewtonStep, tangent, whitened, weights), frame)
