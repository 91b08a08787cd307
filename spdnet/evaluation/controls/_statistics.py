"""Balanced accuracy against chance or against another model, with subjects as the unit.

An all-clear needs evidence of its own: an interval that rules out any effect that matters.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from spdnet.datasets._records import Dataset
from spdnet.metrics._intervals import margin, standard_error
from spdnet.metrics._scores import Predictions

_FLAG_LEVEL = 0.99
_CLEAR_LEVEL = 0.90  # Two-sided, and so 0.95 on the one side that counts.
_NEGLIGIBLE = 0.1
_STRETCHES = 20
_FEW = "More subjects would settle it."
Verdict = dict[str, Any]


def independent_units(dataset: Dataset, tested: Predictions) -> np.ndarray:
    """The subject of each prediction or, where there is one only, its stretch of that subject's recordings.

    The folds play no part, so that their number does not decide a verdict.
    """
    subjects = np.array([record.subject for record in dataset.records])[tested.records]
    if len(set(subjects)) > 1:
        return subjects
    examples, ranks = np.unique(np.column_stack([tested.records, tested.onsets]), axis=0, return_inverse=True)
    return ranks.ravel() * _STRETCHES // len(examples)


def chance_level(folds: Sequence[Predictions], groups: Sequence[str] = ()) -> float:
    """Of balanced accuracy, from the classes of the whole test set, or of each group of folds within it."""
    labels = Predictions.pool(folds).labels
    experiments = np.repeat(groups or [""] * len(folds), [len(fold.labels) for fold in folds])
    odds = np.empty(len(labels))
    for name in set(experiments):
        odds[experiments == name] = 1 / len(set(labels[experiments == name]))
    return _mean_over_classes(odds, labels)


def _mean_over_classes(values: np.ndarray, labels: np.ndarray) -> float:
    """The mean over the classes of the mean within each."""
    counts = np.bincount(labels)
    return float(np.mean(np.bincount(labels, values)[counts > 0] / counts[counts > 0]))


def _left_out(values: np.ndarray, labels: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The mean over the classes without each unit in turn."""
    others = (units != name for name in np.unique(units))
    return np.array([_mean_over_classes(values[kept], labels[kept]) for kept in others])


def _error_of_guessing(labels: np.ndarray, chance: float) -> float:
    """The standard error of a guess's balanced accuracy, if the examples were independent."""
    _, counts = np.unique(labels, return_counts=True)
    return float(np.sqrt(chance * (1 - chance) * np.sum(1 / counts)) / len(counts))


def _margins(values: np.ndarray, labels: np.ndarray, units: np.ndarray, least_error: float) -> list[float]:
    """Half the interval for a flag, and for an all-clear. ``least_error`` is that of independent examples."""
    floors = [float(ndtri((1 + level) / 2) * least_error) for level in (_FLAG_LEVEL, _CLEAR_LEVEL)]
    if len(np.unique(units)) < 2:
        return [floors[0], 1.0]
    left_out = _left_out(values, labels, units)
    return [
        min(max(margin(left_out, level), floor), 1.0)
        for level, floor in zip((_FLAG_LEVEL, _CLEAR_LEVEL), floors, strict=True)
    ]


def may_be_chance(tested: Predictions, units: np.ndarray, chance: float) -> bool:
    """Whether balanced accuracy is less than two standard errors above chance.

    Student's t would be so wide for two or three subjects that it called a good model chance.
    """
    right = tested.predicted == tested.labels
    error = _error_of_guessing(tested.labels, chance)
    if len(np.unique(units)) > 1:
        error = max(error, standard_error(_left_out(right, tested.labels, units)))
    return _mean_over_classes(right, tested.labels) < chance + 2 * error


def against_chance(tested: Predictions, units: np.ndarray, chance: float, calm: str, alarm: str) -> Verdict:
    right = tested.predicted == tested.labels
    value = _mean_over_classes(right, tested.labels)
    wide, narrow = _margins(right, tested.labels, units, _error_of_guessing(tested.labels, chance))
    low, high, most = max(chance - wide, 0.0), min(chance + wide, 1.0), min(value + narrow, 1.0)
    if value > high:
        outcome, words = "flagged", f"above the range of chance ({low:.3f} to {high:.3f}), FLAGGED: {alarm}."
    elif value < low:
        outcome, words = (
            "inconclusive",
            f"inconclusive: it lies below the range of chance ({low:.3f} to {high:.3f}), which is unusual.",
        )
    elif most <= chance + _NEGLIGIBLE:
        outcome, words = "clear", f"at chance ({chance:.3f}) and at most {most:.3f}, {calm}."
    else:
        outcome, words = (
            "inconclusive",
            f"inconclusive: it may be chance ({chance:.3f}), or as high as {most:.3f}. {_FEW}",
        )
    return {
        "balanced_accuracy": value,
        "chance": chance,
        "interval": [low, high],
        "outcome": outcome,
        "flagged": outcome == "flagged",
        "verdict": f"Balanced accuracy {value:.3f} is {words}",
    }


def against_model(changed: Predictions, plain: Predictions, units: np.ndarray) -> Verdict:
    labels, counts = changed.labels, np.bincount(changed.labels)
    changed_scores = np.where(changed.predicted == labels, 1.0, 0.0)
    plain_scores = np.where(plain.predicted == labels, 1.0, 0.0)
    gains = changed_scores - plain_scores
    change = _mean_over_classes(gains, labels)
    error = np.sqrt(np.sum(1 / counts[labels[gains != 0]] ** 2)) / np.count_nonzero(counts)
    wide, narrow = _margins(gains, labels, units, error)
    if change < -wide:
        outcome, words = "flagged", "the model relies on it."
    elif change > wide:
        outcome, words = "clear", "the model does better."
    elif change - narrow >= -_NEGLIGIBLE / 2:
        outcome, words = "clear", f"it costs at most {max(narrow - change, 0):.3f}."
    else:
        outcome, words = (
            "inconclusive",
            f"inconclusive, as it may cost nothing or up to {min(narrow - change, 1):.3f}. {_FEW}",
        )
    return {
        "balanced_accuracy": _mean_over_classes(changed_scores, labels),
        "change": change,
        "interval": [-wide, wide],
        "outcome": outcome,
        "flagged": outcome == "flagged",
        "verdict": f"Balanced accuracy changes by {change:+.3f} (by chance, up to {wide:.3f}): {words}",
    }
