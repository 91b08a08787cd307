"""The check that no fold leaks, run before anything is fitted."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from spdnet._errors import InputError
from spdnet._notes import Caution, Note
from spdnet.datasets._records import UNSCORED, Dataset, Selection
from spdnet.datasets._screening import find_copies, find_overlaps
from spdnet.datasets.copies._copies import Copies, place_in_words
from spdnet.evaluation.splits._folds import Fold, Split

_FEW_OVERLAPS = 0.05  # Of the scored trials.


def check_split(dataset: Dataset, split: Split) -> None:
    """Refuse a split that shares anything between parts, tests an example twice, or has an empty part."""
    times_tested = [np.zeros(len(record.labels), int) for record in dataset.records]
    for number, fold in enumerate(split.folds):
        _check_fold(dataset, fold, f"Fold {number}", split.subject_held_out)
        for index, rows in fold.test:
            times_tested[index][rows] += 1
    if split.basis is not None:
        check_split(dataset, split.basis)
    for folds in split.adaptations or ():
        check_split(dataset, Split(folds, False, "fine-tuning"))
    if split.pretraining is not None:
        _check_fold(dataset, split.pretraining, "The source corpus", subject_held_out=True)
    for record, counts in zip(dataset.records, times_tested, strict=True):
        if counts.max(initial=0) > 1 and not split.tests_repeat:
            raise InputError(f"Record {record.name} is tested in several folds. Keep it in one test part.")


def check_signals(dataset: Dataset, split: Split) -> list[Note]:
    """Refuse a split that has the same signal on both sides, and return warnings of lesser cases."""
    folds = [*split.folds, *(fold for folds in split.adaptations or () for fold in folds)]
    if split.pretraining is not None:
        folds.append(split.pretraining)
    copies = find_copies(dataset)
    if not copies.are_few:
        _check_copies(dataset, folds, copies)
    if split.subject_held_out or dataset.sequential:
        return list(copies.notes)
    return [*copies.notes, *_overlap_warnings(dataset, folds)]


def _overlap_warnings(dataset: Dataset, folds: Sequence[Fold]) -> Iterator[Caution]:
    overlaps, scored, overlapping = find_overlaps(dataset), 0, 0
    for fold in folds:
        trained: dict[int, list[int]] = defaultdict(list)
        for index, rows in fold.train:
            trained[index] += rows.tolist()
        for index, rows in fold.test or fold.validation:
            pairs = np.concatenate([overlaps[index], overlaps[index][:, ::-1]])
            beside_training = pairs[np.isin(pairs[:, 0], trained[index]), 1]
            scored += len(rows)
            overlapping += int(np.isin(rows, beside_training).sum())
    if overlapping > _FEW_OVERLAPS * scored:
        yield Caution(
            f"at least {overlapping} of the {scored} scored trials overlap a trial that their model was "
            "trained on, so the same signal is on both sides. Hold out subjects or sessions, or cut trials "
            "that do not overlap."
        )


def _check_copies(dataset: Dataset, folds: Sequence[Fold], copies: Copies) -> None:
    for fold in folds:
        first_places: dict[int, tuple[str, int, int]] = {}
        for part, selections in fold._asdict().items():
            for index, row, signal in copies.among(selections):
                first_part, *first_place = first_places.setdefault(signal, (part, index, row))
                if first_part != part:
                    raise InputError(
                        f"The split leaks: {place_in_words(dataset, *first_place)} is in the {first_part} "
                        f"part of a fold, and its copy, {place_in_words(dataset, index, row)}, is in the "
                        f"{part} part. In all, {copies.count} examples repeat others. Remove the copies, or "
                        "hold out whole subjects."
                    )


def _check_fold(dataset: Dataset, fold: Fold, name: str, subject_held_out: bool) -> None:
    owners: dict[Hashable, str] = {}
    for part, selections in fold._asdict().items():
        for selection in selections:
            for identity in _identities(dataset, selection, subject_held_out):
                if owners.setdefault(identity, part) != part:
                    raise InputError(
                        f"{name} leaks: {identity} is in both {owners[identity]} and {part}. "
                        "Keep it in one part."
                    )
        labels = {
            label for index, rows in selections for label in np.unique(dataset.records[index].labels[rows])
        }
        needed = {"train": 2, "validation": 1, "test": min(len(selections), 1)}[part]
        if len(labels - {UNSCORED}) < needed:
            raise InputError(
                f"{name} has too few scored classes in its {part} part. Add data, or change the folds."
            )


def _identities(dataset: Dataset, selection: Selection, subject_held_out: bool) -> Iterator[str]:
    record = dataset.records[selection.record]
    if subject_held_out:
        owner = "" if record.share is None else f"the share of {record.share} in "
        yield from (
            f"subject {record.subject}",
            f"record {record.name}",
            f"{owner}the file {record.path.resolve()}",
        )
    else:
        yield from (f"the example at {onset} s of {record.name}" for onset in record.onsets[selection.rows])
