"""How a task labels a recording that has no labels."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

from spdnet._errors import InputError
from spdnet.io.recordings._header import RecordingFile
from spdnet.io.recordings._reading import (
    amplitude_notes,
    missing_notes,
    open_recording,
    pick_voltages,
    read_signal,
    reading_notes,
)

if TYPE_CHECKING:
    from spdnet.features._base import Signal

Span = tuple[float, float]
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


@dataclass(frozen=True)
class NewRecording:
    """A file or an MNE Raw, and what a model needs of it."""

    source: Any
    file: RecordingFile
    channels: tuple[str, ...]
    sfreq: float
    duration: float
    """Of one example."""
    notes: tuple[str, ...]

    @classmethod
    def open(cls, source: Any, channels: Sequence[str], sfreq: float, duration: float) -> Self:
        file = open_recording(source)
        try:
            picks = pick_voltages(file.header, channels)
        except InputError as error:
            cause = str(error).removesuffix(" Choose with --channels.")
            raise InputError(
                f"{cause} The model needs {', '.join(channels)}; train one on this montage."
            ) from None
        rates = sorted({pick.channel.sfreq for pick in picks} - {sfreq})
        notes = [f"Resampled from {rate:g} Hz to the model's {sfreq:g} Hz." for rate in rates]
        if rates and rates[0] < sfreq:
            notes.append(
                f"The model learnt from frequencies above {rates[0] / 2:g} Hz too, which are missing here."
            )
        notes += reading_notes(file.header, picks) + missing_notes(file.header, picks)
        notes += amplitude_notes(file, picks)
        return cls(source, file, tuple(channels), sfreq, duration, tuple(notes))

    @property
    def name(self) -> str:
        return str(self.file.header.path)

    @property
    def start(self) -> datetime | None:
        return self.file.header.start

    def signal(self, onsets: np.ndarray) -> "Signal":
        from spdnet.features._base import Signal

        data = read_signal(self.source, self.channels, self.sfreq, 0.0, self.file.header.duration)
        return Signal(data, self.sfreq, onsets, self.duration, channels=self.channels)


@dataclass(frozen=True, eq=False)
class Reading:
    """Examples to label that share their unlabelled statistics."""

    name: str
    signal: "Signal"
    onsets: np.ndarray
    """As they are reported."""
    rejected: np.ndarray
    notes: tuple[str, ...]
    start: datetime | None


class Scoring:
    """Tiles the recording with examples, and classifies them once. Tasks override what differs."""

    def read(
        self, source: Any, channels: Sequence[str], sfreq: float, duration: float, settings: Any
    ) -> list[Reading]:
        new = NewRecording.open(source, channels, sfreq, duration)
        signal = self.signal(new, settings)
        return [
            Reading(new.name, signal, signal.onsets, np.zeros(len(signal.onsets), bool), new.notes, new.start)
        ]

    def signal(self, new: NewRecording, settings: Any) -> "Signal":
        count = int(new.file.header.duration / new.duration + 1e-9)
        if count == 0:
            raise InputError(
                f"{new.name} is shorter than one epoch of {new.duration:g} s. Give a longer one."
            )
        return new.signal(new.duration * np.arange(count))

    def classify(
        self, signal: "Signal", classify: Classify, settings: Any, typical_seconds: float
    ) -> tuple[np.ndarray, list[str]]:
        """Probabilities, and notes on how they came about."""
        return classify(None), []

    def summarise(self, labelled: Labelled, settings: Any) -> dict[str, Any]:
        counts = Counter(labelled.predicted)
        return {f"{name}_epochs": counts[name] for name in labelled.classes}


class CueScoring(Scoring):
    """A trial at each of some annotations."""

    def __init__(self, cues: Sequence[str]) -> None:
        self.cues = cues

    def signal(self, new: NewRecording, settings: Any) -> "Signal":
        end = new.file.header.duration
        onsets = [
            cue.onset for cue in new.file.annotations() if cue.text in self.cues and 0 <= cue.onset < end
        ]
        if len(onsets) < 2:
            raise InputError(
                f"{new.name} has {len(onsets)} cues, annotations called {' or '.join(self.cues)}. "
                "Give a run with several trials, as they are whitened together."
            )
        return new.signal(np.array(onsets))
