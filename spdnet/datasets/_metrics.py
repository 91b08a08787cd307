"""Scores of predictions, per example."""

from collections.abc import Sequence
from typing import Any

import numpy as np

Scores = dict[str, float]
_BINS = 15


def score(
    labels: np.ndarray, predicted: np.ndarray, classes: Sequence[str], absent_is_zero: bool = False
) -> Scores:
    """Fractions, as in scikit-learn. A class that neither occurs nor is predicted has no F1, or 0."""
    confusion = np.bincount(labels * len(classes) + predicted, minlength=len(classes) ** 2)
    confusion = confusion.reshape(len(classes), len(classes))
    hits, true, guessed = confusion.diagonal(), confusion.sum(axis=1), confusion.sum(axis=0)
    accuracy = hits.sum() / len(labels)
    chance = (true / len(labels)) @ (guessed / len(labels))
    f1 = {
        f"f1_{name}": float(2 * hits[index] / max(true[index] + guessed[index], 1))
        for index, name in enumerate(classes)
        if true[index] + guessed[index] or absent_is_zero
    }
    return {
        "accuracy": float(accuracy),
        "balanced_accuracy": float(np.mean(hits[true > 0] / true[true > 0])),
        "macro_f1": float(np.mean(list(f1.values()))),
        "kappa": float((accuracy - chance) / (1 - chance)) if chance < 1 else 0.0,
        **f1,
    }


def summarise(pooled: Scores, folds: Sequence[Scores]) -> dict[str, Any]:
    """Add the mean and the sample standard deviation over folds."""
    columns = {name: [fold[name] for fold in folds if name in fold] for name in pooled}
    columns = {name: values for name, values in columns.items() if values}
    return {
        "pooled": pooled,
        "mean": {name: float(np.mean(values)) for name, values in columns.items()},
        "std": {
            name: float(np.std(values, ddof=1)) if len(values) > 1 else 0.0
            for name, values in columns.items()
        },
        "folds": list(folds),
    }


def reliability(labels: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """``(bins, 3)``: the count, mean confidence and accuracy of the likeliest class, by confidence."""
    confidence, right = probabilities.max(axis=1), probabilities.argmax(axis=1) == labels
    bins = np.minimum((confidence * _BINS).astype(int), _BINS - 1)
    counts, *sums = (np.bincount(bins, weights, _BINS) for weights in (None, confidence, right))
    return np.column_stack([counts, *(total / np.maximum(counts, 1) for total in sums)])


def calibration(labels: np.ndarray, probabilities: np.ndarray) -> Scores:
    """Expected calibration error, and the Brier score summed over the classes (0 to 2)."""
    counts, confidence, accuracy = reliability(labels, probabilities).T
    errors = probabilities - np.eye(probabilities.shape[1])[labels]
    return {
        "ece": float(counts @ np.abs(confidence - accuracy) / len(labels)),
        "brier": float(np.square(errors).sum(axis=1).mean()),
    }
