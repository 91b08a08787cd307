"""The content of metrics.json."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spdnet._notes import listed
from spdnet.evaluation._config import RESULTS_FORMAT
from spdnet.evaluation._fold import CHOSEN, FoldResult
from spdnet.evaluation._plan import Plan
from spdnet.evaluation.controls._statistics import chance_level, independent_units, may_be_chance
from spdnet.evaluation.controls._verdicts import verdicts
from spdnet.metrics._choices import linear_only_remark
from spdnet.metrics._class_mix import is_other_mix, shares_in_words
from spdnet.metrics._scores import (
    Predictions,
    Scores,
    calibration,
    chance,
    reliability,
    roc_auc,
    score,
    summarise,
)

Results = Mapping[str, Sequence[FoldResult]]
_NEAR_CHANCE = 0.1


def collect_metrics(plan: Plan, results: Results) -> dict[str, Any]:
    config = plan.config
    tests = {label: [fold.predictions["test"] for fold in folds] for label, folds in results.items()}
    return {
        "format": RESULTS_FORMAT,
        "title": config.title,
        "task": config.task.name,
        "headline": plan.headline,
        "chance": chance(Predictions.pool(next(iter(tests.values()))).labels, plan.dataset.classes),
        "shown": list(config.task.shown),
        "classes": list(plan.dataset.classes),
        "duration": plan.dataset.duration,
        "sequential": plan.dataset.sequential,
        "detection": plan.dataset.detection,
        "simulated": plan.dataset.simulated,
        "smoke": config.smoke,
        "subject_held_out": plan.split.subject_held_out,
        "protocol": config.split.protocol,
        "split": plan.split.description,
        "notes": plan.notes,
        "warnings": [
            *plan.warnings,
            *(each for label, folds in tests.items() for each in _warnings(plan, label, folds)),
        ],
        "control": config.control,
        "verdicts": verdicts(plan, tests),
        "published": config.dump()["published"],
        "models": {
            label: _model_metrics(plan, folds) | _meaning(plan, label, folds)
            for label, folds in results.items()
        },
    }


def collect_costs(results: Results) -> dict[str, Any]:
    """Apart from the metrics, as timings differ between runs that are otherwise the same."""
    models = {
        label: {
            "parameters": int(folds[0].facts["parameters"]),
            "seconds_per_example": float(np.median([fold.facts["seconds_per_example"] for fold in folds])),
        }
        for label, folds in results.items()
    }
    return {"format": RESULTS_FORMAT, "models": models}


def scores_of(plan: Plan, predictions: Predictions) -> Scores:
    config, labels = plan.config, predictions.labels
    return (
        score(labels, predictions.predicted, plan.dataset.classes, config.scoring.absent_class == "zero")
        | calibration(labels, predictions.probabilities)
        | roc_auc(labels, predictions.probabilities)
        | config.task.more_scores(plan.dataset, predictions, config.task_settings)
    )


def _warnings(plan: Plan, label: str, folds: Sequence[Predictions]) -> list[str]:
    collapsed: dict[str, list[str]] = {}
    for number, fold in enumerate(folds):
        if len(np.unique(fold.predicted)) == 1 < len(np.unique(fold.labels)):
            collapsed.setdefault(plan.dataset.classes[fold.predicted[0]], []).append(str(number))
    return [
        f'Warning: {label} predicts one class only, "{name}", in fold {", ".join(numbers)}.'
        for name, numbers in collapsed.items()
    ]


def chance_remark(plan: Plan, folds: Sequence[Predictions]) -> str | None:
    """What to say of a model whose predictions cannot be told from guessing."""
    tested, level = Predictions.pool(folds), chance_level(folds, plan.split.groups)
    if level == 1 or not may_be_chance(tested, independent_units(plan.dataset, tested), level):
        return None
    scores = score(tested.labels, tested.predicted, plan.dataset.classes)
    if scores["balanced_accuracy"] > level + _NEAR_CHANCE:
        return (
            f"The score may be at chance. Balanced accuracy is above the {level:.3f} of guessing, but there "
            "are too few subjects or examples to rule out luck."
        )
    return (
        f"The score is at chance: balanced accuracy is not significantly above the {level:.3f} of guessing."
    )


def _meaning(plan: Plan, label: str, folds: Sequence[FoldResult]) -> dict[str, Any]:
    """What must be known of a model to read its scores."""
    at_chance = chance_remark(plan, [fold.predictions["test"] for fold in folds])
    # Fine-tuning on each subject trains the Transformer again, after its share was chosen.
    linear_only = None if plan.split.adaptations else linear_only_remark(_choices(folds))
    is_model = label in plan.config.models  # What a control adds has a verdict instead.
    return {
        "frequencies": [[float(low), float(high)] for low, high in plan.arms[label].frequencies],
        "at_chance": at_chance is not None,
        "remarks": [
            remark for remark in (at_chance, linear_only, _mix_remark(plan, folds)) if remark and is_model
        ],
    }


def _model_metrics(plan: Plan, folds: Sequence[FoldResult]) -> dict[str, Any]:
    pooled = {
        name: Predictions.pool([fold.predictions[name] for fold in folds]) for name in folds[0].predictions
    }
    tested, tests = pooled.pop("test"), [fold.predictions["test"] for fold in folds]
    metrics = summarise(scores_of(plan, tested), [scores_of(plan, test) for test in tests])
    metrics |= {name: scores_of(plan, predictions) for name, predictions in pooled.items()}
    if "validation" in metrics:
        # A subject may validate several folds, whose events and records must not be merged.
        task, settings = plan.config.task, plan.config.task_settings
        own = [task.more_scores(plan.dataset, fold.predictions["validation"], settings) for fold in folds]
        metrics["validation"] |= summarise({name: 0.0 for each in own for name in each}, own)["mean"]
    if "before" in metrics:
        metrics["gain"] = {
            name: metrics["pooled"].get(name, 0.0) - value for name, value in metrics["before"].items()
        }
    subjects = np.array([record.subject for record in plan.dataset.records])[tested.records]
    metrics["subjects"] = _scores_by(plan, tested, subjects)
    if levels := plan.config.task.levels(plan.dataset, tested, plan.config.task_settings):
        metrics["reliability"] = {name: reliability(*level).tolist() for name, level in levels.items()}
    if plan.split.groups:
        metrics["groups"] = _scores_by(
            plan, tested, np.repeat(plan.split.groups, [len(test.labels) for test in tests])
        )
    for name in ("cuts", "threshold"):
        if name in folds[0].facts:
            metrics[name] = [fold.facts[name].tolist() for fold in folds]
    if "mixes" in folds[0].facts:
        metrics["estimated_mixes"] = [_estimated_mixes(plan, fold) for fold in folds]
    choices = _choices(folds)
    return metrics | ({"choices": choices} if any(choices) else {})


def _choices(folds: Sequence[FoldResult]) -> list[dict[str, float]]:
    return [
        {
            name.removeprefix(CHOSEN): fold.facts[name].item()
            for name in sorted(fold.facts)
            if name.startswith(CHOSEN)
        }
        for fold in folds
    ]


def _estimated_mixes(plan: Plan, fold: FoldResult) -> dict[str, dict[str, float]]:
    """For each test subject, the share of each class."""
    subjects, classes = plan.dataset.subjects, plan.dataset.classes
    mixes = zip(fold.facts["their_subjects"].tolist(), fold.facts["mixes"].tolist(), strict=True)
    return {subjects[number]: dict(zip(classes, mix, strict=True)) for number, mix in mixes}


def _mix_remark(plan: Plan, folds: Sequence[FoldResult]) -> str | None:
    """Whose estimated mix of classes is not that of the corpus."""
    if "mixes" not in folds[0].facts:
        return None
    usual, unusual = plan.dataset.class_counts().sum(axis=0), []
    for fold in folds:
        for subject, mix in _estimated_mixes(plan, fold).items():
            shares = np.array(list(mix.values()))
            if is_other_mix(shares, usual):
                unusual.append(f"{subject} ({shares_in_words(plan.dataset.classes, shares)})")
    if unusual:
        return f"The predictions are corrected for an unusual estimated mix of classes in {listed(unusual)}."
    if all(len(fold.facts["mixes"]) > 0 for fold in folds):
        return "The estimated mix of classes is about the usual one for every test subject."
    return None  # A warning names the folds that have no estimate.


def _scores_by(plan: Plan, predictions: Predictions, names: np.ndarray) -> dict[str, Scores]:
    return {name: scores_of(plan, predictions.where(names == name)) for name in dict.fromkeys(names.tolist())}
