"""Whose recording a file is. A wrong guess puts one person on both sides of a split."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from spdnet._errors import InputError
from spdnet._notes import listed
from spdnet.io.recordings._epochs import EpochsFile

_SUBJECT_WORDS = "subject|subj|sub|participant|patient|proband|person|pat|vp"
_GROUP_WORDS = "patients?|controls?|ctrl|healthy|hc|cn|ad|pd|mci|mdd"
# They number a person's recordings.
_REPEAT_WORDS = "run|r|session|sess|ses|day|block|trial|visit|night|part|task|condition|cond|rep|week|time"
_PLAIN_WORDS = (
    "rest|resting|eyes|open|closed|eo|ec|pre|post|baseline|left|right|train|training|test|eval|mi|"
    "eeg|psg|raw|epo|epochs?|clean|cleaned|ica|preprocessed|derivatives|data"
)
_EDGE, _END = r"(?<![^\W_])", r"(?![^\W_])"
_MARKED = re.compile(
    rf"{_EDGE}(?:sub-(?:[a-z]+-(?=\d))?[^\W_]+|(?:{_SUBJECT_WORDS})[-_ ]?\d+)", re.IGNORECASE
)
_OTHER_ENTITY = re.compile(
    rf"{_EDGE}(?:(?:ses|task|run|acq|proc|desc|split|rec)-[^\W_]+|(?:19|20)\d\d(?:[-_.]?[0-3]\d){{2}}{_END})",
    re.IGNORECASE,
)
_WORD = re.compile(
    rf"(?:(?:{_SUBJECT_WORDS}|{_GROUP_WORDS}|{_REPEAT_WORDS}|[a-z])[-_ ](?=\d))?[^\W_]+", re.IGNORECASE
)
_NO_PERSON = re.compile(rf"(?:{_REPEAT_WORDS})[-_ ]?\d*|{_GROUP_WORDS}|{_PLAIN_WORDS}", re.IGNORECASE)
_GROUP = re.compile(rf"{_EDGE}(?:{_GROUP_WORDS})(?![^\W\d_])", re.IGNORECASE)
_NUMBERED = re.compile(r"([^\W\d_]+)[-_ ]?0*(\d+)")
# Where a code may end, and a session or condition begin: S01|pre, anna|Pre.
_GLUED = re.compile(r"(\D*\d+)(\D.*)|([A-Z]?[a-z]{2,})([A-Z].*)")
# Within a subject's name, what only tells one of their recordings from another.
_SESSION_WORDS = "session|sess|ses|day|visit|night|week|month|timepoint|run|block"
_SESSION_PART = re.compile(
    rf"(?:(?:^|[-_. ]+|(?<=\d))(?:(?:ses|task|run|acq)-[^\W_]+|(?:{_SESSION_WORDS})[-_ ]?\d+[a-z]?"
    rf"|(?:session|visit|night)[-_ ]?[a-f]|(?:pre|post)(?:test)?|baseline|follow[-_ ]?up|retest))+{_END}",
    re.IGNORECASE,
)
_DATE_PART = re.compile(rf"(?<=\d)[-_. ]+(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d{_END}")
_MORE_GROUP_WORDS = "asd|td|adhd|sz|scz|ftd|cases?|young(?:er)?|old(?:er)?|males?|females?"
_SUFFIX = re.compile(r"(\.fif\.gz|\.\w+)$", re.IGNORECASE)

SUBJECT_REMEDY = (
    "Say where it stands: --set task.subject=folder for a folder to each subject, "
    "task.subject=file for a file "
    'to each, or a pattern such as task.subject="_(P[0-9]+)". Or name the files as in sub-01_run-1_epo.fif.'
)


class Doubt(InputError):
    """The paths can be read in more than one way, or in none. The caller adds the remedy."""


def same_person(name: str) -> str:
    """Equal for the spellings of one name, such as ``sub-01`` and ``Sub1``."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"(?<!\d)[-_ ]|[-_ ](?!\d)", "", name.strip().casefold()))


def without_session(subject: str) -> str:
    """``sub-01`` for ``sub-01_ses-2``, ``sub-01-night2`` or ``sub-01_post``."""
    rest = _DATE_PART.sub("", _SESSION_PART.sub("", subject)).strip("-_. ")
    names_nobody = re.fullmatch(f"|{_SUBJECT_WORDS}|{_GROUP_WORDS}", rest, re.IGNORECASE)
    if names_nobody or not (_SESSION_PART.search(subject) or _DATE_PART.search(subject)):
        return subject
    return rest


def is_group_word(word: str) -> bool:
    """Whether it names a group of people, as ``controls`` does."""
    return re.fullmatch(f"{_GROUP_WORDS}|{_MORE_GROUP_WORDS}", word, re.IGNORECASE) is not None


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
    above = folder.absolute()
    while re.fullmatch(r"eeg|ses-\w+", above.name, re.IGNORECASE):
        above = above.parent
    owner = None if any(marked) else marked_subject(Path(above.name))
    if owner and re.search(r"\d", owner):
        return [owner] * len(paths)
    ignored = {word for name in classes for word in re.findall(r"[^\W\d_]{2,}", name.casefold())}
    names = (
        _without_endings(list(filter(None, marked)), ignored)
        if all(marked)
        else _leading_words(paths, ignored)
    )
    groups: dict[str, tuple[Path, set[str]]] = {}
    for path, name in zip(paths, names, strict=True):
        own = {word.casefold().rstrip("s") for word in _GROUP.findall(path.as_posix())}
        other, theirs = groups.setdefault(name, (path, own))
        if own and theirs and own != theirs:
            raise Doubt(
                f"{other} and {path} may be of one subject, or of two groups that are numbered alike."
            )
    return names


def _is_no_person(word: str, ignored: set[str]) -> bool:
    return _NO_PERSON.fullmatch(word) is not None or word.casefold() in ignored


def _without_endings(words: Sequence[str], ignored: set[str]) -> list[str]:
    """Without the endings that name no person, or that several of the words share."""
    parts = [
        [*filter(None, match.groups())] if (match := _GLUED.fullmatch(word)) else [word, ""] for word in words
    ]
    stems = Counter(
        ending.casefold() for _, ending in {(same_person(stem), ending) for stem, ending in parts}
    )
    cut = {
        stem
        for stem, ending in parts
        if ending and (stems[ending.casefold()] > 1 or len(ending) == 1 or _is_no_person(ending, ignored))
    }
    return spelt_once(stem if stem in cut else stem + ending for stem, ending in parts)


def _leading_words(paths: Sequence[Path], ignored: set[str]) -> list[str]:
    words = []
    for path in paths:
        found = _WORD.findall(_OTHER_ENTITY.sub("", _SUFFIX.sub("", path.as_posix())))
        kept = [word for word in found if not _is_no_person(word, ignored)]
        if not kept and len(paths) > 1:
            raise Doubt(f"Nothing in the path {path} names its subject.")
        words.append({word.casefold(): word for word in kept} or {"": path.stem})
    shared = set(words[0]).intersection(*words)
    telling = [[word for key, word in own.items() if key not in shared] for own in words]
    if not any(telling):
        return _without_endings([next(iter(words[0].values()))] * len(paths), ignored)
    if not all(telling):
        bare, other = (paths[[bool(own) for own in telling].index(has)] for has in (False, True))
        raise Doubt(f"{bare} and {other} may be of one subject, or of two.")
    names = _without_endings([own[0] for own in telling], ignored)
    _check_numbers(names)
    _check_rivals(paths, names, [own[1:] for own in telling])
    return names


def _check_numbers(names: Sequence[str]) -> None:
    """Refuse ada1, ada2 and bob1, though not C01 beside P01."""
    alike = defaultdict(set)
    for match in filter(None, map(_NUMBERED.fullmatch, names)):
        if not re.fullmatch(f".|{_SUBJECT_WORDS}|{_GROUP_WORDS}", match[1], re.IGNORECASE):
            alike[match[2]].add(match[0])
    for first, second, *_ in (sorted(each) for each in alike.values() if len(each) > 1):
        raise Doubt(f"The number in {first} and {second} may count people, or one person's recordings.")


def _check_rivals(paths: Sequence[Path], names: Sequence[str], rests: Sequence[Sequence[str]]) -> None:
    """Refuse the leading word where a later one would give other subjects, and is as likely to be meant."""
    pairs = {(name, tuple(map(same_person, rest))) for name, rest in zip(names, rests, strict=True)}
    people, others = len(set(names)), len({rest for _, rest in pairs})
    if len(pairs) == people == others:
        return
    for path, name, rest in zip(paths, names, rests, strict=True):
        for word in rest:
            numbers = name.isdecimal() and word.isdecimal()
            coded = people > others and (numbers or re.fullmatch(r"[A-Za-z]\d\d+", name))
            if _is_subject_code(word) or not (coded or _is_subject_code(name)):
                raise Doubt(f"In {path}, the subject may be {name} or {word}.")


def _is_subject_code(word: str) -> bool:
    return re.fullmatch(rf"(?:[sp]|{_SUBJECT_WORDS})[-_ ]?\d+", word, re.IGNORECASE) is not None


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


def new_subjects(
    files: Sequence[EpochsFile], sources: Sequence[object], classes: Sequence[str], rule: str | None
) -> list[np.ndarray]:
    """The same for files that are to be labelled, which may lie anywhere, or nowhere."""
    try:
        folder, paths = relative_paths(sources)
    except Doubt:
        if any(file.subjects is None for file in files):
            raise
        folder, paths = Path(), [Path()] * len(files)
    if rule not in (None, "folder"):
        with suppress(InputError):  # New files need not be named as those of training were.
            return trial_subjects(files, paths, folder, classes, rule)[0]
    return trial_subjects(files, paths, folder, classes)[0]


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
