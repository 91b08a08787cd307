"""Subjects whose names show that they are one person."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from spdnet.datasets._subjects import is_group_word, same_person, without_session
from spdnet.datasets.corpora._chbmit import CHBMIT, patient_of
from spdnet.datasets.corpora._sleep_edf import SLEEP_EDF

# Each parts a name into a stem, which may be the person, and an ending, which may be the session.
_AFTER_BIDS_LABEL = re.compile(r"(sub-[^\W_]+)[-_. ]+(.+)", re.IGNORECASE)
_AFTER_FIRST_WORD = re.compile(r"((?:sub-)?+[^\W_]+)[-_. ]+(.+)", re.IGNORECASE)
_AFTER_FIRST_NUMBER = re.compile(r"(\D*\d+)(?:[-_. ]+|(?=[a-z]+\d*$))(.+)", re.IGNORECASE)

_CHBMIT_CASE = re.compile(r"(?<![a-z])chb[-_]?(\d\d?)(?!\d)", re.IGNORECASE)
_CHBMIT_TITLE = re.compile(r"chb[-_ ]?mit", re.IGNORECASE)
_NUMBERED = re.compile(r"sub-(\d+)", re.IGNORECASE)
_SLEEP_EDF_NIGHT = re.compile(r"(?<![a-z\d])((?:SC4|ST7)\d\d)[12]?(?!\d)", re.IGNORECASE)


def sharing_a_value(values: Mapping[str, object]) -> list[list[str]]:
    """The groups of two or more subjects who have the same value."""
    groups = defaultdict(list)
    for subject, value in values.items():
        groups[value].append(subject)
    return [group for group in groups.values() if len(group) > 1]


def is_bids_name(subject: str) -> bool:
    return subject.lower().startswith("sub-")


def differing_by_session(subjects: Sequence[str]) -> list[list[str]]:
    """Groups such as ``sub-01_ses-1`` and ``sub-01_ses-2``, or ``sub-1`` and ``sub-01``."""
    groups = sharing_a_value({subject: same_person(without_session(subject)) for subject in subjects})
    # A manifest may well have both 007 and 7.
    return [
        group
        for group in groups
        if any(is_bids_name(subject) or without_session(subject) != subject for subject in group)
    ]


class _Parted(NamedTuple):
    """The names of a corpus, parted by one pattern."""

    groups: list[list[str]]
    """The subjects who share a stem."""
    stems: dict[str, str]
    """Of each name that the pattern parts."""
    endings: set[str]

    @property
    def stems_are_words(self) -> bool:
        return not any(re.search(r"\d", stem) for stem in self.stems.values())

    @property
    def endings_are_numbers(self) -> bool:
        return all(ending.isdecimal() for ending in self.endings)


def _parted(subjects: Sequence[str], pattern: re.Pattern[str]) -> _Parted:
    stems, endings = {}, set()
    for subject in subjects:
        match = pattern.fullmatch(without_session(subject))
        if match and not any(is_group_word(part.lower().removeprefix("sub-")) for part in match.groups()):
            stems[subject] = same_person(match[1])
            endings.add(same_person(match[2]))
    # A subject who is named by the stem alone, as sub-01 beside sub-01b, belongs to its group.
    groups = sharing_a_value({subject: stems.get(subject, same_person(subject)) for subject in subjects})
    return _Parted([group for group in groups if not stems.keys().isdisjoint(group)], stems, endings)


def differing_by_ending(subjects: Sequence[str]) -> list[list[str]]:
    """Groups such as ``sub-01_V1`` and ``sub-01_V2``. A study has no more sessions than people."""
    parted = _parted(subjects, _AFTER_BIDS_LABEL)
    numbers_people = parted.stems_are_words and parted.endings_are_numbers  # As in sub-rome-01.
    if numbers_people or len(parted.endings) > len(set(parted.stems.values())):
        return []
    return parted.groups


def possibly_one_person(subjects: Sequence[str]) -> list[list[str]]:
    """Groups such as ``S01a`` and ``S01b``, whose endings may tell sessions apart, or else people."""
    for pattern in (_AFTER_FIRST_NUMBER, _AFTER_FIRST_WORD):
        parted = _parted(subjects, pattern)
        if parted.groups and _may_be_sessions(parted, subjects):
            return parted.groups
    # BIDS allows no separator within a subject's label, so what follows one is in doubt, however it looks.
    parted = _parted(subjects, _AFTER_BIDS_LABEL)
    return [] if parted.stems_are_words else parted.groups


def _may_be_sessions(parted: _Parted, subjects: Sequence[str]) -> bool:
    """Sessions are few, and recur from one person to the next. The numbers of a site's people are many."""
    if parted.stems_are_words and len(parted.groups) == 1:  # As in pilot_1 and pilot_2.
        return False
    people = len({parted.stems.get(subject, same_person(subject)) for subject in subjects})
    most_sessions = people - 1 if parted.endings_are_numbers else people
    if len(parted.endings) > most_sessions:
        return False
    endings_recur = len(parted.stems) >= 1.5 * len(parted.endings)
    return endings_recur or parted.endings <= {"a", "b", "c"}


def published_person(name: str, corpus_title: str = "") -> tuple[str, str] | None:
    """The public corpus that a subject's or file's ``name`` comes from, and whose it is there."""
    case = _CHBMIT_CASE.search(name)
    if case is None and _CHBMIT_TITLE.search(corpus_title):
        case = _NUMBERED.fullmatch(name)
    if case:
        return CHBMIT.title, patient_of(f"chb{int(case[1]):02}")
    if night := _SLEEP_EDF_NIGHT.search(name):
        return SLEEP_EDF.title, night[1].upper()
    return None


def published_persons(files: Mapping[str, Sequence[Path]], corpus_title: str) -> dict[str, tuple[str, str]]:
    """The same for each subject who has one, by their own name or else by that of their first file."""
    first_files = {subject: paths[0] for subject, paths in files.items()}
    sharing_a_file = {subject for group in sharing_a_value(first_files) for subject in group}
    found = {}
    for subject, path in first_files.items():
        person = published_person(subject, corpus_title)
        if person is None and subject not in sharing_a_file:
            person = published_person(path.name)
        if person is not None:
            found[subject] = person
    return found
