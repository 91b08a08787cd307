"""Each example's covariances before any centring. They show where a subject lies among other people."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from spdnet.features._bands import TRIAL_BANDS, usable_bands
from spdnet.features._base import Signal, Span
from spdnet.features._windows import excerpts
from spdnet.features.tokens._layout import EMPTY, channel_groups
from spdnet.geometry import logm, shrink, vectorize
from spdnet.geometry._covariance import identity_like, mean_eigenvalue

_SHRINKAGE = 0.01
_FAINTEST = 1e-6  # Of an example's mean power. It stands in for that of a flat channel or an empty band.


def uncentred_logarithms(signal: Signal, span: Span) -> np.ndarray:
    """``(examples, values)``: in each band, the logarithms of the covariance and of each channel's power.

    They are relative to each example's overall power, so that neither the unit nor the gain matters.
    """
    covariances = torch.stack(list(_band_covariances(signal, span)), dim=1)
    overall = mean_eigenvalue(covariances).mean(dim=1, keepdim=True)
    identity = identity_like(covariances)
    covariances = covariances / torch.where(overall > 0, overall, 1.0) + _FAINTEST * identity
    covariances = shrink(covariances, _SHRINKAGE)

    matrices = logm(covariances)
    matrices = matrices - mean_eigenvalue(matrices).mean(dim=1, keepdim=True) * identity
    powers = covariances.diagonal(dim1=-2, dim2=-1).log().flatten(1)
    powers = powers - powers.mean(dim=1, keepdim=True)
    return torch.cat([vectorize(matrices).flatten(1), powers], dim=1).float().numpy()


def _band_covariances(signal: Signal, span: Span) -> Iterator[Tensor]:
    """``(examples, n, n)`` for each group of channels and each band, from the tapered Fourier transform."""
    first, last = span
    length = round((last - first) * signal.sfreq)
    starts = np.rint((signal.onsets + first) * signal.sfreq).astype(np.int64)
    hertz = np.fft.rfftfreq(length, 1 / signal.sfreq)
    bands, _ = usable_bands(TRIAL_BANDS, signal.sfreq, signal.passband)
    for group in channel_groups(len(signal.data), None):
        trials = np.stack([excerpts(signal.data[row], starts, length) for row in group], 1, dtype=np.float64)
        trials[:, group == EMPTY] = 0
        spectra = np.fft.rfft((trials - trials.mean(axis=-1, keepdims=True)) * np.hamming(length))
        for low, high in (band or (0, np.inf) for band in bands):
            inside = spectra[..., (low <= hertz) & (hertz <= high)]
            yield torch.from_numpy((inside @ inside.conj().mT).real.copy())
