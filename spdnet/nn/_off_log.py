"""The logarithm for correlation matrices."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from spdnet.geometry._checks import symmetric_part
from spdnet.geometry._covariance import correlations, identity_like
from spdnet.geometry._spectral import spectral
from spdnet.geometry.backends._scalar_functions import LOG, ScalarFunction
from spdnet.nn._checks import check_switches, checked_matrices
from spdnet.nn.state._precision import for_model


class OffLog(nn.Module):
    r"""Turn correlation matrices into the off-diagonal entries of their logarithms.

    Use it in place of ``LogEig`` where only the correlations matter, as in fMRI connectivity. A correlation
    matrix has $n (n - 1) / 2$ free entries, and so the diagonal of its logarithm follows from the rest. The
    off-log map leaves that diagonal out. With $D$ for the diagonal of $X$,

    $$
    C = D^{-1/2} X D^{-1/2}, \quad Y = \log C - \mathrm{Diag}(\log C).
    $$

    The map is one-to-one between definite correlation matrices and symmetric matrices with a zero diagonal.
    For two channels, it is Fisher's z-transformation. The first step changes no correlation matrix. It lets
    the layer take covariances too, and makes the unit of each channel irrelevant. A flat channel counts as
    uncorrelated with the others.

    Parameters
    ----------
    tokens
        Whether the output is a vector, or the matrix $Y$. The vector holds the entries above the diagonal,
        row by row and times $\sqrt{2}$, so that its norm is the Frobenius norm of $Y$.
    dtype
        A half-precision type has the effect of ``model.half()``. With any other, the output has the
        precision of the matrices.

    Returns
    -------
    Tensor
        A call maps SPD matrices ``(..., n, n)`` to ``(..., n (n - 1) / 2)``, or to ``(..., n, n)`` with
        ``tokens=False``.

    References
    ----------
    Archakov and Hansen, "A new parametrization of correlation matrices", Econometrica, 2021.

    Thanwerdas, "Permutation-invariant log-Euclidean geometries on full-rank correlation matrices", SIAM
    Journal on Matrix Analysis and Applications, 2024.

    Examples
    --------
    >>> import torch
    >>> from spdnet.geometry import random_spd
    >>> from spdnet.nn import OffLog
    >>> OffLog()(random_spd(5, 32)).shape
    torch.Size([32, 10])
    >>> OffLog(tokens=False)(torch.tensor([[1.0, 0.5], [0.5, 1.0]])).round(decimals=2)  # atanh(0.5)
    tensor([[0.0000, 0.5500],
            [0.5500, 0.0000]])
    """

    def __init__(self, *, tokens: bool = True, dtype: torch.dtype | None = None) -> None:
        super().__init__()
        check_switches(tokens=tokens)
        self.tokens, self._dtype = tokens, dtype or torch.get_default_dtype()

    def forward(self, X: Tensor) -> Tensor:
        """Take the off-diagonal logarithms.

        Parameters
        ----------
        X
            Correlation or covariance matrices, ``(..., n, n)``.

        Returns
        -------
        Tensor
            Vectors, ``(..., n (n - 1) / 2)``, or matrices ``(..., n, n)`` with ``tokens=False``.
        """
        # Rounding can leave a faint channel a variance that is too small for its covariances.
        scaled = correlations(symmetric_part(checked_matrices(X))).clamp(-1, 1)
        # X has been accepted. Its scaling can magnify a negative eigenvalue, which is floored all the same.
        logs = spectral(scaled, ScalarFunction(LOG), math.inf)
        if not self.tokens:
            return for_model(torch.where(identity_like(logs) == 0, logs, 0.0), self._dtype)
        n = logs.shape[-1]
        rows, columns = torch.triu_indices(n, n, offset=1, device=logs.device)
        return for_model(math.sqrt(2) * logs[..., rows, columns], self._dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._dtype = fn(torch.empty(0, dtype=self._dtype, device="cpu")).dtype
        return super()._apply(fn, recurse)

    def extra_repr(self) -> str:
        """Describe the layer for ``print``.

        Returns
        -------
        str
            Its sizes and options.
        """
        return f"tokens={self.tokens}"
