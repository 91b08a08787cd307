"""Covariance matrices of batches of signals."""

import warnings

import torch
from torch import Tensor

from spdnet._errors import InputError, unknown_name
from spdnet.geometry._checks import (
    as_coefficients,
    as_matrices,
    as_real,
    first_flagged,
    negative_slack,
    require_finite,
)
from spdnet.geometry._factorisations import semidefinite
from spdnet.geometry._products import gram
from spdnet.geometry.torch_support._operators import opaque
from spdnet.geometry.torch_support._precision import full_precision

ESTIMATORS = ("oas", "lwf", "ledoit_wolf", "empirical")
_LOUDEST = 100.0  # A channel's amplitude over the usual one, from which shrinkage drowns the others.


def mean_eigenvalue(matrices: Tensor) -> Tensor:
    """``(..., 1, 1)``"""
    return matrices.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]


def has_power(matrices: Tensor) -> Tensor:
    """``(...)``: whether the trace is positive. The covariance of a flat signal has no power."""
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1) > 0


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def correlations(covariances: Tensor) -> Tensor:
    """The correlation matrices. A channel without variance gets its row and column of the identity."""
    variances = covariances.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    varies = variances > 0
    deviations = torch.where(varies, variances, 1.0).sqrt()
    scaled = covariances / (deviations * deviations.mT)
    return torch.where(varies & varies.mT, scaled, identity_like(covariances))


def _blend(matrices: Tensor, amount: Tensor) -> Tensor:
    return torch.addcmul((1 - amount) * matrices, amount * mean_eigenvalue(matrices), identity_like(matrices))


@opaque(lambda amounts: amounts.new_empty(amounts.shape))
def _zeros_if_fractions(amounts: Tensor) -> Tensor:
    outside = (amounts < 0) | (amounts > 1)
    if outside.any():
        index, label = first_flagged(outside[..., 0, 0], "amount")
        raise InputError(f"{label} must be from 0 to 1, not {amounts[index].item():g}.")
    return amounts.new_zeros(amounts.shape)


@full_precision
def shrink(X: Tensor, amount: float | Tensor) -> Tensor:
    r"""Blend matrices with the multiple of the identity that has the same trace.

    Shrinkage draws the eigenvalues towards their mean. Any positive amount makes a singular covariance
    definite, unless it is zero. With $r$ for the ``amount``,

    $$
    \mathrm{shrink}(X, r) = (1 - r) X + r \frac{\mathrm{tr} X}{n} I.
    $$

    Parameters
    ----------
    X
        Positive semi-definite matrices, ``(..., n, n)``.
    amount
        From 0, which changes nothing, to 1. It is a number, or a tensor ``(...)`` that broadcasts over the
        batch dimensions and may be learned.

    Returns
    -------
    Tensor
        The shrunk matrices, ``(..., n, n)``.

    References
    ----------
    Ledoit and Wolf, "A well-conditioned estimator for large-dimensional covariance matrices", Journal of
    Multivariate Analysis, 2004.

    Examples
    --------
    >>> import torch
    >>> from spdnet.geometry import shrink
    >>> shrink(torch.tensor([[4.0, 0.0], [0.0, 0.0]]), 0.5)
    tensor([[3., 0.],
            [0., 1.]])
    """
    matrices = semidefinite(as_matrices(X, "X"), negative_slack(X), "X")
    amounts = as_coefficients(amount, "amount", matrices)
    return _blend(matrices, amounts + _zeros_if_fractions(amounts.detach()))


def _ledoit_wolf_shrink(population_covariances: Tensor, centred: Tensor) -> Tensor:
    """Shrink S by min(1, b / d): d = |S - m I|^2, and b estimates the squared error of S from its samples.

    b = (mean_t |x_t|^4 - |S|^2) / times. Ledoit and Wolf (2004).
    """
    level = mean_eigenvalue(population_covariances)
    level = torch.where(level > 0, level, 1.0)
    unit = population_covariances / level
    dispersion = (unit - identity_like(unit)).square().sum((-2, -1), keepdim=True)
    fourth_moment = (centred.square().sum(-2, keepdim=True) / level).square().mean(-1, keepdim=True)
    error = (fourth_moment - unit.square().sum((-2, -1), keepdim=True)).clamp_min(0) / centred.shape[-1]
    bound = torch.maximum(dispersion, error)
    return _blend(population_covariances, error / torch.where(bound > 0, bound, 1.0))


def oas_shrink(population_covariances: Tensor, n_samples: int) -> Tensor:
    """Oracle approximating shrinkage of covariances S ``(..., n, n)`` that have divisor ``n_samples``.

    Returns (1 - r) S + r m I, with m = tr(S) / n, a = mean(S_ij^2) and, as in scikit-learn,
    r = min(1, (a + m^2) / ((n_samples + 1) (a - m^2 / n))). Chen et al. (2010).
    """
    n, level = population_covariances.shape[-1], mean_eigenvalue(population_covariances)
    # In units of m, fourth powers of the signal neither overflow nor vanish.
    unit = population_covariances / torch.where(level > 0, level, 1.0)
    dispersion = (unit - identity_like(unit)).square().mean((-2, -1), keepdim=True)
    numerator = dispersion + (1 + 1 / n)
    shrinkage = numerator / torch.maximum((n_samples + 1) * dispersion, numerator)
    return _blend(population_covariances, shrinkage)


@opaque(lambda signals: signals.new_empty((*signals.shape[:-2], 1, 1)))
def _signal_unit(signals: Tensor) -> Tensor:
    """A power of two near each signal's peak, by which dividing is exact. Refuses non-finite signals."""
    peak = torch.maximum(signals.amax((-2, -1), keepdim=True), -signals.amin((-2, -1), keepdim=True))
    too_large = ~peak.square().isfinite()
    if too_large.any():
        require_finite(signals, "x")
        _, label = first_flagged(too_large[..., 0, 0], "x")
        raise InputError(f"{label} is too large for its covariance to fit in {signals.dtype}. Rescale it.")
    return torch.where(peak > 0, peak.log2().floor().exp2(), 1.0).contiguous()


@opaque(lambda variances: variances.new_empty((*variances.shape[:-1], 0)))
def _warn_of_loud_channels(variances: Tensor) -> Tensor:
    """Of channels that are so in most signals. An artefact spoils its own signal only."""
    if variances.numel() and (variances.amax(-1) > _LOUDEST**2 * variances.amin(-1)).any():
        rows = variances.reshape(-1, variances.shape[-1])
        usual = torch.where(rows > 0, rows, torch.nan).nanquantile(
            0.25, -1, keepdim=True, interpolation="lower"
        )
        if loud := (2 * (rows > _LOUDEST**2 * usual).sum(0) > len(rows)).nonzero()[:, 0].tolist():
            warnings.warn(
                f"The channels {loud} of x are over {_LOUDEST:g} times as loud as the others, which "
                "shrinkage drowns. Divide each channel by its standard deviation, or leave those out.",
                RuntimeWarning,
                stacklevel=2,
            )
    return variances.new_empty((*variances.shape[:-1], 0))


@full_precision
def covariance(x: Tensor, estimator: str = "oas") -> Tensor:
    r"""Estimate the covariance between the channels of each signal.

    Each channel first loses its mean. For $n$ channels and $T$ samples $x_t$, let $S = x x^\top / T$ and
    $m = \mathrm{tr}(S) / n$. The ``"empirical"`` estimate is the unbiased $x x^\top / (T - 1)$, which is
    singular when there are few samples. The other two are $(1 - r) S + r m I$, and choose $r$ from the data.
    Oracle approximating shrinkage, ``"oas"``, takes

    $$
    r = \min \left( 1, \frac{a + m^2}{(T + 1) (a - m^2 / n)} \right), \quad a = \frac{\lVert S \rVert^2}{n^2},
    $$

    and the estimator of Ledoit and Wolf takes

    $$
    r = \min \left( 1, \frac{\frac{1}{T} \sum_t \lVert x_t \rVert^4 - \lVert S \rVert^2}
    {T \lVert S - m I \rVert^2} \right).
    $$

    The norm of a matrix is the Frobenius norm. Shrinkage takes all the channels to be in one unit.

    Parameters
    ----------
    x
        Signals, ``(..., channels, times)``, with at least two samples.
    estimator
        ``"oas"`` equals ``sklearn.covariance.oas``, and is definite unless every channel is flat. ``"lwf"``,
        or ``"ledoit_wolf"``, equals ``sklearn.covariance.ledoit_wolf``. ``"empirical"`` equals ``numpy.cov``.

    Returns
    -------
    Tensor
        Covariances, ``(..., channels, channels)``, in the square of the signal's unit.

    Warns
    -----
    RuntimeWarning
        If, in most signals, some channels are over 100 times as loud as the rest, which shrinkage then
        drowns. Divide each channel by its standard deviation first.

    References
    ----------
    Chen, Wiesel, Eldar and Hero, "Shrinkage algorithms for MMSE covariance estimation", IEEE Transactions on
    Signal Processing, 2010.

    Ledoit and Wolf, "A well-conditioned estimator for large-dimensional covariance matrices", Journal of
    Multivariate Analysis, 2004.

    Examples
    --------
    >>> import torch
    >>> from spdnet.geometry import covariance
    >>> signals = torch.randn(40, 8, 256)  # 40 trials of 8 channels
    >>> covariance(signals).shape
    torch.Size([40, 8, 8])
    >>> torch.allclose(covariance(signals[0], "empirical"), torch.cov(signals[0]), atol=1e-5)
    True
    """
    if estimator not in ESTIMATORS:
        raise unknown_name("covariance estimator", estimator, ESTIMATORS)
    signals = as_real(x, "x")
    if signals.ndim < 2 or signals.shape[-2] < 1 or signals.shape[-1] < 2:
        raise InputError(
            f"x has shape {tuple(signals.shape)}, but must be (..., channels, times) with at least "
            "1 channel and 2 samples."
        )
    n_samples, unit = signals.shape[-1], _signal_unit(signals.detach())
    # Taking out the first sample makes a flat channel exactly zero, whatever its offset.
    centred = (signals - signals[..., :1].detach()).div_(unit)
    centred = centred.sub_(centred.mean(-1, keepdim=True))
    scatter = gram(centred)
    if estimator != "empirical":
        _warn_of_loud_channels(scatter.detach().diagonal(dim1=-2, dim2=-1))
    if estimator == "empirical":
        matrices = scatter / (n_samples - 1)
    elif estimator == "oas":
        matrices = oas_shrink(scatter / n_samples, n_samples)
    else:
        matrices = _ledoit_wolf_shrink(scatter / n_samples, centred)
    # A flat signal has no gradient, but that of a zero matrix's logarithm overflows, and 0 * inf is NaN.
    return torch.where(has_power(scatter)[..., None, None], matrices, 0.0) * unit * unit
