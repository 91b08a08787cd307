"""What the iterated means share: when to stop, and how to differentiate through a fixed point."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from spdnet.geometry._checks import first_flagged
from spdnet.geometry._operators import final_derivative
from spdnet.geometry._products import peak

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
