"""Everything that the folds of a run share: data, split, features and notes."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from spdnet._errors import InputError
from spdnet._notes import Caution, Note, listed, note_text
from spdnet.datasets._records import Dataset
from spdnet.datasets._screening import examine_signals
from spdnet.evaluation._config import Config
from spdnet.evaluation._display import Display
from spdnet.evaluation._estimate import estimate
from spdnet.evaluation.controls._arms import Arm
from spdnet.evaluation.controls._controls import control_arms
from spdnet.evaluation.controls._eyes import eye_notes
from spdnet.evaluation.controls._mains import mains_notes
from spdnet.evaluation.splits._folds import Split, SplitSettings
from spdnet.evaluation.splits._guard import check_signals, check_split
from spdnet.evaluation.splits._protocols import protocol_split, transfer_source, with_transfer
from spdnet.features._pipeline import TRAINING_REFERENCE
from spdnet.metrics._class_mix import FEWEST_SUBJECTS, is_other_mix, shares_in_words
from spdnet.models._registry import model_spec
from spdnet.training._inputs import Inputs
from spdnet.training._recipe import Recipe
from spdnet.training.prediction._predictor import absence_notes

_EVEN_ENOUGH = 1.25  # The largest class over the smallest.
Splitter = Callable[[Dataset, SplitSettings, int], Split]


@dataclass(frozen=True)
class Plan:
    config: Config
    dataset: Dataset
    split: Split
    arms: Mapping[str, Arm]
    """By the label under which results are reported."""
    notes: list[str]
    cautions: list[Caution]
    """Those of the notes that are reasons to distrust the scores."""

    @property
    def warnings(self) -> list[str]:
        """The cautions, in the words that they have among the notes."""
        return [note_text(caution, held_out=self.split.has_tests) for caution in self.cautions]

    @property
    def headline(self) -> str:
        """The leading score. Where one class is common, accuracy would reward always naming it."""
        counts, own = self.dataset.class_counts().sum(axis=0), self.config.task.headline
        return (
            "balanced_accuracy" if own == "accuracy" and counts.max() > _EVEN_ENOUGH * counts.min() else own
        )


def size_presets(config: Config) -> Config:
    """``config`` with the presets that follow the corpus settled, by its number of epochs."""
    if not any(map(config.growth, config.choices)):
        return config
    dataset = config.task.load(config.data, config.task_settings)
    dataset = transfer_source(config, dataset) if config.transfer else dataset
    return config.grown(int(dataset.class_counts().sum()))


def make_plan(config: Config, display: Display, splitter: Splitter = protocol_split) -> Plan:
    """Check everything that can be checked before training, and compute the features."""
    plan = outline_plan(config, display, splitter)
    display.say([*estimate(config, plan.arms, plan.split.folds), ""])
    return with_features(plan, display)


def with_features(plan: Plan, display: Display) -> Plan:
    for inputs in dict.fromkeys(arm.inputs for arm in plan.arms.values()):
        with display.progress(f"Features: {inputs.features.kind}") as progress:
            inputs.compute(progress)
    for arm in plan.arms.values():
        arm.recipe.check(arm.inputs.problem)
    return plan


def outline_plan(config: Config, display: Display, splitter: Splitter = protocol_split) -> Plan:
    """The plan, with its split checked and announced, but no features yet."""
    dataset = config.task.load(config.data, config.task_settings)
    recipes = recipes_for(config, dataset)
    if config.transfer is None:
        splitter(dataset, config.split, config.seed)  # Refuses a wrong split before any signal is read.
        dataset = _screen_with_progress(config, dataset, display)
        split = splitter(dataset, config.split, config.seed)
    else:
        source = _screen_with_progress(config, transfer_source(config, dataset), display)
        dataset, split = with_transfer(config, source, _screen_with_progress(config, dataset, display))
    check_split(dataset, split)
    dataset = replace(dataset, notes=(*dataset.notes, *check_signals(dataset, split)))
    plan = plan_for(config, dataset, split, recipes)
    display.say([overview(dataset), *plan.notes, ""])
    return plan


def plan_for(
    config: Config, dataset: Dataset, split: Split, recipes: Mapping[str, Recipe], cached: bool = True
) -> Plan:
    shared = {each.features: Inputs(dataset, each.features, config.band, cached) for each in recipes.values()}
    models = {label: Arm(recipe, shared[recipe.features]) for label, recipe in recipes.items()}
    for label, arm in models.items():
        _check_centring(label, arm, split)
    arms, control_notes = control_arms(config, dataset, models)
    notes = [(note, "") for note in (*control_notes, *_notes(config, dataset, split))]
    if split.has_tests:
        notes += [(note, "") for note in eye_notes(config, dataset, models)]
    notes += [(note, "") for note in mains_notes(config, dataset, split, cached=cached)]
    notes += [(note, "") for note in _unlike_notes(dataset, {label: arms[label] for label in models})]
    notes += _model_notes(config, dataset, split, {label: arms[label] for label in models})
    texts = [note_text(note, held_out=split.has_tests, about=about) for note, about in notes]
    cautions = [note.about(about) for note, about in notes if isinstance(note, Caution)]
    return Plan(config, dataset, split, arms, texts, cautions)


def recipes_for(config: Config, dataset: Dataset) -> dict[str, Recipe]:
    """The models, with their windows fitted to the length of the examples."""
    recipes = {}
    for label, recipe in config.models.items():
        fitted = recipe.features.within_trial if config.task.stored_trials else recipe.features.for_duration
        recipes[label] = replace(recipe, features=fitted(dataset.duration))
    return recipes


def _screen_with_progress(config: Config, dataset: Dataset, display: Display) -> Dataset:
    with display.progress("Reading") as progress:
        return examine_signals(dataset, config.task, progress, config.task_settings.skip_unreadable)


def overview(dataset: Dataset) -> str:
    counts = dataset.class_counts().sum(axis=0)
    by_class = ", ".join(f"{name}: {count}" for name, count in zip(dataset.classes, counts, strict=True))
    return (
        f"{counts.sum()} epochs ({by_class}). "
        f"Subjects: {len(dataset.subjects)}. Records: {len(dataset.records)}.\n"
        f"Channels at {dataset.sfreq:g} Hz: {', '.join(dataset.channels)}."
    )


def _notes(config: Config, dataset: Dataset, split: Split) -> Iterator[Note]:
    if config.smoke:
        yield "SMOKE TEST: the models are shrunk and barely trained. The scores mean nothing."
    if dataset.simulated:
        yield "The data are simulated: the scores show that the pipeline runs, not its accuracy."
    yield from (*config.remarks, *split.notes, *dataset.notes)
    if config.band:
        yield f"Everything is band-passed to {config.band[0]:g}-{config.band[1]:g} Hz first."
    if config.scoring.trim:
        yield f"The first and last {config.scoring.trim} epochs of each test sequence are not scored."
    if dataset.labels_belong_to_subjects():
        yield "The labels belong to subjects, so each subject is one case. Folds are stratified by class."
    lacking = defaultdict(list)
    fits_validation = not dataset.detection and all(
        recipe.training is None or recipe.refits for recipe in config.models.values()
    )
    for number, fold in enumerate(split.folds):
        # Some protocols fit and test each fold on some of the classes only.
        wanted = dataset.class_counts(fold.test).any(axis=0) | (not fold.test)
        fitted_on = [*fold.train, *fold.validation] if fits_validation else fold.train
        lacking[tuple((dataset.class_counts(fitted_on).sum(axis=0) > 0) | ~wanted)].append(str(number))
    for seen, numbers in lacking.items():
        where = f" of fold {listed(numbers)}" if split.has_tests else ""
        yield from absence_notes(dataset.classes, np.array(seen), where)


def _check_centring(label: str, arm: Arm, split: Split) -> None:
    if not model_spec(arm.recipe.name).centres_subjects:
        return
    reference, dataset = arm.recipe.features.reference, arm.inputs.dataset
    if reference == "training":
        raise InputError(
            f"{label} centres each subject on themselves. Leave out features.reference=training."
        )
    erases = (dataset.labels_belong_to_subjects([*fold.train, *fold.validation]) for fold in split.folds)
    if reference == "auto" and any(erases):
        raise InputError(
            f"{label} centres each subject on themselves. Here the subjects differ much in their classes, so "
            "that would erase the label. Leave the model out, or insist with --set features.reference=own."
        )


def _unlike_notes(dataset: Dataset, arms: Mapping[str, Arm]) -> Iterator[Note]:
    """Where the models are not given the same."""
    spans, mirrors = defaultdict(list), defaultdict(list)
    for label, arm in arms.items():
        spans["{:g} to {:g} s".format(*arm.recipe.features.extent(dataset.duration))].append(label)
        mirrors["with" if arm.recipe.fitting.mirror and dataset.mirror else "without"].append(label)
    for subject, groups in (("the span that they read", spans), ("mirror images", mirrors)):
        if len(groups) > 1:
            each = "; ".join(f"{', '.join(labels)} {value}" for value, labels in groups.items())
            yield Caution(f"not like for like. The models differ in {subject}: {each}.")


def _model_notes(
    config: Config, dataset: Dataset, split: Split, arms: Mapping[str, Arm]
) -> list[tuple[Note, str]]:
    """Each with the models that it concerns."""
    concerned = defaultdict(list)
    for label, arm in arms.items():
        first, last = arm.recipe.features.extent(dataset.duration)
        stretched = [
            f"features.{name} becomes {value:.4g}, "
            f"so that the model's own windows cover exactly {last - first:g} s."
            for name, value in arm.recipe.features
            if value != dict(config.models[label].features)[name]
        ]
        for note in (
            *stretched,
            *arm.inputs.notes,
            *_centring_notes(arm, split),
            *arm.recipe.notes(dataset),
        ):
            concerned[note].append(label)
    return [(note, ", ".join(labels)) for note, labels in concerned.items()]


def _centring_notes(arm: Arm, split: Split) -> Iterator[Note]:
    inputs = arm.inputs
    dataset, features = inputs.dataset, inputs.features
    fixed = [inputs.needs_training_reference([*fold.train, *fold.validation]) for fold in split.folds]
    if any(fixed):
        note = TRAINING_REFERENCE
        if not all(fixed):
            note = f"In fold {listed(map(str, np.flatnonzero(fixed)))}: {note}"
        if features.reference == "auto":
            note += " Their own would erase the label."
        yield note
    kept = ", ".join(
        f"features.{name}={str(value).lower()}"
        for name, value in features.with_amplitude()
        if (name, value) not in features
    )
    if kept and any(fixed) and features.reference == "auto":
        yield f"So that a subject's overall amplitude counts too, it runs with {kept}."
    elif kept and not any(fixed) and dataset.labels_belong_to_subjects():
        yield Caution(
            f"each trial is scaled by itself, which erases a subject's amplitude. Compare with --set {kept}."
        )
    if all(fixed):
        return
    yield from inputs.pipeline.own_signal_notes()
    if dataset.is_sleep and features.centred:
        if features.follows_labels:
            yield "Those statistics come from the scored part of each night, which the test labels chose too."
        elif any(record.whole for record in dataset.records):
            yield "Those statistics come from the whole file or, beyond 10 hours, from its calmest 8."
    if dataset.sequential or not features.centred:
        return
    if features.reference == "estimated":
        yield from _too_few_subjects_notes(dataset, split)
    counts = dataset.class_counts()
    usual = counts.sum(axis=0)
    if odd := [name for name, own in inputs.scopes.items() if is_other_mix(counts[own].sum(axis=0), usual)]:
        text = (
            f"centring assumes one mix of classes ({shares_in_words(dataset.classes, usual)}), and shifts "
            f"the trials of {listed(odd)}, whose mix is another."
        )
        if features.reference == "estimated":
            text += " The estimated mix corrects only predictions. Training takes those trials as they are."
        if others := _other_centrings(arm):
            text += f" Compare with --set {', or '.join(others)}."
        yield Caution(text)


def _other_centrings(arm: Arm) -> list[str]:
    """The settings that this model accepts, and that assume no mix of classes."""
    features, settings = arm.inputs.features, []
    if features.online:
        return ["features.history=none"]
    if arm.inputs.pipeline.by_subject and features.reference != "estimated":
        settings.append("features.reference=estimated")
    if not model_spec(arm.recipe.name).centres_subjects:
        settings.append("features.reference=training")
    return settings


def _too_few_subjects_notes(dataset: Dataset, split: Split) -> Iterator[Note]:
    """Of the folds in which ``reference=estimated`` cannot learn how people differ."""
    numbers = []
    for number, fold in enumerate(split.folds):
        subjects_by_class = np.count_nonzero(dataset.subject_counts([*fold.train, *fold.validation]), axis=0)
        if subjects_by_class[subjects_by_class > 0].min() < FEWEST_SUBJECTS:
            numbers.append(str(number))
    if numbers:
        where = f" in fold {listed(numbers)}" if split.has_tests else ""
        yield Caution(
            f"features.reference=estimated needs {FEWEST_SUBJECTS} training subjects with each class, and "
            f"there are fewer{where}. So no mix of classes is reported, and the predictions for an unusual "
            "mix may stay wrong. Train on more subjects, or leave the setting out."
        )
