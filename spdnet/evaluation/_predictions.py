"""Predictions for scored examples."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from spdnet._errors import InputError
from spdnet.datasets._records import UNSCORED, Dataset
from spdnet.evaluation._splits import Selection


@dataclass(frozen=True, eq=False)
class Predictions:
    """Parallel arrays with an entry per example."""

    records: np.ndarray
    onsets: np.ndarray
    labels: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def of(cls, dataset: Dataset, part: Sequence[Selection], probabilities: np.ndarray, trim: int) -> Self:
        """Keep the scored rows of ``part``, less ``trim`` at each end, given probabilities for all rows."""
        records = np.concatenate([np.full(len(rows), index) for index, rows in part])
        onsets = np.concatenate([dataset.records[index].onsets[rows] for index, rows in part])
        labels = np.concatenate([dataset.records[index].labels[rows] for index, rows in part])
        scored = np.zeros(len(labels), bool)
        for places in np.split(np.arange(len(labels)), np.cumsum([len(rows) for _, rows in part])[:-1]):
            labelled = places[labels[places] != UNSCORED]
            scored[labelled[trim : max(len(labelled) - trim, 0)]] = True
        if not scored.any():
            raise InputError(f"scoring.trim={trim} leaves no epoch of a test part. Lower it.")
        return cls(records[scored], onsets[scored], labels[scored], probabilities[scored])

    @classmethod
    def pool(cls, folds: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(fold).values() for fold in folds), strict=True)))

    def where(self, chosen: np.ndarray) -> Self:
        return type(self)(*(array[chosen] for array in vars(self).values()))

    @property
    def predicted(self) -> np.ndarray:
        return self.probabilities.argmax(axis=1)

    def rows(self, dataset: Dataset) -> Iterator[list[object]]:
        """``subject, record, onset, label, predicted``, then a probability per class."""
        columns = (self.records, self.onsets.tolist(), self.labels, self.probabilities)
        for index, onset, label, probabilities in zip(*columns, strict=True):
            record = dataset.records[index]
            stages = dataset.classes[label], dataset.classes[probabilities.argmax()]
            rounded = [round(probability, 8) for probability in probabilities.tolist()]
            yield [record.subject, record.name, round(onset, 6), *stages, *rounded]
