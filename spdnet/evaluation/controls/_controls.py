"""Validity controls: what each adds to, or changes in, the arms of a run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spdnet._errors import InputError
from spdnet.datasets._records import Dataset, Loader
from spdnet.evaluation._config import Config
from spdnet.evaluation.controls._arms import (
    Arm,
    DecoupledInputs,
    Disturbance,
    PermutedLabels,
    ShuffledSequences,
    ShuffledWindows,
)
from spdnet.evaluation.controls._eyes import EYES_ONLY, channels_near_the_eyes
from spdnet.evaluation.controls._mains import MAINS_ONLY
from spdnet.features._mains import MAINS, SHORTEST_SECONDS, measurable_mains
from spdnet.training._inputs import Inputs
from spdnet.training._recipe import Recipe

Arms = dict[str, Arm]
_Control = Callable[[Config, Dataset, Arms], tuple[Arms, str]]


def control_arms(config: Config, dataset: Dataset, arms: Arms) -> tuple[Arms, list[str]]:
    """The arms that the run's control asks for, and a note that says what they are."""
    if config.control is None:
        return arms, []
    changed, explanation = _CONTROLS[config.control](config, dataset, arms)
    return changed, [f"CONTROL {config.control}: {explanation}"]


def variant_of(label: str, models: Mapping[str, Recipe]) -> str | None:
    """The model that the arm called ``label`` is a disturbed copy of."""
    return None if label in models else next((name for name in models if label.startswith(f"{name}: ")), None)


def _in_training(disturbance: Disturbance, explanation: str) -> _Control:
    return lambda config, dataset, arms: (
        {label: replace(arm, disturbance=disturbance) for label, arm in arms.items()},
        f"{explanation} The scores are not the models' own.",
    )


def _shuffle_time(config: Config, dataset: Dataset, arms: Arms) -> tuple[Arms, str]:
    result: Arms = {}
    for label, arm in arms.items():
        axis = arm.recipe.features.time_axis
        if dataset.sequential and arm.recipe.reads_neighbours:
            disturbance: Disturbance = ShuffledSequences()
        elif axis is not None:
            rows = arm.recipe.features.rows_in_time(dataset.sfreq, config.band, dataset.channels)
            disturbance = ShuffledWindows(axis, rows)
        else:
            raise InputError(
                f"--control shuffle-time has no meaning for {label}, which sees no time. Leave it out."
            )
        result |= {label: arm, f"{label}: shuffled": replace(arm, disturbance=disturbance)}
    return result, (
        "each model is also run with the epochs of each sequence in random order or, if it reads one epoch "
        "at a time, with that epoch's time steps in random order."
    )


@dataclass(frozen=True)
class _WithoutChannel:
    load: Loader
    channel: int

    def __call__(self) -> np.ndarray:
        return np.delete(self.load(), self.channel, axis=0)

    def fingerprint(self) -> str:
        return f"{self.load.fingerprint()} without {self.channel}"


def _ablate_channels(config: Config, dataset: Dataset, arms: Arms) -> tuple[Arms, str]:
    if len(dataset.channels) < 2:
        raise InputError("--control ablate-channels needs at least two channels. Add some with --channels.")
    result = {}
    for label, arm in arms.items():
        if arm.recipe.features.picks_channels:
            raise InputError(
                f"--control ablate-channels has no meaning for {label}, which picks its own channels."
            )
        # Without one channel there is no mirror image, so the full model must do without it too.
        recipe = arm.recipe.without_mirror()
        result[label] = replace(arm, recipe=recipe)
        for index, name in enumerate(dataset.channels):
            records = tuple(
                record.with_loader(partial(_WithoutChannel, channel=index)) for record in dataset.records
            )
            fewer = replace(
                dataset, records=records, channels=dataset.channels[:index] + dataset.channels[index + 1 :]
            )
            result[f"{label}: without {name}"] = Arm(recipe, Inputs(fewer, recipe.features, config.band))
    return result, "each model is fitted again without each channel. None uses mirror images."


def _eyes_only(config: Config, dataset: Dataset, arms: Arms) -> tuple[Arms, str]:
    if config.transfer is not None:
        raise InputError("--control eyes-only runs within one corpus. Leave out the transfer.")
    changes = {"channels": channels_near_the_eyes(dataset), "sfreq": dataset.sfreq}
    near = config.task.load(config.data, config.task_settings.model_copy(update=changes))
    others = {record.name: record for record in near.records}
    records = (
        replace(each, load=others[each.name].load, whole=others[each.name].whole) for each in dataset.records
    )
    near = replace(dataset, records=tuple(records), channels=near.channels)
    recipes = {EYES_ONLY: Recipe.resolve("slow-potentials", config.task.family, {})}
    for label, arm in arms.items():
        recipes[f"{label}: {EYES_ONLY}"] = replace(
            arm.recipe, features=arm.recipe.features.with_all_channels()
        )
    probes = {
        label: Arm(recipe, Inputs(near, recipe.features, config.band)) for label, recipe in recipes.items()
    }
    return arms | probes, (
        f"each model is also run on {', '.join(near.channels)} alone, and so is a linear discriminant on "
        "their slow potentials."
    )


def _mains_only(config: Config, dataset: Dataset, arms: Arms) -> tuple[Arms, str]:
    if not measurable_mains(dataset.sfreq, dataset.duration):
        raise InputError(
            f"--control {MAINS_ONLY} needs a rate of at least {2 * (min(MAINS) + 1)} Hz, and examples of at "
            f"least {SHORTEST_SECONDS:g} s. These have {dataset.sfreq:g} Hz and {dataset.duration:g} s. "
            "Leave it out."
        )
    return arms, "the labels are also predicted from the mains hum alone."


def _subject_id(config: Config, dataset: Dataset, arms: Arms) -> tuple[Arms, str]:
    if len(dataset.subjects) < 2:
        raise InputError("--control subject-id needs at least two subjects. Add some.")
    return arms, "the subject is also predicted from each model's features."


_CONTROLS: dict[str, _Control] = {
    "permute-labels": _in_training(PermutedLabels(), "the training and validation labels are shuffled."),
    "decouple-inputs": _in_training(DecoupledInputs(), "inputs are swapped between training examples."),
    "shuffle-time": _shuffle_time,
    "subject-id": _subject_id,
    "ablate-channels": _ablate_channels,
    EYES_ONLY: _eyes_only,
    MAINS_ONLY: _mains_only,
}
