"""From a dataset's records to the examples of a fold."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from spdnet._errors import InputError
from spdnet._notes import Note
from spdnet.datasets._records import UNSCORED, Dataset, Record, Selection
from spdnet.features._bands import Band, usable_bands
from spdnet.features._base import Features, Loader, Rows
from spdnet.features._cache import StoredArray, fetch, is_present, store
from spdnet.features._pipeline import Pipeline, Stretch
from spdnet.io._channels import mirror_order
from spdnet.metrics._class_mix import files_tell_classes
from spdnet.models._spec import Problem
from spdnet.training._examples import Examples
from spdnet.training._torch_state import float32_default
from spdnet.training.loop._options import ignore_progress

_SAMPLE, _SAMPLE_VOLTS = 4, 2e-5


def pipeline_for(
    dataset: Dataset, features: Features, band: Band | None, reference: Mapping[str, np.ndarray] | None = None
) -> Pipeline:
    """The same for labelled records and for new ones."""
    joins = dataset.joins_files and (features.scope == "subject" or not features.has_scope)
    find_period = None if features.follows_labels else dataset.find_period
    sizes = dataset.channels, dataset.sfreq, dataset.duration
    return Pipeline(
        features,
        *sizes,
        band,
        dataset.mains,
        joins,
        find_period,
        reference,
        removes_offsets=dataset.levels_files,
    )


class Inputs:
    """One kind of feature for the records of a dataset. Folds share it, but for a training reference."""

    def __init__(self, dataset: Dataset, features: Features, band: Band | None, cached: bool = True) -> None:
        self.dataset, self.features, self.cached = dataset, features, cached
        self.pipeline = pipeline_for(dataset, features, band)
        self.scopes = dataset.groups(by_subject=self.pipeline.by_subject)
        self._check()
        self.notes: list[Note] = [
            *features.notes(dataset.sfreq, band, dataset.channels),
            *self._overhang_notes(),
        ]
        if not all(self._kept_rows(record).all() for record in dataset.records):
            self.notes.append("Epochs that are not scored are cut out, and the rest joined.")
        self._arrays: dict[int, Rows] = {}
        self._uncentred: dict[int, np.ndarray | None] = {}
        self._new: list[StoredArray] = []
        self._centred: dict[tuple[str, ...], Self] = {}

    def _check(self) -> None:
        dataset, features = self.dataset, self.features
        if features.unscored == "cut" and not dataset.sequential:
            raise InputError("features.unscored=cut joins consecutive epochs, and this task has trials.")
        if features.online and dataset.sequential:
            raise InputError(
                "Online features are for trials, and these examples are consecutive. "
                "Leave out features.history and kind=online-tokens."
            )
        if features.reference == "estimated" and (dataset.sequential or not self.pipeline.by_subject):
            raise InputError(
                "features.reference=estimated is for trials that are centred by subject, as in the tasks "
                "motor and epochs with features.scope=subject. Leave it out here."
            )
        if features.period == "labels" and not dataset.is_sleep:
            raise InputError("features.period is for sleep, whose nights are trimmed. Leave it out.")
        if features.masks_faults and not dataset.is_sleep:
            raise InputError(
                "Faults are masked in sleep alone. Leave out features.mask_faults and kind=sleep-tokens."
            )
        if dataset.joins_files and features.centred and (features.online or not self.pipeline.joins):
            counts = dataset.class_counts()
            if files_tell_classes([counts[own] for own in dataset.groups(by_subject=True).values()]):
                setting, remedy = (
                    ("history=past", "history=none") if features.online else ("scope=record", "scope=subject")
                )
                raise InputError(
                    f"A subject's files, such as {dataset.records[0].path.name}, go with the classes, so "
                    f"features.{setting} would carry the labels into the features. Set features.{remedy}."
                )

    @property
    def problem(self) -> Problem:
        shape, dataset = self.first_rows.shape[1:], self.dataset
        bank = self.features.filter_bank
        return Problem(
            shape,
            dataset.classes,
            self.features.rate(dataset.sfreq),
            dataset.mirror,
            mirror_order(dataset.channels) or tuple(range(len(dataset.channels))),
            tuple(usable_bands(bank, dataset.sfreq, self.pipeline.band)[0]) if bank else (),
            len(dataset.subjects),
        )

    def _source(self, record: Record) -> Record:
        """What is read of a record's file."""
        return record if self.features.follows_labels else record.whole or record

    def _kept_rows(self, record: Record) -> np.ndarray:
        """A mask of the examples that get features. Unscored ones do if they serve as context."""
        if self.features.unscored == "context":
            return np.ones(len(record.labels), bool)
        return record.labels != UNSCORED

    def _stretches(self, name: str) -> list[Stretch]:
        stretches = []
        for index in self.scopes[name]:
            source = self._source(self.dataset.records[index])
            kept = self._kept_rows(source)
            stretches.append(Stretch(source.load, (source.onsets - source.start)[kept], cut=not kept.all()))
        return stretches

    @float32_default
    def compute(self, progress: Callable[[float], None] = ignore_progress) -> None:
        for done, (name, members) in enumerate(self.scopes.items(), start=1):
            arrays = (
                self._fetch_or_compute(name) if self.cached else self.pipeline.extract(self._stretches(name))
            )
            self._arrays.update(zip(members, map(self.pipeline.reader, arrays), strict=True))
            self._add_uncentred(self.pipeline, name)
            progress(done / len(self.scopes))

    def _add_uncentred(self, pipeline: Pipeline, name: str) -> None:
        uncentred = pipeline.uncentred(self._stretches(name))
        self._uncentred.update(zip(self.scopes[name], uncentred, strict=True))

    def sampled(self) -> tuple[Self, float]:
        """These inputs with a few examples of noise in each record, and the bytes that one is stored in."""
        dataset = self.dataset
        first, last = self.features.extent(dataset.duration)
        length = max(last, dataset.duration) - min(first, 0)
        onsets = length * (1 + np.arange(_SAMPLE))
        shape = len(dataset.channels), round(length * (_SAMPLE + 2) * dataset.sfreq)
        noise = _SAMPLE_VOLTS * np.random.default_rng(0).standard_normal(shape, np.float32)
        (stored,) = self.pipeline.extract([Stretch(cast(Loader, lambda: noise), onsets)])
        other = copy(self)
        other._arrays = dict.fromkeys(range(len(dataset.records)), self.pipeline.reader(stored))
        return other, stored.nbytes / _SAMPLE

    @property
    def first_rows(self) -> Rows:
        return next(iter(self._arrays.values()))

    def scope_sizes(self) -> dict[str, int]:
        """The examples that are stored for each scope."""
        return {name: sum(len(each.onsets) for each in self._stretches(name)) for name in self.scopes}

    def is_stored(self, name: str) -> bool:
        return all(map(is_present, self._keys(self._stretches(name))))

    def _keys(self, stretches: Sequence[Stretch]) -> list[str]:
        scope = self.pipeline.key(stretches)
        return [f"{scope}-{number}" for number in range(len(stretches))]

    def _fetch_or_compute(self, name: str) -> list[StoredArray]:
        stretches = self._stretches(name)
        keys = self._keys(stretches)
        found = [array for key in keys if (array := fetch(key)) is not None]
        if len(found) == len(keys):
            return found
        try:
            arrays = self.pipeline.extract(stretches)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        stored = [store(key, array) for key, array in zip(keys, arrays, strict=True)]
        self._new += stored
        return stored

    @float32_default
    def uncached(self, **changes: Any) -> list[Examples]:
        """Every record's examples, by a pipeline with ``changes``."""
        other, pipeline = copy(self), replace(self.pipeline, **changes)
        other._arrays = {
            index: pipeline.reader(array)
            for name, members in self.scopes.items()
            for index, array in zip(members, pipeline.extract(self._stretches(name)), strict=True)
        }
        other._uncentred = {}
        for name in self.scopes:
            other._add_uncentred(pipeline, name)
        everything = [
            Selection(index, np.arange(len(each.onsets))) for index, each in enumerate(self.dataset.records)
        ]
        return other.examples(everything, labelled=True)

    def discard_new(self) -> None:
        """Remove from the cache what this object had to compute."""
        for array in self._new:
            array.path.unlink(missing_ok=True)

    def needs_training_reference(self, fitted_on: Sequence[Selection]) -> bool:
        """Centring each subject on themselves would erase a label that belongs to the subject."""
        if self.features.reference in ("own", "estimated") or not self.features.takes_training_reference:
            return False
        return self.features.reference == "training" or self.dataset.labels_belong_to_subjects(fitted_on)

    @float32_default
    def for_fold(self, train: Sequence[Selection], validation: Sequence[Selection]) -> Self:
        """These inputs, centred on the training part if they need that and are not so already."""
        if self.pipeline.reference or not self.needs_training_reference([*train, *validation]):
            return self
        records = {index for index, _ in train}
        names = tuple(name for name, members in self.scopes.items() if records.intersection(members))
        if names not in self._centred:
            other = copy(self)
            if self.features.reference == "auto":
                # The overall amplitude may be what tells the subjects apart.
                other.features = self.features.with_amplitude()
            pipeline = replace(self.pipeline, features=other.features)
            other.pipeline = pipeline.centred_on([self._stretches(name) for name in names])
            other._arrays = {}
            other.compute()
            self._centred[names] = other
        return self._centred[names]

    def relabelled(self, dataset: Dataset) -> Self:
        """The same features, for the same records with other labels."""
        other = copy(self)
        other.dataset = dataset
        return other

    def usable(self, part: Sequence[Selection]) -> list[Selection]:
        """``part`` without the rows that these features cut out."""
        selections = []
        for index, rows in part:
            is_kept = self._kept_rows(self.dataset.records[index])[rows]
            if is_kept.any():
                selections.append(Selection(index, rows[is_kept]))
        return selections

    def examples(self, part: Sequence[Selection], *, labelled: bool) -> list[Examples]:
        result = []
        for index, rows in self.usable(part):
            record = self.dataset.records[index]
            labels = record.labels[rows] if labelled else np.full(len(rows), UNSCORED)
            # The stored array may begin before the record does, and it lacks the rows that are cut out.
            first_row = np.searchsorted(self._source(record).onsets, record.onsets[0] - 1e-3)
            stored_rows = first_row + np.searchsorted(np.flatnonzero(self._kept_rows(record)), rows)
            uncentred = self._uncentred.get(index)
            result.append(
                Examples(self._arrays[index], stored_rows, labels, record.subject, uncentred=uncentred)
            )
        return result

    def to_predict(self, part: Sequence[Selection]) -> tuple[list[Examples], np.ndarray]:
        """Unlabelled examples, and the places among them of the rows of ``part``.

        A whole record comes with the rest of its file, which is its context in `predict` too.
        """
        result, wanted = [], []
        for (index, rows), examples in zip(
            self.usable(part), self.examples(part, labelled=False), strict=True
        ):
            record = self.dataset.records[index]
            source = self._source(record)
            own_rows = examples.rows
            is_whole_record = len(rows) == len(record.onsets)
            if is_whole_record and source is not record:
                examples = replace(examples, rows=np.arange(len(source.onsets)), labels=source.labels)
            result.append(examples)
            wanted.append(np.isin(examples.rows, own_rows))
        return result, np.flatnonzero(np.concatenate(wanted))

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
        if count == 0:
            return []
        return [f"{count} examples overrun their recording; its nearest signal stands in for the rest."]
