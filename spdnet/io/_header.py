"""What a recording holds, whatever its format, short of the samples."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

GAP = "BAD_ACQ_SKIP"
SPLICE = "BAD boundary"
"""MNE's annotations for time that was not recorded, and for a join of separate stretches."""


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
    """``eeg``, ``eog``, ``emg`` or ``ecg``; ``misc`` for anything else."""
    is_voltage: bool
    copy_of: int | None = None
    """The index of an earlier channel of the same name that seems to hold the same samples."""
    guessed_unit: str = ""
    """For a voltage that states no unit, the likeliest one. Its samples are in that unit."""
    bad: bool = False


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

    def annotations(self) -> list[Annotation]: ...
