"""Differentiable Cholesky factors that accept singular input."""

from typing import Any

import torch
from torch import Tensor

from spdnet.geometry._checks import symmetric_part
from spdnet.geometry._dispatch import factorise
from spdnet.geometry._operators import call, is_differentiated, opaque
from spdnet.geometry._products import product


class _Cholesky(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(matrices: Tensor, slack: float, name: str) -> Tensor:
        return factorise(matrices, slack, name)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _pull_back(gradient, *ctx.saved_tensors), None, None


def _pull_back(gradient: Tensor, factors: Tensor) -> Tensor:
    """Murray (2016), "Differentiation of the Cholesky decomposition"."""
    lower = product(factors.mT, gradient).tril()
    inner = (lower + lower.tril(-1).mT) / 2
    half = torch.linalg.solve_triangular(factors.mT, inner, upper=True)
    return symmetric_part(torch.linalg.solve_triangular(factors, half, upper=False, left=False))


def cholesky(matrices: Tensor, slack: float, name: str) -> Tensor:
    """Lower triangular L with L L^T = X, shifting the diagonal of singular X by a rounding error."""
    if is_differentiated(matrices):
        return call(_Cholesky, matrices, slack, name)
    return factorise(matrices, slack, name)


@opaque(lambda matrices, *_: matrices.new_empty((*matrices.shape[:-2], 1, 1)))
def _zeros_if_semidefinite(matrices: Tensor, slack: float, name: str) -> Tensor:
    return factorise(matrices, slack, name).new_zeros((*matrices.shape[:-2], 1, 1))


def semidefinite(matrices: Tensor, slack: float, name: str) -> Tensor:
    """``matrices``, after refusing those that ``cholesky`` refuses."""
    # The compiler drops an operator whose result goes unused.
    return matrices + _zeros_if_semidefinite(matrices.detach(), slack, name)
