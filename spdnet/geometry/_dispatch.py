"""The operators under all of geometry. Each picks the CPU kernel or ``torch.linalg``, and checks input."""

import torch
from torch import Tensor

from spdnet.geometry import _derivatives, _reference
from spdnet.geometry._checks import refusal
from spdnet.geometry._operators import opaque
from spdnet.geometry._scalar import ScalarFunction


def like_first(first: Tensor, *_: object) -> Tensor:
    return first.new_empty(first.shape)


def _function_shapes(matrices: Tensor, *options: object) -> tuple[Tensor, Tensor, Tensor]:
    *batch, n, _ = matrices.shape
    keep = options[-1]
    spectrum, basis = ((*batch, n + 1), (*batch, n, n)) if keep else ((*batch, 0), (*batch, 0))
    return like_first(matrices), matrices.new_empty(spectrum), matrices.new_empty(basis)


@opaque(_function_shapes)
def apply_function(
    matrices: Tensor,
    kind: int,
    exponent: float,
    relative: float,
    absolute: float,
    slack: float,
    name: str,
    is_factor: bool,
    keep: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """f(X) or f(X X^T) and, if ``keep``, the spectrum and basis that its derivatives need."""
    function = ScalarFunction(kind, exponent, relative, absolute)
    results, spectrum, basis, refused = _reference.apply_function(matrices, function, slack, is_factor, keep)
    if refused.any():
        raise refusal(matrices, refused, name)
    return results.contiguous(), spectrum, basis


@opaque(like_first)
def differentiate_function(
    direction: Tensor,
    spectrum: Tensor,
    basis: Tensor,
    kind: int,
    exponent: float,
    relative: float,
    absolute: float,
    adjoint: bool,
) -> Tensor:
    """The derivative of f along ``direction``, or its adjoint."""
    function = ScalarFunction(kind, exponent, relative, absolute)
    return _derivatives.first_derivative(direction, spectrum, basis, function, adjoint).contiguous()


@opaque(like_first)
def factorise(matrices: Tensor, slack: float, name: str) -> Tensor:
    """Lower Cholesky factors of positive semi-definite matrices."""
    factors, refused = _reference.cholesky(matrices, slack)
    if refused.any():
        raise refusal(matrices, refused, name)
    return factors


def sum_whitened_logs(factors: Tensor, whiteners: Tensor, weights: Tensor) -> Tensor:
    """sum_k w_k log(W L_k L_k^T W^T) for factors ``(sets, k, n, n)``, W ``(sets, n, n)``, w ``(sets, k)``."""
    whitened = whiteners.unsqueeze(1) @ factors
    size = whitened.abs().amax((-2, -1), keepdim=True)
    logs = _reference.apply_function(whitened / size, ScalarFunction(0), torch.inf, True, False)[0]
    logs.diagonal(dim1=-2, dim2=-1).add_(2 * size[..., 0].log())
    return (weights[..., None, None] * logs).sum(1)
