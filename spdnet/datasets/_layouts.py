"""The known corpus layouts, and how a folder is recognised as one of them."""

from collections.abc import Iterator
from pathlib import Path

from spdnet._errors import InputError
from spdnet.datasets._corpus import Corpus, Layout
from spdnet.datasets._eegmmidb import EEGMMIDB
from spdnet.datasets._sleep_edf import SLEEP_EDF

LAYOUTS: tuple[Layout, ...] = (SLEEP_EDF, EEGMMIDB)


def find_corpus(data: Path, task: str) -> Corpus:
    """List the recordings for ``task`` at any depth under ``data``, from file names alone."""
    data = Path(data)
    expected = " or ".join(f"{layout.title} ({layout.example})" for layout in LAYOUTS if task in layout.tasks)
    try:
        if not data.is_dir():
            cause = "is not a folder" if data.exists() else "does not exist"
            raise InputError(f"{data} {cause}. Give a folder that holds {expected}.")
        files = list(_walk(data.resolve()))
    except OSError as error:
        raise InputError(f"{error.filename} cannot be listed: {error.strerror}. Check its rights.") from error

    present = [layout for layout in LAYOUTS if any(map(layout.recognises, files))]
    for layout in present:
        if task in layout.tasks:
            return layout.collect(list(filter(layout.recognises, files)))
    if present:
        raise InputError(
            f"{data} holds {present[0].title}, which has no labels for the {task} task. "
            f"Use --task {' or '.join(present[0].tasks)}, or give a folder that holds {expected}."
        )
    cause = f"holds no known corpus, only files such as {files[0].name}" if files else "holds no files"
    raise InputError(f"{data} {cause}. Give a folder that holds {expected}, under those names.")


def _walk(root: Path) -> Iterator[Path]:
    """Files that are not hidden, following links but entering each folder once."""
    pending, seen = [root], {root}
    while pending:
        for path in sorted(pending.pop().iterdir()):
            if path.name.startswith("."):
                continue
            if not path.is_dir():
                yield path
            elif (target := path.resolve()) not in seen:
                seen.add(target)
                pending.append(path)
