"""What every kind of feature is computed from, and what it offers the runner."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeInt, field_validator

from spdnet._errors import InputError
from spdnet._settings import Settings
from spdnet.io._channels import match_channels

Band = tuple[float, float]

Picks = Annotated[
    tuple[NonNegativeInt | str, ...],
    Field(min_length=1),
    BeforeValidator(lambda picks: (picks,) if isinstance(picks, int | str) else picks),
]
"""Channel names, or positions from 0."""


@dataclass(frozen=True, eq=False)
class Signal:
    """A continuous signal and where its examples lie. It carries no labels, so features cannot use them."""

    data: np.ndarray
    """``(channels, times)``"""
    sfreq: float
    onsets: np.ndarray
    """Seconds from the first sample."""
    duration: float
    passband: Band | None = None
    """The band that ``data`` has already been limited to."""
    channels: tuple[str, ...] = ()
    reference: tuple[float, float] | None = None
    """The seconds from which z-scores, whitening and the like take their statistics; by default, all."""
    mains: float = 60.0
    """The frequency of the power supply, in hertz."""

    @property
    def reference_data(self) -> np.ndarray:
        if self.reference is None:
            return self.data
        return self.data[:, round(self.reference[0] * self.sfreq) : round(self.reference[1] * self.sfreq)]


class Features(Settings):
    """The settings of one kind of model input, and the means to compute it."""

    kind: str
    scope: Literal["record", "subject"] = "record"
    """Which recordings are extracted together, and so share unlabelled statistics."""
    span: tuple[float, float] | None = None
    """Seconds from each onset; the example's own length by default."""
    unscored: Literal["context", "cut"] = "context"
    """``cut`` removes unscored epochs from the signal and joins the rest before anything is computed."""

    time_axis: ClassVar[int | None] = None
    """Of one example; standardisation shares its statistics along it."""
    channel_axis: ClassVar[int | None] = None
    packed: ClassVar[bool] = False
    """Whether an example holds unlike things side by side, which no transform may treat as one array."""

    @field_validator("span")
    @classmethod
    def _span_is_ordered(cls, span: tuple[float, float] | None) -> tuple[float, float] | None:
        if span is not None and span[0] >= span[1]:
            raise ValueError("the start must come before the end")
        return span

    def extent(self, duration: float) -> tuple[float, float]:
        """The seconds, from an onset, that one example covers."""
        return self.span or (0.0, duration)

    def rate(self, sfreq: float) -> float:
        """Steps per second along the time axis, given the recording's rate."""
        return sfreq

    @abstractmethod
    def extract(self, signals: Iterable[Signal]) -> list[np.ndarray]:
        """One array ``(examples, ...)`` for each of the signals of one ``scope``."""

    @abstractmethod
    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[str]:
        """What a reader of the results must know: adapted bands, and any use of unlabelled test signal."""

    def with_channels(self, examples: np.ndarray, order: np.ndarray) -> np.ndarray:
        """What ``extract`` would have given, had the signal's channels been in this ``order``."""
        raise InputError(f"Features of the kind {self.kind} have no mirror image. Set training.mirror=false.")


def pick_rows(picks: Sequence[int | str], names: Sequence[str], count: int) -> list[int]:
    """The positions of ``picks`` among ``count`` channels called ``names``."""
    rows = [
        pick if isinstance(pick, int) else match_channels([pick], names, "For features.picks, the task")[0]
        for pick in picks
    ]
    if max(rows) >= count or len(set(rows)) < len(rows):
        raise InputError(
            f"features.picks cannot be {list(picks)}. Give each channel once, by name or by its position "
            f"from 0 to {count - 1}."
        )
    return rows


def picked(signal: Signal, picks: Sequence[int | str] | None) -> Signal:
    if picks is None:
        return signal
    rows = pick_rows(picks, signal.channels, len(signal.data))
    names = tuple(signal.channels[row] for row in rows) if signal.channels else ()
    return replace(signal, data=signal.data[rows], channels=names)


def pick_notes(picks: Sequence[int | str] | None, names: Sequence[str]) -> list[str]:
    if picks is None:
        return []
    return [f"Reads only {', '.join(names[row] for row in pick_rows(picks, names, len(names)))}."]
