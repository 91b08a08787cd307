"""The content of metrics.json."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spdnet.evaluation._config import FORMAT
from spdnet.evaluation._fold import FoldResult
from spdnet.evaluation._metrics import Scores, score, summarise
from spdnet.evaluation._plan import Plan
from spdnet.evaluation._predictions import Predictions


def collect_metrics(plan: Plan, results: Mapping[str, Sequence[FoldResult]]) -> dict[str, Any]:
    config = plan.config
    return {
        "format": FORMAT,
        "title": config.title,
        "task": config.task_name,
        "headline": config.task.headline,
        "classes": list(plan.dataset.classes),
        "simulated": plan.dataset.simulated,
        "smoke": config.smoke,
        "subject_held_out": plan.split.subject_held_out,
        "protocol": config.split.protocol,
        "split": plan.split.description,
        "notes": plan.notes,
        "published": config.dump()["published"],
        "models": {label: _model_metrics(plan, folds) for label, folds in results.items()},
    }


def scores_of(plan: Plan, predictions: Predictions) -> Scores:
    zero = plan.config.scoring.absent_class == "zero"
    return score(predictions.labels, predictions.predicted, plan.dataset.classes, absent_is_zero=zero)


def _model_metrics(plan: Plan, folds: Sequence[FoldResult]) -> dict[str, Any]:
    pooled = {name: Predictions.pool([fold[name] for fold in folds]) for name in folds[0]}
    tested = pooled.pop("test")
    metrics = summarise(scores_of(plan, tested), [scores_of(plan, fold["test"]) for fold in folds])
    metrics |= {name: scores_of(plan, predictions) for name, predictions in pooled.items()}
    if "before" in metrics:
        metrics["gain"] = {
            name: metrics["pooled"].get(name, 0.0) - value for name, value in metrics["before"].items()
        }
    subjects = np.array([record.subject for record in plan.dataset.records])[tested.records]
    metrics["subjects"] = _scores_by(plan, tested, subjects)
    if plan.split.groups:
        groups = np.repeat(plan.split.groups, [len(fold["test"].labels) for fold in folds])
        metrics["groups"] = _scores_by(plan, tested, groups)
    return metrics


def _scores_by(plan: Plan, predictions: Predictions, names: np.ndarray) -> dict[str, Scores]:
    return {name: scores_of(plan, predictions.where(names == name)) for name in dict.fromkeys(names.tolist())}
