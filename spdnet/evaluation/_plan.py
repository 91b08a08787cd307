"""Everything that the folds of a run share: data, split, features and notes."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from spdnet.datasets._records import UNSCORED, Dataset
from spdnet.datasets._screening import check_distinct, measured, screened
from spdnet.evaluation._config import Config
from spdnet.evaluation._display import Display
from spdnet.evaluation.controls._arms import Arm
from spdnet.evaluation.controls._controls import check_identifiable, controlled
from spdnet.evaluation.splits._folds import Split, SplitSettings
from spdnet.evaluation.splits._guard import check_split
from spdnet.evaluation.splits._protocols import protocol_split, transfer_source, with_transfer
from spdnet.models._registry import model_spec
from spdnet.training._inputs import Inputs

Splitter = Callable[[Dataset, SplitSettings, int], Split]


@dataclass(frozen=True)
class Plan:
    config: Config
    dataset: Dataset
    split: Split
    arms: Mapping[str, Arm]
    """By the label under which results are reported."""
    notes: list[str]


def make_plan(config: Config, display: Display, splitter: Splitter = protocol_split) -> Plan:
    """Check everything that can be checked before training, and compute the features."""
    plan = outline_plan(config, display, splitter)
    for inputs in dict.fromkeys(arm.inputs for arm in plan.arms.values()):
        with display.progress(f"Features: {inputs.features.kind}") as progress:
            inputs.compute(progress)
    for arm in plan.arms.values():
        arm.recipe.check(arm.inputs.problem)
    return plan


def outline_plan(config: Config, display: Display, splitter: Splitter = protocol_split) -> Plan:
    """The plan, with its split checked and announced, but no features yet."""
    dataset = config.task.load(config.data, config.task_settings)
    config = _adjusted(config, dataset)
    if config.transfer is None:
        splitter(dataset, config.split, config.seed)  # Refuses a wrong split before any signal is read.
        dataset = _screened(config, dataset, display)
        split = splitter(dataset, config.split, config.seed)
    else:
        source = _screened(config, transfer_source(config, dataset), display)
        dataset, split = with_transfer(config, source, _screened(config, dataset, display))
    check_split(dataset, split)
    check_distinct(dataset)

    shared = {
        recipe.features: Inputs(dataset, recipe.features, config.band) for recipe in config.models.values()
    }
    arms = {label: Arm(recipe, shared[recipe.features]) for label, recipe in config.models.items()}
    if config.control == "subject-id":
        check_identifiable(dataset.subjects)
    arms, control_notes = controlled(config, dataset, arms)
    plan = Plan(config, dataset, split, arms, [])
    plan = replace(plan, notes=control_notes + _notes(plan))
    display.say([overview(dataset), *plan.notes, ""])
    return plan


def _adjusted(config: Config, dataset: Dataset) -> Config:
    """``config`` with its features fitted to the task's examples, and a remark on each change."""
    models, concerned = {}, defaultdict(list)
    for label, recipe in config.models.items():
        preset = model_spec(recipe.name).presets[config.task.family]["features"]
        features = config.task.adjust(recipe.features, preset, dataset.duration)
        models[label] = replace(recipe, features=features)
        for name, value in features:
            if value != getattr(recipe.features, name):
                shown = "null" if value is None else f"{value:.4g}"
                concerned[f"features.{name} becomes {shown}"].append(label)
    remarks = [
        f"{', '.join(labels)}: {change}, to cover exactly the stored {dataset.duration:g} s."
        for change, labels in concerned.items()
    ]
    return replace(config, models=models, remarks=(*config.remarks, *remarks))


def _screened(config: Config, dataset: Dataset, display: Display) -> Dataset:
    with display.progress("Reading") as progress:
        if config.task.measure is not None:
            return measured(dataset, config.task, config.task_settings, progress)
        return screened(dataset, progress, config.task_settings.skip_unreadable)


def overview(dataset: Dataset) -> str:
    labels = np.concatenate([record.labels for record in dataset.records])
    counts = np.bincount(labels[labels != UNSCORED], minlength=len(dataset.classes))
    by_class = ", ".join(f"{name}: {count}" for name, count in zip(dataset.classes, counts, strict=True))
    return (
        f"{counts.sum()} epochs ({by_class}). "
        f"Subjects: {len(dataset.subjects)}. Records: {len(dataset.records)}.\n"
        f"Channels at {dataset.sfreq:g} Hz: {', '.join(dataset.channels)}."
    )


def _notes(plan: Plan) -> list[str]:
    config, dataset = plan.config, plan.dataset
    notes = []
    if config.smoke:
        notes.append("SMOKE TEST: the models are shrunk and barely trained. The scores mean nothing.")
    if dataset.simulated:
        notes.append("The data are simulated: the scores show that the pipeline runs, not its accuracy.")
    notes += [*config.remarks, *plan.split.notes, *dataset.notes]
    if config.band:
        notes.append(f"Everything is band-passed to {config.band[0]:g}-{config.band[1]:g} Hz first.")
    if config.scoring.trim:
        notes.append(f"The first and last {config.scoring.trim} epochs of each test sequence are not scored.")
    concerned = defaultdict(list)
    for label, recipe in config.models.items():
        for note in (*plan.arms[label].inputs.notes, *recipe.notes(dataset)):
            concerned[note].append(label)
    return notes + [f"{', '.join(labels)}: {note}" for note, labels in concerned.items()]
