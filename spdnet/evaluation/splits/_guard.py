"""The check that no fold leaks, run before anything is fitted."""

from collections.abc import Hashable, Iterator

import numpy as np

from spdnet._errors import InputError
from spdnet.datasets._records import UNSCORED, Dataset, Selection
from spdnet.evaluation.splits._folds import Fold, Split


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
