"""Sleep-EDF Expanded: ``SC4ssN..-PSG.edf`` or ``ST7ssN..-PSG.edf`` for night N of subject ss."""

import re
from collections.abc import Sequence
from pathlib import Path

from spdnet._errors import InputError
from spdnet.datasets._corpus import Corpus, Layout, Source, index_by_name

_FILE_NAME = re.compile(r"(SC4|ST7)\d{3}[A-Z0-9]{2}-(PSG|Hypnogram)\.edf", re.IGNORECASE)


def _night(path: Path) -> str:
    # The two characters that follow differ between a recording and its hypnogram.
    return path.name[:6].upper()


def _collect(files: Sequence[Path]) -> Corpus:
    recordings = index_by_name((path for path in files if path.stem.upper().endswith("PSG")), _night)
    hypnograms = index_by_name((path for path in files if not path.stem.upper().endswith("PSG")), _night)
    sources = tuple(
        # The subject keeps the study's prefix: the two studies number different people alike.
        Source(name=night, subject=night[:5], path=path, scoring=hypnograms[night])
        for night, path in recordings.items()
        if night in hypnograms
    )
    notes = []
    for found, partners, lacking in (
        (recordings, hypnograms, "hypnogram"),
        (hypnograms, recordings, "PSG file"),
    ):
        if alone := [path.name for night, path in found.items() if night not in partners]:
            notes.append(f"Left out, with no {lacking}: {', '.join(alone)}.")
    if not sources:
        raise InputError(
            f"No night in {files[0].parent} has both its -PSG.edf and its -Hypnogram.edf. "
            f"{' '.join(notes)} Add the missing files."
        )
    return Corpus(sources, tuple(notes))


SLEEP_EDF = Layout(
    title="Sleep-EDF",
    example="SC4001E0-PSG.edf with SC4001EC-Hypnogram.edf",
    tasks=("sleep",),
    recognises=lambda path: _FILE_NAME.fullmatch(path.name) is not None,
    collect=_collect,
)
