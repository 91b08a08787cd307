"""Linear rules: logistic regression on any features, and the eyes-only control's discriminant."""

from typing import Self

import numpy as np
from pydantic import Field
from scipy.special import softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from spdnet._settings import Settings
from spdnet.models._spec import ModelSpec


def linear_logits(features: np.ndarray, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """One logit per class, from a scikit-learn linear model, which holds a single row for two classes."""
    scores = features @ coef.T + intercept
    return np.hstack([np.zeros_like(scores), scores]) if len(coef) == 1 else scores


def discriminant_directions(vectors: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The ``coef_`` of scikit-learn's LDA with automatic shrinkage, for labels from 0.

    With fewer examples than dimensions it is found among the examples, as the covariance may not fit in
    memory. That is a diagonal matrix plus a product of the examples, which Woodbury's identity inverts.
    """
    count, size = vectors.shape
    if count >= size:
        return LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(vectors, labels).coef_
    means, factors, diagonal = [], np.empty_like(vectors), np.zeros(size)
    for label in range(labels.max() + 1):
        scaler = StandardScaler()
        scaled = scaler.fit_transform(vectors[labels == label])
        shrinkage, level = _ledoit_wolf(scaled)
        means.append(scaler.mean_)
        factors[labels == label] = scaled * scaler.scale_ * np.sqrt((1 - shrinkage) / count)
        diagonal += len(scaled) / count * shrinkage * level * scaler.scale_**2
    # Classes of one or two examples get no shrinkage.
    diagonal += 1e-10 * (np.square(factors).sum() / size or 1.0)
    weighted, plain = factors / diagonal, np.array(means) / diagonal
    coef = plain - np.linalg.solve(np.eye(count) + weighted @ factors.T, factors @ plain.T).T @ weighted
    return coef[1:] - coef[:1] if len(coef) == 2 else coef


def _ledoit_wolf(centred: np.ndarray) -> tuple[float, float]:
    """The shrinkage and the mean variance, from the products of the examples alone."""
    count, size = centred.shape
    gram = centred @ centred.T / count
    level, squares = np.trace(gram) / size, np.square(gram).sum()
    error, dispersion = np.square(gram.diagonal()).sum() - squares / count, squares - size * level**2
    return float(np.clip(error / dispersion, 0, 1)) if dispersion > 0 else 0.0, level


class _LogisticSettings(Settings):
    C: float = Field(1.0, gt=0)
    """The inverse of the penalty."""


class _Logistic:
    """Balanced multinomial regression on ``(examples, d)``, z-scored with training statistics."""

    def __init__(self, C: float) -> None:
        self.C = C

    def fit(self, examples: np.ndarray, labels: np.ndarray) -> Self:
        scaler = StandardScaler()
        fitted = LogisticRegression(C=self.C, class_weight="balanced", max_iter=5000)
        fitted.fit(scaler.fit_transform(examples.astype(np.float64)), labels)
        self.centre_, self.spread_ = scaler.mean_, scaler.scale_
        self.classes_, self.coef_, self.intercept_ = fitted.classes_, fitted.coef_, fitted.intercept_
        return self

    def predict_proba(self, examples: np.ndarray) -> np.ndarray:
        scaled = (examples - self.centre_) / self.spread_
        return softmax(linear_logits(scaled, self.coef_, self.intercept_), axis=1)


LOGISTIC = ModelSpec(
    "estimator",
    _LogisticSettings,
    lambda problem, settings: _Logistic(settings.C),
    {"quality": {"features": {"kind": "quality"}}},
)


class _Discriminant:
    """LDA with automatic shrinkage and equal priors, on flattened examples."""

    def fit(self, examples: np.ndarray, labels: np.ndarray) -> Self:

        self.classes_ = np.unique(labels)
        priors = np.full(len(self.classes_), 1 / len(self.classes_))
        fitted = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto", priors=priors)
        fitted.fit(examples.reshape(len(examples), -1).astype(np.float64), labels)
        self.coef_, self.intercept_ = fitted.coef_, fitted.intercept_
        return self

    def predict_proba(self, examples: np.ndarray) -> np.ndarray:
        return softmax(
            linear_logits(examples.reshape(len(examples), -1), self.coef_, self.intercept_), axis=1
        )


SLOW_POTENTIALS = ModelSpec(
    "estimator",
    Settings,
    lambda problem, settings: _Discriminant(),
    {family: {"features": {"kind": "potentials"}} for family in ("sleep", "trials", "quality", "seizure")},
)
