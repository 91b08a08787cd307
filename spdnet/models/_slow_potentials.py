"""A linear discriminant on slow potentials: the probe of the eyes-only control."""

from typing import Self

import numpy as np
from scipy.special import softmax

from spdnet._settings import Settings
from spdnet.models._spec import ModelSpec


class _Discriminant:
    """LDA with automatic shrinkage and equal priors, on flattened examples."""

    def fit(self, examples: np.ndarray, labels: np.ndarray) -> Self:
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        self.classes_ = np.unique(labels)
        priors = np.full(len(self.classes_), 1 / len(self.classes_))
        fitted = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto", priors=priors)
        fitted.fit(examples.reshape(len(examples), -1).astype(np.float64), labels)
        self.coef_, self.intercept_ = fitted.coef_, fitted.intercept_
        return self

    def predict_proba(self, examples: np.ndarray) -> np.ndarray:
        scores = examples.reshape(len(examples), -1) @ self.coef_.T + self.intercept_
        return softmax(
            np.hstack([np.zeros_like(scores), scores]) if len(self.classes_) == 2 else scores, axis=1
        )


SLOW_POTENTIALS = ModelSpec(
    "estimator",
    Settings,
    lambda problem, settings: _Discriminant(),
    {family: {"features": {"kind": "potentials"}} for family in ("sleep", "trials", "quality", "seizure")},
)
