"""From probabilities to classes."""

import numpy as np


def decide(probabilities: np.ndarray, threshold: float | None) -> np.ndarray:
    """The likeliest class; or, with a ``threshold``, the second of two where its probability reaches that."""
    if threshold is None:
        return probabilities.argmax(axis=1)
    return (probabilities[:, 1] >= threshold).astype(np.int64)


def fit_threshold(labels: np.ndarray, probabilities: np.ndarray) -> float:
    """Of the thresholds within a standard error of the second class's best F1, the one nearest to a half.

    The very best would fit the noise of a few validation subjects.
    """
    positive, negative = (np.sort(probabilities[labels == label, 1]) for label in (1, 0))
    if len(positive) == 0:
        return 0.5
    values = np.unique(probabilities[:, 1]).astype(np.float64)
    candidates = np.append((values + np.append(0.0, values[:-1])) / 2, 0.5)
    hits, false_alarms = (len(each) - np.searchsorted(each, candidates) for each in (positive, negative))
    f1 = 2 * hits / (hits + false_alarms + len(positive))
    best = f1.max()
    good = candidates[f1 >= best - np.sqrt(best * (1 - best) / len(positive))]
    return float(good[np.abs(good - 0.5).argmin()])
