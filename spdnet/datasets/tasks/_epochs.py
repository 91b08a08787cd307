"""A user's own trials, with any channels, rate, length and classes."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from spdnet._errors import InputError, unknown_name
from spdnet.datasets._records import Dataset, Record
from spdnet.datasets._signals import SignalSettings, cleaning_notes, common_signals, read_each
from spdnet.datasets._trials import export_epochs, laid_out, resampled_trials, trial_onsets
from spdnet.datasets.simulate._eegmmidb import simulate_small_motor_corpus
from spdnet.datasets.tasks._motor import MotorSettings, load_motor
from spdnet.datasets.tasks._task import Reading, Scoring
from spdnet.features._cleaning import Cleaning
from spdnet.io._channels import standard_name
from spdnet.io.recordings._epochs import EpochsFile, epochs_digest, find_epochs, open_epochs
from spdnet.io.recordings._reading import stored_voltages

if TYPE_CHECKING:
    pass

_VOLTS = {"V": 1.0, "mV": 1e-3, "uV": 1e-6}


def _two_names(value: Any) -> Any:
    value = value.split(",") if isinstance(value, str) else value
    return [str(name).strip() for name in value] if isinstance(value, list | tuple) else value


class EpochsSettings(Cleaning, SignalSettings):
    """The channels are the EEG channels that are good in every file, unless chosen."""

    crop: tuple[float, float] | None = None
    """The seconds to keep, on the epochs' own time axis, which for an archive starts at 0."""
    unit: Literal["V", "mV", "uV"] = "V"
    """Of an archive's ``X``. MNE's files are in volts."""
    mirrored: Annotated[tuple[str, str] | None, BeforeValidator(_two_names)] = None
    """Two classes that become each other when the hemispheres are swapped."""


def _kept_samples(file: EpochsFile, crop: tuple[float, float] | None) -> range:
    total = round(file.header.duration * file.sfreq)
    if crop is None:
        return range(total)
    first, last = (round((time - file.first_time) * file.sfreq) for time in crop)
    if not 0 <= first < last - 1 < total:
        raise InputError(
            f"task.crop, {crop[0]:g} to {crop[1]:g} s, is not within the trials of {file.header.path}. "
            f"Choose from {file.first_time:g} to {file.first_time + file.header.duration:g} s."
        )
    return range(first, last)


def _seconds(file: EpochsFile, settings: EpochsSettings) -> float:
    return len(_kept_samples(file, settings.crop)) / file.sfreq


def _has_length(file: EpochsFile, settings: EpochsSettings, duration: float, sfreq: float) -> bool:
    """MNE includes both ends, so equal spans at different rates differ by up to a sample."""
    return abs(_seconds(file, settings) - duration) <= 1.01 / min(sfreq, file.sfreq)


@dataclass(frozen=True)
class _Cut:
    """What is taken from the trials of any file."""

    channels: tuple[str, ...]
    sfreq: float
    samples: int
    settings: EpochsSettings

    def signal(self, file: EpochsFile, rows: np.ndarray) -> np.ndarray:
        settings, header = self.settings, file.header
        inputs = settings.inputs(header, stored_voltages(header, self.channels))
        kept = _kept_samples(file, settings.crop)
        trials = file.read(rows)[:, inputs, kept.start : kept.stop].astype(np.float64)
        trials[np.isinf(trials)] = np.nan
        trials *= _VOLTS[settings.unit] if header.path.suffix.lower() == ".npz" else 1.0
        data = laid_out(resampled_trials(trials, file.sfreq, self.sfreq, self.samples), self.sfreq)
        if not settings.cleans:
            return data
        return settings.clean(data, [header.channels[i] for i in inputs], self.sfreq, len(self.channels))


@dataclass(frozen=True)
class TrialLoader:
    path: Path
    rows: tuple[int, ...]
    cut: _Cut

    def __call__(self) -> np.ndarray:
        return self.cut.signal(open_epochs(self.path), np.array(self.rows))

    def fingerprint(self) -> str:
        return hashlib.sha256(
            json.dumps([epochs_digest(self.path), self.rows, repr(self.cut)]).encode()
        ).hexdigest()


def load_epochs(data: Path, settings: EpochsSettings) -> Dataset:
    if settings.corpus is not None:
        raise InputError("task.corpus has no meaning for epochs. Leave it out.")
    data = Path(data)
    _, files, skipped = read_each(find_epochs(data), open_epochs, settings.skip_unreadable)
    if settings.unit != "V" and files[0].header.path.suffix.lower() != ".npz":
        raise InputError("task.unit is for .npz archives; MNE's epochs are in volts. Leave it out.")
    headers = [file.header for file in files]
    channels, notes = (settings.channels, []) if settings.channels else _shared_channels(files)
    signals = common_signals(headers, channels, settings.sfreq)
    cut = _Cut(signals.channels, signals.sfreq, _common_length(files, settings, signals.sfreq), settings)
    classes = _classes(files, data)

    records, origins = [], defaultdict(list)
    for file in files:
        assert file.labels is not None
        path, subjects = file.header.path, list(dict.fromkeys(file.subjects.tolist()))
        stem = (path.relative_to(data) if data.is_dir() else Path(path.name)).with_suffix("").as_posix()
        for subject in subjects:
            rows = np.flatnonzero(file.subjects == subject)
            onsets, stop = trial_onsets(len(rows), cut.samples, cut.sfreq)
            labels = np.array([classes.index(name) for name in file.labels[rows]], dtype=np.int64)
            name, share = (f"{stem}:{subject}", subject) if len(subjects) > 1 else (stem, None)
            load = TrialLoader(path, tuple(rows.tolist()), cut)
            records.append(Record(name, subject, path, load, 0.0, stop, onsets, labels, share=share))
            origins[file.origin].append(f"{subject} ({path.name})" if len(files) > 1 else subject)
        if lacking := [name for name in classes if name not in file.labels]:
            notes.append(f"{path.name} has no trial of {', '.join(lacking)}.")
    for origin, some in origins.items():
        notes.append(f"Subjects are taken from {origin}: {', '.join(some[:6])}{', ...' * (len(some) > 6)}.")
    return Dataset(
        records=tuple(records),
        classes=classes,
        channels=cut.channels,
        sfreq=cut.sfreq,
        duration=cut.samples / cut.sfreq,
        sequential=False,
        notes=(*skipped, *signals.notes, *notes, *cleaning_notes(headers, cut.channels, cut.sfreq, settings)),
        simulated=signals.simulated,
        mirrored_classes=_mirrored(classes, settings.mirrored),
        cleaning=settings.cleaning,
    )


def _shared_channels(files: Sequence[EpochsFile]) -> tuple[tuple[str, ...], list[str]]:
    montages = [
        {
            standard_name(each.label).casefold(): each.label
            for each in file.header.channels
            if each.kind == "eeg"
        }
        for file in files
    ]
    shared = [key for key in montages[0] if all(key in montage for montage in montages)]
    if not shared:
        raise InputError(
            f"No EEG channel is good in every file, such as {files[0].header.path}. Choose with --channels."
        )
    labels = (label for file in files for label in file.header.labels)
    others = dict.fromkeys(label for label in labels if standard_name(label).casefold() not in shared)
    notes = [f"Channels left out, not being good EEG in every file: {', '.join(others)}."] if others else []
    return tuple(montages[0][key] for key in shared), notes


def _common_length(files: Sequence[EpochsFile], settings: EpochsSettings, sfreq: float) -> int:
    samples = Counter(round(_seconds(file, settings) * sfreq) for file in files).most_common(1)[0][0]
    usual = next(file for file in files if round(_seconds(file, settings) * sfreq) == samples)
    for file in files:
        shifted = settings.crop is None and abs(file.first_time - usual.first_time) > 1 / min(
            sfreq, file.sfreq
        )
        if shifted or not _has_length(file, settings, samples / sfreq, sfreq):
            spans = (
                f"{f.header.duration:g} s from {f.first_time:g} s in {f.header.path}" for f in (file, usual)
            )
            raise InputError(
                f"Trials last {', but '.join(spans)}. Keep what they share with --set task.crop=[START,END]."
            )
    if samples < 2:
        raise InputError(f"At {sfreq:g} Hz a trial has under 2 samples. Raise task.sfreq.")
    return samples


def _classes(files: Sequence[EpochsFile], data: Path) -> tuple[str, ...]:
    names: set[str] = set()
    for file in files:
        if file.labels is None or not file.origin:
            lacking = "y" if file.labels is None else "subject"
            raise InputError(f"{data} has no array called {lacking}. Add it, with one entry for each trial.")
        names |= set(file.labels.tolist())
    if len(names) < 2:
        raise InputError(f"Every trial of {data} is of the class {names.pop()}. Give at least two classes.")
    numbered = all(name.removeprefix("-").isdecimal() for name in names)
    return tuple(sorted(names, key=int) if numbered else sorted(names))


def _mirrored(classes: tuple[str, ...], pair: tuple[str, str] | None) -> tuple[int, ...] | None:
    if pair is None:
        return None
    for name in pair:
        if name not in classes:
            raise unknown_name("class for task.mirrored called", name, classes)
    if pair[0] == pair[1]:
        raise InputError(f"task.mirrored names {pair[0]} twice. Give two different classes.")
    opposites = dict([pair, pair[::-1]])
    return tuple(classes.index(opposites.get(name, name)) for name in classes)


class EpochsScoring(Scoring):
    """Every trial of a file, each subject's by themselves. Onsets count as if the trials were end to end."""

    def read(
        self, source: Any, channels: Sequence[str], sfreq: float, duration: float, settings: Any
    ) -> list[Reading]:
        from spdnet.features._base import Signal

        file = open_epochs(source)
        name, cut = str(file.header.path), _Cut(tuple(channels), sfreq, round(duration * sfreq), settings)
        try:
            stored_voltages(file.header, channels)
        except InputError as error:
            cause = str(error).removesuffix(" Choose with --channels.")
            raise InputError(f"{cause} The model needs {', '.join(channels)}.") from None
        if not _has_length(file, settings, duration, sfreq):
            raise InputError(
                f"The trials of {name} last {_seconds(file, settings):g} s, and the model's {duration:g} s. "
                "Cut them as the training trials were cut."
            )
        notes = [f"Resampled from {file.sfreq:g} Hz to the model's {sfreq:g} Hz."] * (file.sfreq != sfreq)
        notes += cleaning_notes([file.header], channels, sfreq, settings)
        readings = []
        for subject in np.unique(file.subjects):
            rows = np.flatnonzero(file.subjects == subject)
            if len(rows) < 2:
                raise InputError(
                    f"{name} has one trial of {subject}. Give several: they are whitened together."
                )
            data, onsets = cut.signal(file, rows), trial_onsets(len(rows), cut.samples, sfreq)[0]
            signal = Signal(data, sfreq, onsets, duration, channels=cut.channels)
            rejected = settings.rejected(data, sfreq, onsets, duration)
            readings.append(Reading(name, signal, rows * duration, rejected, tuple(notes), None))
        return readings


def simulate_small_epochs(folder: Path, settings: EpochsSettings, subjects: int) -> Path:
    motor = MotorSettings(channels=settings.channels)
    with TemporaryDirectory() as scratch:
        dataset = load_motor(simulate_small_motor_corpus(Path(scratch), motor, subjects), motor)
        export_epochs(dataset, settings.crop, folder / "epochs")
    return folder / "epochs"
