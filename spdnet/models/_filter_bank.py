"""From raw trials to the covariances that the classical classifiers take, as a step of a Pipeline."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.signal import sosfiltfilt
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags

from spdnet._errors import InputError
from spdnet.features._bands import design
from spdnet.features._base import Band
from spdnet.geometry import covariance

MOTOR_BANDS = tuple((low, low + 2) for low in range(8, 30, 2))


class FilterBankCovariances(TransformerMixin, BaseEstimator):
    """Maps trials ``(trials, channels, times)`` to covariances ``(trials, bands, channels, channels)``.

    Each trial is filtered by itself, forwards and backwards, with a Butterworth filter for each of ``bands``
    in hertz; ``None`` among them is the unfiltered signal. ``estimator`` is that of
    `spdnet.geometry.covariance`. ``unit_trace`` divides each matrix by its trace, unless it is 1 x 1.
    """

    def __init__(
        self,
        sfreq: float,
        bands: Sequence[Band | None] = MOTOR_BANDS,
        estimator: str = "oas",
        unit_trace: bool = True,
    ) -> None:
        self.sfreq, self.bands, self.estimator, self.unit_trace = sfreq, bands, estimator, unit_trace

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        """Learns nothing."""
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        self._check_bands()
        trials = _as_trials(X)
        matrices = np.stack([self._covariances(trials, band) for band in self.bands], axis=1)
        if self.unit_trace and trials.shape[1] > 1:
            matrices /= np.trace(matrices, axis1=-2, axis2=-1)[..., None, None]
        return matrices

    def _check_bands(self) -> None:
        sound = [
            band is None or (np.shape(band) == (2,) and 0 < band[0] < band[1] <= self.sfreq / 2)
            for band in self.bands
        ]
        if not sound or not all(sound):
            raise InputError(
                f"bands cannot be {self.bands!r}. Give a list of (low, high) in Hz, with "
                f"0 < low < high <= sfreq / 2 = {self.sfreq / 2:g}."
            )

    def _covariances(self, trials: np.ndarray, band: Band | None) -> np.ndarray:
        if band is not None:
            # A narrow filter rings for about a second, far longer than SciPy pads by default.
            padding = min(round(self.sfreq), trials.shape[-1] - 1)
            trials = sosfiltfilt(design(band, self.sfreq), trials, padtype="even", padlen=padding)
        return covariance(torch.from_numpy(trials.copy()), self.estimator).numpy()


def _as_trials(X: ArrayLike) -> np.ndarray:
    trials = np.asarray(X, dtype=np.float64)
    if trials.ndim != 3 or trials.size == 0 or trials.shape[-1] < 2:
        raise InputError(f"X must be (trials, channels, times), with 2 samples or more, not {trials.shape}.")
    sound = np.isfinite(trials).all(axis=(1, 2)) & (trials != trials[..., :1]).any(axis=(1, 2))
    if not sound.all():
        raise InputError(f"Trial {sound.argmin()} of X is flat or not finite. Leave it out.")
    return trials
