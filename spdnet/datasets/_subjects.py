"""Whose recording a file is. A wrong guess puts one person on both sides of a split."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from spdnet._errors import InputError
from spdnet._notes import listed
from spdnet.io.recordings._epochs import EpochsFile

_SUBJECT_WORDS = "subject|subj|sub|participant|patient|proband|person|pat|vp"
_GROUP_WORDS = "patients?|controls?|ctrl|healthy|hc"
# They number a person's recordings.
_REPEAT_WORDS = "run|r|session|sess|ses|day|block|trial|visit|night|part|task|condition|cond|rep|week|time"
_PLAIN_WORDS = (
    "rest|resting|eyes|open|closed|eo|ec|pre|post|baseline|left|right|train|training|test|eval|mi|"
    "eeg|psg|raw|epo|epochs?|clean|cleaned|ica|preprocessed|derivatives|data"
)
_EDGE, _END = r"(?<![^\W_])", r"(?![^\W_])"
_MARKED = re.compile(rf"{_EDGE}(?:sub-[^\W_]+|(?:{_SUBJECT_WORDS})[-_ ]?\d+)", re.IGNORECASE)
_OTHER_ENTITY = re.compile(
    rf"{_EDGE}(?:(?:ses|task|run|acq|proc|desc|split|rec)-[^\W_]+|(?:19|20)\d\d(?:[-_.]?[0-3]\d){{2}}{_END})",
    re.IGNORECASE,
)
# A number ends a word if one letter or another number follows, as in A01T and S001R04.
_WORD = re.compile(
    rf"(?:(?:{_SUBJECT_WORDS}|{_GROUP_WORDS}|{_REPEAT_WORDS}|[a-z])[-_ ]?|[a-z]*)\d+"
    rf"(?=(?:[a-z]|(?:{_REPEAT_WORDS})\d+)?{_END})|[^\W_]+",
    re.IGNORECASE,
)
_NO_PERSON = re.compile(rf"(?:{_REPEAT_WORDS})[-_ ]?\d*|{_GROUP_WORDS}|{_PLAIN_WORDS}", re.IGNORECASE)
_NUMBERED = re.compile(r"([a-z]+)[-_ ]?0*(\d+)", re.IGNORECASE)
_SUFFIX = re.compile(r"(\.fif\.gz|\.\w+)$", re.IGNORECASE)


class Doubt(InputError):
    """The paths can be read in more than one way, or in none. The caller adds the remedy."""


def same_person(name: str) -> str:
    """Equal for the spellings of one name, such as ``sub-01`` and ``Sub1``."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"(?<!\d)[-_ ]|[-_ ](?!\d)", "", name.strip().casefold()))


def spelt_once(names: Iterable[str]) -> list[str]:
    """Each name as that person's was first spelt."""
    first: dict[str, str] = {}
    return [first.setdefault(same_person(name), name) for name in names]


def relative_paths(sources: Sequence[object]) -> tuple[Path, list[Path]]:
    """The folder that holds all the files, and their paths within it."""
    paths = [
        Path(os.path.normpath(Path(each).absolute()))
        for each in sources
        if isinstance(each, str | os.PathLike)
    ]
    if len(paths) < len(sources):
        raise Doubt("An MNE object has no path to name its subject.")
    folder = Path(os.path.commonpath([path.parent for path in paths]))
    return folder, [path.relative_to(folder) for path in paths]


def marked_subject(path: Path) -> str | None:
    """The subject that a folder or the file's name calls one, as in ``sub-01`` or ``Subject 1``."""
    found = spelt_once(_MARKED.findall(path.as_posix()))
    if len(set(found)) > 1:
        raise Doubt(f"{path} names two subjects, {' and '.join(dict.fromkeys(found))}.")
    return found[0] if found else None


def subjects_by_rule(paths: Sequence[Path], rule: str) -> list[str]:
    """``rule`` is ``folder``, ``file``, or a regular expression whose group, or match, is the subject."""
    pattern = {"folder": r"^([^/]+)/", "file": r"^(.+?)(?:[-_]epo)?(?:\.fif\.gz|\.\w+)$"}.get(rule, rule)
    names = []
    for path in paths:
        match = re.search(pattern, path.as_posix(), re.IGNORECASE)
        if match is None or not (name := match[min(match.re.groups, 1)]):
            raise InputError(f"task.subject={rule} finds no subject in {path}. Change it, or move the file.")
        names.append(name)
    return spelt_once(names)


def subjects_by_path(folder: Path, paths: Sequence[Path], classes: Iterable[str] = ()) -> list[str]:
    """The subject of each of the ``paths`` within a ``folder``.

    Without a mark such as ``sub-``, it is the word that is left once those for runs, dates and ``classes``
    are set aside, and those that all the paths share.
    """
    marked = [marked_subject(path) for path in paths]
    if all(marked):
        return spelt_once(filter(None, marked))
    if (
        not any(marked)
        and (owner := marked_subject(Path(folder.absolute().name)))
        and re.search(r"\d", owner)
    ):
        return [owner] * len(paths)
    ignored = {word for name in classes for word in re.findall(r"[^\W\d_]{2,}", name.casefold())}
    words = [_words(path, ignored) for path in paths]
    if len(paths) == 1:
        return [next(iter(words[0].values()), paths[0].stem)]
    if nameless := [path for path, own in zip(paths, words, strict=True) if not own]:
        raise Doubt(f"Nothing in the path {nameless[0]} names its subject.")
    shared = set(words[0]).intersection(*words)
    telling = [{key: word for key, word in own.items() if key not in shared} for own in words]
    if not any(telling):
        return [next(iter(words[0].values()))] * len(paths)
    if not all(telling):
        bare, other = (
            next(p for p, own in zip(paths, telling, strict=True) if bool(own) == has) for has in (0, 1)
        )
        raise Doubt(f"{bare} and {other} may be of one subject, or of two.")
    names, rests = zip(*((first, rest) for first, *rest in map(dict.values, telling)), strict=True)
    _check_leading(paths, spelt_once(names), rests)
    return spelt_once(names)


def _words(path: Path, ignored: set[str]) -> dict[str, str]:
    words = _WORD.findall(_OTHER_ENTITY.sub("", _SUFFIX.sub("", path.as_posix())))
    kept = [word for word in words if not _NO_PERSON.fullmatch(word) and word.casefold() not in ignored]
    return dict(zip(map(same_person, kept), spelt_once(kept), strict=True))


def _check_leading(paths: Sequence[Path], names: Sequence[str], rests: Sequence[Sequence[str]]) -> None:
    """Refuse the leading word where another may be the subject, or where it may number recordings."""
    prefixes = defaultdict(set)
    for match in filter(None, map(_NUMBERED.fullmatch, names)):
        code = len(match[1]) == 1 or (match[1].isupper() and len(match[1]) < 5)
        if not code and not re.fullmatch(f"{_SUBJECT_WORDS}|{_GROUP_WORDS}", match[1], re.IGNORECASE):
            prefixes[match[2]].add(match[0])
    for alike in (sorted(each) for each in prefixes.values() if len(each) > 1):
        raise Doubt(f"The number in {alike[0]} and {alike[1]} may count people, or one person's recordings.")
    pairs = {(name, tuple(map(same_person, rest))) for name, rest in zip(names, rests, strict=True)}
    if len(pairs) == len(set(names)) == len({rest for _, rest in pairs}):
        return  # Either word gives the same people.
    for path, name, rest in zip(paths, names, rests, strict=True):
        if rivals := [word for word in rest if _likeness(word) >= _likeness(name)]:
            raise Doubt(f"In {path}, the subject may be {name} or {rivals[0]}.")


def _likeness(word: str) -> int:
    """How much a word looks like a subject's code."""
    match = _NUMBERED.fullmatch(word)
    if match is None:
        return 0
    return 2 if re.fullmatch(f"[sp]|{_SUBJECT_WORDS}", match[1], re.IGNORECASE) else 1


def trial_subjects(
    files: Sequence[EpochsFile],
    paths: Sequence[Path],
    folder: Path,
    classes: Sequence[str],
    rule: str | None = None,
) -> tuple[list[np.ndarray], list[str]]:
    """The subject of each trial of each file, and notes on where they were found."""
    if rule is not None:
        if files[0].is_archive:
            raise InputError(
                "task.subject reads the paths of files. An archive has its own array; leave it out."
            )
        names, origins = (
            [np.array([name]) for name in subjects_by_rule(paths, rule)],
            [f"task.subject={rule}"] * len(files),
        )
    else:
        names, origins = _stated_or_by_path(files, paths, folder, classes)
    spelt = iter(spelt_once(name for own in names for name in own.tolist()))
    subjects = [
        np.resize([next(spelt) for _ in own], file.trials) for own, file in zip(names, files, strict=True)
    ]
    found: dict[str, list[str]] = defaultdict(list)
    for own, origin, path in zip(subjects, origins, paths, strict=True):
        found[origin] += [
            f"{name} ({path})" if len(files) > 1 else name for name in dict.fromkeys(own.tolist())
        ]
    return subjects, [f"Subjects are taken from {origin}: {listed(some)}." for origin, some in found.items()]


def _stated_or_by_path(
    files: Sequence[EpochsFile], paths: Sequence[Path], folder: Path, classes: Sequence[str]
) -> tuple[list[np.ndarray], list[str]]:
    """What a file says of itself comes first, unless that would part files whose paths name one subject."""
    stated = [file.subjects for file in files]
    try:
        by_path = subjects_by_path(folder, paths, classes)
    except Doubt:
        if any(each is None for each in stated):
            raise
        by_path = None
    if (
        by_path is not None
        and len(set(by_path)) == 1
        and not marked_subject(folder.absolute().name / paths[0])
    ):
        by_path = None if all(each is not None for each in stated) else by_path  # A study's name, perhaps.
    said: dict[str, tuple[str, Path]] = {}
    for own, person, path in zip(stated, by_path or (), paths, strict=False):
        if own is not None and len(set(own)) == 1:
            name, other = said.setdefault(person, (str(own[0]), path))
            if same_person(name) != same_person(own[0]):
                raise Doubt(
                    f"{other} and {path} seem to be of {person}, but say that they are of "
                    f"{name} and {own[0]}."
                )
    if len(said) > 1 and len({name for name, _ in said.values()}) == 1 and all(map(marked_subject, paths)):
        stated, said = [None] * len(files), {}  # One placeholder in every file.
    names, origins = [], []
    for number, (file, own) in enumerate(zip(files, stated, strict=True)):
        if own is None:
            assert by_path is not None
            own = np.array([said.get(by_path[number], (by_path[number],))[0]])
        names.append(own)
        origins.append("the path" if stated[number] is None else file.origin)
    return names, origins
