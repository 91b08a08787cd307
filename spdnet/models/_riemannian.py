"""Classical Riemannian classifiers over a filter bank.

Each takes covariances ``(examples, bands, n, n)``, or ``(examples, n, n)`` for one band, and treats an
example as the block-diagonal matrix of its bands without forming it: means, squared distances and tangent
vectors all split over the blocks.
"""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from pyriemann.geometry.base import invsqrtm
from pyriemann.geometry.distance import distance_riemann
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.tangentspace import tangent_space, untangent_space
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.utils.validation import check_is_fitted

from spdnet._errors import InputError
from spdnet._settings import Settings
from spdnet.models._spec import ModelSpec


def _band_means(covariances: np.ndarray) -> np.ndarray:
    return np.stack([mean_riemann(band, tol=1e-7, maxiter=500) for band in covariances.swapaxes(0, 1)])


def _to_tangent(covariances: np.ndarray, references: np.ndarray) -> np.ndarray:
    bands = zip(covariances.swapaxes(0, 1), references, strict=True)
    return np.hstack([tangent_space(band, reference) for band, reference in bands])


def _from_tangent(vectors: np.ndarray, references: np.ndarray) -> np.ndarray:
    bands = zip(np.hsplit(vectors, len(references)), references, strict=True)
    return np.stack([untangent_space(band, reference) for band, reference in bands], axis=1)


def _as_bands(covariances: ArrayLike) -> np.ndarray:
    matrices = np.asarray(covariances, dtype=np.float64)
    if matrices.ndim not in (3, 4) or matrices.shape[-1] != matrices.shape[-2]:
        raise InputError(f"X must be covariances (examples, bands, n, n), not of shape {matrices.shape}.")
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


class _BandClassifier(ClassifierMixin, BaseEstimator, ABC):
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
        check_is_fitted(self)
        matrices = self._prepare(X, groups)
        if matrices.shape[1:] != tuple(self.shape_):
            raise InputError(
                f"X has examples of shape {matrices.shape[1:]}; fitted on {self.shape_.tolist()}."
            )
        return softmax(self._logits(matrices), axis=1)

    def predict(self, X: ArrayLike, groups: ArrayLike | None = None) -> np.ndarray:
        best = self.predict_proba(X, groups).argmax(axis=1)
        return self.classes_[best]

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
            whitener = invsqrtm(_band_means(members))
            recentred[groups == group] = whitener @ members @ whitener
        return recentred

    @abstractmethod
    def _fit(self, matrices: np.ndarray, labels: np.ndarray) -> None: ...

    @abstractmethod
    def _logits(self, matrices: np.ndarray) -> np.ndarray: ...


class MDM(_BandClassifier):
    """Minimum affine-invariant distance to the class means (Barachant et al., 2012).

    ``recentre`` first whitens each group's examples by their own unlabelled mean.
    """

    def _fit(self, matrices: np.ndarray, labels: np.ndarray) -> None:
        self.means_ = np.stack(
            [_band_means(matrices[labels == label]) for label in range(len(self.classes_))]
        )

    def _logits(self, matrices: np.ndarray) -> np.ndarray:
        squared = [
            sum(
                distance_riemann(centre, band, squared=True)
                for centre, band in zip(means, matrices.swapaxes(0, 1), strict=True)
            )
            for means in self.means_
        ]
        return -np.stack(squared, axis=1)


class FgMDM(MDM):
    """MDM after geodesic filtering: projection on the discriminant directions of all bands' tangent space."""

    def _fit(self, matrices: np.ndarray, labels: np.ndarray) -> None:
        self.references_ = _band_means(matrices)
        discriminant = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
        self.directions_ = discriminant.fit(_to_tangent(matrices, self.references_), labels).coef_
        super()._fit(self._filtered(matrices), labels)

    def _logits(self, matrices: np.ndarray) -> np.ndarray:
        return super()._logits(self._filtered(matrices))

    def _filtered(self, matrices: np.ndarray) -> np.ndarray:
        scores = _to_tangent(matrices, self.references_) @ self.directions_.T
        # The class means sum to zero in the tangent space, so one direction is only rounding error.
        return _from_tangent(scores @ np.linalg.pinv(self.directions_, rcond=1e-5).T, self.references_)


class TangentClassifier(_BandClassifier):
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
        scores = _to_tangent(matrices, self.references_) @ self.coef_.T + self.intercept_
        return np.hstack([np.zeros_like(scores), scores]) if len(self.classes_) == 2 else scores


class _TangentSettings(Settings):
    C: float = Field(1.0, gt=0)


_PRESETS: dict[str, dict[str, Any]] = {
    "sleep": {"features": {"kind": "covariances"}},
    "trials": {
        "features": {
            "kind": "covariances",
            "scope": "subject",
            "span": (0.5, 3.5),
            "bands": [(low, low + 2) for low in range(8, 30, 2)],
            "unit_trace": True,
        }
    },
}

MDM_SPEC = ModelSpec("estimator", Settings, lambda problem, settings: MDM(), _PRESETS)
FGMDM_SPEC = ModelSpec("estimator", Settings, lambda problem, settings: FgMDM(), _PRESETS)
TANGENT_SPEC = ModelSpec(
    "estimator", _TangentSettings, lambda problem, settings: TangentClassifier(C=settings.C), _PRESETS
)
