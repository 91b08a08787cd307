"""Labelled examples: what every task produces and the runner consumes."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from spdnet._notes import Note
from spdnet.features._base import Loader, Signal, Span
from spdnet.features._cleaning import Cleaning
from spdnet.io._channels import mirror_order
from spdnet.metrics._class_mix import subjects_tell_classes

UNSCORED = -1

RunPairs = tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]
"""Pairs of the runs to train on and the runs to test on."""


class FoldSubjects(NamedTuple):
    """Whom the names in a file of published folds stand for."""

    replacements: Mapping[str, str]
    """The subject of the data for each name in the file. A name that is not here stands for itself."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Record:
    """One recording and its examples. The signal stays on disk until ``load`` is called."""

    name: str
    subject: str
    path: Path
    load: Loader
    start: float
    """Where the loaded signal begins, in seconds from the start of the file. Where trials begin some seconds
    after their events, it and ``stop`` are so much earlier."""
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
    whole: "Record | None" = None
    """Where the labels chose a part of the file: all of it, unlabelled, as `predict` would meet it."""
    session: str | None = None

    @property
    def identity(self) -> tuple[str, np.ndarray]:
        """For a cache's key: the signal, and where in it the examples lie."""
        return self.load.fingerprint(), self.onsets - self.start

    def with_loader(self, change: Callable[[Loader], Loader]) -> Self:
        return replace(self, load=change(self.load), whole=self.whole and self.whole.with_loader(change))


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
    notes: tuple[Note, ...] = ()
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
    available: tuple[str, ...] = ()
    """The labels of all the channels that the first recording holds."""
    joins_files: bool = False
    """Whether a subject's files are one signal to every statistic, as the files may go with the classes."""
    levels_files: bool = False
    """Whether each of them first loses its offset, which an amplifier sets anew for every recording."""
    cleaned_together: bool = False
    """Whether they are one signal to the cleaning too."""
    separate_trials: bool = False
    """Whether a record's signal is stored trials with padding between them, and no continuous recording."""
    first_time: float | Literal["unstated"] | None = None
    """Of a stored trial's first sample, in seconds from its event. An archive does not state it."""
    find_period: Callable[[Signal], Span | None] | None = None
    """Chooses, without labels, the part of a long recording that statistics are taken from."""
    is_sleep: bool = False
    """Whether the records are nights, which have hypnograms and are searched for faulty channels."""
    run_pairs: RunPairs = ()
    """The corpus's customary experiments from some runs of a subject to other runs."""
    identify_fold_subjects: Callable[[Path], FoldSubjects] | None = None
    """Given a file of folds, for a corpus whose published folds do not name their subjects exactly."""

    @property
    def subjects(self) -> list[str]:
        return sorted({record.subject for record in self.records})

    def groups(self, *, by_subject: bool) -> dict[str, list[int]]:
        """The indices of each subject's records, or of each record alone."""
        groups = defaultdict(list)
        for index, record in enumerate(self.records):
            groups[record.subject if by_subject else record.name].append(index)
        return groups

    def signal(self, record: Record, data: np.ndarray) -> Signal:
        onsets = record.onsets - record.start
        return Signal(data, self.sfreq, onsets, self.duration, channels=self.channels, mains=self.mains)

    def class_counts(self, part: Iterable["Selection"] | None = None) -> np.ndarray:
        """``(records, classes)``: the scored examples of ``part``, or of everything."""
        counts = np.zeros((len(self.records), len(self.classes)), int)
        for index, rows in enumerate([slice(None)] * len(self.records)) if part is None else part:
            labels = self.records[index].labels[rows]
            counts[index] += np.bincount(labels[labels != UNSCORED], minlength=len(self.classes))
        return counts

    def subject_counts(self, part: Iterable["Selection"] | None = None) -> np.ndarray:
        """The same as ``(subjects, classes)``."""
        counts, groups = self.class_counts(part), self.groups(by_subject=True)
        return np.array([counts[groups[subject]].sum(axis=0) for subject in self.subjects])

    def subject_classes(self) -> dict[str, int]:
        """Each subject's most common class."""
        return dict(zip(self.subjects, self.subject_counts().argmax(axis=1).tolist(), strict=True))

    def labels_belong_to_subjects(self, part: Iterable["Selection"] | None = None) -> bool:
        """Whether the subject tells much of a trial's class, as with patients against controls."""
        return not self.sequential and subjects_tell_classes(self.subject_counts(part))

    @property
    def mirror(self) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
        """The order of the channels, and of the classes, with the hemispheres swapped."""
        channels = mirror_order(self.channels)
        return (channels, self.mirrored_classes) if channels and self.mirrored_classes else None


def deal_subjects(dataset: Dataset, count: int, random: np.random.Generator) -> list[np.ndarray]:
    """The test subjects of each fold. Where classes go with subjects, the folds are stratified."""
    subjects = random.permutation(dataset.subjects)
    if dataset.labels_belong_to_subjects():
        by_class = np.array(sorted(subjects, key=dataset.subject_classes().__getitem__))
        return [by_class[fold::count] for fold in range(count)]
    if not (dataset.quantiles or dataset.detection):
        return np.array_split(subjects, count)

    def mean_label(subject: str) -> float:
        labels = np.concatenate([record.labels for record in dataset.records if record.subject == subject])
        return float(np.sum(labels[labels > 0]) / len(labels))

    ranked = np.array(sorted(subjects, key=mean_label))
    folds = np.concatenate([random.permutation(count) for _ in range(0, len(ranked), count)])[: len(ranked)]
    return [ranked[folds == fold] for fold in range(count)]


def fit_cuts(dataset: Dataset, part: Iterable[tuple[int, np.ndarray]]) -> tuple[float, ...]:
    """The scores that divide the classes, from some rows of some records. Empty where labels are given."""
    if not dataset.quantiles:
        return ()
    scores = [dataset.records[index].scores[rows] for index, rows in part]
    return tuple(np.nanquantile(np.concatenate(scores), dataset.quantiles).tolist())


def with_labels_from_cuts(dataset: Dataset, cuts: Sequence[float]) -> Dataset:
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
