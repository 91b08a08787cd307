"""Fitting one model on all the data, to keep it."""

from pathlib import Path

import numpy as np

from spdnet._errors import InputError
from spdnet.evaluation._config import Config
from spdnet.evaluation._display import Display
from spdnet.evaluation._fold import fit, predict
from spdnet.evaluation._plan import make_plan
from spdnet.evaluation._results import scores_of
from spdnet.evaluation._splits import training_split
from spdnet.training._learner import FitOptions
from spdnet.training._saved import Description, TrainedModel, check_free


def train_model(config: Config, out: Path, display: Display) -> TrainedModel:
    if len(config.models) > 1:
        raise InputError("A folder holds one model. Give one name in --model.")
    if config.scoring != type(config.scoring)() or config.split.protocol != "subjects":
        raise InputError("Scoring and protocols concern test parts, and training has none. Leave them out.")
    check_free(out)
    plan = make_plan(config, display, training_split)
    ((label, recipe),) = config.models.items()
    dataset, inputs, (fold,) = plan.dataset, plan.inputs[label], plan.split.folds
    with display.progress(label) as progress:
        learner = fit(
            recipe, inputs, fold, FitOptions(config.seed, out / "logs" / "training", plan.notes, progress)
        )
    validation = scores_of(plan, predict(learner, inputs, fold.validation)) if recipe.training else None
    description = Description(
        task=config.dump()["task"] | dataset.resolved,
        channels=dataset.channels,
        sfreq=dataset.sfreq,
        band=config.band,
        classes=dataset.classes,
        duration=dataset.duration,
        typical_seconds=float(np.median([record.stop - record.start for record in dataset.records])),
        recipe=recipe.dump(),
        problem=inputs.problem,
        seed=config.seed,
        simulated=dataset.simulated,
        notes=tuple(plan.notes),
        validation=validation,
    )
    model = TrainedModel(description, learner.state())
    model.save(out)
    if validation:
        headline = config.task.headline
        display.say([f"Validation {headline} {validation[headline]:.3f}, on {plan.split.description}."])
    display.say([f"The model is in {out}"])
    return model
