"""Classes that are cut from a continuous score, at quantiles of the training examples."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from spdnet.datasets._records import UNSCORED, Dataset


def fit_cuts(dataset: Dataset, part: Iterable[tuple[int, np.ndarray]]) -> tuple[float, ...]:
    """The scores that divide the classes, from some rows of some records. Empty where labels are given."""
    if not dataset.quantiles:
        return ()
    scores = [dataset.records[index].scores[rows] for index, rows in part]
    return tuple(np.nanquantile(np.concatenate(scores), dataset.quantiles).tolist())


def graded(dataset: Dataset, cuts: Sequence[float]) -> Dataset:
    """``dataset`` with the labels that ``cuts`` give. A score of NaN gives none."""
    if not cuts:
        return dataset
    records = (
        replace(record, labels=np.where(np.isnan(record.scores), UNSCORED, np.digitize(record.scores, cuts)))
        for record in dataset.records
    )
    return replace(dataset, records=tuple(records))
