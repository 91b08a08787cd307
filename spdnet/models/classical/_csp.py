"""Common spatial patterns, on one band or on a filter bank, and a linear classifier of their log-variance."""

from typing import Literal

import numpy as np
from pydantic import Field
from scipy.linalg import eigh
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from spdnet._errors import InputError, unknown_name
from spdnet.models._spec import MIRRORED, EstimatorSettings, ModelSpec
from spdnet.models.classical._linear import discriminant, linear_logits
from spdnet.models.classical._riemannian import GENERAL_BANK, TRIAL_COVARIANCES, BandClassifier


def _variances(filters: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return ((filters @ matrices) * filters).sum(axis=-1)


def _two_class_filters(classes: np.ndarray) -> np.ndarray:
    """Solutions of C_0 w = l (C_0 + C_1) w as rows, from the two ends of the spectrum in turn."""
    filters = eigh(classes[0], classes.sum(axis=0))[1].T
    ranks = np.arange(len(filters))
    return filters[np.where(ranks % 2, ranks // 2, -1 - ranks // 2)]


def _multiclass_filters(classes: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """Rows that nearly diagonalise every class, in falling order of mutual information with the label."""
    from pyriemann.geometry.ajd import ajd_pham  # Takes seconds to import.

    filters = ajd_pham(classes, n_iter_max=1000)[0] if classes.shape[-1] > 1 else np.ones((1, 1))
    filters = filters / np.sqrt(priors @ _variances(filters, classes))[:, None]
    variances = _variances(filters, classes)
    information = -priors @ np.log(variances) / 2 - 3 / 16 * (priors @ (variances**2 - 1)) ** 2
    return filters[np.argsort(-information)]


class CSP(BandClassifier):
    """Common spatial patterns of trace-normalised class covariances, then ``"lda"`` or ``"logistic"``.

    Takes covariances ``(examples, n, n)`` or ``(examples, bands, n, n)``. ``filters_`` is
    ``(bands, components, n)``, with at most one component per channel. ``transform`` gives their
    log-variances.
    """

    _shrinks = False

    def __init__(self, n_components: int = 4, classifier: str = "lda", recentre: bool = False) -> None:
        super().__init__(recentre)
        self.n_components, self.classifier = n_components, classifier

    def _features(self, matrices: np.ndarray) -> np.ndarray:
        return np.log(_variances(self.filters_, matrices)).reshape(len(matrices), -1)

    def _fit(self, matrices: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> None:
        if not isinstance(self.n_components, int | np.integer) or self.n_components < 1:
            raise InputError(f"n_components must be a whole number from 1, not {self.n_components!r}.")
        if self.classifier not in ("lda", "logistic"):
            raise unknown_name("classifier", self.classifier, ("lda", "logistic"))
        priors = np.bincount(labels, weights) / weights.sum()
        means = np.tensordot(weights * (labels == np.arange(len(priors))[:, None]), matrices, 1).swapaxes(
            0, 1
        )
        means /= np.trace(means, axis1=-2, axis2=-1)[..., None, None]
        filters = [
            _two_class_filters(band) if len(priors) == 2 else _multiclass_filters(band, priors)
            for band in means
        ]
        self.filters_ = np.stack(filters)[:, : self.n_components].copy()
        scaler = StandardScaler()
        scaled = scaler.fit_transform(self._features(matrices), sample_weight=weights)
        if self.classifier == "lda":
            coef, intercept = discriminant(scaled, labels, weights, shrinks=self._shrinks)
        else:
            regression = LogisticRegression(max_iter=5000).fit(scaled, labels, weights)
            coef, intercept = regression.coef_, regression.intercept_
        self.coef_ = coef / scaler.scale_
        self.intercept_ = intercept - self.coef_ @ scaler.mean_

    def _logits(self, features: np.ndarray) -> np.ndarray:
        return linear_logits(features, self.coef_, self.intercept_)


class FBCSP(CSP):
    """`CSP` with ``n_components`` in each band of a filter bank, and automatic shrinkage in the LDA."""

    _shrinks = True


class _Settings(EstimatorSettings):
    n_components: int = Field(4, ge=1)
    classifier: Literal["lda", "logistic"] = "lda"


CSP_SPEC = ModelSpec(
    "estimator",
    _Settings,
    lambda problem, settings: CSP(settings.n_components, settings.classifier),
    {
        "trials": {"features": TRIAL_COVARIANCES | {"bands": [(8, 30)]}, **MIRRORED},
        "quality": {"features": {"kind": "absolute-covariances"}},
    },
)
FBCSP_SPEC = ModelSpec(
    "estimator",
    _Settings,
    lambda problem, settings: FBCSP(settings.n_components, settings.classifier),
    {"trials": {"features": TRIAL_COVARIANCES, **MIRRORED}},
    any_trials=GENERAL_BANK,
)
