"""Reading subject folds from JSON."""

import json
from pathlib import Path

from spdnet._errors import InputError

_SHAPE = 'a list of {"train": [...], "validation": [...], "test": [...]}, alone or under the key "folds"'


def read_folds(path: Path) -> list[dict[str, list[str]]]:
    """Subjects by part for each fold; ``validation`` may be missing."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"--folds {path}: {error.strerror}. Give a number of folds or a JSON file."
        ) from None
    except ValueError as error:
        raise InputError(f"{path} is not JSON: {error}. It should hold {_SHAPE}.") from None
    entries = content.get("folds") if isinstance(content, dict) else content
    if not isinstance(entries, list) or not entries:
        raise InputError(f"{path} holds no folds. It should hold {_SHAPE}.")
    return [_read_fold(entry, f"Fold {number} of {path}") for number, entry in enumerate(entries)]


def _read_fold(entry: object, where: str) -> dict[str, list[str]]:
    if not isinstance(entry, dict) or not {"train", "test"} <= entry.keys():
        raise InputError(f"{where} lacks its train or test subjects. The file should hold {_SHAPE}.")
    parts = {key: subjects for key, subjects in entry.items() if key != "fold"}
    seen: dict[str, str] = {}
    for key, subjects in parts.items():
        if key not in ("train", "validation", "test"):
            raise InputError(f'{where} has a part "{key}". Name the parts train, validation and test.')
        if (
            not isinstance(subjects, list)
            or not subjects
            or not all(isinstance(name, str) for name in subjects)
        ):
            raise InputError(f'{where}: "{key}" must be a list of subject names, each in quotes.')
        for subject in subjects:
            if seen.setdefault(subject, key) != key:
                raise InputError(
                    f"{where} leaks: subject {subject} is in both {seen[subject]} and {key}. Keep one."
                )
    return parts
