"""Separate trials as one signal, laid out so that no filter or window reaches from one into another."""

import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np

from spdnet._files import replacing
from spdnet.datasets._records import UNSCORED, Dataset
from spdnet.datasets._signals import SIMULATOR
from spdnet.features._cleaning import placed_info
from spdnet.io._channel_kinds import channel_kind

PADDING = 5.0
"""Seconds on each side of a trial, in which a 2 Hz wide filter forgets all but about 1e-5 of its state."""


def trial_onsets(trials: int, samples: int, sfreq: float) -> tuple[np.ndarray, float]:
    """Where `laid_out` puts each trial, and where its signal ends, in seconds."""
    padding = round(PADDING * sfreq)
    stride = samples + 2 * padding
    return (padding + stride * np.arange(trials)) / sfreq, trials * stride / sfreq


def laid_out(trials: np.ndarray, sfreq: float) -> np.ndarray:
    """``(trials, channels, times)`` as ``(channels, times)``, each trial between reflections of itself.

    Reflections let a filter settle on the trial's own spectrum. Their outer second fades to a common
    level, so that there is no jump at a join.
    """
    padding = round(PADDING * sfreq)
    level = np.median(np.nan_to_num(trials, posinf=0, neginf=0), axis=(0, 2))[:, None, None]
    cells = np.pad(trials.swapaxes(0, 1), ((0, 0), (0, 0), (padding, padding)), mode="reflect")
    fade = np.sin(np.linspace(0, np.pi / 2, round(sfreq) + 1)[1:]) ** 2
    for end in (cells[..., : len(fade)], cells[..., : -len(fade) - 1 : -1]):
        end[:] = level + (end - level) * fade
    return cells.reshape(len(cells), -1)


def resampled_trials(trials: np.ndarray, rate: float, sfreq: float, samples: int) -> np.ndarray:
    """Each trial by itself at ``sfreq``, with exactly ``samples`` samples."""
    if rate != sfreq:
        from scipy.signal import resample_poly

        up, down = Fraction(sfreq / rate).limit_denominator(10_000).as_integer_ratio()
        offset = trials[..., :1]
        trials = resample_poly(trials - offset, up, down, axis=-1, padtype="reflect") + offset
    missing = max(samples - trials.shape[-1], 0)
    return np.pad(trials[..., :samples], ((0, 0), (0, 0), (0, missing)), mode="edge")


def cut_examples(data: np.ndarray, onsets: np.ndarray, span: tuple[float, float], sfreq: float) -> np.ndarray:
    """``(examples, channels, times)`` of ``data``. Past its ends, they repeat."""
    starts = np.rint((onsets + span[0]) * sfreq).astype(int)
    places = starts[:, None] + np.arange(round((span[1] - span[0]) * sfreq))
    return data.take(places, axis=1, mode="clip").swapaxes(0, 1)


def subject_trials(
    dataset: Dataset, span: tuple[float, float] | None
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each subject, their scored ``(trials, channels, times)`` and labels."""
    span = span or (0.0, dataset.duration)
    for subject in dataset.subjects:
        trials, labels = [], []
        for record in (record for record in dataset.records if record.subject == subject):
            scored = record.labels != UNSCORED
            trials.append(
                cut_examples(record.load(), record.onsets[scored] - record.start, span, dataset.sfreq)
            )
            labels.append(record.labels[scored])
        yield subject, np.concatenate(trials), np.concatenate(labels)


def export_path(folder: Path, subject: str) -> Path:
    return folder / (re.sub(r"[^\w-]", lambda match: f"%{ord(match[0]):02X}", subject) + "_MI-epo.fif")


def export_epochs(dataset: Dataset, span: tuple[float, float] | None, folder: Path) -> None:
    """Write a file for each subject."""
    import mne

    kinds = [channel_kind(name, True).replace("misc", "eeg") for name in dataset.channels]
    montage = dataset.cleaning.montage if dataset.cleaning else None
    info = placed_info(dataset.channels, kinds, dataset.sfreq, montage)
    info["description"] = SIMULATOR if dataset.simulated else None
    start = (span[0] if span else 0.0) + (
        0.0 if isinstance(dataset.first_time, str) else dataset.first_time or 0.0
    )
    for subject, trials, labels in subject_trials(dataset, span):
        info["subject_info"] = {"his_id": subject}
        events = np.column_stack([np.arange(len(labels)) * trials.shape[-1], 0 * labels, labels + 1])
        codes = {dataset.classes[label]: int(label) + 1 for label in np.unique(labels)}
        with mne.use_log_level("error"), replacing(export_path(folder, subject)) as temporary:
            mne.EpochsArray(trials, info, events, start, codes).save(temporary, fmt="double")
