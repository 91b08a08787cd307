"""What follows from the copies that were found: a refusal, or a warning and a duty for the split."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spdnet._errors import InputError
from spdnet._notes import Caution, Note
from spdnet.datasets._records import UNSCORED, Dataset, Record, Selection
from spdnet.datasets.copies._match import Match

_UNIQUE = -1
_FEW = 0.01  # Of the examples. Fewer copies cannot move a score by more.


@dataclass(frozen=True)
class Copies:
    """The scored examples that are in a dataset more than once."""

    signals: Sequence[np.ndarray] = ()
    """For each example of each record, a number that it shares with its copies, if it has any."""
    count: int = 0
    """How many examples repeat an earlier one."""
    are_few: bool = True
    notes: tuple[Note, ...] = ()

    def among(self, part: Iterable[Selection]) -> Iterator[tuple[int, int, int]]:
        """The record, row and number of each example of ``part`` that has a copy anywhere."""
        for index, rows in part:
            for row in rows[self.signals[index][rows] != _UNIQUE].tolist():
                yield index, row, int(self.signals[index][row])


def summarise_matches(dataset: Dataset, recordings: Sequence[Match], trials: Sequence[Match]) -> Copies:
    """From what the two searches found. A copy that no split could make harmless is refused."""
    records = dataset.records
    for match in recordings:
        if _is_between_subjects(dataset, match):
            raise _same_recording(records[match.first], records[match.second])
    matches = [_scored(dataset, match) for match in (*recordings, *trials)]
    matches = [match for match in matches if len(match.first_rows)]
    if not matches:
        return Copies()
    for match in matches:
        if _is_most_of_a_record(dataset, match):
            raise _same_recording(records[match.first], records[match.second])

    signals, count = _number_signals(dataset, matches)
    total = int(dataset.class_counts().sum())
    are_few = count < _FEW * total
    between_subjects = [match for match in matches if _is_between_subjects(dataset, match)]
    if between_subjects and _number_signals(dataset, between_subjects)[1] >= _FEW * total:
        raise InputError(
            f"Different subjects have the same trials, such as {_pair(dataset, between_subjects[0])}. A "
            "model could be tested on what it was trained on. Remove the copies, or join the subjects with "
            "task.same_person."
        )
    caution = Caution(
        f"{count} of the {total} examples repeat others, such as "
        f"{_pair(dataset, (between_subjects or matches)[0])}. Each copy counts as an example of its own, "
        "and a split that parts two copies tests a model on what it was trained on."
    )
    return Copies(signals, count, are_few, (caution,))


def place_in_words(dataset: Dataset, index: int, row: int) -> str:
    record = dataset.records[index]
    if dataset.separate_trials:
        return f"trial {row + 1} of {record.name}"
    return f"the example at {record.onsets[row]:g} s of {record.name}"


def _pair(dataset: Dataset, match: Match) -> str:
    first = place_in_words(dataset, match.first, match.first_rows[0])
    return f"{first} and {place_in_words(dataset, match.second, match.second_rows[0])}"


def _same_recording(one: Record, other: Record) -> InputError:
    if one.subject == other.subject:
        return InputError(
            f"{_file(one)} and {_file(other)} hold the same recording of subject {one.subject}, as it is or "
            "before and after cleaning. Its examples would count twice, and a model could be tested on what "
            "it was trained on. Remove one."
        )
    return InputError(
        f"{one.path} (subject {one.subject}) and {other.path} (subject {other.subject}) hold the same "
        "recording, so a model could be tested on what it was trained on. Remove one."
    )


def _file(record: Record) -> str:
    if record.share is None:
        return str(record.path)
    return f"{record.path} ({record.share})"


def _is_between_subjects(dataset: Dataset, match: Match) -> bool:
    return dataset.records[match.first].subject != dataset.records[match.second].subject


def _scored(dataset: Dataset, match: Match) -> Match:
    """Without the pairs of which one is blank, rejected or unlabelled."""
    kept = dataset.records[match.first].labels[match.first_rows] != UNSCORED
    kept &= dataset.records[match.second].labels[match.second_rows] != UNSCORED
    return match._replace(first_rows=match.first_rows[kept], second_rows=match.second_rows[kept])


def _is_most_of_a_record(dataset: Dataset, match: Match) -> bool:
    sizes = [np.sum(dataset.records[index].labels != UNSCORED) for index in (match.first, match.second)]
    return match.first != match.second and bool(2 * len(match.first_rows) > min(sizes))


def _number_signals(dataset: Dataset, matches: Sequence[Match]) -> tuple[list[np.ndarray], int]:
    """The ``signals`` and the ``count`` of `Copies`."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    starts = np.cumsum([0, *(len(record.onsets) for record in dataset.records)])
    firsts = np.concatenate([starts[match.first] + match.first_rows for match in matches])
    seconds = np.concatenate([starts[match.second] + match.second_rows for match in matches])
    total = int(starts[-1])
    links = coo_array((np.ones(len(firsts)), (firsts, seconds)), shape=(total, total))
    distinct, numbers = connected_components(links, directed=False)
    numbers = np.where(np.bincount(numbers)[numbers] > 1, numbers, _UNIQUE)
    return np.split(numbers, starts[1:-1]), total - distinct
