"""Cholesky and polar factors, and Lyapunov equations.

They accept singular input, and their derivatives stay exact at repeated eigenvalues.
"""

import math
from typing import Any

import torch
from torch import Tensor

from spdnet.geometry._checks import refusal, symmetric_part
from spdnet.geometry._dispatch import apply_function, backend_for, factorise, like_first
from spdnet.geometry._products import peak, product
from spdnet.geometry.backends._scalar_functions import POWER, ScalarFunction
from spdnet.geometry.backends._torch_linalg import find_refused
from spdnet.geometry.torch_support._operators import call, is_differentiated, is_plain, opaque
from spdnet.geometry.torch_support._precision import full_precision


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


@full_precision
def _pull_back(gradient: Tensor, factors: Tensor) -> Tensor:
    """Murray (2016), "Differentiation of the Cholesky decomposition"."""
    lower = product(factors.mT, gradient).tril()
    inner = (lower + lower.tril(-1).mT) / 2
    half = torch.linalg.solve_triangular(factors.mT, inner, upper=True)
    return symmetric_part(torch.linalg.solve_triangular(factors, half, upper=False, left=False))


def cholesky(matrices: Tensor, slack: float, name: str) -> Tensor:
    """Lower triangular L with L L^T = X, after flooring the eigenvalues of singular X."""
    if is_differentiated(matrices):
        return call(_Cholesky, matrices, slack, name)
    return factorise(matrices, slack, name)


def _require_semidefinite(matrices: Tensor, slack: float, name: str) -> None:
    backend = backend_for(matrices, only_to_check=True)
    # No entry exceeds the largest eigenvalue, so this cheap test passes nothing that the rule refuses.
    if backend.are_definite(matrices, slack, 0.0, 0.0):
        return
    doubtful = backend.cholesky(matrices, slack, 0.0)[1]
    refused = find_refused(matrices[doubtful], slack)
    if refused.any():
        raise refusal(matrices, doubtful.masked_scatter(doubtful, refused), name)


@opaque(lambda matrices, *_: matrices.new_empty((*matrices.shape[:-2], 1, 1)))
def _zeros_if_semidefinite(matrices: Tensor, slack: float, name: str) -> Tensor:
    _require_semidefinite(matrices, slack, name)
    return matrices.new_zeros((*matrices.shape[:-2], 1, 1))


def semidefinite(matrices: Tensor, slack: float, name: str, *, copy: bool = True) -> Tensor:
    """``matrices``, after refusing those with an eigenvalue under ``-slack`` times their largest."""
    if not copy and is_plain(matrices):
        _require_semidefinite(matrices.detach(), slack, name)
        return matrices
    # The compiler drops an operator whose result goes unused.
    return matrices + _zeros_if_semidefinite(matrices.detach(), slack, name)


def eigenvalue_sums(matrices: Tensor, is_factor: bool = False) -> tuple[Tensor, Tensor]:
    """w_i + w_j for the floored eigenvalues of P, or of P P^T, and the eigenvectors as rows."""
    identity = ScalarFunction(POWER, 1.0)
    _, spectrum, basis = apply_function(matrices, *identity, math.inf, "A product", is_factor, True)
    values = torch.maximum(spectrum[..., :-1], spectrum[..., -1:])
    return values.unsqueeze(-1) + values.unsqueeze(-2), basis


def divide_in_basis(right: Tensor, sums: Tensor, basis: Tensor) -> Tensor:
    """The S with P S + S P = ``right``, given the ``eigenvalue_sums`` of P."""
    return basis.mT @ (basis @ right @ basis.mT / sums) @ basis


@opaque(like_first)
def _solve_lyapunov(right: Tensor, matrices: Tensor) -> Tensor:
    return divide_in_basis(right, *eigenvalue_sums(matrices)).contiguous()


class _Lyapunov(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(right: Tensor, matrices: Tensor) -> Tensor:
        return _solve_lyapunov(right, matrices)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1], output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        matrices, solution = ctx.saved_tensors
        of_right = lyapunov(matrices, gradient)
        return of_right, -symmetric_part(product(of_right, solution.mT) + product(solution.mT, of_right))


def lyapunov(matrices: Tensor, right: Tensor) -> Tensor:
    """The S with P S + S P = R, for SPD P."""
    if right.shape != matrices.shape:  # A vectorised Jacobian has no rule for this step.
        right, matrices = torch.broadcast_tensors(right, matrices)
    if is_differentiated(right, matrices):
        return call(_Lyapunov, right, matrices)
    return _solve_lyapunov(right, matrices)


@opaque(like_first)
def _polar_factor(matrices: Tensor) -> Tensor:
    # C (C^T C)^(-1/2) would be far from orthogonal where C is nearly singular.
    left, _, right = torch.linalg.svd(matrices)
    return (left @ right).contiguous()


class _Polar(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(matrices: Tensor) -> Tensor:
        return _polar_factor(matrices)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        matrices, rotation = ctx.saved_tensors
        turned, stretch = product(rotation.mT, gradient), symmetric_part(product(rotation.mT, matrices))
        return product(rotation, lyapunov(stretch, turned - turned.mT))


def align(factors: Tensor, target: Tensor) -> Tensor:
    """C Q for the orthogonal Q that brings C nearest to ``target`` (orthogonal Procrustes)."""
    overlap = product((factors / peak(factors)).mT, target / peak(target))
    return product(factors, call(_Polar, overlap) if is_differentiated(overlap) else _polar_factor(overlap))
