"""Covariance matrices of batches of signals."""

import torch
from torch import Tensor

from spdnet._errors import InputError, unknown_name
from spdnet.geometry._checks import as_real, first_flagged, require_finite
from spdnet.geometry._operators import full_precision, opaque
from spdnet.geometry._products import gram

ESTIMATORS = ("oas", "empirical")


def oas_shrink(population_covariances: Tensor, n_samples: int) -> Tensor:
    """Oracle approximating shrinkage of covariances S ``(..., n, n)`` that have divisor ``n_samples``.

    Returns (1 - r) S + r m I, with m = tr(S) / n, a = mean(S_ij^2) and, as in scikit-learn,
    r = min(1, (a + m^2) / ((n_samples + 1) (a - m^2 / n))). Chen et al. (2010).
    """
    n = population_covariances.shape[-1]
    identity = torch.eye(n, dtype=population_covariances.dtype, device=population_covariances.device)
    level = population_covariances.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    # In units of m, fourth powers of the signal neither overflow nor vanish.
    unit = population_covariances / torch.where(level > 0, level, 1.0)
    dispersion = (unit - identity).square().mean((-2, -1), keepdim=True)
    numerator = dispersion + (1 + 1 / n)
    shrinkage = numerator / torch.maximum((n_samples + 1) * dispersion, numerator)
    return torch.addcmul((1 - shrinkage) * population_covariances, shrinkage * level, identity)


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


@full_precision
def covariance(x: Tensor, estimator: str = "oas") -> Tensor:
    """Covariances ``(..., channels, channels)`` of signals ``(..., channels, times)``, less their means.

    ``"empirical"`` is the unbiased x x^T / (times - 1). ``"oas"`` shrinks x x^T / times towards a multiple
    of the identity and equals ``sklearn.covariance.oas``; it is definite unless every channel is flat.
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
    if estimator == "empirical":
        return scatter / (n_samples - 1) * unit * unit
    return oas_shrink(scatter / n_samples, n_samples) * unit * unit
