"""Layers that act on eigenvalues."""

from torch import Tensor, nn

from spdnet.geometry import expm, logm, unvectorize, vectorize
from spdnet.geometry._spectral import floor_eigenvalues
from spdnet.nn._checks import check_fractions, check_switches


class ReEig(nn.Module):
    """Compute U max(w, floor * largest w) U^T for X = U w U^T, ``(..., n, n)``.

    The floor is relative to each matrix, so the layer means the same in any unit.
    """

    def __init__(self, floor: float = 1e-4) -> None:
        super().__init__()
        check_fractions(floor=floor)
        self.floor = float(floor)

    def forward(self, X: Tensor) -> Tensor:
        return floor_eigenvalues(X, relative=self.floor)

    def extra_repr(self) -> str:
        return f"floor={self.floor}"


class LogEig(nn.Module):
    """Compute the tokens vectorize(log X), from ``(..., n, n)`` to ``(..., n(n+1)/2)``.

    Euclidean distances between tokens are LogEuclidean distances between matrices.
    With ``tokens=False``, the logarithms stay matrices.
    """

    def __init__(self, *, tokens: bool = True) -> None:
        super().__init__()
        check_switches(tokens=tokens)
        self.tokens = tokens

    def forward(self, X: Tensor) -> Tensor:
        return vectorize(logm(X)) if self.tokens else logm(X)

    def extra_repr(self) -> str:
        return f"tokens={self.tokens}"


class ExpEig(nn.Module):
    """The inverse of `LogEig`: exp(unvectorize(v)), from ``(..., n(n+1)/2)`` to SPD ``(..., n, n)``.

    With ``tokens=False``, it takes symmetric matrices.
    """

    def __init__(self, *, tokens: bool = True) -> None:
        super().__init__()
        check_switches(tokens=tokens)
        self.tokens = tokens

    def forward(self, logs: Tensor) -> Tensor:
        return expm(unvectorize(logs) if self.tokens else logs)

    def extra_repr(self) -> str:
        return f"tokens={self.tokens}"
