"""What the result of a validity control means, judged against an interval around chance."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from spdnet.datasets._records import Selection
from spdnet.evaluation._plan import Plan
from spdnet.evaluation.controls._controls import EYES_ONLY, variant_of
from spdnet.metrics._scores import Predictions
from spdnet.training._inputs import Inputs

_LEVEL = 0.99
Verdict = dict[str, Any]

_MOST_PER_SUBJECT = 200


def verdicts(plan: Plan, tests: Mapping[str, Sequence[Predictions]]) -> dict[str, Verdict]:
    """By arm, given each arm's test predictions by fold."""
    match plan.config.control:
        case None:
            return {}
        case "permute-labels" | "decouple-inputs":
            alarm = "labels reach the model by some other way, so suspect a leak"
            return {label: _against_chance(folds, "as it should be", alarm) for label, folds in tests.items()}
        case "eyes-only":
            alarm = "the eyes give the label away, so a broadband score is no evidence of brain activity"
            return {
                EYES_ONLY: _against_chance(tests[EYES_ONLY], "so the eyes do not give the label away", alarm)
            }
        case "subject-id":
            alarm = "the features carry identity, so only subject-held-out scores can be trusted"
            return {
                label: _against_chance(
                    [identify_subjects(arm.inputs)], "so a linear probe finds no identity", alarm
                )
                for label, arm in plan.arms.items()
            }
        case _:
            pairs = {label: variant_of(label, plan.config.models) for label in tests}
            return {
                label: _against_model(tests[label], tests[model]) for label, model in pairs.items() if model
            }


def _balanced_accuracy(predictions: Predictions) -> float:
    labels = predictions.labels
    return float(
        np.mean([np.mean(predictions.predicted[labels == label] == label) for label in np.unique(labels)])
    )


def _margin(by_fold: Sequence[float], sampling_error: float) -> float:
    """Half the interval. A fold's examples share a model and subjects, so folds vary more than counts say."""
    tail = (1 + _LEVEL) / 2
    between = stats.t.ppf(tail, len(by_fold) - 1) * stats.sem(by_fold) if len(by_fold) > 1 else 0.0
    return float(max(stats.norm.ppf(tail) * sampling_error, between))


def _against_chance(folds: Sequence[Predictions], calm: str, alarm: str) -> Verdict:
    pooled = Predictions.pool(folds)
    counts = np.unique(pooled.labels, return_counts=True)[1]
    # A fold may hold only some of the classes, and a model then guesses among those.
    odds = np.concatenate([np.full(len(fold.labels), 1 / len(np.unique(fold.labels))) for fold in folds])
    chance = float(np.mean([odds[pooled.labels == label].mean() for label in np.unique(pooled.labels)]))
    value = _balanced_accuracy(pooled)
    error = np.sqrt(chance * (1 - chance) * np.sum(1 / counts)) / len(counts)
    margin = _margin([_balanced_accuracy(fold) for fold in folds], error)
    low, high = max(chance - margin, 0.0), min(chance + margin, 1.0)
    side = "above chance" if value > high else "below chance" if value < low else "at chance"
    meaning = {"above chance": f"FLAGGED: {alarm}", "at chance": calm, "below chance": "which is unusual"}[
        side
    ]
    return {
        "balanced_accuracy": value,
        "interval": [low, high],
        "flagged": side == "above chance",
        "verdict": f"Balanced accuracy {value:.3f} is {side} ({low:.3f} to {high:.3f}), {meaning}.",
    }


def _against_model(folds: Sequence[Predictions], plain: Sequence[Predictions]) -> Verdict:
    ours, theirs = Predictions.pool(folds), Predictions.pool(plain)
    change = _balanced_accuracy(ours) - _balanced_accuracy(theirs)
    by_fold = [
        _balanced_accuracy(one) - _balanced_accuracy(other) for one, other in zip(folds, plain, strict=True)
    ]
    discordant = (ours.predicted == ours.labels) != (theirs.predicted == theirs.labels)
    counts = np.bincount(ours.labels)
    margin = _margin(
        by_fold, np.sqrt(np.sum(1 / counts[ours.labels[discordant]] ** 2)) / np.count_nonzero(counts)
    )
    meaning = (
        "the model relies on it"
        if change < -margin
        else "the model does better"
        if change > margin
        else "no clear effect"
    )
    return {
        "balanced_accuracy": _balanced_accuracy(ours),
        "change": change,
        "interval": [-margin, margin],
        "flagged": change < -margin,
        "verdict": f"Balanced accuracy changes by {change:+.3f} (by chance, up to {margin:.3f}): {meaning}.",
    }


def identify_subjects(inputs: Inputs) -> Predictions:
    """Fit on the first half of each subject's examples, and predict the second. Labels are subjects."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    dataset = inputs.dataset
    vectors, owners, later = [], [], []
    for number, subject in enumerate(dataset.subjects):
        own = {index: record for index, record in enumerate(dataset.records) if record.subject == subject}
        step = -(-sum(len(record.labels) for record in own.values()) // _MOST_PER_SUBJECT)
        part = [Selection(index, np.arange(0, len(record.labels), step)) for index, record in own.items()]
        examples = np.concatenate([each.read() for each in inputs.examples(part, labelled=False)])
        vectors.append(_summaries(examples, inputs.features.time_axis))
        owners.append(np.full(len(examples), number))
        later.append(np.arange(len(examples)) >= len(examples) / 2)
    features, labels, test = map(np.concatenate, (vectors, owners, later))
    probe = make_pipeline(StandardScaler(), LogisticRegression(class_weight="balanced", max_iter=5000))
    probabilities = probe.fit(features[~test], labels[~test]).predict_proba(features[test])
    return Predictions(
        labels[test], np.zeros(test.sum()), labels[test], probabilities.argmax(axis=1), probabilities
    )


def _summaries(examples: np.ndarray, time_axis: int | None) -> np.ndarray:
    if time_axis is not None:
        axis = time_axis + 1
        examples = np.stack(
            [examples.mean(axis), examples.std(axis), np.abs(np.diff(examples, axis=axis)).sum(axis)], 1
        )
    return examples.reshape(len(examples), -1).astype(np.float64)
