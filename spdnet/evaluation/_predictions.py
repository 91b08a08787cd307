"""Predictions for scored examples."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from spdnet.datasets._records import UNSCORED, Dataset
from spdnet.evaluation._metrics import Scores, score
from spdnet.evaluation._splits import Selection


@dataclass(frozen=True, eq=False)
class Predictions:
    """Parallel arrays with an entry per example."""

    records: np.ndarray
    onsets: np.ndarray
    labels: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def of(cls, dataset: Dataset, part: Sequence[Selection], probabilities: np.ndarray) -> Self:
        """Keep the scored rows of ``part``, given probabilities for all of them."""
        records = np.concatenate([np.full(len(rows), index) for index, rows in part])
        onsets = np.concatenate([dataset.records[index].onsets[rows] for index, rows in part])
        labels = np.concatenate([dataset.records[index].labels[rows] for index, rows in part])
        scored = labels != UNSCORED
        return cls(records[scored], onsets[scored], labels[scored], probabilities[scored])

    @classmethod
    def pool(cls, folds: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(fold).values() for fold in folds), strict=True)))

    def scores(self, classes: Sequence[str]) -> Scores:
        return score(self.labels, self.probabilities.argmax(axis=1), classes)

    def rows(self, dataset: Dataset) -> Iterator[list[object]]:
        """``subject, record, onset, label, predicted``, then a probability per class."""
        columns = (self.records, self.onsets.tolist(), self.labels, self.probabilities)
        for index, onset, label, probabilities in zip(*columns, strict=True):
            record = dataset.records[index]
            stages = dataset.classes[label], dataset.classes[probabilities.argmax()]
            rounded = [round(probability, 8) for probability in probabilities.tolist()]
            yield [record.subject, record.name, round(onset, 6), *stages, *rounded]
