"""Subjects whose names show that they are one person."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from spdnet.datasets._subjects import is_group_word, same_person, without_session
from spdnet.datasets.corpora._chbmit import CHBMIT, patient_of
from spdnet.datasets.corpora._sleep_edf import SLEEP_EDF

_SEPARATED = re.compile(r"(sub-[^\W_]+)[-_. ]+(.+)", re.IGNORECASE)
_GLUED = re.compile(r"(sub-\D*\d+)([a-z]\d*)", re.IGNORECASE)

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


def differing_by_ending(subjects: Iterable[str]) -> tuple[list[list[str]], list[list[str]]]:
    """Groups of ``sub-`` names that begin alike: those that are one person, and those that may be.

    Sessions are fewer than people, as in ``sub-01_V1`` and ``sub-01_V2``. Many endings may as well number
    the people of a site, as in ``sub-01-017``. And ``sub-01a`` is a whole label in BIDS.
    """
    subjects = list(subjects)
    likely, possible = [], []
    for pattern in (_SEPARATED, _GLUED):
        stems, endings = {}, set()
        for subject in subjects:
            match = pattern.fullmatch(without_session(subject))
            if match and not is_group_word(match[1][4:]) and not is_group_word(match[2]):
                stems[subject] = same_person(match[1])
                endings.add(same_person(match[2]))
        found = set(stems.values())
        stems |= {subject: same_person(subject) for subject in subjects if same_person(subject) in found}
        groups, has_few_endings = sharing_a_value(stems), len(endings) <= len(found)
        if pattern is _SEPARATED and has_few_endings:
            likely += groups
        elif has_few_endings:
            possible += groups
        elif pattern is _SEPARATED:
            possible += [group for group in groups if re.search(r"\d", stems[group[0]])]
    return likely, possible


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
