"""A trained model, and its folder."""

import json
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

import numpy as np
from pydantic import Field
from torch import nn

from spdnet._errors import InputError, check_format
from spdnet._files import read_arrays, write_arrays, write_json
from spdnet._settings import Settings, checked
from spdnet._versions import library_versions
from spdnet.datasets._signals import CommonSignals
from spdnet.datasets.tasks._continuous import is_recording
from spdnet.datasets.tasks._registry import task_called
from spdnet.features.layers._statistics import RunningStatistics
from spdnet.models._network import Network
from spdnet.models._registry import model_spec
from spdnet.models._sequences import PerExample
from spdnet.models._spec import Problem
from spdnet.training._inputs import pipeline_for
from spdnet.training._labelling import Labelling
from spdnet.training._learner import State
from spdnet.training._learners import network_embeddings, network_inputs
from spdnet.training._prediction import Background, Describe, Predictor
from spdnet.training._recipe import Recipe, from_format_1
from spdnet.training._requests import Channels, Request, holds_several, requests_for
from spdnet.training._transforms import WithPreprocessing

if TYPE_CHECKING:
    import mne

FORMAT = 2
_DESCRIPTION, _WEIGHTS = "model.json", "weights.safetensors"
_REFERENCE = "reference/"
_Hypnograms: TypeAlias = str | PathLike[str] | Sequence[str | PathLike[str]] | None
_Recording: TypeAlias = "str | PathLike[str] | mne.io.BaseRaw | mne.BaseEpochs"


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
    first_time: float | Literal["unstated"] | None = None
    """Of the training trials' first sample, in seconds from their event. Format 1 lacks it."""
    background: Background = Background()
    choices: dict[str, float] = Field(default_factory=dict)
    """What the fit chose for the data."""


def check_free(folder: Path) -> None:
    if folder.is_file() or (folder / _DESCRIPTION).exists():
        raise InputError(f"{folder} exists and would be overwritten. Choose another --out, or delete it.")


class TrainedModel:
    """What ``spdnet train`` makes and `load_model` opens. It has ``channels``, ``sfreq`` and ``classes``."""

    def __init__(self, description: Description, state: State) -> None:
        self._description, self._state = description, state
        self.channels, self.sfreq, self.classes = description.channels, description.sfreq, description.classes
        values = dict(description.task)
        task = task_called(values.pop("name", None))
        settings, recipe = checked(task.settings, values, "task."), Recipe.restore(description.recipe)
        if not model_spec(recipe.name).storable:
            raise InputError(
                f"{recipe.name} is no model that spdnet saves. Give the folder that `spdnet train` wrote."
            )
        reference = {key.removeprefix(_REFERENCE): state[key] for key in state if key.startswith(_REFERENCE)}
        learner = recipe.learner(description.problem)
        learner.restore({key: array for key, array in state.items() if not key.startswith(_REFERENCE)})
        signals = CommonSignals(self.channels, self.sfreq, description.simulated, ())
        like = replace(
            task.dataset((), self.classes, signals, description.duration, settings),
            first_time=description.first_time,
        )
        pipeline = pipeline_for(like, recipe.features, description.band, reference or None)
        self._predictor = Predictor(
            task,
            settings,
            like,
            recipe,
            pipeline,
            learner,
            description.threshold,
            description.typical_seconds,
            description.background,
        )

    def save(self, folder: str | PathLike[str]) -> None:
        """Write model.json and weights.safetensors into a folder that holds no model yet."""
        check_free(Path(folder))
        write_arrays(Path(folder, _WEIGHTS), self._state)
        write_json(Path(folder, _DESCRIPTION), self._description.model_dump(mode="json"))

    @overload
    def predict(
        self,
        recording: list[Any] | tuple[Any, ...],
        *,
        same_subject: bool = False,
        channels: Channels | None = None,
        hypnogram: _Hypnograms = None,
        coding: str | None = None,
        events: str | Sequence[str | int] | None = None,
    ) -> list[Labelling]: ...
    @overload
    def predict(
        self,
        recording: _Recording,
        *,
        same_subject: bool = False,
        channels: Channels | None = None,
        hypnogram: _Hypnograms = None,
        coding: str | None = None,
        events: str | Sequence[str | int] | None = None,
    ) -> Labelling: ...
    def predict(
        self,
        recording: Any,
        *,
        same_subject: bool = False,
        channels: Channels | None = None,
        hypnogram: _Hypnograms = None,
        coding: str | None = None,
        events: str | Sequence[str | int] | None = None,
    ) -> Labelling | list[Labelling]:
        """Label every example of a file, an MNE Raw or, for the epochs task, MNE Epochs.

        A list of recordings, a folder or a manifest gives a list of labellings. If training centred each
        subject's recordings together, so does this: the subjects are read from the files and their paths,
        unless ``same_subject`` says that there is only one.

        Channels are matched by name, and resampled and cleaned as in training. ``channels`` says which of the
        recording's stands for which of the model's, as in ``{"Fpz-Cz": "C4-M1"}``, or lists them in the
        model's order. With a ``hypnogram`` for each recording, or their folder, the summary holds the
        ``agreement``; ``coding`` is that of `spdnet.io.read_hypnogram`.

        A model of the epochs task cuts a continuous recording as in training, or else at ``events``.
        """
        requests = self._requests(_as_list(recording), channels, _as_list(hypnogram or []), coding, events)
        labellings = self._predictor.cutting_at(events).label(requests, same_subject)
        return labellings if holds_several(recording) else labellings[0]

    @cached_property
    def network(self) -> nn.Module:
        """A copy of the trained network, in evaluation mode. It reads what `features` gives.

        Of an ensemble, it is the first member. `predict` may also average over mirror images.
        """
        body = self._first_network().body
        network = deepcopy(body.network if isinstance(body, PerExample) else body)
        for layer in network.modules():
            if isinstance(layer, RunningStatistics):
                layer.reserve(0)  # The numbers of the training subjects mean nothing to anyone else.
        return network.requires_grad_().eval()

    def features(
        self, recording: Any, *, same_subject: bool = False, channels: Channels | None = None
    ) -> Any:
        """What `network` reads of a recording: an array with a row for each example of `predict`.

        The arguments are those of `predict`, and several recordings give a list. An example without signal
        is NaN.
        """
        return self._described(
            recording, same_subject, channels, partial(network_inputs, self._first_network())
        )

    def embeddings(
        self, recording: Any, *, same_subject: bool = False, channels: Channels | None = None
    ) -> Any:
        """As `features`, but ``(examples, size)``: what the network's last, linear step turns into logits."""
        if not isinstance(self.network, Network):
            raise InputError(
                f"{self._predictor.recipe.name} is your own network, whose last layer is not known. "
                "Run model.network on model.features(recording), with a hook."
            )
        return self._described(
            recording, same_subject, channels, partial(network_embeddings, self._first_network())
        )

    def _first_network(self) -> WithPreprocessing:
        if (network := self._predictor.learner.first_network()) is None:
            raise InputError(f"{self._predictor.recipe.name} is no network. Train one, such as spdtransnet.")
        return network

    def _described(
        self, recording: Any, same_subject: bool, channels: Channels | None, describe: Describe
    ) -> Any:
        requests = self._requests(_as_list(recording), channels, [], None)
        arrays = self._predictor.described(requests, same_subject, describe)
        return arrays if holds_several(recording) else arrays[0]

    def _requests(
        self,
        sources: Sequence[Any],
        channels: Channels | None,
        hypnograms: Sequence[Any],
        coding: str | None,
        events: str | Sequence[str | int] | None = None,
    ) -> list[Request]:
        predictor = self._predictor.cutting_at(events)
        requests = requests_for(
            sources,
            predictor.like,
            predictor.task.stored_trials,
            predictor.settings,
            channels,
            hypnograms,
            coding,
        )
        if events is not None and not all(is_recording(each.source) for each in requests):
            raise InputError("--events cuts continuous recordings, and these are not. Leave it out.")
        return requests


def _as_list(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items]


def with_reference(state: State, reference: Mapping[str, np.ndarray] | None) -> State:
    """All that a model's weights file holds."""
    return state | {_REFERENCE + key: array for key, array in (reference or {}).items()}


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
    if values["format"] == 1 and all(isinstance(values.get(key), dict) for key in ("recipe", "task")):
        values |= {"format": FORMAT, "recipe": from_format_1(values["recipe"], values["task"].get("name"))}
    try:
        return TrainedModel(checked(Description, values), state)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
