"""Shrinkage by a learned amount."""

import math
from numbers import Real

import torch
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet.geometry import shrink
from spdnet.geometry._checks import as_matrices, as_real
from spdnet.nn._checks import band_shape, shaped_matrices


class Shrinkage(nn.Module):
    r"""Blend SPD matrices, by a learned amount, with the multiple of the identity that has the same trace.

    This makes a singular covariance definite, and lets a network choose how far to trust small eigenvalues.

    $$
    Y = (1 - r) X + r \frac{\mathrm{tr} X}{n} I
    $$

    The amount $r$ is learned through a sigmoid, which keeps it between 0 and 1.

    Parameters
    ----------
    amount
        The initial value of $r$, above 0 and below 1. spd_learn's ``init_shrinkage`` is its logit.
    n_bands
        If given, the input is ``(..., n_bands, n, n)``, and each band has its own amount.
    device, dtype
        Where the weight is made, and in which precision.

    Returns
    -------
    Tensor
        A call maps positive semi-definite matrices ``(..., n, n)`` to the same shape.

    Attributes
    ----------
    logit
        The learned logit of $r$, for each band if there are any. Read $r$ itself from ``amount``.

    References
    ----------
    Paillard, Hipp and Engemann, "GREEN: a lightweight architecture using learnable wavelets and Riemannian
    geometry for biomarker exploration", bioRxiv, 2024.

    Examples
    --------
    >>> import torch
    >>> from spdnet.nn import Shrinkage
    >>> Shrinkage(0.5)(torch.tensor([[4.0, 0.0], [0.0, 0.0]])).tolist()
    [[3.0, 0.0], [0.0, 1.0]]
    """

    def __init__(
        self,
        amount: float = 0.05,
        *,
        n_bands: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(amount, float | Real) or not 0 < float(amount) < 1:
            raise InputError(f"amount is {amount!r}. Give a number above 0 and below 1.")
        self.initial_amount, self.n_bands = float(amount), n_bands
        self.logit = nn.Parameter(torch.empty(band_shape(n_bands), device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Return the amount to its initial value."""
        nn.init.constant_(self.logit, math.log(self.initial_amount / (1 - self.initial_amount)))

    @property
    def amount(self) -> Tensor:
        """The amount of shrinkage, for each band if there are any."""
        return as_real(self.logit, "logit").sigmoid()

    def forward(self, X: Tensor) -> Tensor:
        """Shrink the matrices.

        Parameters
        ----------
        X
            Positive semi-definite matrices, ``(..., n, n)``, or ``(..., n_bands, n, n)`` if the layer has
            bands.

        Returns
        -------
        Tensor
            The shrunk matrices, shaped like ``X``.
        """
        side = as_matrices(X, "X").shape[-1]
        shaped_matrices(X, (*self.logit.shape, side, side))
        return shrink(X, self.amount)

    def extra_repr(self) -> str:
        """Describe the layer for ``print``.

        Returns
        -------
        str
            Its sizes and options.
        """
        return f"n_bands={self.n_bands}"
