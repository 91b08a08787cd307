"""A trained model: its folder, and labelling a new recording with it."""

import json
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from spdnet._errors import InputError, check_format, unknown_name
from spdnet._files import read_arrays, write_arrays, write_json
from spdnet._settings import Settings, checked
from spdnet._versions import library_versions
from spdnet.datasets._records import UNSCORED
from spdnet.datasets.tasks._registry import TASKS
from spdnet.datasets.tasks._task import Reading
from spdnet.features._base import Signal
from spdnet.features._cleaning import rejection_notes
from spdnet.features._pipeline import blank_examples, conditioned, describe_dropouts, missing_shares
from spdnet.models._spec import Problem
from spdnet.training._labelling import Labelling
from spdnet.training._learner import Examples, State
from spdnet.training._recipe import Recipe

if TYPE_CHECKING:
    import mne

FORMAT = 1
_DESCRIPTION, _WEIGHTS = "model.json", "weights.safetensors"
_ABOUT_SPLITS = ", held-out ones too,"  # In the notes of features and cleaning; a new recording has no split.


class Description(Settings):
    """The content of model.json."""

    format: int = FORMAT
    versions: dict[str, str] = Field(default_factory=library_versions)
    task: dict[str, Any]
    channels: tuple[str, ...]
    sfreq: float = Field(gt=0)
    band: tuple[float, float] | None
    classes: tuple[str, ...]
    duration: float = Field(gt=0)
    typical_seconds: float
    """The median length of the training recordings."""
    recipe: dict[str, Any]
    problem: Problem
    cuts: tuple[float, ...]
    """The scores at which the training labels were cut, for a task that grades."""
    threshold: float | None
    """The probability from which the second class is detected."""
    seed: int
    simulated: bool
    notes: tuple[str, ...]
    validation: dict[str, float] | None


def check_free(folder: Path) -> None:
    if folder.is_file() or (folder / _DESCRIPTION).exists():
        raise InputError(f"{folder} exists and would be overwritten. Choose another --out, or delete it.")


class TrainedModel:
    """What ``spdnet train`` makes and `load_model` opens. It has ``channels``, ``sfreq`` and ``classes``."""

    def __init__(self, description: Description, state: State) -> None:
        self._description = description
        self.channels, self.sfreq, self.classes = description.channels, description.sfreq, description.classes
        values = dict(description.task)
        name = values.pop("name", None)
        if name not in TASKS:
            raise unknown_name("task", name, TASKS)
        self._task = TASKS[name]
        self._settings = checked(self._task.settings, values, "task.")
        self._recipe = Recipe.parse(description.recipe, self._task.family, stored=True)
        self._learner = self._recipe.learner(description.problem)
        self._learner.restore(state)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write model.json and weights.safetensors into a folder that holds no model yet."""
        check_free(Path(folder))
        write_arrays(Path(folder, _WEIGHTS), self._learner.state())
        write_json(Path(folder, _DESCRIPTION), self._description.model_dump(mode="json"))

    def predict(self, recording: "str | PathLike[str] | mne.io.BaseRaw | mne.BaseEpochs") -> Labelling:
        """Label every example of a file, an MNE Raw or, for the epochs task, MNE Epochs.

        Channels are matched by name, and resampled and cleaned as in training.
        """
        description, scoring = self._description, self._task.scoring
        readings = scoring.read(recording, self.channels, self.sfreq, description.duration, self._settings)
        probabilities, notes = zip(*map(self._classified, readings), strict=True)
        onsets = np.concatenate([reading.onsets for reading in readings])
        order = onsets.argsort(kind="stable")
        labelling = Labelling(
            onsets[order],
            description.duration,
            self.classes,
            np.concatenate(probabilities)[order],
            {},
            tuple(dict.fromkeys(note.replace(_ABOUT_SPLITS, "") for some in notes for note in some)),
            readings[0].start,
            description.threshold,
        )
        return replace(labelling, summary=scoring.summarise(labelling, self._settings))

    def _classified(self, new: Reading) -> tuple[np.ndarray, list[str]]:
        description, scoring, signal = self._description, self._task.scoring, new.signal
        shares = missing_shares(signal)
        blank = blank_examples(shares)
        if blank.all():
            raise InputError(f"{new.name} is flat or missing in {', '.join(self.channels)}. Check the file.")
        signal = conditioned(signal, description.band)

        def classify(reference: tuple[float, float] | None) -> np.ndarray:
            (features,) = self._recipe.features.extract([replace(signal, reference=reference)])
            rows = np.arange(len(features))
            probabilities = self._learner.predict_proba(
                [Examples(features, rows, np.full_like(rows, UNSCORED), "")]
            )
            probabilities[blank | new.rejected] = np.nan
            return probabilities

        probabilities, remarks = scoring.classify(
            signal, classify, self._settings, description.typical_seconds
        )
        notes = [*new.notes, *describe_dropouts(shares, self.channels), *rejection_notes(new.rejected)]
        return probabilities, [*notes, *remarks, *self._notes(signal)]

    def _notes(self, signal: Signal) -> list[str]:
        notes = self._recipe.features.notes(self.sfreq, signal.passband, self.channels)
        if self._description.simulated:
            notes.append("The model was trained on simulated data: its labels mean nothing on real EEG.")
        return notes


def load_model(folder: str | PathLike[str]) -> TrainedModel:
    """Open the folder that ``spdnet train`` wrote. Nothing in it is unpickled."""
    path = Path(folder, _DESCRIPTION)
    try:
        values = json.loads(path.read_bytes())
    except OSError as error:
        if isinstance(error, FileNotFoundError) and Path(folder, "config.yaml").is_file():
            raise InputError(
                f"{folder} holds a comparison, not a saved model. Make one with `spdnet train`."
            ) from None
        raise InputError(f"{path}: {error.strerror}. Give the folder that `spdnet train` wrote.") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}. Copy it again, or retrain.") from None
    check_format(values.get("format") if isinstance(values, dict) else None, FORMAT, str(path))
    state = read_arrays(Path(folder, _WEIGHTS))
    try:
        return TrainedModel(checked(Description, values), state)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
