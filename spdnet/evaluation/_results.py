"""The content of metrics.json."""

from collections.abc import Mapping, Sequence
from typing import Any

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
        "split": plan.split.description,
        "notes": plan.notes,
        "published": config.dump()["published"],
        "models": {label: _model_metrics(plan, folds) for label, folds in results.items()},
    }


def scores_of(plan: Plan, predictions: Predictions) -> Scores:
    zero = plan.config.scoring.absent_class == "zero"
    return score(predictions.labels, predictions.predicted, plan.dataset.classes, absent_is_zero=zero)


def _model_metrics(plan: Plan, folds: Sequence[FoldResult]) -> dict[str, Any]:
    pooled = {name: scores_of(plan, Predictions.pool([fold[name] for fold in folds])) for name in folds[0]}
    return summarise(pooled.pop("test"), [scores_of(plan, fold["test"]) for fold in folds]) | pooled
