"""Fitting and scoring one model on one fold."""

from collections.abc import Sequence
from dataclasses import replace

from spdnet.evaluation._inputs import Inputs
from spdnet.evaluation._plan import Plan
from spdnet.evaluation._predictions import Predictions
from spdnet.evaluation._splits import Fold, Selection
from spdnet.training._learner import FitOptions, Learner, State
from spdnet.training._recipe import Recipe

FoldResult = dict[str, Predictions]
"""Always has ``test``; ``validation`` too for a model that is not fitted on that part."""


def fit(
    recipe: Recipe, inputs: Inputs, fold: Fold, options: FitOptions, start: State | None = None
) -> Learner:
    """Fit on the training and validation parts, from ``start`` if there is one."""
    learner = recipe.learner(inputs.problem)
    if start is not None:
        learner.restore(start)
    train, validation = (inputs.examples(part, labelled=True) for part in (fold.train, fold.validation))
    learner.fit(train, validation, replace(options, warm=start is not None))
    return learner


def predict(learner: Learner, inputs: Inputs, part: Sequence[Selection], trim: int = 0) -> Predictions:
    probabilities = learner.predict_proba(inputs.examples(part, labelled=False))
    return Predictions.of(inputs.dataset, inputs.usable(part), probabilities, trim)


def run_fold(plan: Plan, label: str, number: int, options: FitOptions, start: State | None) -> FoldResult:
    recipe, inputs, fold = plan.config.models[label], plan.inputs[label], plan.split.folds[number]
    learner = fit(recipe, inputs, fold, options, start)
    result = {"test": predict(learner, inputs, fold.test, plan.config.scoring.trim)}
    if recipe.training:
        result["validation"] = predict(learner, inputs, fold.validation)
    return result
