"""From the grades of windows to those of records and subjects."""

from typing import Literal

import numpy as np

from spdnet.datasets._metrics import Scores, calibration, score
from spdnet.datasets._predictions import Predictions
from spdnet.datasets._records import Dataset

Aggregation = Literal["logit", "probability", "trimmed", "vote"]
_TRIMMED_SHARE = 0.1


def aggregate(probabilities: np.ndarray, how: Aggregation) -> np.ndarray:
    """One record's ``(classes,)`` probabilities from its windows' ``(windows, classes)``."""
    count, classes = probabilities.shape
    probabilities = probabilities.astype(np.float64).clip(np.finfo(np.float32).tiny)
    match how:
        case "logit":  # The softmax of the mean logit is the normalised geometric mean.
            weights = np.exp(np.log(probabilities).mean(axis=0))
        case "probability":
            weights = probabilities.mean(axis=0)
        case "trimmed":
            cut = int(_TRIMMED_SHARE * count)
            weights = np.sort(probabilities, axis=0)[cut : count - cut].mean(axis=0)
        case "vote":
            weights = np.bincount(probabilities.argmax(axis=1), minlength=classes)
    return weights / weights.sum()


def levels(
    dataset: Dataset, predictions: Predictions, how: Aggregation
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Labels and probabilities of the records and of the subjects. The true class is the median window's."""
    records = _groups(predictions.records)
    by_record = np.array([aggregate(predictions.probabilities[rows], how) for rows in records])
    owners = _groups(np.array([dataset.records[predictions.records[rows[0]]].subject for rows in records]))
    subjects = [np.concatenate([records[index] for index in own]) for own in owners]
    by_subject = np.array([by_record[own].mean(axis=0) for own in owners])

    def medians(groups: list[np.ndarray]) -> np.ndarray:
        return np.array([np.quantile(predictions.labels[rows], 0.5, method="lower") for rows in groups])

    return {"record": (medians(records), by_record), "subject": (medians(subjects), by_subject)}


def level_scores(dataset: Dataset, predictions: Predictions, how: Aggregation) -> Scores:
    """Every score, as ``record_*`` and ``subject_*``."""
    scores: Scores = {}
    for level, (labels, probabilities) in levels(dataset, predictions, how).items():
        own = score(labels, probabilities.argmax(axis=1), dataset.classes) | calibration(
            labels, probabilities
        )
        scores |= {f"{level}_{name}": value for name, value in own.items()}
    return scores


def _groups(keys: np.ndarray) -> list[np.ndarray]:
    """The positions of each distinct key."""
    return np.split(keys.argsort(kind="stable"), np.unique(keys, return_counts=True)[1].cumsum()[:-1])
