"""Sleep-EDF Expanded: ``SC4ssN..-PSG.edf`` or ``ST7ssN..-PSG.edf`` for night N of subject ss."""

import re
from collections.abc import Sequence
from pathlib import Path

from spdnet.datasets.corpora._corpus import Corpus, Layout, paired_nights

_FILE_NAME = re.compile(r"(SC4|ST7)\d{3}[A-Z0-9]{2}-(PSG|Hypnogram)\.edf", re.IGNORECASE)


def _collect(files: Sequence[Path]) -> Corpus:
    # The two characters after the night differ between a recording and its hypnogram. The subject keeps
    # the study's prefix, as the two studies number different people alike.
    return paired_nights(files, name_length=6, subject_length=5, endings=("-PSG.edf", "-Hypnogram.edf"))


def _fetch(folder: Path, runs: Sequence[int]) -> None:
    from mne.datasets.sleep_physionet import age

    subjects = [subject for subject in range(83) if subject not in (39, 68, 69, 78, 79)]
    age.fetch_data(subjects, recording=[1, 2], path=folder, on_missing="ignore")  # Three have one night only.


SLEEP_EDF = Layout(
    name="sleep-edf",
    title="Sleep-EDF",
    example="SC4001E0-PSG.edf with SC4001EC-Hypnogram.edf",
    tasks=("sleep",),
    recognises=lambda path: _FILE_NAME.fullmatch(path.name) is not None,
    collect=_collect,
    obtain="Fetch it from https://physionet.org/content/sleep-edfx/",
    fetch=_fetch,
)
