"""Bringing the recordings of a corpus to the same channels and rate, cleaned, for any task."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import Field, field_validator

from spdnet._errors import InputError, unknown_name
from spdnet._files import file_digest
from spdnet._settings import Settings
from spdnet.datasets.corpora._corpus import Source
from spdnet.datasets.corpora._registry import CORPORA
from spdnet.datasets.tasks._task import CueScoring, Reading
from spdnet.features._cleaning import Cleaning
from spdnet.io._channels import standard_name, without_copy_number
from spdnet.io.recordings._header import Header
from spdnet.io.recordings._reading import (
    missing_notes,
    open_recording,
    pick_voltages,
    read_signal,
    reading_notes,
    stored_voltages,
)

SIMULATOR = "spdnet-simulator"
"""The equipment that simulated files name in their header."""

Item = TypeVar("Item")
Content = TypeVar("Content")


class SignalSettings(Settings):
    """What every task lets its user choose."""

    corpus: str | None = None
    """Which corpus to take from a folder that holds several. By default, it is detected."""
    channels: tuple[str, ...] | None = Field(default=None, min_length=1)
    """By default, the task's own choice."""
    sfreq: float | None = Field(default=None, ge=1, le=50_000)
    """In hertz. By default, the corpus's most common rate."""
    skip_unreadable: bool = False
    """Leave out, with a note, the recordings that cannot be read."""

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
        terms = [pick.terms for pick in pick_voltages(file.header, self.channels)]
        loaded = json.dumps([content, terms, span])
        return hashlib.sha256(loaded.encode()).hexdigest()


@dataclass(frozen=True)
class CommonSignals:
    channels: tuple[str, ...]
    sfreq: float
    simulated: bool
    notes: tuple[str, ...]

    def loader(self, path: Path, start: float, stop: float) -> SignalLoader:
        return SignalLoader(path, self.channels, self.sfreq, start, stop)


def read_headers(
    sources: Sequence[Source], settings: SignalSettings
) -> tuple[list[Source], list[Header], list[str]]:
    """The sources that can be read, their headers, and notes on any that are skipped."""
    return read_each(sources, lambda source: open_recording(source.path).header, settings.skip_unreadable)


def common_signals(headers: Sequence[Header], channels: Sequence[str], sfreq: float | None) -> CommonSignals:
    """Check that every recording has the channels, and settle their names and rate."""
    montages = {header.channels: header for header in reversed(headers)}
    found = {montage: pick_voltages(header, channels) for montage, header in reversed(montages.items())}
    picks = [[pick.channel for pick in found[header.channels]] for header in headers]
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

    made = defaultdict(list)
    for header in headers:
        own = found[header.channels]
        for note in reading_notes(header, own) + missing_notes(header, own):
            made[note].append(header)
    notes += [f"In {_file_names(some, headers)}: {note}" for note, some in made.items()]

    simulated = [header for header in headers if SIMULATOR in header.equipment]
    if 0 < len(simulated) < len(headers):
        notes.append(f"Simulated recordings are mixed with real ones: {_file_names(simulated, headers)}.")
    names = [_shared_name(list(montages.values()), given) for given in channels]
    return CommonSignals(tuple(names), sfreq, bool(simulated), tuple(notes))


def _nominal(sfreq: float) -> float:
    """Some recorders state their clock's measured rate, such as 256.003 Hz."""
    return float(round(sfreq)) if abs(sfreq - round(sfreq)) < 1e-4 * sfreq else sfreq


def _shared_name(headers: Sequence[Header], given: str) -> str:
    """The files' standard spelling, or else that of ``given``, if it finds the same channel in each file."""
    meant = [pick_voltages(header, [given])[0] for header in headers]
    stored = {standard_name(without_copy_number(pick.channel.label)) for pick in meant}
    for name in (*(stored if len(stored) == 1 else ()), standard_name(given)):
        with suppress(InputError):
            if [pick_voltages(header, [name])[0].terms for header in headers] == [p.terms for p in meant]:
                return name
    return given


def _file_names(some: Sequence[Header], everything: Sequence[Header]) -> str:
    return "every recording" if len(some) == len(everything) else ", ".join(h.path.name for h in some)


def read_each(
    items: Iterable[Item], read: Callable[[Item], Content], skip: bool
) -> tuple[list[Item], list[Content], list[str]]:
    """The items that can be read, what ``read`` gave for each, and a note on each of the others."""
    kept, contents, causes = [], [], []
    for item in items:
        try:
            contents.append(read(item))
            kept.append(item)
        except InputError as error:
            causes.append(str(error))
    if len(causes) == 1 and not kept:
        raise InputError(causes[0])
    if causes and not (skip and kept):
        remedy = "Mend them, or leave them out with --skip-unreadable." if kept else "No other is left."
        count = f"{len(causes)} of {len(causes) + len(kept)} recordings cannot be read:"
        raise InputError("\n".join([count, *(f"  {cause}" for cause in dict.fromkeys(causes)), remedy]))
    return kept, contents, [f"Skipped as unreadable: {cause}" for cause in dict.fromkeys(causes)]


def read_cleaned(source: Any, channels: Sequence[str], sfreq: float, cleaning: Cleaning) -> np.ndarray:
    header = open_recording(source).header
    inputs = [header.channels[index] for index in cleaning.inputs(header, stored_voltages(header, channels))]
    data = read_signal(source, [channel.label for channel in inputs], sfreq, 0.0, header.duration)
    return cleaning.clean(data, inputs, sfreq, len(channels))


def cleaning_notes(
    headers: Sequence[Header], channels: Sequence[str], sfreq: float, cleaning: Cleaning
) -> list[str]:
    montages = {header.channels: header for header in headers}.values()
    named = channels if cleaning.cleans or cleaning.montage else ()  # Otherwise they may be derived ones.
    notes = (
        cleaning.cleaning_notes(header, stored_voltages(header, named) if named else [], sfreq)
        for header in montages
    )
    return list(dict.fromkeys(note for some in notes for note in some))


@dataclass(frozen=True)
class CleanedLoader:
    """A whole file, cleaned."""

    plain: SignalLoader
    cleaning: Cleaning

    def __call__(self) -> np.ndarray:
        return read_cleaned(self.plain.path, self.plain.channels, self.plain.sfreq, self.cleaning)

    def fingerprint(self) -> str:
        return hashlib.sha256(
            (self.plain.fingerprint() + self.cleaning.model_dump_json()).encode()
        ).hexdigest()


class CleanedCueScoring(CueScoring):
    def read(
        self, source: Any, channels: Sequence[str], sfreq: float, duration: float, settings: Any
    ) -> list[Reading]:
        (plain,) = super().read(source, channels, sfreq, duration, settings)
        notes = cleaning_notes([open_recording(source).header], channels, sfreq, settings)
        data = read_cleaned(source, channels, sfreq, settings) if settings.cleans else plain.signal.data
        rejected = settings.rejected(data, sfreq, plain.onsets, duration)
        signal = replace(plain.signal, data=data)
        return [replace(plain, signal=signal, rejected=rejected, notes=(*plain.notes, *notes))]
