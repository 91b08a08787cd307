"""Classical Riemannian classifiers over a filter bank, and the step from raw trials to their input.

Each takes covariances ``(examples, bands, n, n)``, or ``(examples, n, n)`` for one band, and treats an
example as the block-diagonal matrix of its bands without forming it: means, squared distances and tangent
vectors all split over the blocks.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from pydantic import Field
from scipy.signal import sosfiltfilt
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.linear_model import LogisticRegression
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from spdnet._errors import InputError
from spdnet.features._bands import GENERAL_BANDS, design
from spdnet.features._base import TRIAL_SPAN, Band
from spdnet.features.kinds._covariances import SLEEP_COVARIANCES
from spdnet.geometry import covariance, distance, expm, logm, mean, sqrtm, unvectorize, vectorize, whiten
from spdnet.models._spec import MIRRORED, EstimatorSettings, ModelSpec
from spdnet.models.classical._linear import discriminant_directions, linear_logits

MOTOR_BANDS = tuple((low, low + 2) for low in range(8, 30, 2))


TRIAL_COVARIANCES: dict[str, Any] = {
    "kind": "covariances",
    "scope": "subject",
    "span": TRIAL_SPAN,
    "bands": MOTOR_BANDS,
    "unit_trace": True,
}
_PRESETS: dict[str, dict[str, Any]] = {
    "sleep": {"features": SLEEP_COVARIANCES},
    "seizure": {"features": {"kind": "background-covariances"}, "model": {"max_imbalance": 10.0}},
    "trials": {"features": TRIAL_COVARIANCES, **MIRRORED},
}
GENERAL_BANK: dict[str, Any] = {"features": {"bands": GENERAL_BANDS, "unit_trace": False}}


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


def _tensor(array: np.ndarray) -> torch.Tensor:
    # Torch takes no read-only or reversed arrays, which a parallel search or a user may pass.
    return torch.from_numpy(np.require(array, requirements=["C", "W"]))


def _band_means(covariances: np.ndarray) -> np.ndarray:
    return mean(_tensor(covariances), max_iter=500).numpy()


def _to_tangent(covariances: np.ndarray, references: np.ndarray) -> np.ndarray:
    return vectorize(logm(whiten(_tensor(covariances), _tensor(references)))).flatten(1).numpy()


def _from_tangent(vectors: np.ndarray, references: np.ndarray) -> np.ndarray:
    roots = sqrtm(_tensor(references))
    return (roots @ expm(unvectorize(_tensor(vectors).unflatten(1, (len(roots), -1)))) @ roots).numpy()


def _as_bands(covariances: ArrayLike) -> np.ndarray:
    matrices = np.asarray(covariances, dtype=np.float64)
    if matrices.ndim not in (3, 4) or matrices.shape[-1] != matrices.shape[-2]:
        raise InputError(
            f"X must be covariances (examples, bands, n, n), not of shape {matrices.shape}. "
            "For raw trials, put FilterBankCovariances first in a Pipeline."
        )
    matrices = matrices[:, None] if matrices.ndim == 3 else matrices
    sound = np.isfinite(matrices).all(axis=(-1, -2))
    if sound.all():
        eigenvalues = np.linalg.eigvalsh(matrices)
        sound = eigenvalues[..., 0] > np.finfo(np.float64).eps * eigenvalues[..., -1]
    if not sound.all():
        example, band = np.argwhere(~sound)[0]
        raise InputError(
            f"The matrix of example {example}, band {band} is not finite and positive definite. "
            'Estimate it with shrinkage, as covariance(x, estimator="oas") does.'
        )
    return matrices


class BandClassifier(ClassifierMixin, BaseEstimator, ABC):
    """Checks and recentres the covariances, and leaves the fit and the logits to a subclass."""

    def __init__(self, recentre: bool = False) -> None:
        self.recentre = recentre

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Fit on covariances. With ``recentre``, ``groups`` names each example's subject (default: one)."""
        matrices = self._prepare(X, groups)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if labels.shape != (len(matrices),) or len(self.classes_) < 2:
            raise InputError(f"y must hold {len(matrices)} labels, one per example, of at least two classes.")
        self.shape_ = np.array(matrices.shape[1:])
        self._fit(matrices, labels)
        return self

    def predict_proba(self, X: ArrayLike, groups: ArrayLike | None = None) -> np.ndarray:
        """Probabilities ``(examples, classes)``. With ``recentre``, they depend on the rest of the group."""
        return softmax(self._logits(self._as_fitted(X, groups)), axis=1)

    def predict(self, X: ArrayLike, groups: ArrayLike | None = None) -> np.ndarray:
        best = self.predict_proba(X, groups).argmax(axis=1)
        return self.classes_[best]

    def _as_fitted(self, X: ArrayLike, groups: ArrayLike | None) -> np.ndarray:
        check_is_fitted(self)
        matrices = self._prepare(X, groups)
        if matrices.shape[1:] != tuple(self.shape_):
            raise InputError(
                f"X has examples of shape {matrices.shape[1:]}; fitted on {self.shape_.tolist()}."
            )
        return matrices

    def _prepare(self, X: ArrayLike, groups: ArrayLike | None) -> np.ndarray:
        matrices = _as_bands(X)
        if not self.recentre:
            if groups is not None:
                raise InputError("groups serves recentring only. Set recentre=True, or leave it out.")
            return matrices
        groups = np.zeros(len(matrices)) if groups is None else np.asarray(groups)
        if groups.shape != (len(matrices),):
            raise InputError(f"groups must hold {len(matrices)} names, one per example.")
        recentred = np.empty_like(matrices)
        for group in np.unique(groups):
            members = matrices[groups == group]
            if len(members) < 2:
                raise InputError(
                    "Recentring a lone example erases it. Give each subject's examples together."
                )
            recentred[groups == group] = whiten(_tensor(members), _tensor(_band_means(members))).numpy()
        return recentred

    @abstractmethod
    def _fit(self, matrices: np.ndarray, labels: np.ndarray) -> None: ...

    @abstractmethod
    def _logits(self, matrices: np.ndarray) -> np.ndarray: ...


class MDM(BandClassifier):
    """Minimum affine-invariant distance to the class means (Barachant et al., 2012).

    ``recentre`` first whitens each group's examples by their own unlabelled mean.
    """

    def _fit(self, matrices: np.ndarray, labels: np.ndarray) -> None:
        self.means_ = np.stack(
            [_band_means(matrices[labels == label]) for label in range(len(self.classes_))]
        )

    def _logits(self, matrices: np.ndarray) -> np.ndarray:
        distances = distance(_tensor(self.means_), _tensor(matrices)[:, None])
        return -distances.square().sum(dim=-1).numpy()


class FgMDM(MDM):
    """MDM after geodesic filtering: projection on the discriminant directions of all bands' tangent space."""

    def _fit(self, matrices: np.ndarray, labels: np.ndarray) -> None:
        self.references_ = _band_means(matrices)
        self.directions_ = discriminant_directions(_to_tangent(matrices, self.references_), labels)
        super()._fit(self._filtered(matrices), labels)

    def _logits(self, matrices: np.ndarray) -> np.ndarray:
        return super()._logits(self._filtered(matrices))

    def _filtered(self, matrices: np.ndarray) -> np.ndarray:
        scores = _to_tangent(matrices, self.references_) @ self.directions_.T
        # The class means sum to zero in the tangent space, so one direction is only rounding error.
        return _from_tangent(scores @ np.linalg.pinv(self.directions_, rcond=1e-5).T, self.references_)


class TangentClassifier(BandClassifier):
    """Balanced logistic regression (inverse penalty ``C``) in the tangent space at the training mean."""

    def __init__(self, recentre: bool = False, C: float = 1.0) -> None:
        super().__init__(recentre)
        self.C = C

    def _fit(self, matrices: np.ndarray, labels: np.ndarray) -> None:
        self.references_ = _band_means(matrices)
        regression = LogisticRegression(C=self.C, class_weight="balanced", max_iter=5000)
        regression.fit(_to_tangent(matrices, self.references_), labels)
        self.coef_, self.intercept_ = regression.coef_, regression.intercept_

    def _logits(self, matrices: np.ndarray) -> np.ndarray:
        return linear_logits(_to_tangent(matrices, self.references_), self.coef_, self.intercept_)


class _TangentSettings(EstimatorSettings):
    C: float = Field(1.0, gt=0)


MDM_SPEC = ModelSpec(
    "estimator", EstimatorSettings, lambda problem, settings: MDM(), _PRESETS, any_trials=GENERAL_BANK
)
FGMDM_SPEC = ModelSpec(
    "estimator", EstimatorSettings, lambda problem, settings: FgMDM(), _PRESETS, any_trials=GENERAL_BANK
)
TANGENT_SPEC = ModelSpec(
    "estimator",
    _TangentSettings,
    lambda problem, settings: TangentClassifier(C=settings.C),
    _PRESETS | {"trials": {**_PRESETS["trials"], "model": {"C": 0.003}}},
    any_trials=GENERAL_BANK | {"model": {"C": 0.03}},
)
