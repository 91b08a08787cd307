"""Bringing the recordings of a corpus to the same channels and rate, cleaned, for any task."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self, TypeVar

import numpy as np
from pydantic import Field, field_validator

from spdnet._errors import InputError, unknown_name
from spdnet._files import file_digest
from spdnet._notes import Note
from spdnet._settings import Settings
from spdnet.datasets._default_channels import DefaultChannels
from spdnet.datasets.corpora._bids import as_names
from spdnet.datasets.corpora._corpus import Source
from spdnet.datasets.corpora._registry import CORPORA
from spdnet.features._base import Loader
from spdnet.features._cleaning import Cleaning
from spdnet.io._channels import (
    named_pairs,
    namesakes,
    stand_in_notes,
    stand_ins,
    standard_name,
    without_copy_number,
)
from spdnet.io.recordings._derivations import Pick
from spdnet.io.recordings._header import Channel, Header
from spdnet.io.recordings._reading import (
    PathOrRaw,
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
    """Which recordings and channels are read, and at what rate, in every task."""

    corpus: str | None = None
    """Which corpus to take from a folder that holds several: ``sleep-edf``, ``sleep-edf-cassette``,
    ``sleep-edf-temazepam``, ``mass-ss1`` to ``mass-ss5``, ``dodh``, ``dodo``, ``eegmmidb``, ``chbmit``,
    ``manifest`` or ``bids``. With ``null``, it is recognised by its files."""
    channels: tuple[str, ...] | None = Field(default=None, min_length=1)
    """The names of the channels to use, as ``--channels`` gives them. With ``null``, sleep takes those of the
    published work on the corpus, or else the EEG and EOG; motor takes eight over the motor cortex; seizure
    takes the 18 of the double banana in CHB-MIT, or else the EEG that all files share; quality takes the EEG
    that all files share; and epochs takes the EEG that is good in every file, or the EMG if there is no
    EEG."""
    sfreq: float | None = Field(default=None, gt=0, le=50_000)
    """The rate, in Hz, to which every recording is resampled. ``null`` takes the most common one."""
    skip_unreadable: bool = False
    """Whether to leave out, with a note, the recordings that cannot be read, instead of refusing the corpus.
    A file that lacks a wanted channel is refused either way."""
    person_column: str | None = Field(default=None, min_length=1, repr=False)
    """The column of ``participants.tsv`` that names the person, where one person has several subjects' names.
    Subjects with the same value are joined into one. With ``null``, a column such as ``pid`` or
    ``patient_id`` is used, and names such as ``sub-01_ses-1`` and ``sub-01_ses-2`` are joined.
    ``participant_id`` turns those guesses off."""
    same_person: tuple[tuple[str, ...], ...] | None = Field(default=None, min_length=1, repr=False)
    """Subjects who are one person, and are joined into one subject: ``sub-01,sub-21`` for one person, or
    ``[[sub-01, sub-21], [sub-04, sub-09]]`` for several."""

    @field_validator("same_person", mode="before")
    @classmethod
    def _groups_of_names(cls, groups: object) -> object:
        if groups is None:
            return None
        if not isinstance(groups, list | tuple) or not any(
            isinstance(each, list | tuple) or "," in str(each) for each in groups
        ):
            groups = [groups]
        names = [as_names(group) for group in groups]
        if not all(isinstance(group, list) and len(set(group)) > 1 for group in names):
            raise ValueError("name at least two subjects for each person, as in [[sub-01, sub-21]]")
        return names

    @field_validator("corpus")
    @classmethod
    def _known_corpus(cls, name: str | None) -> str | None:
        if name is not None and name.lower() not in CORPORA:
            raise ValueError(str(unknown_name("corpus", name, CORPORA)).rstrip("."))
        return name and name.lower()

    def for_other_subjects(self) -> Self:
        """These settings without what they say about the people of one corpus."""
        return self.model_copy(update={"person_column": None, "same_person": None})


@dataclass(frozen=True)
class SignalLoader:
    """A span of a file, read when called. Its repr says exactly what it loads."""

    path: PathOrRaw
    channels: tuple[str, ...]
    sfreq: float
    start: float
    stop: float
    bridged: tuple[tuple[float, float], ...] = ()
    """Seconds that are replaced by a straight line, so that they reach neither filters nor statistics."""

    def __call__(self) -> np.ndarray:
        data = read_signal(self.path, self.channels, self.sfreq, self.start, self.stop)
        end = data.shape[1] - 1
        for span in self.bridged:
            first, last = (int(np.clip(round((each - self.start) * self.sfreq), 0, end + 1)) for each in span)
            before, after = first - 1 if first else min(last, end), last if last <= end else max(first - 1, 0)
            data[:, first:last] = np.linspace(data[:, before], data[:, after], last - first + 2, axis=1)[
                :, 1:-1
            ]
        return data

    def fingerprint(self) -> str:
        file = open_recording(self.path)
        content = [file_digest(path) for path in file.files]
        span = [float(self.sfreq), float(self.start), float(self.stop)]
        terms = [pick.terms for pick in pick_voltages(file.header, self.channels)]
        loaded = json.dumps([content, terms, span, *self.bridged])
        return hashlib.sha256(loaded.encode()).hexdigest()


@dataclass(frozen=True, eq=False)
class InMemory:
    data: np.ndarray

    def __call__(self) -> np.ndarray:
        return self.data

    def fingerprint(self) -> str:
        return hashlib.sha256(self.data.tobytes()).hexdigest()


@dataclass(frozen=True)
class CommonSignals:
    channels: tuple[str, ...]
    sfreq: float
    simulated: bool
    notes: tuple[str, ...]
    available: tuple[str, ...] = ()
    stand_ins: Mapping[Path, tuple[str, ...]] = field(default_factory=dict)
    """The channels that some recordings have in place of ``channels``."""

    def loader(self, path: Path, start: float, stop: float) -> SignalLoader:
        return SignalLoader(path, self.stand_ins.get(path, self.channels), self.sfreq, start, stop)


def read_headers(
    sources: Sequence[Source], settings: SignalSettings
) -> tuple[list[Source], list[Header], list[str]]:
    """The sources that can be read, their headers, and notes on any that are skipped."""
    return read_each(sources, lambda source: open_recording(source.path).header, settings.skip_unreadable)


def _chosen_channels(
    headers: Sequence[Header], settings: SignalSettings, default: DefaultChannels, sources: Sequence[Source]
) -> tuple[Sequence[str], list[dict[str, str]], list[str]]:
    """The corpus's channels, each recording's stand-ins for them, and notes."""
    naming = [source for source in sources if source.channels]
    pairs = {source.path: named_pairs(source.channels, source.place) for source in naming}
    roles: list[str] = []
    for name in (name for own in pairs.values() for name, _ in own):
        if not namesakes(name, roles):
            roles.append(name)
    in_order = next((source.channels for source in naming if not pairs[source.path]), ())
    silent = [each for each, source in zip(headers, sources, strict=False) if not source.channels]
    notes: list[str] = []
    channels: Sequence[str] = settings.channels or ()
    if not channels and (silent or not sources):
        channels, notes = default.pick(silent or headers)
    channels, chosen = channels or in_order or roles, []
    for source in sources:
        given = source.channels
        if settings.channels and pairs.get(source.path):  # --channels may take some of the manifest's.
            given = tuple(f"{name}={own}" for name, own in pairs[source.path] if namesakes(name, channels))
        chosen.append(stand_ins(given, channels, source.place))
    return channels, chosen or [{}] * len(headers), notes


def common_signals(
    headers: Sequence[Header],
    settings: SignalSettings,
    default: DefaultChannels,
    sources: Sequence[Source] = (),
) -> CommonSignals:
    """Choose the channels, check that every recording has them, and settle their names and rate.

    ``sources``, one for each header, may name their own channels.
    """
    sfreq, (channels, chosen, notes) = settings.sfreq, _chosen_channels(headers, settings, default, sources)
    wanted = [tuple(own.get(name, name) for name in channels) for own in chosen]
    found: dict[tuple[tuple[Channel, ...], tuple[str, ...]], list[Pick]] = {}
    for header, names in zip(headers, wanted, strict=True):
        if (header.channels, names) not in found:
            found[header.channels, names] = pick_voltages(header, names)
    picks = [
        [pick.channel for pick in found[header.channels, names]]
        for header, names in zip(headers, wanted, strict=True)
    ]
    if sfreq is None:
        rates = Counter(_nominal(max(channel.sfreq for channel in picked)) for picked in picks)
        sfreq = max(rates, key=lambda rate: (rates[rate], rate))

    resampled = defaultdict(list)
    for header, picked in zip(headers, picks, strict=True):
        for rate in sorted({channel.sfreq for channel in picked} - {sfreq}):
            slow = [standard_name(channel.label) for channel in picked if channel.sfreq == rate]
            resampled[rate, "" if len(slow) == len(picked) else f" ({', '.join(slow)})"].append(header)
    notes += [
        f"Resampled from {rate:.9g} Hz to {sfreq:g} Hz{which}: {_file_names(some, headers)}."
        for (rate, which), some in resampled.items()
    ]

    made = defaultdict(list)
    for header, names, own in zip(headers, wanted, chosen, strict=True):
        picks_here = found[header.channels, names]
        for note in (
            stand_in_notes(own) + reading_notes(header, picks_here) + missing_notes(header, picks_here)
        ):
            made[note].append(header)
    notes += [f"In {_file_names(some, headers)}: {note}" for note, some in made.items()]

    simulated = [header for header in headers if SIMULATOR in header.equipment]
    if 0 < len(simulated) < len(headers):
        notes.append(f"Simulated recordings are mixed with real ones: {_file_names(simulated, headers)}.")
    plain = list({each.channels: each for each, own in zip(headers, chosen, strict=True) if not own}.values())
    shared = [_shared_name(plain, given) for given in channels]
    by_path = {source.path: names for source, names in zip(sources, wanted, strict=False) if source.channels}
    return CommonSignals(
        tuple(shared), sfreq, bool(simulated), tuple(notes), tuple(headers[0].labels), by_path
    )


def _nominal(sfreq: float) -> float:
    """Some recorders state their clock's measured rate, such as 256.003 Hz."""
    return float(round(sfreq)) if abs(sfreq - round(sfreq)) < 1e-4 * sfreq else sfreq


def _shared_name(headers: Sequence[Header], given: str) -> str:
    """The files' standard spelling, or else that of ``given``, if it finds the same channel in each file."""
    picks_of_given = [pick_voltages(header, [given])[0] for header in headers]
    stored = {standard_name(without_copy_number(pick.channel.label)) for pick in picks_of_given}
    for name in (*(stored if len(stored) == 1 else ()), standard_name(given)):
        with suppress(InputError):
            if [pick_voltages(header, [name])[0].terms for header in headers] == [
                p.terms for p in picks_of_given
            ]:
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


def cleaning_notes(
    headers: Sequence[Header], channels: Sequence[str], sfreq: float, cleaning: Cleaning, unit: str = "record"
) -> list[Note]:
    montages = {header.channels: header for header in headers}.values()
    named = channels if cleaning.cleans or cleaning.montage else ()  # Otherwise they may be derived ones.
    notes = (
        cleaning.cleaning_notes(header, stored_voltages(header, named) if named else [], sfreq, unit)
        for header in montages
    )
    return list(dict.fromkeys(note for some in notes for note in some))


@dataclass(frozen=True)
class CleanedLoader:
    """A whole file, cleaned."""

    plain: SignalLoader
    cleaning: Cleaning

    def __call__(self) -> np.ndarray:
        plain, header = self.plain, open_recording(self.plain.path).header
        inputs = self.cleaning.inputs(header, stored_voltages(header, plain.channels))
        data = replace(plain, channels=tuple(channel.label for channel in inputs))()
        return self.cleaning.clean(data, inputs, plain.sfreq, len(plain.channels))

    def fingerprint(self) -> str:
        return hashlib.sha256(
            (self.plain.fingerprint() + self.cleaning.model_dump_json()).encode()
        ).hexdigest()


def with_cleaning(plain: SignalLoader, settings: Cleaning) -> Loader:
    return CleanedLoader(plain, settings.cleaning) if settings.cleans else plain
