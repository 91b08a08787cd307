"""What a recording holds, whatever its format, short of the samples."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np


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

    @property
    def labels(self) -> list[str]:
        return [channel.label for channel in self.channels]


class RecordingFile(Protocol):
    """What each format provides."""

    header: Header
    files: tuple[Path, ...]
    """Every file that the samples depend on."""

    def samples(self, channel: int, first: int, last: int) -> np.ndarray:
        """Samples ``first:last`` of a channel at its own rate, in volts if it is a voltage."""

    def annotations(self) -> list[Annotation]: ...
