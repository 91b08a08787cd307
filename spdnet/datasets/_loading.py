"""A corpus as a torch dataset, for a training loop of one's own."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from spdnet._errors import InputError, unknown_name
from spdnet._notes import note_text
from spdnet._settings import checked
from spdnet.datasets._records import UNSCORED, Dataset, deal_subjects, fit_cuts, with_labels_from_cuts
from spdnet.datasets._screening import examine_signals, find_copies
from spdnet.datasets._trials import cut_examples
from spdnet.datasets.tasks._registry import task_called
from spdnet.features._bands import Band
from spdnet.features._base import TRIAL_SPAN, Span
from spdnet.features._cache import StoredArray, cache_key, fetch, store
from spdnet.features._dropouts import conditioned


class EEGDataset(torch.utils.data.Dataset):
    """The labelled examples of a corpus, as a torch dataset.

    Make one with ``load``, and give it to a ``torch.utils.data.DataLoader``. An item is ``(signal, label,
    group)``. The signal is a float32 tensor in volts, of shape ``(channels, n_times)`` or, with context,
    ``(epochs, channels, n_times)``. The label is an index into ``classes``, and the group one into
    ``subjects``. Epochs without a label are no items, though they serve as context.

    A recording is read when it is first needed, and its examples then lie in the cache on disk, so a corpus
    need not fit into memory.

    Parameters
    ----------
    corpus
        The recordings and their labels, as ``load`` finds them.
    context
        How many epochs come with each example, as ``(before, after)``.
    span
        The seconds of each epoch or trial that make an example, as ``(start, end)``.
    band
        ``(low, high)`` in Hz, to which each recording is band-passed, or None.

    Attributes
    ----------
    classes
        The names of the classes.
    subjects
        The names of all the subjects of the corpus, even in a subset.
    channels
        The names of the channels, in the order of the signal's rows.
    sfreq
        The sampling rate, in Hz.
    n_times
        The number of samples in one epoch.
    labels
        The label of each item, as an array.
    groups
        The group of each item, as an array.
    records
        The name of the recording in which each item lies, as an array.
    onsets
        The time of each item in its recording, in seconds, as an array. For stored trials it only gives
        their order.
    notes
        Sentences that say what was left out or changed.

    Examples
    --------
    >>> from spdnet.datasets import load, simulate_motor_corpus
    >>> data = load(simulate_motor_corpus("motor", subjects=3, trials=4), "motor")
    >>> signal, label, group = data[0]
    >>> signal.shape, data.classes, data.subjects[group]
    (torch.Size([8, 800]), ('left', 'right'), 'S001')
    >>> [(len(train), len(test)) for train, test in data.splits(3)]
    [(24, 12), (24, 12), (24, 12)]
    """

    def __init__(self, corpus: Dataset, context: tuple[int, int], span: Span, band: Band | None) -> None:
        self._corpus, self._context, self._span, self._band = corpus, context, span, band
        self.classes, self.channels, self.sfreq = corpus.classes, corpus.channels, corpus.sfreq
        self.subjects, self.n_times = tuple(corpus.subjects), round((span[1] - span[0]) * corpus.sfreq)
        self.notes = tuple(note_text(note, held_out=False) for note in corpus.notes)
        if corpus.simulated:
            self.notes += ("The data are simulated: scores show that a model runs, not its accuracy.",)
        self._stored: dict[int, StoredArray] = {}
        self._select(self.subjects)

    def _select(self, subjects: Sequence[str]) -> None:
        chosen = [
            (index, each) for index, each in enumerate(self._corpus.records) if each.subject in subjects
        ]
        self._places = [
            (index, row) for index, each in chosen for row in np.flatnonzero(each.labels != UNSCORED).tolist()
        ]
        items = [(self._corpus.records[index], row) for index, row in self._places]
        numbers = {subject: number for number, subject in enumerate(self.subjects)}
        self.labels = np.array([record.labels[row] for record, row in items], np.int64)
        self.groups = np.array([numbers[record.subject] for record, _ in items], np.int64)
        self.records = np.array([record.name for record, _ in items])
        self.onsets = np.array([record.onsets[row] for record, row in items])

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, item: int) -> tuple[Tensor, int, int]:
        if isinstance(item, slice | list):
            raise TypeError("Give one item's number. For several, use subset, or torch.utils.data.Subset.")
        (index, row), (before, after) = self._places[item], self._context
        examples = self._examples(index)
        first, last = max(row - before, 0), min(row + after + 1, examples.shape[0])
        signal = np.pad(
            examples[first:last], ((first - row + before, row + after + 1 - last), (0, 0), (0, 0))
        )
        return (
            torch.from_numpy(signal if before or after else signal[0]),
            int(self.labels[item]),
            int(self.groups[item]),
        )

    def _examples(self, index: int) -> StoredArray:
        if index not in self._stored:
            corpus, record = self._corpus, self._corpus.records[index]
            key = cache_key("examples", *record.identity, self._span, self._band)
            if (stored := fetch(key)) is None:
                signal = conditioned(corpus.signal(record, record.load()), self._band)
                examples = cut_examples(signal.data, signal.onsets, self._span, signal.sfreq)
                stored = store(key, examples.astype(np.float32))
            self._stored[index] = stored
        return self._stored[index]

    @property
    def sizes(self) -> dict[str, Any]:
        """The arguments of a network for these examples, as in ``SPDTransNet(**data.sizes)``.

        Returns
        -------
        dict
            The values of ``n_chans``, ``n_outputs``, ``n_times`` and ``sfreq``.
        """
        return {
            "n_chans": len(self.channels),
            "n_outputs": len(self.classes),
            "n_times": self.n_times,
            "sfreq": self.sfreq,
        }

    def tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        """Read all the examples into memory at once.

        Returns
        -------
        tuple of Tensor
            The signals, stacked along a new first axis, and the labels and the groups, each of shape
            ``(examples,)``.
        """
        signals = torch.empty(len(self), *self[0][0].shape, dtype=torch.float32)
        for item in range(len(self)):
            signals[item] = self[item][0]
        return signals, torch.tensor(self.labels), torch.tensor(self.groups)

    def subset(self, subjects: str | Iterable[str]) -> Self:
        """Take the examples of some subjects.

        Parameters
        ----------
        subjects
            The name of one subject, or of several.

        Returns
        -------
        EEGDataset
            Their examples. Each subject keeps the group number that they have in the whole corpus.
        """
        names, own = [subjects] if isinstance(subjects, str) else list(subjects), self._own_subjects()
        for name in names or [""]:
            if name not in own:
                raise unknown_name("subject", name, own)
        other = copy(self)
        other._select(names)
        return other

    def splits(self, folds: int | None = None, seed: int = 0) -> list[tuple[Self, Self]]:
        """Divide the examples into folds of held-out subjects.

        The test subjects are those of ``spdnet cv`` with the same folds and seed. Split ``train`` again for a
        validation part. Where labels are cut from a score, as for signal quality, the cuts are found on each
        ``train``.

        Parameters
        ----------
        folds
            The number of folds: by default 5, or one for each subject if there are fewer.
        seed
            Decides which subjects are dealt to which fold.

        Returns
        -------
        list of tuple
            ``(train, test)`` for each fold, both of them an ``EEGDataset``.
        """
        own = self._own_subjects()
        folds = min(5, len(own)) if folds is None else folds
        if not isinstance(folds, int | Integral) or not 2 <= folds <= len(own):
            raise InputError(
                f"folds is {folds!r}, and the subjects are {len(own)}. Holding out subjects takes at least 2 "
                "folds, and a subject for each."
            )
        records = tuple(record for record in self._corpus.records if record.subject in own)
        pairs = []
        for test in deal_subjects(replace(self._corpus, records=records), folds, np.random.default_rng(seed)):
            train = [subject for subject in own if subject not in test]
            part = [
                (index, np.arange(len(each.labels)))
                for index, each in enumerate(self._corpus.records)
                if each.subject in train
            ]
            other = copy(self)
            other._corpus = with_labels_from_cuts(self._corpus, fit_cuts(self._corpus, part))
            pairs.append((other.subset(train), other.subset(test.tolist())))
        return pairs

    def _own_subjects(self) -> list[str]:
        return [self.subjects[number] for number in np.unique(self.groups)]

    def __repr__(self) -> str:
        return (
            f"<EEGDataset: {len(self)} examples of {len(self._own_subjects())} subjects, "
            f"{len(self.channels)} channels x {self.n_times} samples at {self.sfreq:g} Hz; "
            f"classes: {', '.join(self.classes)}>"
        )


def load(
    data: str | PathLike[str],
    task: str,
    *,
    context: int | tuple[int, int] = 0,
    channels: str | Sequence[str] | None = None,
    events: str | Sequence[str | int] | None = None,
    window: tuple[float, float] | None = None,
    span: tuple[float, float] | None = None,
    band: tuple[float, float] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> EEGDataset:
    """Open a corpus as a torch dataset, for a training loop of your own.

    The examples are those that ``spdnet cv DATA --task TASK`` would use. Each recording is looked through
    once, to leave out what is blank and to refuse one that is there twice.

    Parameters
    ----------
    data
        The folder of a published corpus, a BIDS tree, a manifest CSV, recordings, or files of trials.
    task
        ``"sleep"``, ``"motor"``, ``"epochs"``, ``"quality"`` or ``"seizure"``.
    context
        How many consecutive epochs to add on each side of an example, or ``(before, after)``. Beyond the
        ends of a recording they are zeros. Trials have no context.
    channels
        The channels to use, as a list or with commas. By default, the task chooses.
    events
        For the epochs task on continuous recordings, the events at which to cut trials. Each is a class,
        which ``"left=T1"`` renames.
    window
        ``(start, end)`` of each of those trials, in seconds from its event.
    span
        ``(start, end)`` of an example, in seconds from its onset or from the start of ``window``. By default
        it is the whole epoch or trial, and for the motor task the 5 s after the cue.
    band
        ``(low, high)`` in Hz, to which each recording is band-passed before it is cut.
    settings
        Settings of the task, as in ``{"unit": "uV"}`` or ``{"runs": [4, 8, 12]}``.

    Returns
    -------
    EEGDataset
        The labelled examples, each as ``(signal, label, group)``.

    Examples
    --------
    >>> from spdnet.datasets import load, simulate_sleep_corpus
    >>> data = load(simulate_sleep_corpus("nights", subjects=2, hours=0.25), "sleep", context=2)
    >>> data.classes
    ('W', 'N1', 'N2', 'N3', 'REM')
    >>> data[0][0].shape  # An epoch and two on each side, in three channels.
    torch.Size([5, 3, 3000])
    """
    kind = task_called(task.lower() if isinstance(task, str) else task)
    values = {key.removeprefix("task."): value for key, value in (settings or {}).items()}
    if channels is not None:
        values["channels"] = (
            [name.strip() for name in channels.split(",")] if isinstance(channels, str) else channels
        )
    values |= {key: value for key, value in (("events", events), ("window", window)) if value is not None}
    options, margins = checked(kind.settings, values, "task."), _margins(context, kind.sequential)
    corpus = kind.load(Path(data), options)
    if span is None:
        span = (0.0, corpus.duration) if kind.sequential or kind.stored_trials else TRIAL_SPAN
    _check_extent(corpus, span, band, kind.stored_trials)
    corpus = examine_signals(corpus, kind, lambda share: None, options.skip_unreadable)
    corpus = replace(corpus, notes=(*corpus.notes, *find_copies(corpus).notes))
    if band:
        band = (float(band[0]), float(band[1]))
    return EEGDataset(corpus, margins, (float(span[0]), float(span[1])), band)


def _margins(context: Any, sequential: bool) -> tuple[int, int]:
    margins = np.asarray(context)
    if margins.shape not in ((), (2,)) or margins.dtype.kind not in "iu" or (margins < 0).any():
        raise InputError(f"context is {context!r}. Give a number of epochs, or (before, after).")
    if margins.any() and not sequential:
        raise InputError("context is for consecutive epochs, and this task has trials. Leave it out.")
    before, after = np.broadcast_to(margins, 2).tolist()
    return before, after


def _check_extent(corpus: Dataset, span: Any, band: Any, stored_trials: bool) -> None:
    if np.shape(span) != (2,) or not 2 <= (span[1] - span[0]) * corpus.sfreq < np.inf:
        raise InputError(f"span is {span!r}. Give (start, end) in seconds, at least 2 samples apart.")
    if stored_trials and (span[0] < 0 or span[1] > corpus.duration + 1e-9):
        raise InputError(
            f"span, {span}, leaves the trial, which runs from 0 to {corpus.duration:g} s. Narrow it."
        )
    if band is not None and (np.shape(band) != (2,) or not 0 < band[0] < band[1] <= corpus.sfreq / 2):
        raise InputError(
            f"band is {band!r}. Give (low, high) with 0 < low < high <= {corpus.sfreq / 2:g} Hz."
        )
