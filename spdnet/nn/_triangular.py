"""An affine map between the tangent spaces of two sizes of SPD matrix."""

import torch
from torch import Tensor, nn

from spdnet.geometry._vectors import triangle_size
from spdnet.nn._checks import check_counts, check_tokens, finite_tokens


class TriangularLinear(nn.Linear):
    """Map tokens of m x m matrices to tokens of p x p matrices.

    Computes W x + b, from ``(..., m(m+1)/2)`` to ``(..., p(p+1)/2)``. W is dense: it is the lengths that are
    triangular numbers, so that every output is the vectorised logarithm of an SPD matrix.
    """

    def __init__(
        self,
        m: int,
        p: int,
        *,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_counts(m=m, p=p)
        self.m, self.p = int(m), int(p)
        super().__init__(triangle_size(self.m), triangle_size(self.p), bias, device, dtype)

    def forward(self, tokens: Tensor) -> Tensor:
        check_tokens(tokens, self.m)
        return super().forward(finite_tokens(tokens))

    def extra_repr(self) -> str:
        return f"m={self.m}, p={self.p}, bias={self.bias is not None}"
