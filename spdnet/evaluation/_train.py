"""Fitting one model on all the data, to keep it."""

import json
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from spdnet._errors import InputError
from spdnet._files import check_place, locked, remove_partials, write_json
from spdnet._notes import listed
from spdnet.datasets._records import Selection
from spdnet.evaluation._config import Config
from spdnet.evaluation._display import Display
from spdnet.evaluation._fold import Fitted, fit
from spdnet.evaluation._plan import Plan, make_plan, size_presets
from spdnet.evaluation._results import chance_remark, scores_of
from spdnet.evaluation.execution._jobs import check_launch
from spdnet.evaluation.execution._run_folder import CHECKPOINTS, describe_splits, identity_of, is_same_work
from spdnet.evaluation.splits._folds import Fold, training_split
from spdnet.metrics._choices import linear_only_remark
from spdnet.metrics._class_mix import Clusters
from spdnet.metrics._scores import score_title
from spdnet.models._registry import model_spec
from spdnet.training.loop._checkpoints import Checkpoints
from spdnet.training.loop._options import FitOptions
from spdnet.training.prediction._night_checks import Nights
from spdnet.training.prediction._predictor import Background
from spdnet.training.prediction._trained_model import (
    Description,
    TrainedModel,
    check_free,
    load_model,
    with_reference,
)

_IDENTITY = "training.json"


def train_model(config: Config, out: Path, display: Display) -> TrainedModel:
    if len(config.models) > 1:
        raise InputError("A folder holds one model. Give one name in --model.")
    if config.scoring != type(config.scoring)() or config.split.protocol != "subjects" or config.control:
        raise InputError("Scoring, protocols and controls concern test parts. Leave them out of training.")
    if config.split.keep_models:
        raise InputError("split.keep_models is for a run, and training always keeps its model. Leave it out.")
    (recipe,) = config.models.values()
    if not model_spec(recipe.name).storable:
        raise InputError(
            f"{recipe.name} could be saved only as a pickle, which spdnet never opens. Compare it with "
            "`spdnet cv`, and fit the one to keep in your own program."
        )
    check_launch(config)
    check_place(out)
    work = out / CHECKPOINTS
    if not (work / _IDENTITY).exists():
        check_free(out)
        _check_no_other_work(out)
    plan = make_plan(size_presets(config), display, training_split)
    with locked(work / "lock", wait=False) as held:
        if not held:
            raise InputError(f"Another process is training into {out}. Wait for it, or choose another --out.")
        saved = (out / "model.json").exists()  # By a run that was killed before it had tidied up.
        _claim(work, plan)
        for folder, name in ((work, None), (out, "model.json"), (out, "weights.safetensors")):
            remove_partials(folder, name)
        checkpoints = Checkpoints(work, lambda note: display.say([note]))
        model = load_model(out) if saved else _fit_and_save(plan, out, checkpoints, display)
        shutil.rmtree(work, ignore_errors=True)
    display.say([*plan.warnings, f"The model is in {out}"])
    return model


def _check_no_other_work(out: Path) -> None:
    others = [path for path in (out / CHECKPOINTS).glob("[!.]*") if path.name not in ("lock", _IDENTITY)]
    for path in filter(Path.exists, [out / "weights.safetensors", *others]):
        raise InputError(f"{path} exists and would be lost. Choose another --out, or delete it.")


def _claim(work: Path, plan: Plan) -> None:
    """Refuse to go on from the checkpoints of another training."""
    identity, path = identity_of(plan, describe_splits(plan)), work / _IDENTITY
    with suppress(OSError, ValueError):
        if is_same_work(plan.config, json.loads(path.read_bytes()), identity):
            return
    check_free(work.parent)
    if any(work.glob("[!.]*.safetensors")):
        raise InputError(
            f"{work.parent} holds an unfinished training with other settings, code or data. "
            "Choose another --out, or delete it."
        )
    write_json(path, identity)


def _fit_and_save(plan: Plan, out: Path, checkpoints: Checkpoints, display: Display) -> TrainedModel:
    config = plan.config
    ((label, arm),), (fold,), dataset = plan.arms.items(), plan.split.folds, plan.dataset
    with display.progress(label) as progress:
        options = FitOptions(config.seed, out / "logs" / "training", plan.notes, progress)
        fitted = fit(arm, fold, replace(options, checkpoints=checkpoints))
    validation = at_chance = None
    if fitted.validation_is_unseen:
        predictions = fitted.unvalidated().predict(fold.validation)
        validation, at_chance = scores_of(plan, predictions), chance_remark(plan, [predictions])
    description = Description(
        task=config.dump()["task"] | dataset.resolved,
        channels=dataset.channels,
        sfreq=dataset.sfreq,
        band=config.band,
        classes=dataset.classes,
        duration=dataset.duration,
        typical_seconds=float(np.median([record.stop - record.start for record in dataset.records])),
        recipe=replace(arm.recipe, features=fitted.inputs.features).dump(),
        problem=arm.inputs.problem,
        cuts=fitted.cuts,
        threshold=fitted.threshold,
        seed=config.seed,
        simulated=dataset.simulated,
        notes=tuple(plan.notes),
        validation=validation,
        first_time=dataset.first_time,
        background=_background(fitted, fold, options),
        choices=fitted.learner.choices(),
    )
    model = TrainedModel(
        description, with_reference(fitted.learner.state(), fitted.inputs.pipeline.reference)
    )
    model.save(out)
    display.choices(label, [description.choices], at_chance=at_chance is not None)
    if validation and (headline := plan.headline) in validation:
        whose = listed(sorted({dataset.records[index].subject for index, _ in fold.validation}))
        score = f"{score_title(headline)} in validation: {validation[headline]:.3f}"
        display.say([f"{score}, on {plan.split.description}: {whose}."])
        display.say(filter(None, [at_chance, linear_only_remark([description.choices])]))
    return model


def _background(fitted: Fitted, fold: Fold, options: FitOptions) -> Background:
    inputs, recipe, clusters = fitted.inputs, fitted.arm.recipe, None
    dataset = inputs.dataset
    if inputs.features.centred and not (dataset.sequential or inputs.pipeline.reference):
        # Trials that were fitted on lie further apart than a new subject's will.
        blind = (
            fitted if fitted.validation_is_unseen else fit(fitted.arm, fold, options, spare_validation=True)
        )
        held = blind.unvalidated().predict(fold.validation)
        scopes = {index: name for name, members in inputs.scopes.items() for index in members}
        clusters = Clusters.fit(
            held.labels, held.probabilities, np.array([scopes[index] for index in held.records])
        )
    sizes = [sum(len(dataset.records[index].onsets) for index in own) for own in inputs.scopes.values()]
    spared = fitted.validation_is_unseen and not recipe.refits
    fitted_on = fold.train if spared else [*fold.train, *fold.validation]
    return Background(
        class_counts=dataset.class_counts(fitted_on).sum(axis=0).tolist(),
        scope_examples=float(np.median(sizes)),
        clusters=clusters,
        nights=_nights(fitted, fold, fitted_on),
        digest=recipe.digest if recipe.is_own else None,
    )


def _nights(fitted: Fitted, fold: Fold, fitted_on: Sequence[Selection]) -> Nights | None:
    inputs = fitted.inputs
    if not inputs.dataset.is_sleep:
        return None
    validation = inputs.examples(fold.validation, labelled=True)
    return Nights.of(inputs.dataset, fitted_on).with_costs(fitted.learner.unvalidated(), validation)
