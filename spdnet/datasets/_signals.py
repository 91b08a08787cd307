"""Bringing the recordings of a corpus to the same channels and rate, for any task."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import Field, field_validator

from spdnet._errors import unknown_name
from spdnet._settings import Settings
from spdnet.datasets._layouts import CORPORA
from spdnet.io._channels import standard_name
from spdnet.io._digest import file_digest
from spdnet.io._header import Header
from spdnet.io._recording import open_recording, pick_voltages, read_signal

SIMULATOR = "spdnet-simulator"
"""The equipment that simulated files name in their header."""


class SignalSettings(Settings):
    """What every task lets its user choose."""

    corpus: str | None = None
    """Which corpus to take from a folder that holds several. By default, it is detected."""
    channels: tuple[str, ...] | None = Field(default=None, min_length=1)
    """By default, the task's own choice."""
    sfreq: float | None = Field(default=None, ge=1, le=50_000)
    """In hertz. By default, the corpus's most common rate."""

    @field_validator("corpus")
    @classmethod
    def _known_corpus(cls, name: str | None) -> str | None:
        if name is not None and name.lower() not in CORPORA:
            raise ValueError(str(unknown_name("corpus", name, CORPORA)).rstrip("."))
        return name and name.lower()


@dataclass(frozen=True)
class SignalLoader:
    """A span of a file, read when called. Its repr says exactly what it loads."""

    path: Path
    channels: tuple[str, ...]
    sfreq: float
    start: float
    stop: float

    def __call__(self) -> np.ndarray:
        return read_signal(self.path, self.channels, self.sfreq, self.start, self.stop)

    def fingerprint(self) -> str:
        file = open_recording(self.path)
        content = [file_digest(path) for path in file.files]
        span = [float(self.sfreq), float(self.start), float(self.stop)]
        loaded = json.dumps([content, pick_voltages(file.header, self.channels), span])
        return hashlib.sha256(loaded.encode()).hexdigest()


@dataclass(frozen=True)
class CommonSignals:
    channels: tuple[str, ...]
    sfreq: float
    simulated: bool
    notes: tuple[str, ...]

    def loader(self, path: Path, start: float, stop: float) -> SignalLoader:
        return SignalLoader(path, self.channels, self.sfreq, start, stop)


def common_signals(headers: Sequence[Header], channels: Sequence[str], sfreq: float | None) -> CommonSignals:
    """Check that every recording has the channels, and settle their names and rate."""
    picks = [[header.channels[index] for index in pick_voltages(header, channels)] for header in headers]
    if sfreq is None:
        rates = Counter(_nominal(max(channel.sfreq for channel in picked)) for picked in picks)
        sfreq = max(rates, key=lambda rate: (rates[rate], rate))

    resampled = defaultdict(list)
    for header, picked in zip(headers, picks, strict=True):
        for rate in sorted({channel.sfreq for channel in picked} - {sfreq}):
            names = [standard_name(channel.label) for channel in picked if channel.sfreq == rate]
            resampled[rate, "" if len(names) == len(picked) else f" ({', '.join(names)})"].append(header)
    notes = [
        f"Resampled from {rate:.9g} Hz to {sfreq:g} Hz{which}: {_file_names(some, headers)}."
        for (rate, which), some in resampled.items()
    ]

    simulated = [header for header in headers if SIMULATOR in header.equipment]
    if 0 < len(simulated) < len(headers):
        notes.append(f"Simulated recordings are mixed with real ones: {_file_names(simulated, headers)}.")
    return CommonSignals(_shared_names(headers, channels), sfreq, bool(simulated), tuple(notes))


def _nominal(sfreq: float) -> float:
    """Some recorders state their clock's measured rate, such as 256.003 Hz."""
    return float(round(sfreq)) if abs(sfreq - round(sfreq)) < 1e-4 * sfreq else sfreq


def _shared_names(headers: Sequence[Header], channels: Sequence[str]) -> tuple[str, ...]:
    """Standard spellings, unless a file has rival labels that only the given spelling tells apart."""
    first = headers[0]
    names = [standard_name(first.labels[index]) for index in pick_voltages(first, channels)]
    rivals = {
        name
        for header in headers
        for name, count in Counter(standard_name(label).casefold() for label in header.labels).items()
        if count > 1
    }
    return tuple(
        given if name.casefold() in rivals else name for given, name in zip(channels, names, strict=True)
    )


def _file_names(some: Sequence[Header], everything: Sequence[Header]) -> str:
    return "every recording" if len(some) == len(everything) else ", ".join(h.path.name for h in some)
