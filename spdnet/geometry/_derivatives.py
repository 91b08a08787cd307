"""First and second derivatives of spectral functions, from a spectrum and its basis (Daleckii-Krein).

With Y = f(X) = B^T f(w) B, the derivative along H is B^T (f[w_i, w_j] * B H B^T) B. A relative floor moves
with the largest eigenvalue, which adds a term of rank one.
"""

import torch
from torch import Tensor

from spdnet.geometry._checks import symmetric_part
from spdnet.geometry._operators import full_precision
from spdnet.geometry._scalar import EXP, ScalarFunction, curvature, first_difference, second_difference, slope


def _normalise(spectrum: Tensor, function: ScalarFunction) -> tuple[Tensor, Tensor, Tensor]:
    """Eigenvalues ``(..., n, 1)`` and floor in units of the largest, and that unit ``(..., 1, 1)``."""
    spectrum = spectrum.unsqueeze(-1)
    unit = spectrum.amax(-2, keepdim=True)
    if function.kind == EXP:
        unit = torch.ones_like(unit)
    spectrum = spectrum / unit
    return spectrum[..., :-1, :], spectrum[..., -1:, :], unit


def _floor_terms(spectrum: Tensor, function: ScalarFunction) -> tuple[Tensor, Tensor, Tensor]:
    """Masks ``(..., n, 1)`` of the floored and the largest eigenvalues, and d floor / d largest."""
    values, floor = spectrum[..., :-1, None], spectrum[..., -1:, None]
    largest = values.amax(-2, keepdim=True)
    top = (values == largest).to(values.dtype)
    rate = torch.where((floor > function.absolute) & (largest > 0), floor / largest, 0.0)
    return (values < floor).to(values.dtype), top / top.sum(-2, keepdim=True), rate


def _weighted_trace(matrices: Tensor, mask: Tensor) -> Tensor:
    return (matrices.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) * mask).sum(-2, keepdim=True)


def first_derivative(
    direction: Tensor, spectrum: Tensor, basis: Tensor, function: ScalarFunction, adjoint: bool
) -> Tensor:
    """Push ``direction`` forward through f, or pull it back if ``adjoint``."""
    kind, exponent = function.kind, function.exponent
    values, floor, unit = _normalise(spectrum, function)
    # The unit enters in two steps because unit^(exponent - 1) can overflow where the result does not.
    rotated = basis @ (direction * unit.pow(exponent) if exponent else direction) @ basis.mT
    any_floored = kind != EXP and bool((values < floor).any())
    inner = rotated * first_difference(kind, exponent, values, values.mT, floor if any_floored else None)
    if any_floored:
        floored, top, rate = _floor_terms(spectrum, function)
        source, target = (floored, top) if adjoint else (top, floored)
        gain = torch.where(rate > 0, rate * slope(kind, exponent, floor), 0.0)
        inner.diagonal(dim1=-2, dim2=-1).add_((gain * _weighted_trace(rotated, source) * target)[..., 0])
    return symmetric_part(basis.mT @ inner @ basis).div_(unit)


@full_precision
def second_derivative(
    cotangent: Tensor, tangent: Tensor, spectrum: Tensor, basis: Tensor, function: ScalarFunction
) -> Tensor:
    """The gradient with respect to X of <cotangent, Df(X)[tangent]>."""
    kind, exponent = function.kind, function.exponent
    values, floor, unit = _normalise(spectrum, function)
    g = basis @ symmetric_part(cotangent * unit.pow(exponent)) @ basis.mT
    h = basis @ symmetric_part(tangent / unit) @ basis.mT
    # One row at a time keeps the memory at n^2 per matrix.
    rows = [
        (second_difference(kind, exponent, value, values, values.mT, floor) * row.mT * h).sum(-2)
        for value, row in zip(values.split(1, -2), g.split(1, -2), strict=True)
    ]
    inner = 2 * torch.stack(rows, -2)
    if kind != EXP:
        inner = inner + _floor_curvature(g, h, spectrum, function)
    return symmetric_part(basis.mT @ inner @ basis) / unit


def _floor_curvature(g: Tensor, h: Tensor, spectrum: Tensor, function: ScalarFunction) -> Tensor:
    """What a moving floor adds to the second derivative, in the eigenbasis."""
    values, floor, _ = _normalise(spectrum, function)
    floored, top, rate = _floor_terms(spectrum, function)
    floor = torch.where(rate > 0, floor, 1.0)

    def projector_differences(mask: Tensor) -> Tensor:
        return torch.where(mask == mask.mT, 0.0, (mask - mask.mT) / (values - values.mT))

    gain = rate * slope(function.kind, function.exponent, floor)
    bend = rate * (rate * curvature(function.kind, function.exponent, floor))
    floored_g, top_h = _weighted_trace(g, floored), _weighted_trace(h, top)
    crossing = projector_differences(floored) * g
    along_top = gain * (crossing * h).sum((-2, -1), keepdim=True) + bend * floored_g * top_h
    return torch.diag_embed((along_top * top)[..., 0]) + gain * (
        top_h * crossing + floored_g * projector_differences(top) * h
    )
