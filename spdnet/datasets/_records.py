"""Labelled examples: what every task produces and the runner consumes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from spdnet.features._cleaning import Cleaning
from spdnet.io._channels import mirror_order

UNSCORED = -1


class Loader(Protocol):
    """A signal that stays on disk until it is called for. Picklable."""

    def __call__(self) -> np.ndarray:
        """``(channels, times)`` in volts, with the dataset's channels and rate."""

    def fingerprint(self) -> str:
        """A digest of the files' content and of what is loaded from them, wherever they lie."""


@dataclass(frozen=True, eq=False)
class Record:
    """One recording and its examples. The signal stays on disk until ``load`` is called."""

    name: str
    subject: str
    path: Path
    load: Loader
    start: float
    """Where the loaded signal begins, in seconds from the start of the file."""
    stop: float
    """Where it ends."""
    onsets: np.ndarray
    """Start of each epoch, or cue of each trial, ascending, in seconds from the start of the file."""
    labels: np.ndarray
    """Index into the dataset's classes, or ``UNSCORED``, for each onset."""
    run: int | None = None
    scores: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Where the dataset has ``quantiles``: what ``Task.measure`` gave for each onset."""
    share: str | None = None
    """Whose trials these are, in a file that holds those of several subjects."""
    events: tuple[tuple[float, float], ...] = ()
    """The start and end of whatever is to be detected, in seconds from the start of the file."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """Records that share channels, a sampling rate and classes."""

    records: tuple[Record, ...]
    classes: tuple[str, ...]
    channels: tuple[str, ...]
    sfreq: float
    duration: float
    """Nominal length of one example in seconds."""
    sequential: bool
    """Whether a record's examples follow one another, so that neighbours are context."""
    notes: tuple[str, ...] = ()
    """What was trimmed, resampled or missing; shown with the results."""
    simulated: bool = False
    quantiles: tuple[float, ...] = ()
    """If any, each fold cuts its labels from ``Record.scores``, at these quantiles of its training part."""
    detection: bool = False
    """Whether the second of two classes is detected, at a threshold chosen on the validation part."""
    mirrored_classes: tuple[int, ...] | None = None
    """The class that each class becomes when the hemispheres are swapped, where the task knows."""
    resolved: dict[str, Any] = field(default_factory=dict)
    """The task's settings whose value the corpus decided, by name."""
    cleaning: Cleaning | None = None
    """What the loaders do to the signal, and which trials screening rejects."""
    mains: float = 60.0
    """The frequency of the power supply, in hertz, for features that measure its noise."""

    @property
    def subjects(self) -> list[str]:
        return sorted({record.subject for record in self.records})

    @property
    def mirror(self) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
        """The order of the channels, and of the classes, with the hemispheres swapped."""
        channels = mirror_order(self.channels)
        return (channels, self.mirrored_classes) if channels and self.mirrored_classes else None


def fit_cuts(dataset: Dataset, part: Iterable[tuple[int, np.ndarray]]) -> tuple[float, ...]:
    """The scores that divide the classes, from some rows of some records. Empty where labels are given."""
    if not dataset.quantiles:
        return ()
    scores = [dataset.records[index].scores[rows] for index, rows in part]
    return tuple(np.nanquantile(np.concatenate(scores), dataset.quantiles).tolist())


def graded(dataset: Dataset, cuts: Sequence[float]) -> Dataset:
    """``dataset`` with the labels that ``cuts`` give. A score of NaN gives none."""
    if not cuts:
        return dataset
    records = (
        replace(record, labels=np.where(np.isnan(record.scores), UNSCORED, np.digitize(record.scores, cuts)))
        for record in dataset.records
    )
    return replace(dataset, records=tuple(records))


class Selection(NamedTuple):
    """Rows of one record, which form one sequence."""

    record: int
    rows: np.ndarray
