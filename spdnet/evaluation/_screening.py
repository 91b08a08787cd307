"""Finding the examples and channels that hold no signal, before anything is fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spdnet._errors import InputError
from spdnet._settings import Settings
from spdnet.datasets._grading import fit_cuts, graded
from spdnet.datasets._records import UNSCORED, Dataset, Loader, Record
from spdnet.datasets._tasks import Task
from spdnet.evaluation._cache import cache_key, fetch, store
from spdnet.features._base import Signal
from spdnet.features._cleaning import rejection_notes
from spdnet.features._dropouts import blank_examples, describe_dropouts, missing_shares


@dataclass(frozen=True)
class _KeptLoader:
    """Keeps on disk a signal that is slow to make."""

    load: Loader

    def __call__(self) -> np.ndarray:
        key = cache_key("signal", self.fingerprint())
        return (fetch(key) or store(key, self.load()))[:]

    def fingerprint(self) -> str:
        return self.load.fingerprint()


def screened(dataset: Dataset, progress: Callable[[float], None]) -> Dataset:
    """``dataset`` with its blank examples unscored and its blank records left out, each with a note."""
    records, notes, any_rejected = [], [], False
    for done, record in enumerate(dataset.records, start=1):
        if dataset.cleaning and dataset.cleaning.ica:
            record = replace(record, load=_KeptLoader(record.load))
        shares, rejected = _missing_shares(dataset, record), _rejected(dataset, record)
        labels = np.where(blank_examples(shares) | rejected, UNSCORED, record.labels)
        notes += [f"{record.name}: {note}" for note in rejection_notes(rejected)]
        any_rejected |= bool(rejected.any())
        if rejected.any() and (labels == UNSCORED).all():
            notes.append(f"{record.name} is left out: it has no trial left.")
        elif (labels == UNSCORED).all():
            notes.append(f"{record.name} is left out: it is flat or missing wherever it is labelled.")
        else:
            notes += [f"{record.name}: {note}" for note in describe_dropouts(shares, dataset.channels)]
            records.append(replace(record, labels=labels))
        progress(done / len(dataset.records))
    if not records and any_rejected:
        raise InputError(
            "Every trial is rejected. Raise task.hard_clip or task.peak_to_peak, which are in microvolts; "
            "for an .npz, check task.unit."
        )
    if not records:
        raise InputError(
            f"Every recording, such as {dataset.records[0].path}, is flat or missing in "
            f"{', '.join(dataset.channels)}. Check the files, or choose other --channels."
        )
    return replace(dataset, records=tuple(records), notes=(*dataset.notes, *notes))


def _rejected(dataset: Dataset, record: Record) -> np.ndarray:
    if dataset.cleaning is None or not dataset.cleaning.rejects:
        return np.zeros(len(record.onsets), bool)
    onsets = record.onsets - record.start
    return dataset.cleaning.rejected(record.load(), dataset.sfreq, onsets, dataset.duration)


def _missing_shares(dataset: Dataset, record: Record) -> np.ndarray:
    key = cache_key("missing", record.load.fingerprint(), record.onsets, dataset.duration)
    stored = fetch(key)
    if stored is None:
        signal = Signal(record.load(), dataset.sfreq, record.onsets - record.start, dataset.duration)
        stored = store(key, missing_shares(signal))
    return stored[:]


def measured(dataset: Dataset, task: Task, settings: Settings, progress: Callable[[float], None]) -> Dataset:
    """``dataset`` with the scores that the task gives its signal; there, a flat example is a poor one.

    Its labels, cut at the quantiles of all subjects, serve to count and to stratify. Each fold cuts its own.
    """
    assert task.measure is not None
    records = []
    for done, record in enumerate(dataset.records, start=1):
        key = cache_key("scores", record.load.fingerprint(), record.onsets, settings.model_dump(mode="json"))
        stored = fetch(key)
        if stored is None:
            signal = Signal(
                record.load(),
                dataset.sfreq,
                record.onsets - record.start,
                dataset.duration,
                channels=dataset.channels,
            )
            stored = store(key, task.measure(signal, settings))
        records.append(replace(record, scores=stored[:]))
        progress(done / len(dataset.records))
    dataset = replace(dataset, records=tuple(records))
    everything = [(index, np.arange(len(record.onsets))) for index, record in enumerate(records)]
    return graded(dataset, fit_cuts(dataset, everything))
