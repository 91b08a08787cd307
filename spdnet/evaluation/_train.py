"""Fitting one model on all the data, to keep it."""

from pathlib import Path

import numpy as np

from spdnet._errors import InputError
from spdnet.evaluation._config import Config
from spdnet.evaluation._display import Display
from spdnet.evaluation._fold import fit
from spdnet.evaluation._plan import make_plan
from spdnet.evaluation._results import scores_of
from spdnet.evaluation._splits import training_split
from spdnet.training._learner import FitOptions
from spdnet.training._saved import Description, TrainedModel, check_free


def train_model(config: Config, out: Path, display: Display) -> TrainedModel:
    if len(config.models) > 1:
        raise InputError("A folder holds one model. Give one name in --model.")
    if config.scoring != type(config.scoring)() or config.split.protocol != "subjects" or config.control:
        raise InputError("Scoring, protocols and controls concern test parts. Leave them out of training.")
    check_free(out)
    plan = make_plan(config, display, training_split)
    ((label, recipe),) = config.models.items()
    dataset, arm, (fold,) = plan.dataset, plan.arms[label], plan.split.folds
    with display.progress(label) as progress:
        fitted = fit(arm, fold, FitOptions(config.seed, out / "logs" / "training", plan.notes, progress))
    validation = scores_of(plan, fitted.predict(fold.validation)) if fitted.validation_is_unseen else None
    description = Description(
        task=config.dump()["task"] | dataset.resolved,
        channels=dataset.channels,
        sfreq=dataset.sfreq,
        band=config.band,
        classes=dataset.classes,
        duration=dataset.duration,
        typical_seconds=float(np.median([record.stop - record.start for record in dataset.records])),
        recipe=recipe.dump(),
        problem=arm.inputs.problem,
        cuts=fitted.cuts,
        threshold=fitted.threshold,
        seed=config.seed,
        simulated=dataset.simulated,
        notes=tuple(plan.notes),
        validation=validation,
    )
    model = TrainedModel(description, fitted.learner.state())
    model.save(out)
    if validation and (headline := config.task.headline) in validation:
        display.say([f"Validation {headline} {validation[headline]:.3f}, on {plan.split.description}."])
    display.say([f"The model is in {out}"])
    return model
