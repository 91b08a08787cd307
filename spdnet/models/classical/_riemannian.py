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
from scipy.special import softmax
from sklearn import get_config
from sklearn.base import ClassifierMixin, TransformerMixin
from sklearn.linear_model import LogisticRegression
from sklearn.utils.validation import check_is_fitted

from spdnet._errors import InputError
from spdnet.features._bands import GENERAL_BANDS
from spdnet.features._base import TRIAL_SPAN
from spdnet.features.kinds._covariances import SLEEP_COVARIANCES
from spdnet.geometry import distance
from spdnet.models._spec import MIRRORED, EstimatorSettings, ModelSpec
from spdnet.models.classical._checks import Metric, as_bands, as_labels, as_weights, check_shape, metrics_for
from spdnet.models.classical._groups import GroupAware, GroupScore
from spdnet.models.classical._linear import discriminant, linear_logits
from spdnet.models.classical._transformers import (
    MOTOR_BANDS,
    TakesStacks,
    as_tensor,
    band_means,
    from_tangent,
    recentred,
    to_tangent,
)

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


class BandClassifier(TakesStacks, GroupScore, ClassifierMixin, TransformerMixin, GroupAware, ABC):
    """Checks and recentres the covariances, and leaves the fit, features and logits to a subclass."""

    def __init__(self, recentre: bool = False) -> None:
        self.recentre = recentre

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit on covariances. With ``recentre``, ``groups`` names each example's subject (default: one).

        A ``sample_weight`` of 2 is the example given twice.
        """
        matrices = as_bands(X)
        (classes, labels), weights = as_labels(y, len(matrices)), as_weights(sample_weight, len(matrices))
        if not (totals := np.bincount(labels, weights)).all():
            raise InputError(
                f"sample_weight is zero for all of the class {classes[totals.argmin()]}. Leave it out."
            )
        matrices, kept = self._centred(X, matrices, groups, weights, fitting=True), weights > 0
        self._fit(
            *((matrices, labels, weights) if kept.all() else (matrices[kept], labels[kept], weights[kept]))
        )
        self.classes_, self.shape_ = classes, np.array(matrices.shape[1:])
        return self

    def predict_proba(self, X: ArrayLike, groups: ArrayLike | None = None) -> np.ndarray:
        """Probabilities ``(examples, classes)``. With ``recentre``, they depend on the rest of the group."""
        return softmax(self._logits(self._features(self._as_fitted(X, groups))), axis=1)

    def predict(self, X: ArrayLike, groups: ArrayLike | None = None) -> np.ndarray:
        best = self.predict_proba(X, groups).argmax(axis=1)
        return self.classes_[best]

    def transform(self, X: ArrayLike, groups: ArrayLike | None = None) -> np.ndarray:
        """The features that the class describes, a row for each example."""
        return self._features(self._as_fitted(X, groups))

    def fit_transform(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> np.ndarray:
        return self.fit(X, y, groups, sample_weight).transform(X, groups)

    def _as_fitted(self, X: ArrayLike, groups: ArrayLike | None) -> np.ndarray:
        check_is_fitted(self, "classes_")
        check_shape(matrices := as_bands(X), self.shape_)
        return self._centred(X, matrices, groups, np.ones(len(matrices)), fitting=False)

    def _centred(
        self,
        X: ArrayLike,
        matrices: np.ndarray,
        groups: ArrayLike | None,
        weights: np.ndarray,
        *,
        fitting: bool,
    ) -> np.ndarray:
        if isinstance(self.recentre, str | dict):
            raise InputError(f"recentre is {self.recentre!r}. Give True or False, and any metric as metric=.")
        if self.recentre:
            numbers = self._group_numbers(X, groups, len(matrices), fitting=fitting)
            return recentred(matrices, numbers, "riemann", weights)
        # Routing brings them to every candidate of a search.
        if groups is not None and not get_config()["enable_metadata_routing"]:
            raise InputError(
                "groups serves recentring only. Set recentre=True, or leave it out. "
                "Weights are sample_weight=."
            )
        return matrices

    @abstractmethod
    def _fit(self, matrices: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> None: ...

    @abstractmethod
    def _features(self, matrices: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _logits(self, features: np.ndarray) -> np.ndarray: ...


class MDM(BandClassifier):
    """Minimum distance to the class means (Barachant et al., 2012). ``transform`` gives those distances.

    ``recentre`` first whitens each group's examples by their own unlabelled affine-invariant mean.
    ``metric`` is a name, or a dictionary with the keys ``"mean"`` and ``"distance"``.
    """

    _uses: tuple[str, ...] = ("mean", "distance")

    def __init__(self, recentre: bool = False, metric: Metric = "riemann") -> None:
        super().__init__(recentre)
        self.metric = metric

    def _fit(self, matrices: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> None:
        metric, masks = metrics_for(self.metric, *self._uses)[0], labels == np.unique(labels)[:, None]
        self.means_ = np.stack([band_means(matrices[mask], metric, weights[mask]) for mask in masks])

    def _features(self, matrices: np.ndarray) -> np.ndarray:
        metric = metrics_for(self.metric, *self._uses)[1]
        return distance(as_tensor(self.means_), as_tensor(matrices)[:, None], metric).norm(dim=-1).numpy()

    def _logits(self, features: np.ndarray) -> np.ndarray:
        return -np.square(features)

    def predict(self, X: ArrayLike, groups: ArrayLike | None = None) -> np.ndarray:
        # Not by the probabilities, which Euclidean distances in square volts leave all equal.
        nearest = self.transform(X, groups).argmin(axis=1)
        return self.classes_[nearest]


class FgMDM(MDM):
    """`MDM` after geodesic filtering: projection on the discriminant directions of all bands' tangent space.

    A dictionary as ``metric`` has the keys ``"mean"``, ``"distance"`` and ``"map"``.
    """

    _uses = ("mean", "distance", "map")

    def _fit(self, matrices: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> None:
        of_mean, _, of_map = metrics_for(self.metric, *self._uses)
        self.references_ = band_means(matrices, of_mean, weights)
        self.directions_ = discriminant(to_tangent(matrices, self.references_, of_map), labels, weights)[0]
        super()._fit(self._filtered(matrices), labels, weights)

    def _features(self, matrices: np.ndarray) -> np.ndarray:
        return super()._features(self._filtered(matrices))

    def _filtered(self, matrices: np.ndarray) -> np.ndarray:
        metric = metrics_for(self.metric, *self._uses)[2]
        scores = to_tangent(matrices, self.references_, metric) @ self.directions_.T
        # The class means sum to zero in the tangent space, so one direction is only rounding error.
        return from_tangent(scores @ np.linalg.pinv(self.directions_, rcond=1e-5).T, self.references_, metric)


class TangentClassifier(BandClassifier):
    """Balanced logistic regression (inverse penalty ``C``) in the tangent space at the training mean.

    ``metric`` is as for `TangentSpace`, and ``transform`` gives the vectors. Where those have a unit, they
    are divided by the mean eigenvalue of the reference, so that the penalty means the same in volts.
    """

    def __init__(self, recentre: bool = False, C: float = 1.0, metric: Metric = "riemann") -> None:
        super().__init__(recentre)
        self.C, self.metric = C, metric

    def _fit(self, matrices: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> None:
        self.references_ = band_means(matrices, metrics_for(self.metric, "mean", "map")[0], weights)
        totals = np.bincount(labels, weights)
        regression = LogisticRegression(C=self.C, max_iter=5000)
        regression.fit(self._features(matrices), labels, weights * (totals.mean() / totals)[labels])
        self.coef_, self.intercept_ = regression.coef_, regression.intercept_

    def _features(self, matrices: np.ndarray) -> np.ndarray:
        metric = metrics_for(self.metric, "mean", "map")[1]
        vectors = to_tangent(matrices, self.references_, metric)
        if metric == "riemann":
            return vectors
        levels = self.references_.diagonal(0, -2, -1).mean(axis=-1)
        return vectors / levels.repeat(vectors.shape[1] // len(levels))

    def _logits(self, features: np.ndarray) -> np.ndarray:
        return linear_logits(features, self.coef_, self.intercept_)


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
