"""Joining the subjects who are one person, on the word of the user, the files or the corpus's publisher."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from spdnet._errors import InputError
from spdnet._notes import Caution, Note, listed
from spdnet.datasets._records import Dataset, Record
from spdnet.datasets._signals import SignalSettings
from spdnet.datasets._subjects import without_session
from spdnet.datasets.corpora._bids import session_of
from spdnet.datasets.persons._names import (
    differing_by_ending,
    differing_by_session,
    is_bids_name,
    possibly_one_person,
    published_person,
    published_persons,
    sharing_a_value,
)
from spdnet.datasets.persons._participants import (
    SEX_COLUMNS,
    SUBJECT_COLUMN,
    contradicting_column,
    corpus_title,
    find_root,
    likely_columns,
    named_column,
    participant_key,
)
from spdnet.io.text._tables import fold_name

_IF_WRONG = f"If they are different people, set task.person_column={SUBJECT_COLUMN}."


class _Link(NamedTuple):
    """Groups of subjects who are each one person, and what says so."""

    groups: Sequence[Sequence[str]]
    source: str
    is_guess: bool = False


@dataclass(frozen=True)
class Persons:
    names: Mapping[str, str]
    """The person's name for each subject."""
    subjects_are_sessions: bool
    """Whether some people were given a new subject's name when they came again."""
    notes: tuple[Note, ...]

    def members(self) -> list[list[str]]:
        """The subjects of each person, in the order of the data."""
        groups = defaultdict(list)
        for subject, person in self.names.items():
            groups[person].append(subject)
        return list(groups.values())

    def apply(self, dataset: Dataset) -> Dataset:
        records = tuple(map(self._renamed, dataset.records))
        return replace(dataset, records=records, notes=(*dataset.notes, *self.notes))

    def _renamed(self, record: Record) -> Record:
        session = record.session or session_of(Path(f"{record.subject}.name"))
        if self.subjects_are_sessions:
            session = f"{without_session(record.subject)} {session or ''}".strip()
        whole = record.whole and replace(record.whole, subject=self.names[record.subject])
        return replace(record, subject=self.names[record.subject], session=session, whole=whole)


def with_persons_joined(dataset: Dataset, data: Path, settings: SignalSettings) -> Dataset:
    """``dataset``, which was read from ``data``, with one subject for each person."""
    files = defaultdict(list)
    for record in dataset.records:
        files[record.subject].append(record.path)
    return find_persons(files, data, settings).apply(dataset)


def find_persons(files: Mapping[str, Sequence[Path]], data: Path, settings: SignalSettings) -> Persons:
    """``files`` gives those of each subject."""
    subjects, column = list(files), settings.person_column
    root = find_root(Path(data), files[subjects[0]][0])

    column_links, notes = (
        _guess_columns(root, subjects) if column is None else _read_column(root, column, subjects)
    )
    links = [
        _Link(_named_groups(settings.same_person or (), subjects), "task.same_person"),
        *_published_links(files, root),
        *column_links,
    ]
    subjects_are_sessions = any(link.groups for link in links)

    short_names = {subject: subject for subject in subjects}
    if column is None or fold_name(column) != SUBJECT_COLUMN:
        by_session = differing_by_session(subjects)
        links.append(_Link([*by_session, *differing_by_ending(subjects)], "their names", is_guess=True))
        for subject in [*filter(is_bids_name, subjects), *(each for group in by_session for each in group)]:
            short_names[subject] = without_session(subject)

    first = _first_of_each_person(subjects, (group for link in links for group in link.groups))
    names = {subject: short_names[first[subject]] for subject in subjects}
    notes += [_link_note(link) for link in links if link.groups]
    if column is None:
        notes += _doubt_warnings(names)
    return Persons(names, subjects_are_sessions, tuple(notes))


def _read_column(root: Path, column: str, subjects: Sequence[str]) -> tuple[list[_Link], list[Note]]:
    if fold_name(column) == SUBJECT_COLUMN:
        return [], []
    values = named_column(root, column, subjects)
    notes: list[Note] = []
    if lacking := [subject for subject in subjects if subject not in values]:
        notes.append(f'Taken to be different people, having no "{column}": {listed(lacking)}.')
    return [_column_link(column, values)], notes


def _guess_columns(root: Path, subjects: Sequence[str]) -> tuple[list[_Link], list[Note]]:
    """A study may number the people of each group from 1, so a guess must agree with the other columns."""
    try:
        columns = likely_columns(root, subjects)
    except InputError as error:
        return [], [f"participants.tsv is not searched for subjects who are one person. {error}"]
    links: list[_Link] = []
    notes: list[Note] = []
    for column, values in columns.items():
        link = _column_link(column, values)._replace(is_guess=True)
        other = contradicting_column(root, link.groups)
        if other is None:
            links.append(link)
            continue
        text = (
            f'subjects with the same "{column}" in participants.tsv are not joined, as they differ in '
            f'"{other}": {_in_words(link.groups)}. If they are one person, set task.person_column={column}.'
        )
        if other in SEX_COLUMNS:
            notes.append(f"The {text}")
        else:  # One person may be in two groups, as in a crossover trial.
            notes.append(Caution(f"{text} {_IF_WRONG}"))
    return links, notes


def _doubt_warnings(names: Mapping[str, str]) -> list[Caution]:
    """Of subjects who may be one person, and were not joined. ``names`` gives each subject's person."""
    parted = [group for group in possibly_one_person(list(names)) if len({names[each] for each in group}) > 1]
    if not parted:
        return []
    return [
        Caution(
            f"by their names, these subjects may be one person, who is then not held out: "
            f"{_in_words(parted)}. Give them one name, or join them with task.same_person. {_IF_WRONG}"
        )
    ]


def _column_link(column: str, values: Mapping[str, str]) -> _Link:
    return _Link(sharing_a_value(values), f'the column "{column}" of participants.tsv')


def _published_links(files: Mapping[str, Sequence[Path]], root: Path) -> Iterator[_Link]:
    persons = published_persons(files, corpus_title(root))
    for title in dict.fromkeys(title for title, _ in persons.values()):
        own = {subject: person for subject, person in persons.items() if person[0] == title}
        yield _Link(sharing_a_value(own), f"the publishers of {title}")


def _named_groups(groups: Sequence[Sequence[str]], subjects: Sequence[str]) -> list[list[str]]:
    """The data's own subjects for the names in ``task.same_person``."""
    found = [
        list(dict.fromkeys(subject for name in group for subject in _subjects_called(name, subjects)))
        for group in groups
    ]
    return [group for group in found if len(group) > 1]


def _subjects_called(name: str, subjects: Sequence[str]) -> list[str]:
    if name in subjects:
        return [name]
    key = participant_key(name)
    found = [
        each for each in subjects if key in (participant_key(each), participant_key(without_session(each)))
    ]
    if not found and (person := published_person(name)):  # A corpus's own layout has joined them already.
        found = [each for each in subjects if published_person(each) == person]
    if not found:
        raise InputError(
            f'task.same_person names "{name}", who is no subject of the data. Leave the name out, or choose '
            f"from: {listed(subjects, 20)}."
        )
    return found


def _first_of_each_person(subjects: Sequence[str], groups: Iterable[Sequence[str]]) -> dict[str, str]:
    """For each subject, the first of all those whom the ``groups`` link them with, directly or not."""
    linked = {subject: {subject} for subject in subjects}
    for group in groups:
        person = set().union(*(linked[subject] for subject in group))
        linked |= dict.fromkeys(person, person)
    order = {subject: place for place, subject in enumerate(subjects)}
    return {subject: min(linked[subject], key=order.__getitem__) for subject in subjects}


def _link_note(link: _Link) -> str:
    note = f"Joined into one subject, being one person according to {link.source}: {_in_words(link.groups)}."
    if link.is_guess:
        return f"{note} {_IF_WRONG}"
    return note


def _in_words(groups: Sequence[Sequence[str]]) -> str:
    def joined(group: Sequence[str]) -> str:
        return " = ".join(group if len(group) <= 4 else [*group[:3], "..."])

    return listed(map(joined, groups), 4)
