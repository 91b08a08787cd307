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
from spdnet.models._spec import Problem
from spdnet.training._compat import upgrade_description
from spdnet.training._inputs import pipeline_for
from spdnet.training._preprocessing import WithPreprocessing
from spdnet.training._recipe import Recipe
from spdnet.training.learners._interface import State
from spdnet.training.learners._network import network_embeddings, network_inputs
from spdnet.training.prediction._labelling import Labelling
from spdnet.training.prediction._lights import Lights
from spdnet.training.prediction._predictor import Background, Describe, Predictor
from spdnet.training.prediction._requests import Channels, Request, holds_several, requests_for

if TYPE_CHECKING:
    import mne

FORMAT = 3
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
    """A fitted model, with all that it needs to label new recordings.

    ``spdnet.evaluation.train`` returns one, and ``load_model`` opens one that was saved; you need not call
    the constructor. The model remembers the channels, rate, cleaning and features of its training, and
    treats each new recording in the same way.

    Parameters
    ----------
    description
        The content of the model's ``model.json``.
    state
        Its weights and fitted statistics, as arrays by name.

    Attributes
    ----------
    channels
        The names of the channels that the model reads.
    sfreq
        The rate to which it resamples them, in Hz.
    classes
        The names of the classes, in the order of the probabilities.

    Examples
    --------
    >>> from spdnet.datasets import simulate_sleep_corpus
    >>> from spdnet.evaluation import train
    >>> data = simulate_sleep_corpus("nights", subjects=2, hours=0.25)
    >>> model = train(data, task="sleep", model="mdm", out="model", verbose=False)
    >>> model.classes, model.sfreq
    (('W', 'N1', 'N2', 'N3', 'REM'), 100.0)
    >>> len(model.predict(data / "SC4001E0-PSG.edf").predicted)
    30
    """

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
        """Write ``model.json`` and ``weights.safetensors``, for ``load_model`` to open.

        Parameters
        ----------
        folder
            Where to write them. A folder that holds a model already is refused.
        """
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
        lights_off: float | str | None = None,
        lights_on: float | str | None = None,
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
        lights_off: float | str | None = None,
        lights_on: float | str | None = None,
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
        lights_off: float | str | None = None,
        lights_on: float | str | None = None,
    ) -> Labelling | list[Labelling]:
        """Label every example of one recording, or of several.

        Channels are matched by name, and resampled and cleaned as in training. If training centred each
        subject's recordings together, so does this, so give all of a subject's recordings in one call.

        Parameters
        ----------
        recording
            A file, an MNE Raw or, for the epochs task, MNE Epochs. For several, give a list of them, a folder
            or, for sleep, a manifest.
        same_subject
            Whether all the recordings are one subject's. Otherwise the subjects are read from the files and
            their paths.
        channels
            Which of the recording's channels stands for which of the model's, with the model's as keys, as in
            ``{"Fpz-Cz": "C4-M1"}``. A list gives all of them in the model's order.
        hypnogram
            For sleep, the file of a scoring for each recording, or the folder that holds them. The summary
            then has the ``agreement`` with it. No label depends on it.
        coding
            What the hypnograms' integer codes mean, as in ``spdnet.io.read_hypnogram``.
        events
            For the epochs task, the events at which to cut a continuous recording, if they are not those of
            training.
        lights_off, lights_on
            For sleep, the times between which the statistics of the summary are computed. Each is a time of
            day, as in ``"23:05"``, or a number of seconds from the start of the recording. By default they
            come from annotations such as ``Lights off``, and else the whole file counts. No label depends on
            them.

        Returns
        -------
        Labelling or list of Labelling
            The labels of the recording. A list, a folder or a manifest gives a list.
        """
        hypnograms, lights = _as_list(hypnogram or []), Lights.given(lights_off, lights_on)
        requests = self._requests(_as_list(recording), channels, hypnograms, coding, events, lights)
        labellings = self._predictor.cutting_at(events).label(requests, same_subject)
        return labellings if holds_several(recording) else labellings[0]

    @cached_property
    def network(self) -> nn.Module:
        """A copy of the trained network, on the CPU and in evaluation mode. It reads what ``features`` gives.

        Of an ensemble, it is the first member, and ``predict`` may also average over mirror images, so the
        two need not agree exactly. A classical model has no network, and raises ``InputError``.
        """
        network = deepcopy(self._first_network().model)
        for layer in network.modules():
            if isinstance(layer, RunningStatistics):
                layer.reset_to_empty_rows(
                    0
                )  # The numbers of the training subjects mean nothing to anyone else.
        return network.cpu().requires_grad_().eval()

    def features(
        self, recording: Any, *, same_subject: bool = False, channels: Channels | None = None
    ) -> Any:
        """Compute what ``network`` reads of a recording. The model must be a network.

        Parameters
        ----------
        recording, same_subject, channels
            As for ``predict``.

        Returns
        -------
        numpy.ndarray or list of numpy.ndarray
            ``(examples, ...)``, with a row for each example that ``predict`` labels. An example without
            signal is NaN. Several recordings give a list.
        """
        return self._describe_examples(
            recording, same_subject, channels, partial(network_inputs, self._first_network())
        )

    def embeddings(
        self, recording: Any, *, same_subject: bool = False, channels: Channels | None = None
    ) -> Any:
        """Compute the vectors that the network's last, linear step turns into logits.

        Use them to cluster or draw the examples, or as the input of another classifier. The model must be one
        of spdnet's own networks.

        Parameters
        ----------
        recording, same_subject, channels
            As for ``predict``.

        Returns
        -------
        numpy.ndarray or list of numpy.ndarray
            ``(examples, size)``, with a row for each example that ``predict`` labels. An example without
            signal is NaN. Several recordings give a list.
        """
        if not isinstance(self.network, Network):
            raise InputError(
                f"{self._predictor.recipe.name} is your own network, whose last layer is not known. "
                "Run model.network on model.features(recording), with a hook."
            )
        return self._describe_examples(
            recording, same_subject, channels, partial(network_embeddings, self._first_network())
        )

    def _first_network(self) -> WithPreprocessing:
        if (network := self._predictor.learner.first_network()) is None:
            raise InputError(f"{self._predictor.recipe.name} is no network. Train one, such as spdtransnet.")
        return network

    def _describe_examples(
        self, recording: Any, same_subject: bool, channels: Channels | None, describe: Describe
    ) -> Any:
        requests = self._requests(_as_list(recording), channels, [], None)
        arrays = self._predictor.describe_examples(requests, same_subject, describe)
        return arrays if holds_several(recording) else arrays[0]

    def _requests(
        self,
        sources: Sequence[Any],
        channels: Channels | None,
        hypnograms: Sequence[Any],
        coding: str | None,
        events: str | Sequence[str | int] | None = None,
        lights: Lights | None = None,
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
            lights or Lights(),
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
    """Open a saved model.

    Nothing in the folder is unpickled. A model of your own network does import the class that its
    ``model.json`` names, so open only such folders as you trust.

    Parameters
    ----------
    folder
        The folder that ``spdnet train``, ``spdnet.evaluation.train`` or ``TrainedModel.save`` wrote.

    Returns
    -------
    TrainedModel
        The model, ready to ``predict``.

    Raises
    ------
    InputError
        If the folder holds no model, a damaged one, or one in a format that is newer than this spdnet.

    Examples
    --------
    >>> import numpy as np
    >>> from spdnet.datasets import simulate_oddball
    >>> from spdnet.evaluation import train
    >>> from spdnet.training import load_model
    >>> np.savez("trials.npz", **simulate_oddball(subjects=3, trials=24))
    >>> _ = train("trials.npz", task="epochs", model="mdm", out="model", verbose=False)
    >>> load_model("model").classes
    ('other', 'target')
    """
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
        if values["format"] < FORMAT:
            values = upgrade_description(values) | {"format": FORMAT}
        return TrainedModel(checked(Description, values), state)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
