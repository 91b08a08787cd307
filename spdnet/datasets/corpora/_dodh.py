"""The healthy subjects of the Dreem Open Datasets: one ``<uuid>.h5`` for each, with its scoring inside."""

import re
from collections.abc import Sequence
from pathlib import Path

from spdnet.datasets.corpora._corpus import Corpus, Layout, Source, index_by_name

DODH_CHANNELS = ("C3-M2", "F3-M2", "F4-M1", "Fp1-M2", "Fp2-M1", "O1-M2", "O2-M1")

_FILE_NAME = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\.h5", re.IGNORECASE)


def _collect(files: Sequence[Path]) -> Corpus:
    nights = index_by_name(files, lambda path: path.stem.lower())
    sources = tuple(Source(name, name, path) for name, path in nights.items())
    return Corpus(sources, channels=DODH_CHANNELS, wake_margin=None)


DODH = Layout(
    name="dodh",
    title="Dreem DOD-H",
    example="095d6e40-5f19-55b6-a0ec-6e0ad3793da0.h5",
    tasks=("sleep",),
    recognises=lambda path: _FILE_NAME.fullmatch(path.name) is not None,
    collect=_collect,
    obtain="Fetch its .h5 files as https://github.com/Dreem-Organization/dreem-learning-open describes",
)
