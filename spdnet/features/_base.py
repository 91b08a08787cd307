"""What every kind of feature is computed from, and what it offers the runner."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Protocol, Self

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeInt, field_validator

from spdnet._errors import InputError
from spdnet._notes import Note, OwnSignal
from spdnet._settings import Settings
from spdnet.features._bands import SLEEP_BANDS, Band, Bands, merged_bands, usable_bands
from spdnet.io._channels import match_channels

if TYPE_CHECKING:  # They import torch and SciPy, which listing the tasks must not wait for.
    from spdnet.features._centring import Centring
    from spdnet.features._fault_report import Faults

TRIAL_SPAN = (0.0, 5.0)
"""What every preset reads of a trial in a continuous recording, so that models compare like with like."""

Estimator = Literal["oas", "empirical"]
Span = tuple[float, float]
"""Seconds."""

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
    period: Span | None = None
    """The seconds from which z-scores, whitening and the like take their statistics; by default, all."""
    mains: float = 60.0
    """The frequency of the power supply, in hertz."""
    gains: np.ndarray | None = None
    """What z-scoring multiplies each channel by, in place of one over its own spread."""
    faults: "Faults | None" = None
    """Found before the band-pass, for features that leave them out."""
    piece: int = 0
    """If ``data`` is separate trials end to end: the samples of each, after which the filters start anew."""

    @property
    def period_data(self) -> np.ndarray:
        if self.period is None:
            return self.data
        return self.data[:, round(self.period[0] * self.sfreq) : round(self.period[1] * self.sfreq)]


def joined(signals: Sequence[Signal]) -> Signal:
    """The signals end to end, with all their examples."""
    if len(signals) == 1:
        return signals[0]
    starts = np.cumsum([0, *(signal.data.shape[1] for signal in signals[:-1])]) / signals[0].sfreq
    onsets = np.concatenate([signal.onsets + start for signal, start in zip(signals, starts, strict=True)])
    return replace(signals[0], data=np.hstack([signal.data for signal in signals]), onsets=onsets)


class Loader(Protocol):
    """A signal that stays on disk until it is called for. Picklable."""

    def __call__(self) -> np.ndarray:
        """``(channels, times)`` in volts, with the dataset's channels and rate."""

    def fingerprint(self) -> str:
        """A digest of the files' content and of what is loaded from them, wherever they lie."""


class Rows(Protocol):
    """An array in memory or on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: Any, /) -> np.ndarray: ...


class VariedRows(ABC):
    """Rows that training may ask for in a random variant."""

    @abstractmethod
    def draw(self, rows: np.ndarray, random: np.random.Generator) -> Any:
        """All that `varied` needs to make one variant of these rows."""

    @abstractmethod
    def varied(self, draws: Sequence[Any]) -> list[np.ndarray]:
        """For draws from any records with these features. Made together, they cost far less."""

    @abstractmethod
    def without(self, channel: int) -> Rows:
        """As if that channel were missing."""


class Features(Settings):
    """What a model reads: the settings that every kind of feature has."""

    kind: str
    """The kind of input that the model reads. The model and the task fix it, except that
    ``augmented-tokens``, ``trial-tokens``, ``sleep-tokens`` and ``online-tokens`` can replace one another.
    The new recipe starts from its own defaults.
    """
    scope: Literal["record", "subject"] = "record"
    """Which recordings share their unlabelled statistics, and so are whitened together: each ``record`` by
    itself, or all those of a ``subject``.
    """
    span: Span | None = None
    """The seconds that an example covers, as ``[start, end]`` from its onset; ``null`` is the example's own
    length. For a trial that is stored alone, it counts from the first sample and must lie within the trial.
    """
    unscored: Literal["context", "cut"] = "context"
    """What becomes of epochs that have no label. ``context`` keeps them in the signal without scoring them,
    and ``cut`` removes them and joins the rest before filtering.
    """
    period: Literal["signal", "labels"] = "signal"
    """For sleep, what chooses the hours of a long night that statistics are taken from. ``signal`` finds
    them without labels, and ``labels`` takes the scored sleep and its margin of wake, as ``unscored=cut``
    does too.
    """
    reference: Literal["auto", "own", "training", "estimated"] = "auto"
    """Whose statistics centre the examples: each subject's or record's ``own``, or the mean of the
    ``training`` subjects. ``auto`` takes their own unless labels belong to subjects, as with patients against
    controls. ``estimated`` takes their own, and corrects the predictions for the subject's estimated mix of
    classes.
    """

    time_axis: ClassVar[int | None] = None
    """Of one example; standardisation shares its statistics along it."""
    channel_axis: ClassVar[int | None] = None
    packed: ClassVar[bool] = False
    """Whether an example holds unlike things side by side, which no transform may treat as one array."""
    varied_in_training: ClassVar[bool] = False
    """Whether training varies the mix of stages and drops channels, so that a model copes with both."""
    holds_lines_and_waveform: ClassVar[bool] = False
    """Whether these are tokens whose extra columns hold spectral lines and the waveform."""
    convolved: ClassVar[Literal["example", "context"] | None] = None
    """What the time axis of a convolutional network's feature maps covers, if it reads these features."""

    @property
    def has_scope(self) -> bool:
        return True

    @property
    def centred(self) -> bool:
        """Whether an example depends on statistics of the other examples."""
        return False

    @property
    def masks_faults(self) -> bool:
        """Whether it takes loose, saturated and humming stretches of a channel to be missing."""
        return False

    @property
    def online(self) -> bool:
        """Whether an example may depend on no later one."""
        return False

    @property
    def takes_training_reference(self) -> bool:
        return self.centred and not self.online

    @property
    def follows_labels(self) -> bool:
        """Whether the labels choose the signal that is read, as in the published sleep studies."""
        return self.period == "labels" or self.unscored == "cut"

    @property
    def filter_bank(self) -> Sequence[Band | None] | None:
        return None

    @property
    def picks_channels(self) -> bool:
        return False

    def inactive(self) -> dict[str, str]:
        unused = {} if self.has_scope else {"scope": f"kind={self.kind}"}
        if not self.takes_training_reference:
            unused["reference"] = "features that no whole recording centres"
        return unused | ({"period": "unscored=cut"} if self.unscored == "cut" else {})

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

    def frequencies(self, sfreq: float, passband: Band | None) -> list[Band]:
        """The frequencies that a model is given, as ascending bands that do not touch."""
        bands, _ = usable_bands(self.filter_bank or [None], sfreq, passband)
        return merged_bands(band or passband or (0.0, sfreq / 2) for band in bands)

    def rows_in_time(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> slice:
        """The part of an example's first axis in which `time_axis` really is time."""
        return slice(None)

    def for_duration(self, duration: float) -> Self:
        """These features with whatever follows the length of an example settled."""
        return self

    def within_trial(self, duration: float) -> Self:
        """These features for a trial that is stored alone, with no signal before or after it."""
        first, last = self.extent(duration)
        if first < 0 or last > duration + 1e-9:
            raise InputError(
                f"features.span, {first:g} to {last:g} s, leaves the trial, which runs from 0 to "
                f"{duration:g} s. Narrow it."
            )
        return self

    def reader(self, stored: Rows, sfreq: float, passband: Band | None) -> Rows:
        """The model's inputs, given what `extract` gave for one record."""
        return stored

    def with_all_channels(self) -> Self:
        return self

    def with_amplitude(self) -> Self:
        """These features without any step that scales each example by itself."""
        return self

    @abstractmethod
    def extract(self, signals: Iterable[Signal], centring: "Centring | None" = None) -> list[np.ndarray]:
        """One array ``(examples, ...)`` for each of the signals of one ``scope``."""

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[Note]:
        """What a reader of the results must know, such as adapted bands."""
        return []

    def own_signal(self, unit: str, passband: Band | None) -> list[Note]:
        """What is done with the unlabelled signal of each ``unit``, a record or a subject."""
        return []

    def with_channels(self, examples: np.ndarray, order: np.ndarray) -> np.ndarray:
        """What ``extract`` would have given, had the signal's channels been in this ``order``."""
        raise InputError(f"Features of the kind {self.kind} have no mirror image. Set training.mirror=false.")


class BandFeatures(Features):
    """Features of the covariances in a bank of frequency bands, centred on their ``scope``."""

    bands: Bands = SLEEP_BANDS
    """The frequency bands, as a list of ``[low, high]`` in Hz. An entry ``null`` is the unfiltered signal."""
    estimator: Estimator = "oas"
    """How covariances are estimated. ``oas`` shrinks each towards a multiple of the identity, and
    ``empirical`` is the plain sample covariance.
    """

    @property
    def centred(self) -> bool:
        return True

    @property
    def filter_bank(self) -> Sequence[Band | None]:
        return self.bands

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[Note]:
        return usable_bands(self.bands, sfreq, passband)[1]

    def own_signal(self, unit: str, passband: Band | None) -> list[Note]:
        return [centring_note(unit, "z-scored and whitened")]


class RecordFeatures(Features):
    """Features that are computed from one record at a time."""

    @property
    def has_scope(self) -> bool:
        return False

    def extract(self, signals: Iterable[Signal], centring: "Centring | None" = None) -> list[np.ndarray]:
        return [self._examples(signal) for signal in signals]

    @abstractmethod
    def _examples(self, signal: Signal) -> np.ndarray: ...


class PickedFeatures(RecordFeatures):
    """Features of chosen channels of one record, which are z-scored over it."""

    picks: Picks | None = None
    """The channels to keep, by name (``[F3,C3]``) or by position from 0. ``null`` keeps them all."""

    @property
    def centred(self) -> bool:
        return True

    @property
    def picks_channels(self) -> bool:
        return self.picks is not None

    def with_all_channels(self) -> Self:
        return self.model_copy(update={"picks": None})

    def extract(self, signals: Iterable[Signal], centring: "Centring | None" = None) -> list[np.ndarray]:
        return [self._examples(self._picked(signal)) for signal in signals]

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[Note]:
        rows = self.picks and pick_rows(self.picks, channels, len(channels))
        return [f"Reads only {', '.join(channels[row] for row in rows)}."] if rows else []

    def own_signal(self, unit: str, passband: Band | None) -> list[Note]:
        return [centring_note(unit, "z-scored")] if self.centred else []

    def _picked(self, signal: Signal) -> Signal:
        if self.picks is None:
            return signal
        rows = pick_rows(self.picks, signal.channels, len(signal.data))
        names = tuple(signal.channels[row] for row in rows) if signal.channels else ()
        gains = None if signal.gains is None else signal.gains[rows]
        return replace(signal, data=signal.data[rows], channels=names, gains=gains)


def centring_note(unit: str, how: str) -> OwnSignal:
    return OwnSignal(unit, f"is {how} with its own unlabelled signal")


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
