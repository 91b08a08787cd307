"""Weights with orthonormal columns, under any optimiser."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from spdnet.geometry._operators import call, is_differentiated
from spdnet.geometry._products import product


def stiefel_parameter(weight: Tensor, requires_grad: bool = True) -> nn.Parameter:
    """``weight`` as a parameter that geoopt's optimisers keep on the Stiefel manifold."""
    # On first use, as geoopt takes half a second to import. It does so through the deprecated TorchScript.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r".*torch\.jit\.script")
        import geoopt

    return geoopt.ManifoldParameter(weight.detach(), geoopt.EuclideanStiefel(), requires_grad)


class _Orthonormalise(torch.autograd.Function):
    """The backward pass of ``torch.linalg.qr`` would run in half precision under autocast."""

    generate_vmap_rule = True

    @staticmethod
    def forward(weight: Tensor) -> Tensor:
        q, r = torch.linalg.qr(weight)
        return torch.where(r.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) < 0, -q, q)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        weight, q = ctx.saved_tensors
        overlap = product(gradient.mT, q)
        tangent = gradient - product(q, overlap.tril() + overlap.tril(-1).mT)
        return torch.linalg.solve_triangular(product(weight.mT, q), tangent, upper=False, left=False)


def orthonormalise(weight: Tensor) -> Tensor:
    """Q of the decomposition W = Q R in which R has a positive diagonal. An orthonormal W is its own Q."""
    return call(_Orthonormalise, weight) if is_differentiated(weight) else _Orthonormalise.forward(weight)
