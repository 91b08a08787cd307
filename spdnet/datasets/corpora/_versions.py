"""Files whose names say that they hold the signal of another file. Reading both would count it twice."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from spdnet._errors import InputError
from spdnet._notes import listed
from spdnet.io._bids import entities, plain_label

_PROCESSING = re.compile(r"_(?:desc|proc|rec|space)-[^\W_]+", re.IGNORECASE)
_CLEANED = re.compile(r"_(?:desc|proc)-clean(?:ed)?(?![^\W_])", re.IGNORECASE)


def without_later_parts(files: Sequence[Path]) -> list[Path]:
    """MNE reads the later parts of a large FIF file with the first."""
    present = set(files)

    def is_later_part(path: Path) -> bool:
        first = path.with_name(re.sub(r"(?<=raw|eeg|meg)-\d+(?=\.fif$)", "", path.name))
        is_split = plain_label(entities(path.name).get("split", 1)) != "1" and path.suffix.lower() == ".fif"
        return is_split or (first != path and first in present)

    return [path for path in files if not is_later_part(path)]


def _versions(files: Sequence[Path]) -> list[list[Path]]:
    """The groups of files whose names differ only in how they were processed."""
    groups = defaultdict(list)
    for path in files:
        groups[path.parent, _PROCESSING.sub("", path.stem)].append(path)
    return [group for group in groups.values() if len(group) > 1]


def _is_processed(path: Path) -> bool:
    return _PROCESSING.search(path.stem) is not None


def processed_recordings(files: Sequence[Path]) -> set[Path]:
    """The continuous recordings that lie beside their original."""
    processed: set[Path] = set()
    for group in _versions(files):
        if all(map(_is_processed, group)):
            raise InputError(f"{group[0]} and {group[1].name} are versions of one recording. Keep one.")
        processed.update(filter(_is_processed, group))
    return processed


def one_version_of_epochs(files: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """The files to read, and a note of the others.

    MNE-BIDS-Pipeline saves the epochs after each step, and ``proc-clean`` is its result. Without that or an
    original, the files may hold different trials, so the search for copies decides.
    """
    if len(files) > 1:
        files = without_later_parts(files)
    replacements: dict[Path, Path] = {}
    for group in _versions(files):
        cleaned = [path for path in group if _CLEANED.search(path.stem)]
        preferred = cleaned or [path for path in group if not _is_processed(path)]
        if len(preferred) == 1:
            replacements |= {path: preferred[0] for path in group if path != preferred[0]}
    notes = []
    if replacements:
        pairs = listed((f"{path.name} (for {kept.name})" for path, kept in replacements.items()), 3)
        notes.append(f"Passed over, as other versions of the same epochs: {pairs}.")
    return [path for path in files if path not in replacements], notes
