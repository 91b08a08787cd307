"""Reading subject folds from JSON."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from spdnet._errors import InputError, unknown_name
from spdnet.io._text import folded, read_json
from spdnet.io._yaml import lower_keys

_SHAPE = 'a list of {"train": [...], "validation": [...], "test": [...]}, alone or under the key "folds"'
_PARTS = ("train", "validation", "test")


class _Spellings:
    """Finds the data's own name for a subject in another letter case, or given as a number."""

    def __init__(self, subjects: Iterable[str]) -> None:
        self._known: dict[str, list[str]] = defaultdict(list)
        self._numbered: dict[str, list[str]] = defaultdict(list)
        for subject in subjects:
            self._known[folded(subject)].append(subject)
            if subject.isdecimal():
                self._numbered[subject.lstrip("0")].append(subject)

    def of(self, name: str | int, where: str) -> str:
        text = str(name).strip()
        if isinstance(name, int):
            matches = self._numbered.get(text.lstrip("0"), [text])
        else:
            matches = self._known.setdefault(folded(text), [text])
            matches = [text] if text in matches else matches
        if len(matches) > 1:
            raise InputError(
                f"{where}: subject {name} may be {' or '.join(matches)}. Spell it out in quotes."
            )
        return matches[0]


def read_folds(path: Path, subjects: Iterable[str] = ()) -> list[dict[str, list[str]]]:
    """Subjects by part for each fold, spelled as in ``subjects``; ``validation`` may be missing."""
    if not path.is_file():
        raise InputError(f"--folds {path}: there is no such file. Give a number of folds or a JSON file.")
    content = read_json(path)
    entries = lower_keys(content, str(path)).get("folds") if isinstance(content, dict) else content
    if not isinstance(entries, list) or not entries:
        raise InputError(f"{path} holds no folds. It should hold {_SHAPE}.")
    spellings = _Spellings(subjects)
    return [_read_fold(entry, f"Fold {number} of {path}", spellings) for number, entry in enumerate(entries)]


def _read_fold(entry: object, where: str, spellings: _Spellings) -> dict[str, list[str]]:
    listed = lower_keys(entry, where) if isinstance(entry, dict) else {}
    listed.pop("fold", None)
    parts: dict[str, list[str]] = {}
    seen: dict[str, str] = {}
    for key, names in listed.items():
        if key not in _PARTS:
            raise InputError(f"{where}: {unknown_name('part', key, _PARTS)}")
        if not isinstance(names, list) or not names or any(type(name) not in (str, int) for name in names):
            raise InputError(f'{where}: "{key}" must be a list of subject names, each in quotes.')
        parts[key] = [spellings.of(name, where) for name in names]
        for subject in parts[key]:
            if seen.setdefault(subject, key) != key:
                raise InputError(
                    f"{where} leaks: subject {subject} is in both {seen[subject]} and {key}. Keep one."
                )
    if not {"train", "test"} <= parts.keys():
        raise InputError(f"{where} lacks its train or test subjects. The file should hold {_SHAPE}.")
    return parts
