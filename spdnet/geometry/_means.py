"""The affine-invariant (Karcher) and Bures-Wasserstein means, differentiated through their fixed points.

The Karcher mean M = F F^T makes T = sum_k w_k log(F^-1 X_k F^-T) vanish. Moving the frame by
F <- F exp(S / 2) follows a geodesic and transports coordinates in parallel, so successive T compare directly.

The Bures-Wasserstein mean is the factor F that equals the mean of the factors aligned to it. A step of rate
one is the fixed-point iteration of Alvarez-Esteban et al. (2016).
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from spdnet.geometry._checks import first_flagged, symmetric_part
from spdnet.geometry._dispatch import apply_function, backend_for, factorise, like_first
from spdnet.geometry._factors import align, cholesky, divide_in_basis, eigenvalue_sums
from spdnet.geometry._operators import (
    call,
    final_derivative,
    frobenius_norm,
    gram,
    is_differentiated,
    opaque,
    peak,
    solve_lower,
    weighted_sum,
)
from spdnet.geometry._scalar import EXP, LOG, ScalarFunction
from spdnet.geometry._spectral import congruence, log_of_gram

# Iterations without a smaller residual after which rounding, not the descent, is taken to be the limit.
_PATIENCE = 5
# Conjugate gradients needs fewer steps than this for any spread of matrices that a float holds.
_MAX_CONJUGATE_STEPS = 200


def inner(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


def frame_shapes(matrices: Tensor, weights: Tensor, *_: object) -> Tensor:
    return matrices.new_empty((*weights.shape[:-1], *matrices.shape[-2:]))


class Progress:
    """Follows the residuals ``(..., 1, 1)`` of a batch of means, and tells which are still ``active``."""

    def __init__(self, start: Tensor, tol: float | None) -> None:
        self.strict = tol is not None
        self.tol = tol if tol is not None else 1e-11 if start.dtype == torch.float64 else 1e-5
        # The largest residual that rounding can explain: eps times the condition number of a factor.
        self.rounding = 10 * math.sqrt(torch.finfo(start.dtype).eps)
        self.residual = self.best = torch.full_like(start[..., :1, :1], math.inf)
        self.stalled, self.active = torch.zeros_like(self.best), self.best > 0

    def record(self, residual: Tensor) -> None:
        self.residual = residual = torch.where(self.active, residual, self.residual)
        self.stalled = torch.where(residual < 0.9 * self.best, 0.0, self.stalled + 1)
        self.best = torch.minimum(self.best, residual)
        self.active = (residual > self.tol) & ((self.stalled < _PATIENCE) | (residual > self.rounding))

    def warn_if_short(self, kind: str, batch: list[int], max_iter: int) -> None:
        missed = self.residual > self.tol if self.strict else self.active
        if missed.any():
            _, label = first_flagged(missed.reshape(batch), "mean")
            warnings.warn(
                f"The {kind} {label} has not converged: its residual is {self.residual[missed][0]:.2g} "
                f"for tol={self.tol:g} and max_iter={max_iter}. Raise either, or use float64.",
                RuntimeWarning,
                stacklevel=2,
            )


def conjugate_gradients(operator: Callable[[Tensor], Tensor], right: Tensor) -> Tensor:
    """Solve operator(S) = ``right`` for each matrix, the operator being symmetric and definite."""
    size = peak(right)
    residual = direction = right / size
    solution, energy = torch.zeros_like(residual), inner(residual, residual)
    target = energy * (4 * torch.finfo(right.dtype).eps) ** 2
    for _ in range(_MAX_CONJUGATE_STEPS):
        active = energy > target
        if not active.any():
            break
        image = operator(direction)
        length = torch.where(active, energy / inner(direction, image), 0.0)
        solution, residual = solution + length * direction, residual - length * image
        energy, earlier = inner(residual, residual), energy
        direction = residual + torch.where(active, energy / earlier, 0.0) * direction
    return (solution * size).contiguous()


def newton_step(solve: Callable[[Tensor, Tensor, Tensor], Tensor], kind: str) -> Any:
    """The Function H^-1[T], given ``solve(right, members, weights)`` for the Hessian H of the cost.

    It is zero at the mean, while its derivative is that of the mean (implicit function theorem).
    """
    message = f'The {kind} mean has a first derivative only; metric="logeuclid" has a second.'

    class NewtonStep(torch.autograd.Function):
        generate_vmap_rule = True

        @staticmethod
        def forward(tangent: Tensor, members: Tensor, weights: Tensor) -> Tensor:
            return torch.zeros_like(tangent)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
            ctx.save_for_backward(*inputs[1:])

        @staticmethod
        def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
            return final_derivative(message, solve, gradient, *ctx.saved_tensors), None, None

    return NewtonStep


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


_KarcherStep = newton_step(_solve_karcher_hessian, "affine-invariant")


def karcher_mean(
    matrices: Tensor, weights: Tensor, dim: int, slack: float, tol: float | None, max_iter: int
) -> Tensor:
    """The mean along the negative ``dim``, with weights ``(..., k)`` that sum to one."""
    frame = _karcher_frame(matrices.detach(), weights.detach(), dim, slack, tol, max_iter)
    if not is_differentiated(matrices, weights):
        return gram(frame)
    whitened = solve_lower(frame.unsqueeze(-3), cholesky(matrices, slack, "X").movedim(dim, -3))
    tangent = weighted_sum(log_of_gram(whitened), weights)
    return gram(frame) + congruence(call(_KarcherStep, tangent, whitened, weights), frame)


@opaque(frame_shapes)
def _barycentre_frame(factors: Tensor, weights: Tensor, tol: float | None, max_iter: int) -> Tensor:
    """Barzilai-Borwein descent on sets of factors ``(..., k, n, n)``."""
    frame = weighted_sum(factors, weights)
    unit = peak(frame)
    frame, factors, progress = frame / unit, factors / unit.unsqueeze(-3), Progress(frame, tol)
    rate, previous = torch.ones_like(unit), None
    for _ in range(max_iter):
        step = weighted_sum(align(factors, frame.unsqueeze(-3)), weights) - frame
        if previous is not None:
            # The cost has curvature at most 1, so no rate need be under 1.
            change = previous - step
            secant = rate * inner(previous, change) / inner(change, change)
            rate = torch.where(secant > 1, secant.clamp_max(20.0), 1.0)
        moving, previous = progress.active, step
        progress.record((frobenius_norm(step) / frobenius_norm(frame))[..., None, None])
        frame = torch.where(moving, frame + torch.where(progress.active, rate, 1.0) * step, frame)
        if not progress.active.any():
            break
    progress.warn_if_short("Wasserstein", list(frame.shape[:-2]), max_iter)
    return (frame * unit).contiguous()


@opaque(like_first)
def _solve_barycentre_hessian(right: Tensor, aligned: Tensor, weights: Tensor) -> Tensor:
    """Solve H[S] = ``right``, H being the Hessian of the cost with respect to the mean's factor."""
    frame = weighted_sum(aligned, weights).unsqueeze(-3)
    # The cost ignores rotations of F. F itself, with weight -1, gives those curvature 1.
    members = torch.cat([aligned, frame], -3)
    members = members / peak(members)
    weights = torch.cat([weights, -torch.ones_like(weights[..., :1])], -1)
    weights = weights * torch.cat([peak(aligned), peak(frame)], -3)[..., 0, 0] / peak(frame)[..., 0, 0]
    sums, basis = eigenvalue_sums(symmetric_part(members.mT @ members[..., -1:, :, :]))

    def hessian(direction: Tensor) -> Tensor:
        overlap = members.mT @ direction.unsqueeze(-3)
        return direction - weighted_sum(members @ divide_in_basis(overlap - overlap.mT, sums, basis), weights)

    return conjugate_gradients(hessian, right)


_BarycentreStep = newton_step(_solve_barycentre_hessian, "Wasserstein")


def barycentre(factors: Tensor, weights: Tensor, tol: float | None, max_iter: int) -> Tensor:
    """The mean of the C C^T, for factors C ``(..., k, n, n)`` and weights ``(..., k)`` that sum to one."""
    frame = _barycentre_frame(factors.detach(), weights.detach(), tol, max_iter)
    if not is_differentiated(factors, weights):
        return gram(frame)
    aligned = align(factors, frame.unsqueeze(-3))
    return gram(frame + call(_BarycentreStep, weighted_sum(aligned, weights), aligned, weights))
