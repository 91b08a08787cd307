"""Cutting a dataset's trials, and writing them as MNE epochs files."""

import re
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from spdnet._files import replacing
from spdnet.datasets._epochs import EpochsSettings
from spdnet.datasets._motor import MotorSettings, load_motor
from spdnet.datasets._records import UNSCORED, Dataset
from spdnet.datasets._signals import SIMULATOR
from spdnet.datasets._simulate_motor import simulate_small_motor_corpus
from spdnet.features._cleaning import placed_info
from spdnet.io._channels import channel_kind


def subject_trials(
    dataset: Dataset, span: tuple[float, float] | None
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each subject, their scored ``(trials, channels, times)`` and labels. Past a file, its end repeats."""
    first, last = span or (0.0, dataset.duration)
    offsets = np.arange(round((last - first) * dataset.sfreq))
    for subject in dataset.subjects:
        trials, labels = [], []
        for record in (record for record in dataset.records if record.subject == subject):
            scored = record.labels != UNSCORED
            starts = np.rint((record.onsets[scored] + first - record.start) * dataset.sfreq).astype(int)
            trials.append(record.load().take(starts[:, None] + offsets, axis=1, mode="clip").swapaxes(0, 1))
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
    for subject, trials, labels in subject_trials(dataset, span):
        info["subject_info"] = {"his_id": subject}
        events = np.column_stack([np.arange(len(labels)) * trials.shape[-1], 0 * labels, labels + 1])
        codes = {dataset.classes[label]: int(label) + 1 for label in np.unique(labels)}
        with mne.use_log_level("error"), replacing(export_path(folder, subject)) as temporary:
            mne.EpochsArray(trials, info, events, span[0] if span else 0.0, codes).save(
                temporary, fmt="double"
            )


def simulate_small_epochs(folder: Path, settings: EpochsSettings, subjects: int) -> Path:
    motor = MotorSettings(channels=settings.channels)
    with TemporaryDirectory() as scratch:
        dataset = load_motor(simulate_small_motor_corpus(Path(scratch), motor, subjects), motor)
        export_epochs(dataset, settings.crop, folder / "epochs")
    return folder / "epochs"
