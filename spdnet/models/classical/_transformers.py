"""Steps of a scikit-learn pipeline, from trials to covariances to vectors.

Covariances are ``(examples, bands, n, n)``, or ``(examples, n, n)`` for one band. Each band is treated apart.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.signal import sosfiltfilt
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from spdnet._errors import InputError
from spdnet.features._bands import design
from spdnet.features._base import Band
from spdnet.geometry import (
    common_subspace,
    covariance,
    exp_map,
    expm,
    log_map,
    logm,
    mean,
    sqrtm,
    unvectorize,
    vectorize,
    whiten,
)
from spdnet.models.classical._checks import (
    Metric,
    as_bands,
    as_numbers,
    as_trials,
    as_weights,
    check_shape,
    metrics_for,
)
from spdnet.models.classical._groups import GroupAware, InSearch

MOTOR_BANDS = tuple((low, low + 2) for low in range(8, 30, 2))


def as_tensor(array: np.ndarray) -> torch.Tensor:
    # Torch takes no read-only or reversed arrays, which a parallel search or a user may pass.
    return torch.from_numpy(np.require(array, requirements=["C", "W"]))


def band_means(covariances: np.ndarray, metric: str, weights: np.ndarray) -> np.ndarray:
    return mean(as_tensor(covariances), metric, weights=as_tensor(weights), max_iter=500).numpy()


def to_tangent(covariances: np.ndarray, references: np.ndarray, metric: str) -> np.ndarray:
    matrices, base = as_tensor(covariances), as_tensor(references)
    tangents = logm(whiten(matrices, base)) if metric == "riemann" else log_map(matrices, base, metric)
    return vectorize(tangents).flatten(1).numpy()


def from_tangent(vectors: np.ndarray, references: np.ndarray, metric: str) -> np.ndarray:
    base = as_tensor(references)
    tangents = unvectorize(as_tensor(vectors).unflatten(1, (len(base), -1)))
    if metric != "riemann":
        return exp_map(tangents, base, metric).numpy()
    return (sqrtm(base) @ expm(tangents) @ sqrtm(base)).numpy()


def recentred(matrices: np.ndarray, groups: np.ndarray, metric: str, weights: np.ndarray) -> np.ndarray:
    result = np.empty_like(matrices)
    for group in np.unique(groups):
        members, own = matrices[groups == group], weights[groups == group]
        if len(members) < 2:
            raise InputError("Recentring a lone example erases it. Give each subject's examples together.")
        centre = band_means(members, metric, own if own.any() else 1 + own)
        result[groups == group] = whiten(as_tensor(members), as_tensor(centre)).numpy()
    return result


class TakesStacks:
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags


class FilterBankCovariances(TakesStacks, TransformerMixin, InSearch):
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
        trials = as_trials(X)
        matrices = np.stack([self._covariances(trials, band) for band in self.bands], axis=1)
        if self.unit_trace and trials.shape[1] > 1:
            matrices /= np.trace(matrices, axis1=-2, axis2=-1)[..., None, None]
        return self._handed_on(X, matrices)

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


class CommonSubspace(TakesStacks, TransformerMixin, InSearch):
    """Reduces singular covariances to the directions in which the training matrices vary: B^T X B.

    ``basis_`` is B, ``(n, rank)``, from `spdnet.geometry.common_subspace` with this ``tol``.
    """

    def __init__(self, tol: float = 1e-6) -> None:
        self.tol = tol

    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        matrices = as_bands(X, definite=False)
        self.basis_, self.shape_ = common_subspace(as_tensor(matrices), self.tol).numpy(), matrices.shape[1:]
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        check_shape(as_bands(X, definite=False), self.shape_)
        return self._handed_on(X, self.basis_.T @ as_numbers(X, "X") @ self.basis_)


class TangentSpace(TakesStacks, TransformerMixin, BaseEstimator):
    """Maps covariances to vectors ``(examples, bands * n(n+1)/2)``, as pyRiemann's class of this name does.

    They are tangent at ``reference_``, the mean of the training matrices. ``metric`` is a name, or a
    dictionary with the keys ``"mean"`` and ``"map"``. Under ``"riemann"`` alone do the vectors have no unit.
    """

    def __init__(self, metric: Metric = "riemann") -> None:
        self.metric = metric

    def fit(self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None) -> Self:
        matrices, (metric, _) = as_bands(X), metrics_for(self.metric, "mean", "map")
        means = band_means(matrices, metric, as_weights(sample_weight, len(matrices)))
        self.reference_ = means.reshape(np.shape(X)[1:])
        return self

    @property
    def _references(self) -> np.ndarray:
        check_is_fitted(self)
        return self.reference_.reshape(-1, *self.reference_.shape[-2:])

    def transform(self, X: ArrayLike) -> np.ndarray:
        check_shape(matrices := as_bands(X), self._references.shape)
        return to_tangent(matrices, self._references, metrics_for(self.metric, "mean", "map")[1])

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        vectors, (bands, n, _) = as_numbers(X, "X"), self._references.shape
        if vectors.shape[1:] != (size := bands * n * (n + 1) // 2,):
            raise InputError(f"X has shape {vectors.shape}. Give tangent vectors, (examples, {size}).")
        matrices = from_tangent(vectors, self._references, metrics_for(self.metric, "mean", "map")[1])
        return matrices.reshape(-1, *self.reference_.shape)


class Recentre(TakesStacks, TransformerMixin, GroupAware):
    """Whitens each subject's covariances by their own unlabelled mean under ``metric`` (Zanini et al., 2018).

    ``groups`` names each example's subject; by default all are of one. It learns nothing, so give all of a
    subject's examples in one call.
    """

    def __init__(self, metric: str = "riemann") -> None:
        self.metric = metric

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike | None = None, groups: ArrayLike | None = None) -> Self:
        self._group_numbers(X, groups, len(as_bands(X)), fitting=True)
        return self

    def transform(self, X: ArrayLike, groups: ArrayLike | None = None) -> np.ndarray:
        matrices, (metric,) = as_bands(X), metrics_for(self.metric, "mean")
        numbers = self._group_numbers(X, groups, len(matrices), fitting=False)
        return recentred(matrices, numbers, metric, np.ones(len(matrices))).reshape(np.shape(X))

    def fit_transform(
        self, X: ArrayLike, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> np.ndarray:
        return self.fit(X, y, groups).transform(X, groups)
