"""From a dataset's records to the examples of a fold."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from spdnet._errors import InputError
from spdnet.datasets._records import UNSCORED, Dataset, Record
from spdnet.evaluation._splits import Selection
from spdnet.features._bands import band_pass
from spdnet.features._base import Band, Features, Signal
from spdnet.models._spec import Problem
from spdnet.training._examples import Examples


class Inputs:
    """One kind of feature for the records of a dataset. No label reaches it, so all folds share it."""

    def __init__(self, dataset: Dataset, features: Features, band: Band | None) -> None:
        if band is not None and band[1] > dataset.sfreq / 2:
            raise InputError(
                f"--band {band[0]:g} {band[1]:g} goes beyond {dataset.sfreq / 2:g} Hz, half the rate. "
                "Lower it."
            )
        if features.unscored == "cut" and not dataset.sequential:
            raise InputError("features.unscored=cut joins consecutive epochs, and this task has trials.")
        self.dataset, self.features, self.band = dataset, features, band
        self.notes = [*features.notes(dataset.sfreq, band, dataset.channels), *self._overhang_notes()]
        self._arrays: dict[int, np.ndarray] = {}

    @property
    def problem(self) -> Problem:
        shape = next(iter(self._arrays.values())).shape[1:]
        return Problem(
            shape, len(self.dataset.classes), self.features.rate(self.dataset.sfreq), self.dataset.mirror
        )

    def compute(self, progress: Callable[[float], None]) -> None:
        groups = defaultdict(list)
        for index, record in enumerate(self.dataset.records):
            if self._kept(record).any():
                groups[record.subject if self.features.scope == "subject" else record.name].append(index)
        for done, (name, members) in enumerate(groups.items(), start=1):
            try:
                arrays = self.features.extract(self._signal(self.dataset.records[index]) for index in members)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
            self._arrays.update(zip(members, arrays, strict=True))
            progress(done / len(groups))

    def usable(self, part: Sequence[Selection]) -> list[Selection]:
        """``part`` without the rows that these features cut out."""
        kept = [Selection(index, rows[self._kept(self.dataset.records[index])[rows]]) for index, rows in part]
        return [selection for selection in kept if len(selection.rows)]

    def examples(self, part: Sequence[Selection], *, labelled: bool) -> list[Examples]:
        result = []
        for index, rows in self.usable(part):
            record = self.dataset.records[index]
            labels = record.labels[rows] if labelled else np.full(len(rows), UNSCORED)
            result.append(
                Examples(self._arrays[index], self._kept(record).cumsum()[rows] - 1, labels, record.subject)
            )
        return result

    def _kept(self, record: Record) -> np.ndarray:
        return (record.labels != UNSCORED) | (self.features.unscored == "context")

    def _signal(self, record: Record) -> Signal:
        data, sfreq, duration = record.load(), self.dataset.sfreq, self.dataset.duration
        onsets = record.onsets - record.start
        kept = self._kept(record)
        if not kept.all():
            length = round(duration * sfreq)
            starts = np.rint(onsets[kept] * sfreq).astype(int)
            data = np.concatenate([data[:, start : start + length] for start in starts], axis=1)
            onsets = np.arange(len(starts)) * length / sfreq
        if self.band is not None:
            data = band_pass(data, sfreq, self.band)
        return Signal(data, sfreq, onsets, duration, self.band, self.dataset.channels)

    def _overhang_notes(self) -> list[str]:
        first, last = self.features.extent(self.dataset.duration)
        slack = 1 / self.dataset.sfreq
        count = sum(
            np.count_nonzero(
                (record.onsets + first < record.start - slack) | (record.onsets + last > record.stop + slack)
            )
            for record in self.dataset.records
        )
        note = f"{count} examples overrun their recording; its nearest signal stands in for the rest."
        return [note] if count else []
