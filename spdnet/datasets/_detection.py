"""Which task a file or folder suits."""

from pathlib import Path

from spdnet._errors import InputError
from spdnet.datasets._layouts import LAYOUTS, _walk
from spdnet.datasets._manifest import MANIFEST_SUFFIXES

_EPOCHS = ("epo.fif", "epo.fif.gz", ".npz", ".set")


def detect_task(data: Path, corpus: str | None = None) -> str:
    if not data.exists():
        raise InputError(f"{data} does not exist. Give a corpus's folder, a manifest CSV, or epochs files.")
    if data.is_file() and data.suffix.lower() in MANIFEST_SUFFIXES:
        return "sleep"
    if corpus in LAYOUTS:
        return LAYOUTS[corpus].tasks[0]
    try:
        files = list(_walk(data)) if data.is_dir() else [data]
    except OSError as error:
        raise InputError(f"{error.filename} cannot be listed: {error.strerror}. Check its rights.") from None
    tasks = sorted({layout.tasks[0] for layout in LAYOUTS.values() if any(map(layout.recognises, files))})
    if len(tasks) > 1:
        raise InputError(
            f"{data} holds data for {' and '.join(tasks)}. Choose with --task, or narrow the folder."
        )
    if tasks:
        return tasks[0]
    if any(path.name.lower().endswith(_EPOCHS) for path in files):
        return "epochs"
    known = ", ".join(f"{layout.title} ({layout.example})" for layout in LAYOUTS.values())
    raise InputError(
        f"{data} holds no known data. Give a manifest CSV, epochs files, or a folder of: {known}."
    )
