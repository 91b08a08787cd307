"""What every task offers, and how it reads a new recording unless it knows better."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from spdnet._errors import InputError
from spdnet._notes import Caution, Note
from spdnet.datasets._records import UNSCORED, Dataset, Record
from spdnet.datasets._signals import CommonSignals, SignalLoader, SignalSettings
from spdnet.datasets._subjects import relative_paths, subjects_by_path
from spdnet.datasets.corpora._registry import download
from spdnet.features._base import Signal, Span
from spdnet.io.recordings._derivations import Pick
from spdnet.io.recordings._header import RecordingFile
from spdnet.io.recordings._reading import (
    amplitude_notes,
    missing_notes,
    open_recording,
    pick_voltages,
    reading_notes,
)
from spdnet.metrics._scores import Predictions, Scores

Options = TypeVar("Options", bound=SignalSettings)
Levels = dict[str, tuple[np.ndarray, np.ndarray]]
Classify = Callable[[Span | None], np.ndarray]
"""Gives probabilities, taking the unlabelled statistics from a span of seconds or from everything."""


class Labelled(Protocol):
    @property
    def onsets(self) -> np.ndarray: ...
    @property
    def duration(self) -> float: ...
    @property
    def classes(self) -> tuple[str, ...]: ...
    @property
    def probabilities(self) -> np.ndarray: ...
    @property
    def predicted(self) -> list[str]: ...


@dataclass(frozen=True, eq=False)
class Reading:
    """One subject's examples in a recording that is to be labelled."""

    source: int
    """Which of the recordings that were given."""
    record: Record
    onsets: np.ndarray
    """As they are reported."""
    notes: tuple[Note, ...]
    start: datetime | None = None
    marks: tuple[str, ...] = ()
    """The classes that the file itself gives its trials. They serve a warning, and reach no prediction."""
    absent: tuple[str, ...] = ()
    """The model's channels that the record does without."""


class Task(ABC, Generic[Options]):
    name: ClassVar[str]
    settings: type[Options]
    family: ClassVar[str]
    """Selects the models' presets: ``sleep``, ``trials``, ``quality`` or ``seizure``."""
    headline: ClassVar[str]
    """The metric that leads the results."""
    sequential: ClassVar[bool]
    shown: ClassVar[tuple[str, ...]] = ()
    """Those of its own metrics that the results show."""
    stored_trials: ClassVar[bool] = False
    """Whether the user has chosen the seconds of a trial, so that a preset's span does not apply."""
    survey_span: ClassVar[Span | None] = None
    """The seconds from each onset that are surveyed and exported; by default, the whole example."""

    @abstractmethod
    def load(self, data: Path, settings: Options) -> Dataset:
        """Reads headers and labels, and no signal."""

    @abstractmethod
    def simulate(self, folder: Path, settings: Options, subjects: int) -> Path:
        """Write the smallest useful corpus into a subfolder named after it, and return what to `load`."""

    def download(self, folder: Path, settings: Options) -> Path:
        return download(settings.corpus, folder, self.name)

    def traits(self, settings: Options) -> Mapping[str, Any]:
        """The fields of `Dataset` that say how the task's signals are treated, in training and afterwards."""
        return {}

    def dataset(
        self,
        records: Sequence[Record],
        classes: tuple[str, ...],
        signals: CommonSignals,
        duration: float,
        settings: Options,
        notes: Sequence[Note] = (),
    ) -> Dataset:
        return Dataset(
            tuple(records),
            classes,
            signals.channels,
            signals.sfreq,
            duration,
            self.sequential,
            (*signals.notes, *notes),
            signals.simulated,
            available=signals.available,
            **self.traits(settings),
        )

    def measure(self, signal: Signal) -> np.ndarray:
        """The score of each example, for a task whose labels are cut from such scores."""
        return np.empty(0)

    def more_scores(self, dataset: Dataset, predictions: Predictions, settings: Options) -> Scores:
        """Metrics of the task's own, for any subset of the predictions. Leaves out what is undefined."""
        return {}

    def levels(self, dataset: Dataset, predictions: Predictions, settings: Options) -> Levels:
        """Labels and probabilities at each level above the example, where the task has such."""
        return {}

    def read(
        self, sources: Sequence[Any], likes: Sequence[Dataset], settings: Options, one_subject: bool
    ) -> list[Reading]:
        """The examples of new recordings, with the channels, rate and length that ``likes`` gives each."""
        classes = likes[0].classes
        subjects = [""] * len(sources) if one_subject else subjects_by_path(*relative_paths(sources), classes)
        return [
            replace(self._read_one(source, subject, like, settings), source=number)
            for number, (source, subject, like) in enumerate(zip(sources, subjects, likes, strict=True))
        ]

    def _read_one(self, source: Any, subject: str, like: Dataset, settings: Options) -> Reading:
        file, sfreq = open_recording(source), like.sfreq
        header, picks = file.header, pick_voltages(file.header, like.channels)
        onsets, span = self._onsets(file, like.duration), (0.0, header.duration)
        load = SignalLoader(source, like.channels, sfreq, *span)
        record = Record(str(header.path), subject, header.path, load, *span, onsets, unscored_labels(onsets))
        return Reading(0, record, onsets, tuple(model_notes(file, picks, sfreq)), header.start)

    def _onsets(self, file: RecordingFile, duration: float) -> np.ndarray:
        if not len(onsets := tiles(file.header.duration, duration)):
            raise InputError(
                f"{file.header.path} is shorter than one epoch of {duration:g} s. Give a longer one."
            )
        return onsets

    def labelled_period(
        self, signal: Signal, classify: Classify, settings: Options, usual_seconds: float
    ) -> Span | None:
        """For features that follow the labels: the stretch that the labels would probably have chosen."""
        return None

    def conclude(self, probabilities: np.ndarray, settings: Options) -> tuple[np.ndarray, list[str]]:
        """The probabilities to report, given the model's, which are NaN where there is no signal."""
        return probabilities, []

    def summarise(self, labelled: Labelled, settings: Options) -> dict[str, Any]:
        counts = Counter(labelled.predicted)
        return {f"{name}_epochs": counts[name] for name in labelled.classes}

    def summary_cautions(self, labelled: Labelled) -> list[Caution]:
        """Reasons to distrust what `summarise` says."""
        return []


def model_notes(file: RecordingFile, picks: Sequence[Pick], sfreq: float) -> list[str]:
    """How a new recording differs from what a model at ``sfreq`` expects."""
    rates = sorted({pick.channel.sfreq for pick in picks} - {sfreq})
    notes = [f"Resampled from {rate:g} Hz to the model's {sfreq:g} Hz." for rate in rates]
    if rates and rates[0] < sfreq:
        notes.append(
            f"The model learnt from frequencies above {rates[0] / 2:g} Hz too, which are missing here."
        )
    return (
        notes
        + reading_notes(file.header, picks)
        + missing_notes(file.header, picks)
        + amplitude_notes(file, picks)
    )


def tiles(seconds: float, duration: float) -> np.ndarray:
    """The onsets of the whole examples that fit into ``seconds``."""
    return duration * np.arange(int(seconds / duration + 1e-9))


def unscored_labels(onsets: np.ndarray) -> np.ndarray:
    return np.full(len(onsets), UNSCORED)
