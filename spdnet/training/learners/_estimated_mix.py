"""The learner that corrects each subject's predictions for their own mix of classes."""

from collections.abc import Iterator, Sequence

import numpy as np

from spdnet._errors import InputError
from spdnet.datasets._records import UNSCORED
from spdnet.metrics._class_mix import Clusters
from spdnet.metrics._mix_estimate import CentrePrior, Correction, MixEstimator
from spdnet.training._examples import Examples, all_labels, all_uncentred
from spdnet.training._preprocessing import WithPreprocessing
from spdnet.training.learners._interface import Learner, State
from spdnet.training.loop._options import FitOptions

_PREFIX = "mix/"


class EstimatedMixLearner:
    """For ``features.reference=estimated``. The model inside is fitted as it is for ``own``."""

    def __init__(self, learner: Learner, n_classes: int, is_classical: bool) -> None:
        self.learner, self.n_classes, self.is_classical = learner, n_classes, is_classical
        self.estimator: MixEstimator | None = None

    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None:
        if options.start == "fine-tune":  # One subject's trials tell nothing of how people differ.
            self.learner.fit(train, validation, options)
            return
        part = [*train, *validation]
        labels = all_labels(part)
        scored = labels != UNSCORED
        counts = np.bincount(labels[scored], minlength=self.n_classes)
        seen = np.flatnonzero(counts)

        clusters = None
        if self.is_classical and validation:  # Its final fit has the validation part too.
            self.learner.fit(train, [], options)
            clusters = self._clusters(validation, seen)
        self.learner.fit(train, validation, options)
        if not self.is_classical:
            clusters = self._clusters(validation, seen)
        ranks = np.searchsorted(seen, labels[scored])
        prior = CentrePrior.fit(all_uncentred(part)[scored], ranks, _subject_numbers(part)[scored])
        self.estimator = MixEstimator(counts, clusters, prior)

    def _clusters(self, validation: Sequence[Examples], seen: np.ndarray) -> Clusters | None:
        """From trials that were not fitted on. The others lie further apart than a new subject's will."""
        probabilities, labels = self.learner.unvalidated().predict_proba(validation), all_labels(validation)
        scored = labels != UNSCORED
        ranks = np.searchsorted(seen, labels[scored])
        return Clusters.fit(ranks, probabilities[scored][:, seen], _subject_numbers(validation)[scored])

    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        probabilities = np.empty((sum(map(len, part)), self.n_classes))
        for _, rows, correction in self._corrections(part):
            probabilities[rows] = correction.probabilities
        return probabilities

    def mixes(self, part: Sequence[Examples]) -> dict[str, np.ndarray]:
        if self.estimator is not None and self.estimator.prior is None:
            # The clusters alone cannot tell which class a lone cluster is, so its mix would look even.
            return {}
        return {subject: correction.mix for subject, _, correction in self._corrections(part)}

    def _corrections(self, part: Sequence[Examples]) -> Iterator[tuple[str, np.ndarray, Correction]]:
        if self.estimator is None:
            raise InputError(
                "This model was not fitted with features.reference=estimated. Train it with that setting."
            )
        probabilities, uncentred = self.learner.predict_proba(part), all_uncentred(part)
        subjects = np.repeat([examples.subject for examples in part], [len(examples) for examples in part])
        for subject in dict.fromkeys(subjects.tolist()):
            rows = np.flatnonzero(subjects == subject)
            yield subject, rows, self.estimator.correct(probabilities[rows], uncentred[rows])

    def unvalidated(self) -> Learner:
        """Without the correction, which was fitted on the validation part."""
        return self.learner.unvalidated()

    def choices(self) -> dict[str, float]:
        return self.learner.choices()

    def first_network(self) -> WithPreprocessing | None:
        return self.learner.first_network()

    def state(self) -> State:
        own = {} if self.estimator is None else self.estimator.state()
        return self.learner.state() | {_PREFIX + key: array for key, array in own.items()}

    def restore(self, state: State) -> None:
        self.learner.restore({key: array for key, array in state.items() if not key.startswith(_PREFIX)})
        own = {key.removeprefix(_PREFIX): array for key, array in state.items() if key.startswith(_PREFIX)}
        self.estimator = MixEstimator.restore(own) if own else None


def _subject_numbers(part: Sequence[Examples]) -> np.ndarray:
    _, numbers = np.unique([examples.subject for examples in part], return_inverse=True)
    return np.repeat(numbers, [len(examples) for examples in part])
