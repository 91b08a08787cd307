"""A user's own trials, with any channels, rate, length and classes: stored ones, or cut at events."""

import hashlib
import json
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, field_validator

from spdnet._errors import InputError, unknown_name
from spdnet._notes import Note
from spdnet.datasets._default_channels import DefaultChannels
from spdnet.datasets._records import Dataset, Record
from spdnet.datasets._signals import (
    InMemory,
    cleaning_notes,
    common_signals,
    read_each,
)
from spdnet.datasets._subjects import (
    SUBJECT_REMEDY,
    Doubt,
    new_subjects,
    trial_subjects,
)
from spdnet.datasets._trials import export_epochs, laid_out, resampled_trials, trial_onsets
from spdnet.datasets.corpora._bids import (
    BIDS,
    as_names,
    session_of,
)
from spdnet.datasets.corpora._versions import one_version_of_epochs
from spdnet.datasets.persons._joining import find_persons, with_persons_joined
from spdnet.datasets.tasks._continuous import (
    CuttingSettings,
    cut_corpus,
    is_continuous,
    is_recording,
    read_continuous,
)
from spdnet.datasets.tasks._motor import Motor, MotorSettings
from spdnet.datasets.tasks._task import Reading, Task, unscored_labels
from spdnet.io._channels import namesakes
from spdnet.io.recordings._epochs import (
    EpochsFile,
    epochs_digest,
    find_epochs,
    holds_trials,
    open_epochs,
)
from spdnet.io.recordings._header import Channel
from spdnet.io.recordings._reading import bad_notes, stored_voltages

_CUT_ALREADY = "Training filtered whole recordings, and these trials are filtered one by one."
_VOLTS = {"V": 1.0, "mV": 1e-3, "uV": 1e-6}


class EpochsSettings(CuttingSettings):
    """How your own trials are read, or cut from recordings, and cleaned for the task ``epochs``."""

    crop: tuple[float, float] | None = None
    """The seconds of each stored trial to keep, as ``[start, end]`` on the trials' own time axis, which for a
    NumPy archive starts at 0. It is needed where files differ in their span."""
    unit: Literal["V", "mV", "uV"] = "V"
    """The unit of a NumPy archive's ``X``: ``V``, ``mV`` or ``uV``. Amplitude limits and the figures of
    ``spdnet inspect`` depend on it. MNE's files are always in volts."""
    mirrored: Annotated[tuple[str, str] | None, BeforeValidator(as_names)] = None
    """Two classes that become each other when the hemispheres are swapped, as in ``left,right``. Naming them
    lets a model learn from mirror images."""
    subject: str | None = Field(default=None, min_length=1, repr=False)
    """What names the subject in a file's path, whatever the file itself says: ``folder`` for the first folder
    under the data, ``file`` for one subject to each file, or a regular expression, as in ``_(P[0-9]+)``. With
    ``null``, subjects are found in the files or else in their paths."""

    @field_validator("subject")
    @classmethod
    def _is_a_pattern(cls, rule: str | None) -> str | None:
        try:
            re.compile(rule or "")
        except re.error as error:
            raise ValueError(f"give folder, file or a regular expression ({error})") from None
        return rule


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

    def signals(self, parts: Sequence[tuple[EpochsFile, Sequence[int]]]) -> list[np.ndarray]:
        """Some trials of each of a subject's files. They are laid out and cleaned as one, and then parted."""
        settings, first = self.settings, parts[0][0].header
        inputs = settings.inputs(first, stored_voltages(first, self.channels))
        others = [each for each in inputs[len(self.channels) :] if all(_has(file, each) for file, _ in parts)]
        inputs, names = (
            inputs[: len(self.channels)] + others,
            [*self.channels, *(each.label for each in others)],
        )
        data = laid_out(np.concatenate([self._trials(file, rows, names) for file, rows in parts]), self.sfreq)
        if settings.cleans:
            data = settings.clean(data, inputs, self.sfreq, len(self.channels))
        counts = np.array([len(rows) for _, rows in parts])
        return np.split(data, counts.cumsum()[:-1] * (data.shape[1] // counts.sum()), axis=1)

    def _trials(self, file: EpochsFile, rows: Sequence[int], names: Sequence[str]) -> np.ndarray:
        kept = _kept_samples(file, self.settings.crop)
        trials = file.read(np.array(rows))[:, stored_voltages(file.header, names), kept.start : kept.stop]
        trials = trials.astype(np.float64) * (_VOLTS[self.settings.unit] if file.is_archive else 1.0)
        trials[np.isinf(trials)] = np.nan
        return resampled_trials(trials, file.sfreq, self.sfreq, self.samples)


def _has(file: EpochsFile, channel: Channel) -> bool:
    alike = [each.label for each in file.header.channels if each.kind == channel.kind and not each.bad]
    return bool(namesakes(channel.label, alike))


_Parts = tuple[tuple[Path, tuple[int, ...]], ...]


@dataclass(frozen=True)
class _TrialLoader:
    """The trials of one file, among all those of its subject."""

    parts: _Parts
    own: int
    """The index of this file among the ``parts``."""
    cut: _Cut

    def __call__(self) -> np.ndarray:
        return _subject_signals(self.parts, self.cut, self._content())[self.own].copy()

    def _content(self) -> str:
        return json.dumps(
            [*(each for path, rows in self.parts for each in (epochs_digest(path), rows)), repr(self.cut)]
        )

    def fingerprint(self) -> str:
        # One plus sign for each earlier part. Run folders store this digest, so its form must not change.
        return hashlib.sha256((self._content() + "+" * self.own).encode()).hexdigest()


@lru_cache(maxsize=1)
def _subject_signals(parts: _Parts, cut: _Cut, content: str) -> list[np.ndarray]:
    """``content`` keeps a changed file from being served from memory."""
    return cut.signals([(open_epochs(path), rows) for path, rows in parts])


def _by_subject(subjects: Sequence[np.ndarray]) -> dict[str, list[tuple[int, np.ndarray]]]:
    """The files and rows of each subject, given the subject of each trial of each file."""
    places = defaultdict(list)
    for number, own in enumerate(subjects):
        for subject in dict.fromkeys(own.tolist()):
            places[subject].append((number, np.flatnonzero(own == subject)))
    return places


class Epochs(Task[EpochsSettings]):
    name, family = "epochs", "trials"
    settings, headline, sequential = EpochsSettings, "accuracy", False
    stored_trials = True

    def load(self, data: Path, settings: EpochsSettings) -> Dataset:
        if settings.corpus not in (None, BIDS):
            raise InputError("task.corpus has no meaning for epochs. Leave it out.")
        data = Path(data)
        if settings.cuts or settings.corpus or is_continuous(data):
            return self._cut(data, settings)
        settings.refuse_choice(data)
        if settings.event_column:
            raise InputError(
                f"task.event_column is for continuous recordings, and {data} holds none. Leave it out."
            )
        found, passed_over = one_version_of_epochs(find_epochs(data))
        _, files, skipped = read_each(found, open_epochs, settings.skip_unreadable)
        notes = [*passed_over, *skipped]
        if settings.unit != "V" and not files[0].is_archive:
            raise InputError("task.unit is for .npz archives; MNE's epochs are in volts. Leave it out.")
        headers = [file.header for file in files]
        signals = common_signals(headers, settings, DefaultChannels(needs_eeg=False))
        cut = _Cut(signals.channels, signals.sfreq, _common_length(files, settings, signals.sfreq), settings)
        classes = _classes(files, data)
        paths = [each.path.relative_to(data) if data.is_dir() else Path(each.path.name) for each in headers]
        try:
            subjects, origins = trial_subjects(
                files, paths, data if data.is_dir() else data.parent, classes, settings.subject
            )
        except Doubt as doubt:
            raise InputError(f"The subjects of {data} are in doubt. {doubt} {SUBJECT_REMEDY}") from None

        held = _by_subject(subjects)
        persons = find_persons(
            {subject: [headers[number].path for number, _ in own] for subject, own in held.items()},
            data,
            settings,
        )
        records = []
        for members in persons.members():
            places = [(subject, number, rows) for subject in members for number, rows in held[subject]]
            parts = tuple((headers[number].path, tuple(rows.tolist())) for _, number, rows in places)
            for own, (subject, number, rows) in enumerate(places):
                file, stem = files[number], paths[number].with_suffix("").as_posix()
                assert file.labels is not None
                labels = np.array([classes.index(name) for name in file.labels[rows]], dtype=np.int64)
                onsets, stop = trial_onsets(len(rows), cut.samples, cut.sfreq)
                name, share = (stem, None) if len(rows) == file.trials else (f"{stem}:{subject}", subject)
                load = _TrialLoader(parts, own, cut)
                records.append(
                    Record(
                        name,
                        subject,
                        file.header.path,
                        load,
                        0.0,
                        stop,
                        onsets,
                        labels,
                        share=share,
                        session=session_of(paths[number]),
                    )
                )
        remarks = [*notes, *origins, *cleaning_notes(headers, cut.channels, cut.sfreq, settings, "subject")]
        return replace(
            persons.apply(
                self.dataset(records, classes, signals, cut.samples / cut.sfreq, settings, remarks)
            ),
            mirrored_classes=mirrored_classes(classes, settings.mirrored),
            first_time="unstated" if files[0].is_archive else files[0].first_time,
        )

    def _cut(self, data: Path, settings: EpochsSettings) -> Dataset:
        if data.is_file() and holds_trials(data):
            raise InputError(
                f"The trials of {data} are cut already. Leave out --events and --window; task.crop "
                "shortens them."
            )
        for name, is_set in (("crop", settings.crop), ("unit", settings.unit != "V")):
            if is_set:
                raise InputError(
                    f"task.{name} is for stored trials, and these are cut by --window. Leave it out."
                )
        records, classes, signals, (first, last), notes = cut_corpus(data, settings, settings.subject)
        dataset = self.dataset(records, classes, signals, round(last - first, 9), settings, notes)
        return replace(
            with_persons_joined(dataset, data, settings),
            mirrored_classes=mirrored_classes(classes, settings.mirrored),
            first_time=first,
        )

    def traits(self, settings: EpochsSettings) -> Mapping[str, Any]:
        own = {"levels_files": True} if settings.cuts else {"cleaned_together": True, "separate_trials": True}
        return {"cleaning": settings.cleaning, "joins_files": True, **own}

    def simulate(self, folder: Path, settings: EpochsSettings, subjects: int) -> Path:
        task, motor = Motor(), MotorSettings(channels=settings.channels)
        if settings.cuts:
            raise InputError(
                "--smoke cannot simulate your events. Check the experiment with --dry-run instead."
            )
        with TemporaryDirectory() as scratch:
            dataset = task.load(task.simulate(Path(scratch), motor, subjects), motor)
            export_epochs(dataset, settings.crop, folder / "epochs")
        return folder / "epochs"

    def read(
        self, sources: Sequence[Any], likes: Sequence[Dataset], settings: EpochsSettings, one_subject: bool
    ) -> list[Reading]:
        """Every trial of each file. The onsets of stored ones count as if they were end to end."""
        continuous = [each for each in sources if is_recording(each)]
        if continuous and not settings.cuts:
            remedy = "Give mne.Epochs."
            if isinstance(likes[0].first_time, float):
                remedy = "Give mne.Epochs, or say where to cut it with --events."
            raise InputError(
                f"{continuous[0]} is a continuous recording, and the model was trained on stored trials. "
                f"{remedy}"
            )
        if continuous and len(continuous) < len(sources):
            raise InputError(
                "Some of the files are continuous, and some hold trials. Give one kind at a time."
            )
        if continuous:
            return read_continuous(sources, likes, settings, settings.subject, one_subject)
        like = likes[0]  # Only a manifest of nights gives recordings their own channels.
        files, notes = zip(
            *(_crop_like_training(open_epochs(source), like, settings) for source in sources), strict=True
        )
        if one_subject or (len(files) == 1 and files[0].subjects is None):
            subjects = [np.full(file.trials, "its subject") for file in files]
        else:
            subjects = new_subjects(files, sources, like.classes, settings.subject)
        if settings.cuts:
            notes = tuple((*own, _CUT_ALREADY) for own in notes)
        whole = settings.model_copy(update={"crop": None})
        cut, readings = _Cut(like.channels, like.sfreq, round(like.duration * like.sfreq), whole), []
        for subject, places in _by_subject(subjects).items():
            signals = cut.signals([(files[number], rows.tolist()) for number, rows in places])
            for (number, rows), data in zip(places, signals, strict=True):
                file, (onsets, stop) = files[number], trial_onsets(len(rows), cut.samples, cut.sfreq)
                path = file.header.path
                record = Record(
                    str(path), subject, path, InMemory(data), 0.0, stop, onsets, unscored_labels(onsets)
                )
                marks = () if file.labels is None else tuple(file.labels[rows].tolist())
                marks = () if set(marks) == {"1"} else marks  # What MNE calls events without a name.
                readings.append(Reading(number, record, rows * like.duration, notes[number], None, marks))
        return readings


def _crop_like_training(
    file: EpochsFile, like: Dataset, settings: EpochsSettings
) -> tuple[EpochsFile, tuple[Note, ...]]:
    """A new file, cropped to the seconds that the model knows, and notes on it."""
    header, trained = file.header, None if isinstance(like.first_time, str) else like.first_time
    start = settings.crop[0] if settings.crop else trained
    picked = [header.channels[index] for index in stored_voltages(header, like.channels)]
    notes: list[Note] = []
    if file.sfreq != like.sfreq:
        notes.append(f"Resampled from {file.sfreq:g} Hz to the model's {like.sfreq:g} Hz.")
    notes += bad_notes(picked)
    notes += cleaning_notes([header], like.channels, like.sfreq, settings, "subject")
    step = 1.01 / min(like.sfreq, file.sfreq)
    fits = abs(header.duration - like.duration) <= step
    if trained is None and file.first_time != 0:
        notes.append(f"The trials start at {file.first_time:g} s. Where those of training did is not known.")
    if like.first_time == "unstated":
        file = replace(file, first_time=0.0)  # An archive's crop counts from the first sample.
    if file.is_archive and trained is not None and start is not None:
        file = replace(file, first_time=start if fits else trained)
        notes.append(f"An archive has no time axis. Its trials are taken to start at {file.first_time:g} s.")
    if start is None:
        if not fits:
            raise InputError(
                f"The trials of {header.path} last {header.duration:g} s, and the model's "
                f"{like.duration:g} s. Cut them as the training trials were cut."
            )
        return file, tuple(notes)
    first, last = file.first_time, file.first_time + header.duration
    if first > start + step or last < start + like.duration - step:
        raise InputError(
            f"The trials of {header.path} last {header.duration:g} s from {first:g} s, and the model's "
            f"{like.duration:g} s from {start:g} s. Cut them as the training trials were cut."
        )
    if fits and settings.crop is None:
        return file, tuple(notes)
    notes.append(f"The trials are cropped to the model's {start:g} to {start + like.duration:g} s.")
    return file.cropped(start, start + like.duration), tuple(notes)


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
        if file.labels is None or (file.is_archive and file.subjects is None):
            lacking = "y" if file.labels is None else "subject"
            raise InputError(f"{data} has no array called {lacking}. Add it, with one entry for each trial.")
        names |= set(file.labels.tolist())
    if len(names) < 2:
        raise InputError(f"Every trial of {data} is of the class {names.pop()}. Give at least two classes.")
    numbered = all(name.removeprefix("-").isdecimal() for name in names)
    return tuple(sorted(names, key=int) if numbered else sorted(names))


def mirrored_classes(classes: tuple[str, ...], pair: tuple[str, str] | None) -> tuple[int, ...] | None:
    if pair is None:
        return None
    for name in pair:
        if name not in classes:
            raise unknown_name("class for task.mirrored called", name, classes)
    if pair[0] == pair[1]:
        raise InputError(f"task.mirrored names {pair[0]} twice. Give two different classes.")
    opposites = dict([pair, pair[::-1]])
    return tuple(classes.index(opposites.get(name, name)) for name in classes)
