"""A simulated sleep corpus in the Sleep-EDF layout."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from spdnet.datasets._simulated_files import require_within, write_simulated_edf
from spdnet.datasets._sleep_synthesis import draw_sleeper, draw_stages, synthesise_night
from spdnet.io._header import Annotation
from spdnet.io._hypnogram import EPOCH_SECONDS

_TEXTS = {
    "W": "Sleep stage W",
    "N1": "Sleep stage 1",
    "N2": "Sleep stage 2",
    "N3": "Sleep stage 3",
    "REM": "Sleep stage R",
    "?": "Movement time",
}


def simulate_sleep_corpus(
    folder: str | Path,
    *,
    subjects: int = 6,
    nights: int = 1,
    hours: float = 2.0,
    seed: int = 0,
    channels: Sequence[str] = ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal"),
    sfreq: int = 100,
) -> Path:
    """Write a PSG file and a hypnogram for each night of each subject, and return the folder.

    A subject's files depend on the seed, and not on how many other subjects or nights there are.
    """
    require_within("subjects", subjects, 1, 100)
    require_within("nights", nights, 1, 9)
    require_within("hours", hours, 0.25, 24)
    require_within("the number of channels", len(channels), 1, 256)
    require_within("sfreq", sfreq, 1, 2048)
    require_within("seed", seed, 0, 2**64)
    folder = Path(folder)
    for subject in range(subjects):
        sleeper = draw_sleeper(channels, np.random.default_rng([seed, subject, 0]))
        for night in range(1, nights + 1):
            rng = np.random.default_rng([seed, subject, night])
            stages = draw_stages(round(hours * 3600 / EPOCH_SECONDS), rng)
            signal = synthesise_night(stages, sleeper, sfreq, rng)
            name = f"SC4{subject:02d}{night}"
            write_simulated_edf(folder / f"{name}E0-PSG.edf", signal=signal, channels=channels, sfreq=sfreq)
            write_simulated_edf(folder / f"{name}EC-Hypnogram.edf", annotations=_bouts(stages))
    return folder


def _bouts(stages: Sequence[str]) -> list[Annotation]:
    bouts, onset = [], 0.0
    for stage, epochs in groupby(stages):
        duration = len(list(epochs)) * EPOCH_SECONDS
        bouts.append(Annotation(onset, duration, _TEXTS[stage]))
        onset += duration
    return bouts
