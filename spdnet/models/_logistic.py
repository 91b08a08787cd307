"""Logistic regression: how much of a label a linear rule finds in the features."""

from typing import Self

import numpy as np
from pydantic import Field
from scipy.special import softmax

from spdnet._settings import Settings
from spdnet.models._spec import ModelSpec


class _LogisticSettings(Settings):
    C: float = Field(1.0, gt=0)
    """The inverse of the penalty."""


class _Logistic:
    """Balanced multinomial regression on ``(examples, d)``, z-scored with training statistics."""

    def __init__(self, C: float) -> None:
        self.C = C

    def fit(self, examples: np.ndarray, labels: np.ndarray) -> Self:
        from sklearn.linear_model import LogisticRegression
        from sklearn.preprocessing import StandardScaler

        scaler = StandardScaler()
        fitted = LogisticRegression(C=self.C, class_weight="balanced", max_iter=5000)
        fitted.fit(scaler.fit_transform(examples.astype(np.float64)), labels)
        self.centre_, self.spread_ = scaler.mean_, scaler.scale_
        self.classes_, self.coef_, self.intercept_ = fitted.classes_, fitted.coef_, fitted.intercept_
        return self

    def predict_proba(self, examples: np.ndarray) -> np.ndarray:
        scores = (examples - self.centre_) / self.spread_ @ self.coef_.T + self.intercept_
        return softmax(
            np.hstack([np.zeros_like(scores), scores]) if len(self.classes_) == 2 else scores, axis=1
        )


LOGISTIC = ModelSpec(
    "estimator",
    _LogisticSettings,
    lambda problem, settings: _Logistic(settings.C),
    {"quality": {"features": {"kind": "quality"}}},
)
