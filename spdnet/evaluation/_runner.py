"""Cross-validation: the one path from a configuration to a run folder, for every task and model."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spdnet.datasets._records import UNSCORED, Dataset
from spdnet.evaluation._config import FORMAT, Config
from spdnet.evaluation._display import Display
from spdnet.evaluation._guard import check_split
from spdnet.evaluation._inputs import Inputs
from spdnet.evaluation._metrics import summarise
from spdnet.evaluation._predictions import Predictions
from spdnet.evaluation._run_folder import RunFolder
from spdnet.evaluation._splits import Fold, Selection, Split, make_split
from spdnet.training._learner import FitOptions
from spdnet.training._recipe import Recipe


class _FoldResult(NamedTuple):
    test: Predictions
    validation: Predictions | None
    """``None`` for a model that is fitted on the validation part too."""


def run(config: Config, out: Path, display: Display) -> dict[str, Any]:
    """Cross-validate every model on the same folds; write the run folder and return its metrics."""
    folder = RunFolder(out, config)
    dataset = config.task.load(config.data, config.task_settings)
    split = make_split(dataset, config.split, config.seed)
    check_split(dataset, split)
    inputs = {
        recipe.features: Inputs(dataset, recipe.features, config.band) for recipe in config.models.values()
    }
    notes = _notes(
        config, dataset, split, {label: inputs[recipe.features] for label, recipe in config.models.items()}
    )
    display.say([_overview(dataset), *notes, ""])
    for shared in inputs.values():
        with display.progress(f"Features: {shared.features.kind}") as progress:
            shared.compute(progress)
    folder.start(dataset, split, notes)

    metrics: dict[str, Any] = {
        "format": FORMAT,
        "task": config.task_name,
        "headline": config.task.headline,
        "classes": list(dataset.classes),
        "simulated": dataset.simulated,
        "subject_held_out": split.subject_held_out,
        "split": split.description,
        "notes": notes,
        "models": {},
    }
    predictions = {}
    for label, recipe in config.models.items():
        results = []
        with display.progress(f"{label}: {len(split.folds)} folds") as progress:
            for number, fold in enumerate(split.folds):
                whole = FitOptions(config.seed, folder.fresh_logs(label, number).parent, notes, progress)
                options = whole.for_step(f"fold-{number}", number, len(split.folds))
                results.append(_run_fold(recipe, inputs[recipe.features], fold, options))
                options.progress(1)
        predictions[label] = [result.test for result in results]
        metrics["models"][label] = _model_metrics(results, dataset.classes)
        folder.write_results(dataset, predictions, metrics)
    display.results(metrics)
    display.say([f"The run is in {out}"])
    return metrics


def _run_fold(recipe: Recipe, inputs: Inputs, fold: Fold, options: FitOptions) -> _FoldResult:
    dataset = inputs.dataset
    learner = recipe.learner(inputs.problem)
    learner.fit(
        inputs.examples(fold.train, labelled=True), inputs.examples(fold.validation, labelled=True), options
    )

    def predict(part: Sequence[Selection]) -> Predictions:
        probabilities = learner.predict_proba(inputs.examples(part, labelled=False))
        return Predictions.of(dataset, inputs.usable(part), probabilities)

    return _FoldResult(predict(fold.test), predict(fold.validation) if recipe.training else None)


def _model_metrics(results: Sequence[_FoldResult], classes: Sequence[str]) -> dict[str, Any]:
    tests = [result.test for result in results]
    metrics = summarise(Predictions.pool(tests).scores(classes), [test.scores(classes) for test in tests])
    if validations := [result.validation for result in results if result.validation is not None]:
        metrics["validation"] = Predictions.pool(validations).scores(classes)
    return metrics


def _overview(dataset: Dataset) -> str:
    labels = np.concatenate([record.labels for record in dataset.records])
    counts = np.bincount(labels[labels != UNSCORED], minlength=len(dataset.classes))
    by_class = ", ".join(f"{name} {count}" for name, count in zip(dataset.classes, counts, strict=True))
    return (
        f"{counts.sum()} epochs ({by_class}). "
        f"Subjects: {len(dataset.subjects)}. Records: {len(dataset.records)}.\n"
        f"Channels at {dataset.sfreq:g} Hz: {', '.join(dataset.channels)}."
    )


def _notes(config: Config, dataset: Dataset, split: Split, inputs: Mapping[str, Inputs]) -> list[str]:
    notes = [*split.notes, *dataset.notes]
    if dataset.simulated:
        notes.insert(
            0, "The data are simulated: the scores show that the pipeline runs, not how accurate it is."
        )
    if config.band:
        notes.append(f"Everything is band-passed to {config.band[0]:g}-{config.band[1]:g} Hz first.")
    concerned = defaultdict(list)
    for label, shared in inputs.items():
        for note in (*shared.notes, *config.models[label].notes(dataset.mirror is not None)):
            concerned[note].append(label)
    return notes + [f"{', '.join(labels)}: {note}" for note, labels in concerned.items()]
