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
"""Always ``test``; ``validation`` for a model that is not fitted on it; ``before`` any fine-tuning."""


def fit(
    recipe: Recipe, inputs: Inputs, fold: Fold, options: FitOptions, start: State | None = None
) -> Learner:
    """Fit on the training and validation parts, from ``start`` if there is one."""
    learner = recipe.learner(inputs.problem)
    if start is not None:
        learner.restore(start)
    train, validation = (inputs.examples(part, labelled=True) for part in (fold.train, fold.validation))
    learner.fit(train, validation, options)
    return learner


def predict(learner: Learner, inputs: Inputs, part: Sequence[Selection], trim: int = 0) -> Predictions:
    probabilities = learner.predict_proba(inputs.examples(part, labelled=False))
    return Predictions.of(inputs.dataset, inputs.usable(part), probabilities, trim)


def run_fold(plan: Plan, label: str, number: int, options: FitOptions, start: State | None) -> FoldResult:
    recipe, inputs, fold = plan.config.models[label], plan.inputs[label], plan.split.folds[number]
    learner = fit(
        recipe, inputs, fold, options if start is None else replace(options, start="continue"), start
    )
    result = {"test": predict(learner, inputs, fold.test, plan.config.scoring.trim)}
    if recipe.training:
        result["validation"] = predict(learner, inputs, fold.validation)
    if plan.split.adaptations:
        state, gentle = (
            learner.state(),
            replace(options, start="fine-tune", logs=None, progress=lambda share: None),
        )
        inner = plan.split.adaptations[number]
        after = [
            predict(fit(recipe, inputs, own, gentle.for_step("", step, len(inner)), state), inputs, own.test)
            for step, own in enumerate(inner)
        ]
        result |= {"before": result["test"], "test": Predictions.pool(after)}
    return result
