"""What a layout finds in a folder, before any task labels it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from spdnet._errors import InputError


@dataclass(frozen=True)
class Source:
    """One recording of a corpus."""

    name: str
    subject: str
    path: Path
    scoring: Path | None = None
    """The file with its labels, where that is a separate one."""
    run: int | None = None


@dataclass(frozen=True)
class Corpus:
    sources: tuple[Source, ...]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Layout:
    """How one publisher names its files."""

    title: str
    example: str
    """File names to show someone whose folder was not recognised."""
    tasks: tuple[str, ...]
    recognises: Callable[[Path], bool]
    collect: Callable[[Sequence[Path]], Corpus]
    """Given the files that it recognises."""


def index_by_name(files: Iterable[Path], name_of: Callable[[Path], str]) -> dict[str, Path]:
    """Sort files by name, refusing two with the same one."""
    index: dict[str, Path] = {}
    for path in files:
        name = name_of(path)
        if name in index:
            raise InputError(
                f"{name} is there twice: {index[name]} and {path}. Remove one, or give a narrower folder."
            )
        index[name] = path
    return dict(sorted(index.items()))
