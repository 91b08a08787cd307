"""The operators under all of geometry. Each picks the CPU kernel or ``torch.linalg``, and checks input."""

from functools import cache
from types import ModuleType

import torch
from torch import Tensor

from spdnet.geometry._checks import UNCHECKED, refusal
from spdnet.geometry.backends import _torch_linalg
from spdnet.geometry.backends._scalar_functions import POWER, ScalarFunction, noise_level
from spdnet.geometry.torch_support._operators import opaque

# Beyond this size a block outgrows the cache, and LAPACK is the faster on one thread.
_LARGEST_FOR_KERNEL = 56
# A check needs no eigenvalues. With a full block of lanes, the kernel is the faster on far larger matrices.
_LARGEST_TO_CHECK, _FEWEST_TO_CHECK = 256, 16


@cache
def _kernel() -> ModuleType:
    from spdnet.geometry.backends.kernel import _launch

    return _launch


def _suits_kernel(count: int, n: int, only_to_check: bool = False) -> bool:
    if only_to_check and n <= _LARGEST_TO_CHECK and count >= _FEWEST_TO_CHECK:
        return True
    # torch.linalg takes a batch one matrix at a time, so threads move the limit up.
    largest = _LARGEST_FOR_KERNEL + (8 if torch.get_num_threads() > 1 else 0)
    # The kernel pays for a whole block of lanes however few it fills, which tells as n grows.
    return n <= largest and count >= max(1, n**3 // 8192)


def takes_kernel(matrices: Tensor, only_to_check: bool = False) -> bool:
    """Whether the CPU kernel is faster than ``torch.linalg`` on this batch."""
    n = matrices.shape[-1]
    return matrices.is_cpu and _suits_kernel(matrices.numel() // (n * n), n, only_to_check)


def backend_for(matrices: Tensor, *, only_to_check: bool = False) -> ModuleType:
    """The faster of two modules with the same functions: the CPU kernel's, and ``_torch_linalg``."""
    return _kernel() if takes_kernel(matrices, only_to_check) else _torch_linalg


def like_first(first: Tensor, *_: object) -> Tensor:
    return first.new_empty(first.shape)


def _apply_on_best_backend(
    matrices: Tensor, function: ScalarFunction, slack: float, is_factor: bool, keep: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """As ``_torch_linalg.apply_function``, which alone decides what is refused.

    The kernel does not know the largest eigenvalue when it judges a matrix. It accepts a negative eigenvalue
    of up to four times its slack times the largest entry, so with a quarter of the slack it accepts nothing
    that the rule refuses. Whatever it does refuse is judged again.
    """
    if not takes_kernel(matrices):
        return _torch_linalg.apply_function(matrices, function, slack, is_factor, keep)
    if slack == UNCHECKED:
        return _kernel().apply_function(matrices, function, slack, is_factor, keep)
    results, spectrum, basis, doubtful = _kernel().apply_function(
        matrices, function, slack / 4, is_factor, keep
    )
    if doubtful is None:
        return results, spectrum, basis, None
    results[doubtful], spectrum[doubtful], basis[doubtful], refused = _torch_linalg.apply_function(
        matrices[doubtful], function, slack, is_factor, keep
    )
    return results, spectrum, basis, None if refused is None else doubtful.masked_scatter(doubtful, refused)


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
    results, spectrum, basis, refused = _apply_on_best_backend(matrices, function, slack, is_factor, keep)
    if refused is not None:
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
    return backend_for(basis).first_derivative(direction, spectrum, basis, function, adjoint).contiguous()


@opaque(like_first)
def factorise(matrices: Tensor, slack: float, name: str) -> Tensor:
    """Lower Cholesky factors of positive semi-definite matrices, floored as a spectral function would."""
    factors, doubtful = backend_for(matrices).cholesky(matrices, 0.0, 2 * noise_level(matrices.dtype))
    if doubtful is None:
        return factors
    suspects, unchanged = matrices[doubtful], ScalarFunction(POWER, 1.0)
    _, spectrum, basis, refused = _apply_on_best_backend(suspects, unchanged, slack, False, True)
    if refused is not None:
        raise refusal(matrices, doubtful.masked_scatter(doubtful, refused), name)
    # From a root of the floored matrix: forming that matrix itself would round its floor.
    roots = torch.maximum(spectrum[:, :-1], spectrum[:, -1:]).sqrt().unsqueeze(-1) * basis
    lower = torch.linalg.qr(roots, mode="r").R.mT
    factors[doubtful] = lower * lower.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
    return factors


def are_clear_of(matrices: Tensor, floor: float) -> bool:
    """True only if all are sound, and have no eigenvalue under ``floor`` times their largest.

    That takes a factorisation, which is several times cheaper than the eigenvalues.
    """
    backend = backend_for(matrices, only_to_check=True)
    return backend.are_definite(matrices, 0.0, 2 * noise_level(matrices.dtype), floor)
