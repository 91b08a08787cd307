"""What a recording holds, whatever its format, short of the samples: its channels, units and limits.

The limits lie far above real use, and are checked before memory is taken.
"""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from spdnet._errors import InputError
from spdnet._notes import listed
from spdnet.io._channel_kinds import Evidence, assumed_eeg, channel_kind, kinds_in_file, names_a_voltage

GAP = "BAD_ACQ_SKIP"
SPLICE = "BAD boundary"
"""MNE's annotations for time that was not recorded, and for a join of separate stretches."""

MOST_CHANNELS = 4096
MOST_HOURS = 31 * 24
MOST_HERTZ = 1_000_000
MOST_ANNOTATIONS = 1_000_000
MOST_GAPS = 100_000
_FREE_GAP_SAMPLES = 500_000_000

# Case-folded, which turns the micro sign into the Greek letter.
_MICRO = ("u", "\N{GREEK SMALL LETTER MU}", "micro", "\x83\xea")  # The last is Shift JIS read as Latin-1.
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "n": 1e-9} | dict.fromkeys(_MICRO, 1e-6)
_VOLTS = {prefix + name: size for prefix, size in _PREFIXES.items() for name in ("v", "volt", "volts")}
_PLAUSIBLE = 1e-7, 5e-3
_WINDOW = 1024


class Annotation(NamedTuple):
    onset: float
    """Seconds from the first sample."""
    duration: float
    text: str


@dataclass(frozen=True)
class Channel:
    label: str
    """As the file spells it, and unique within the file."""
    sfreq: float
    unit: str
    """As the file spells it."""
    kind: str
    """``eeg``, ``eog``, ``emg`` or ``ecg``; ``misc`` for any other sensor; or ``unknown``.

    It is final once `with_kinds` has seen the file's channels together.
    """
    is_voltage: bool
    copy_of: int | None = None
    """The index of an earlier channel of the same name that seems to hold the same samples."""
    guessed_unit: str = ""
    """For a voltage that states no unit, the likeliest one. Its samples are in that unit."""
    bad: bool = False
    stated: str = ""
    """The type that the file or its sidecar gives it, as `stated_type` spells it."""
    assumed: bool = False
    """Whether it counts as EEG although neither its type nor its name shows that."""

    @property
    def evidence(self) -> Evidence:
        return Evidence(self.label, self.is_voltage, self.stated)


@dataclass(frozen=True)
class Header:
    path: Path
    channels: tuple[Channel, ...]
    duration: float
    """Seconds."""
    start: datetime | None
    """Clock time of the first sample, if the file gives a valid one."""
    dated: bool
    """False where the date in ``start`` is a placeholder, so that only the time of day counts."""
    equipment: str
    """Free text about how the recording was made."""
    gaps: tuple[tuple[float, float], ...] = ()
    """The start and end of each stretch that was not recorded. It counts towards ``duration``."""
    splices: tuple[float, ...] = ()
    """Where separate stretches are joined, with no time in between."""
    notes: tuple[str, ...] = ()
    first_time: float = 0.0
    """Of the first sample, on the clock that MNE's event files count by."""
    unreadable_annotations: int = 0
    """How many are left out. It is known only once the annotations have been read."""

    @property
    def labels(self) -> list[str]:
        return [channel.label for channel in self.channels]


class RecordingFile(Protocol):
    """What each format provides."""

    header: Header
    files: tuple[Path, ...]
    """Every file that the recording is read from."""

    def samples(self, channel: int, first: int, last: int) -> np.ndarray:
        """Samples ``first:last`` of a channel at its own rate, in volts if it says how. Gaps are NaN."""

    def annotations(self) -> list[Annotation]:
        """If any are faulty, ``header`` has a note afterwards."""


def at_most(path: Path, count: float, limit: int, what: str) -> None:
    if not count <= limit:
        raise InputError(
            f"{path} has {count:,.0f} {what}, and the limit is {limit:,}. "
            "If it is not damaged, export a part of it."
        )


def check_limits(header: Header) -> None:
    path, rates = header.path, [channel.sfreq for channel in header.channels]
    if not rates:
        return
    at_most(path, len(rates), MOST_CHANNELS, "channels")
    at_most(path, max(rates), MOST_HERTZ, "samples a second")
    at_most(path, header.duration / 3600, MOST_HOURS, "hours")
    at_most(path, len(header.gaps), MOST_GAPS, "gaps")
    # Gaps cost memory and no disk, so one wrong time stamp could make a small file fill the machine.
    empty = sum(stop - start for start, stop in header.gaps)
    if empty * sum(rates) > _FREE_GAP_SAMPLES and empty > 10 * (header.duration - empty):
        raise InputError(
            f"{path} has {empty:,.0f} s of gaps around {header.duration - empty:,.0f} s of signal. "
            "Check its time stamps, or export each continuous part as a file of its own."
        )


def allocate(path: Path, shape: tuple[int, int]) -> np.ndarray:
    size = 8 * math.prod(shape)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf
    try:
        if size < memory:
            return np.empty(shape)
    except MemoryError:
        pass
    raise InputError(
        f"Reading {path} takes {size / 1e9:,.1f} GB, which is more memory than there is. "
        "Choose fewer channels or a lower rate."
    )


def volts(unit: str) -> float:
    """One ``unit`` in volts, or 1 if it is no voltage."""
    return _VOLTS.get(unit.casefold(), 1.0)


def describe_channel(label: str, sfreq: float, unit: str, stated: str = "") -> Channel:
    is_voltage = unit.casefold() in _VOLTS or (not unit and names_a_voltage(label))
    return Channel(label, sfreq, unit, channel_kind(label, is_voltage), is_voltage, stated=stated)


def with_kinds(header: Header) -> Header:
    """``header`` with the kind of each channel decided."""
    kinds = kinds_in_file([channel.evidence for channel in header.channels])
    assumed = set(assumed_eeg(header.labels, kinds))
    channels = (
        replace(channel, kind="eeg" if index in assumed else kind, assumed=index in assumed)
        for index, (channel, kind) in enumerate(zip(header.channels, kinds, strict=True))
    )
    return replace(header, channels=tuple(channels))


def as_chosen(channel: Channel) -> Channel:
    """A channel of unknown kind counts as EEG once the user or a model has named it."""
    return replace(channel, kind="eeg", assumed=True) if channel.kind == "unknown" else channel


def spots(total: int) -> list[tuple[int, int]]:
    """A few short spans, spread over ``total`` samples."""
    starts = dict.fromkeys(np.linspace(0, max(total - _WINDOW, 0), 5).astype(int).tolist())
    return [(start, min(start + _WINDOW, total)) for start in starts]


def amplitude(samples: Callable[[int, int], np.ndarray], total: int) -> float:
    """The median standard deviation of the spots that hold a signal; NaN if none does."""
    windows = (samples(*span) for span in spots(total))
    finite = (window[np.abs(window) < 1e100] for window in windows)
    deviations = [window.std() for window in finite if len(window) and np.ptp(window)]
    return float(np.median(deviations)) if deviations else np.nan


def likeliest_unit(amplitudes: Iterable[float]) -> str:
    """The unit in which the median channel has from 0.5 to 500 µV, as scalp EEG does."""
    known = [each for each in amplitudes if not np.isnan(each)]
    typical = np.median(known) if known else 1.0
    return "uV" if typical >= 0.5 else "mV" if typical >= 5e-4 else "V"


def implausible(labels: Iterable[str], amplitudes: Iterable[float]) -> list[str]:
    """A note, if any EEG channel is too large or too small for its unit to be right."""
    low, high = _PLAUSIBLE
    odd = {
        label: size
        for label, size in zip(labels, amplitudes, strict=True)
        if (size < low or size > high) and channel_kind(label, True) == "eeg"
    }
    if not odd:
        return []
    return [
        f"The unit of {listed(odd)} is implausible: it gives about {np.median([*odd.values()]) * 1e6:.2g} "
        "µV, where EEG has 5 to 100. It is read as stated; check the export."
    ]


def decode(text: bytes) -> str:
    """The standard asks for ASCII or UTF-8, but recorders also write Latin-1."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def damage_error(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Copy or export it again.")
