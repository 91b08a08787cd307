"""A simulated corpus in the eegmmidb layout, whose drift and mains noise come and go."""

from pathlib import Path

import numpy as np

from spdnet._errors import unknown_name
from spdnet.datasets._eegmmidb import EEGMMIDB
from spdnet.datasets._quality import QualitySettings
from spdnet.datasets._simulated_files import write_simulated_edf
from spdnet.datasets._synthesis import coloured_noise, one_over_f, peak

_CHANNELS = ("Fp1", "Fp2", "C3", "C4")
_RUNS, _SECONDS, _SFREQ = 2, 70, 160


def simulate_small_quality_corpus(folder: Path, settings: QualitySettings, subjects: int) -> Path:
    if settings.corpus not in (None, EEGMMIDB.name):
        raise unknown_name("quality corpus", settings.corpus, [EEGMMIDB.name])
    folder, channels = folder / EEGMMIDB.name, settings.channels or _CHANNELS
    for subject in range(1, subjects + 1):
        for run in settings.runs[:_RUNS]:
            signal = _synthesise_run(len(channels), settings.mains, np.random.default_rng([subject, run]))
            path = folder / f"S{subject:03d}" / f"S{subject:03d}R{run:02d}.edf"
            write_simulated_edf(path, signal=signal, channels=channels, sfreq=_SFREQ)
    return folder


def _synthesise_run(channels: int, mains: float, rng: np.random.Generator) -> np.ndarray:
    n_times = _SECONDS * _SFREQ
    background, alpha, drift = (
        np.stack([coloured_noise(spectrum, n_times, _SFREQ, rng) for _ in range(channels)])
        for spectrum in (one_over_f(1.0), peak(10.0, 1.5), peak(1.0, 1.0))
    )
    hum = np.sin(2 * np.pi * mains * np.arange(n_times) / _SFREQ)
    disturbance = np.exp(rng.normal(0, 0.4) + coloured_noise(peak(0.0, 0.1), n_times, _SFREQ, rng))
    return 1e-6 * (8 * background + 12 * alpha + disturbance * (12 * drift + 6 * hum))
