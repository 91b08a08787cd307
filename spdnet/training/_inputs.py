"""From a dataset's records to the examples of a fold."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from typing import Self

import numpy as np

from spdnet._errors import InputError
from spdnet.datasets._records import UNSCORED, Dataset, Record, Selection
from spdnet.features._base import Band, Features, Signal
from spdnet.features._cache import StoredArray, cache_key, fetch, store
from spdnet.features._pipeline import conditioned
from spdnet.models._spec import Problem
from spdnet.training._learner import Examples


class Inputs:
    """One kind of feature for the records of a dataset. Nothing in it is fitted, so all folds share it."""

    def __init__(self, dataset: Dataset, features: Features, band: Band | None) -> None:
        if band is not None and band[1] > dataset.sfreq / 2:
            raise InputError(
                f"--band {band[0]:g} {band[1]:g} goes beyond {dataset.sfreq / 2:g} Hz, half the rate. "
                "Lower it."
            )
        if features.unscored == "cut" and not dataset.sequential:
            raise InputError("features.unscored=cut joins consecutive epochs, and this task has trials.")
        if getattr(features, "history", "all") != "all" and dataset.sequential:
            raise InputError("features.history is for trials, and these examples are consecutive.")
        self.dataset, self.features, self.band = dataset, features, band
        self.notes = [*features.notes(dataset.sfreq, band, dataset.channels), *self._overhang_notes()]
        if not all(self._kept(record).all() for record in dataset.records):
            self.notes.append("Epochs that are not scored are cut out, and the rest joined.")
        self._arrays: dict[int, StoredArray] = {}
        self._new: list[StoredArray] = []

    @property
    def problem(self) -> Problem:
        shape, dataset = next(iter(self._arrays.values())).shape[1:], self.dataset
        return Problem(shape, dataset.classes, self.features.rate(dataset.sfreq), dataset.mirror)

    def groups(self) -> dict[str, list[int]]:
        """The records that are extracted together."""
        groups = defaultdict(list)
        for index, record in enumerate(self.dataset.records):
            groups[record.subject if self.features.scope == "subject" else record.name].append(index)
        return groups

    def compute(self, progress: Callable[[float], None]) -> None:
        groups = self.groups()
        for done, (name, members) in enumerate(groups.items(), start=1):
            arrays = self._cached(name, [self.dataset.records[index] for index in members])
            self._arrays.update(zip(members, arrays, strict=True))
            progress(done / len(groups))

    def _cached(self, name: str, records: Sequence[Record]) -> list[StoredArray]:
        sources = [(record.load.fingerprint(), record.onsets[self._kept(record)]) for record in records]
        settings = self.features.model_dump(mode="json")
        group = cache_key(settings, self.band, self.dataset.duration, self.dataset.mains, sources)
        keys = [f"{group}-{number}" for number in range(len(records))]
        found = [array for key in keys if (array := fetch(key)) is not None]
        if len(found) == len(keys):
            return found
        try:
            arrays = self.features.extract(map(self.signal, records))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        stored = [store(key, array) for key, array in zip(keys, arrays, strict=True)]
        self._new += stored
        return stored

    def discard_new(self) -> None:
        """Remove from the cache what this object had to compute."""
        for array in self._new:
            array.path.unlink(missing_ok=True)

    def relabelled(self, dataset: Dataset) -> Self:
        """The same features, for the same records with other labels."""
        other = copy(self)
        other.dataset = dataset
        return other

    def usable(self, part: Sequence[Selection]) -> list[Selection]:
        """``part`` without the rows that these features cut out."""
        kept = [Selection(index, rows[self._kept(self.dataset.records[index])[rows]]) for index, rows in part]
        return [selection for selection in kept if len(selection.rows)]

    def examples(self, part: Sequence[Selection], *, labelled: bool) -> list[Examples]:
        result = []
        for index, rows in self.usable(part):
            record = self.dataset.records[index]
            labels = record.labels[rows] if labelled else np.full(len(rows), UNSCORED)
            stored_rows = self._kept(record).cumsum()[rows] - 1
            result.append(Examples(self._arrays[index], stored_rows, labels, record.subject))
        return result

    def _kept(self, record: Record) -> np.ndarray:
        return (record.labels != UNSCORED) | (self.features.unscored == "context")

    def signal(self, record: Record) -> Signal:
        data, sfreq, duration = record.load(), self.dataset.sfreq, self.dataset.duration
        onsets = record.onsets - record.start
        kept = self._kept(record)
        if not kept.all():
            length = round(duration * sfreq)
            starts = np.rint(onsets[kept] * sfreq).astype(int)
            data = np.concatenate([data[:, start : start + length] for start in starts], axis=1)
            onsets = np.arange(len(starts)) * length / sfreq
        signal = Signal(
            data, sfreq, onsets, duration, channels=self.dataset.channels, mains=self.dataset.mains
        )
        return conditioned(signal, self.band)

    def _overhang_notes(self) -> list[str]:
        first, last = self.features.extent(self.dataset.duration)
        overruns = np.concatenate(
            [
                np.maximum(record.start - record.onsets - first, record.onsets + last - record.stop)
                for record in self.dataset.records
            ]
        )
        count = np.count_nonzero(overruns > 1 / self.dataset.sfreq)
        if self.features.span and np.median(overruns) > (last - first) / 4:
            raise InputError(
                f"features.span, {first:g} to {last:g} s, lies far outside the recordings. Narrow it."
            )
        note = f"{count} examples overrun their recording; its nearest signal stands in for the rest."
        return [note] if count else []
