"""Fitting and scoring one model on one fold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from spdnet._errors import InputError
from spdnet.datasets._records import UNSCORED, Selection, fit_cuts, with_labels_from_cuts
from spdnet.evaluation._plan import Plan
from spdnet.evaluation.controls._arms import Arm
from spdnet.evaluation.splits._folds import Fold
from spdnet.metrics._scores import Predictions, decide, fit_threshold
from spdnet.training._inputs import Inputs
from spdnet.training.learners._interface import EstimatesMixes, Learner, State
from spdnet.training.loop._options import FitOptions

CHOSEN = "chosen "


@dataclass(frozen=True)
class FoldResult:
    predictions: dict[str, Predictions]
    """Always ``test``; ``validation`` for a model that is not fitted on it; ``before`` any fine-tuning."""
    facts: dict[str, np.ndarray]
    """``parameters`` and ``seconds_per_example``; ``cuts`` and ``threshold`` where the task fits them;
    the learner's choices; and any estimated ``mixes`` of classes, with the numbers of ``their_subjects``."""


@dataclass(frozen=True)
class Fitted:
    """All that a fold learns from its training and validation parts."""

    arm: Arm
    learner: Learner
    inputs: Inputs
    """With the labels that ``cuts`` give, and any reference from the training subjects."""
    cuts: tuple[float, ...]
    threshold: float | None
    validation_is_unseen: bool

    def unvalidated(self) -> "Fitted":
        """What may be judged on the validation part."""
        return replace(self, learner=self.learner.unvalidated())

    def predict(self, part: Sequence[Selection], trim: int = 0) -> Predictions:
        """For the scored rows of ``part``, less ``trim`` at each end of each sequence."""
        examples, wanted = self.inputs.to_predict(part)
        probabilities = self.arm.disturbance.predict(self.learner, examples)[wanted]
        selected = [
            (index, self.inputs.dataset.records[index], rows) for index, rows in self.inputs.usable(part)
        ]
        everything = Predictions(
            np.concatenate([np.full(len(rows), index) for index, _, rows in selected]),
            np.concatenate([record.onsets[rows] for _, record, rows in selected]),
            np.concatenate([record.labels[rows] for _, record, rows in selected]),
            decide(probabilities, self.threshold),
            probabilities,
        )
        scored = np.concatenate([_scoring_mask(record.labels[rows], trim) for _, record, rows in selected])
        if not scored.any():
            raise InputError(f"scoring.trim={trim} leaves no epoch of a test part. Lower it.")
        return everything.where(scored)


def _scoring_mask(labels: np.ndarray, trim: int) -> np.ndarray:
    rank = np.cumsum(labels != UNSCORED)
    return (labels != UNSCORED) & (rank > trim) & (rank <= rank[-1] - trim)


def _prepare_fit(arm: Arm, fold: Fold, start: State | None) -> tuple[tuple[float, ...], Inputs, Learner]:
    cuts = fit_cuts(arm.inputs.dataset, fold.train)
    inputs = arm.inputs.for_fold(fold.train, fold.validation).relabelled(
        with_labels_from_cuts(arm.inputs.dataset, cuts)
    )
    learner = arm.recipe.learner(inputs.problem)
    if start is not None:
        learner.restore(start)
    return cuts, inputs, learner


def fit(
    arm: Arm, fold: Fold, options: FitOptions, start: State | None = None, *, spare_validation: bool = False
) -> Fitted:
    """Fit on the training and validation parts, from ``start`` if there is one.

    A classical model is fitted on both, unless the validation part is needed to judge it.
    """
    cuts, inputs, learner = _prepare_fit(arm, fold, start)
    train, validation = (
        arm.disturbance.training(inputs.examples(part, labelled=True), options.seed)
        for part in (fold.train, fold.validation)
    )
    detects = inputs.dataset.detection
    classical = arm.recipe.training is None
    unseen = not classical or detects or spare_validation
    learner.fit(train, [] if classical and unseen else validation, options)
    threshold = None
    if detects:
        labels = np.concatenate([examples.labels for examples in validation])
        threshold = fit_threshold(labels, learner.unvalidated().predict_proba(validation))
    return Fitted(arm, learner, inputs, cuts, threshold, unseen)


def run_fold(
    plan: Plan, label: str, number: int, options: FitOptions, start: State | None
) -> tuple[FoldResult, State]:
    arm, fold = plan.arms[label], plan.split.folds[number]
    fitted = fit(arm, fold, options if start is None else replace(options, start="continue"), start)
    began = perf_counter()
    predictions = {"test": fitted.predict(fold.test, plan.config.scoring.trim)}
    seconds = (perf_counter() - began) / sum(len(rows) for _, rows in fold.test)
    if fitted.validation_is_unseen:
        predictions["validation"] = fitted.unvalidated().predict(fold.validation)
    state = fitted.learner.state()
    if plan.split.adaptations:
        gentle = replace(options, start="fine-tune", logs=None, progress=lambda share: None)
        inner = plan.split.adaptations[number]
        tuned = replace(arm, inputs=fitted.inputs)  # One subject's trials keep the fold's reference.
        after = [
            fit(tuned, own, gentle.for_step("", step, len(inner)), state).predict(own.test)
            for step, own in enumerate(inner)
        ]
        predictions |= {"before": predictions["test"], "test": Predictions.pool(after)}
    facts = {
        "parameters": sum(array.size for array in state.values() if array.dtype.kind == "f"),
        "seconds_per_example": seconds,
        "cuts": fitted.cuts or None,
        "threshold": fitted.threshold,
        **{CHOSEN + name: value for name, value in fitted.learner.choices().items()},
        **_mix_facts(plan, fitted, fold),
    }
    known = {name: np.array(fact) for name, fact in facts.items() if fact is not None}
    return FoldResult(predictions, known), state


def _mix_facts(plan: Plan, fitted: Fitted, fold: Fold) -> State:
    """The test subjects' mixes of classes, if the learner estimates them."""
    if not isinstance(fitted.learner, EstimatesMixes):
        return {}
    mixes = fitted.learner.mixes(fitted.inputs.to_predict(fold.test)[0])
    return {
        "mixes": np.array(list(mixes.values())),
        "their_subjects": np.array([plan.dataset.subjects.index(subject) for subject in mixes]),
    }


def tested_as_it_is(plan: Plan, label: str, number: int, state: State, facts: State) -> FoldResult:
    """Test the model that another run fitted on this fold. Its validation scores are that run's."""
    arm, fold = plan.arms[label], plan.split.folds[number]
    cuts, inputs, learner = _prepare_fit(arm, fold, state)
    threshold = float(facts["threshold"]) if "threshold" in facts else None
    fitted = Fitted(arm, learner, inputs, cuts, threshold, validation_is_unseen=False)
    predictions = fitted.predict(fold.test, plan.config.scoring.trim)
    return FoldResult({"test": predictions}, facts | _mix_facts(plan, fitted, fold))
