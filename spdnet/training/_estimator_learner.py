"""Fitting a scikit-learn classifier."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spdnet.datasets._records import UNSCORED
from spdnet.training._examples import Examples, all_labels
from spdnet.training._learner import FitOptions, State
from spdnet.training._sampling import capped


class EstimatorLearner:
    def __init__(self, estimator: Any, n_classes: int, max_imbalance: float | None = None) -> None:
        self.estimator, self.n_classes, self.max_imbalance = estimator, n_classes, max_imbalance

    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None:
        """Fit on both parts, as an estimator has nothing to stop early."""
        part = (*train, *validation)
        labels = all_labels(part)
        kept = labels != UNSCORED
        if self.max_imbalance is not None:
            kept[kept] = capped(labels[kept], self.max_imbalance, options.seed)
        scored = list(zip(part, np.split(kept, np.cumsum(list(map(len, part)))[:-1]), strict=True))
        self.estimator.fit(
            np.concatenate([examples.read(mask) for examples, mask in scored]),
            np.concatenate([examples.labels[mask] for examples, mask in scored]),
        )

    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        seen = np.concatenate([self.estimator.predict_proba(examples.read()) for examples in part])
        probabilities = np.zeros((len(seen), self.n_classes))
        probabilities[:, self.estimator.classes_] = seen
        return probabilities

    def first_network(self) -> None:
        return None

    def state(self) -> State:
        return {name: np.asarray(value) for name, value in vars(self.estimator).items() if name.endswith("_")}

    def restore(self, state: State) -> None:
        vars(self.estimator).update({name: value for name, value in state.items() if name.endswith("_")})
