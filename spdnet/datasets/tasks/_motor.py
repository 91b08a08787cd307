"""Motor imagery: which movement each cue asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from spdnet._errors import InputError, unknown_name
from spdnet.datasets._default_channels import DefaultChannels
from spdnet.datasets._records import Dataset, Record
from spdnet.datasets._signals import (
    SignalLoader,
    SignalSettings,
    cleaning_notes,
    common_signals,
    read_each,
    with_cleaning,
)
from spdnet.datasets.corpora._corpus import Corpus
from spdnet.datasets.corpora._eegmmidb import (
    CUES,
    EEGMMIDB,
    EXECUTED_RUNS,
    MOTOR_CHANNELS,
    OFTEN_LEFT_OUT,
    check_runs,
    run_of,
)
from spdnet.datasets.corpora._registry import download, find_corpus
from spdnet.datasets.persons._joining import with_persons_joined
from spdnet.datasets.tasks._task import Reading, Task
from spdnet.features._cleaning import Cleaning
from spdnet.io.recordings._header import Annotation, Header, RecordingFile
from spdnet.io.recordings._reading import open_recording

TRIAL_SECONDS = 4.0
_CLASSES = ("left", "right", "fists", "feet")
_OPPOSITES = {"left": "right", "right": "left"}


class MotorSettings(Cleaning, SignalSettings):
    """How the trials of eegmmidb are chosen and cleaned for the task ``motor``."""

    runs: tuple[int, ...] = Field(default=(4, 8, 12), min_length=1)
    """The motor runs to use, as ``--runs`` gives them. In 4, 8 and 12 the subject imagines moving the left or
    the right fist, and in 6, 10 and 14 both fists or both feet. In the odd one before each, from 3 to 13, the
    same movement is executed."""


class Motor(Task[MotorSettings]):
    name, family = "motor", "trials"
    settings, headline, sequential = MotorSettings, "accuracy", False
    survey_span = (0.5, 4.5)

    def load(self, data: Path, settings: MotorSettings) -> Dataset:
        runs = settings.runs
        check_runs(runs)
        corpus = find_corpus(data, "motor", settings.corpus)
        sources = [(source, source.run) for source in corpus.sources if source.run in runs]
        if not sources:
            present = sorted({source.run for source in corpus.sources if source.run is not None})
            raise InputError(
                f"{data} has no file of runs {_runs_in_words(runs)}. It has runs {_runs_in_words(present)}. "
                "Choose with --runs."
            )
        sources, opened, skipped = read_each(
            sources, lambda each: _read_header_and_annotations(each[0].path), settings.skip_unreadable
        )
        headers = [header for header, _ in opened]
        signals = common_signals(headers, settings, DefaultChannels(MOTOR_CHANNELS, narrows=False))
        classes = tuple(name for name in _CLASSES if any(name in CUES[run].values() for run in runs))

        records, notes = (
            [],
            [
                *corpus.notes,
                *skipped,
                *_run_notes(corpus, runs),
                *cleaning_notes(headers, signals.channels, signals.sfreq, settings),
            ],
        )
        for (source, run), (header, annotations) in zip(sources, opened, strict=True):
            stop = header.duration
            announced = [annotation for annotation in annotations if annotation.text in CUES[run]]
            cues = [cue for cue in announced if 0 <= cue.onset < stop]
            if outside := len(announced) - len(cues):
                notes.append(f"{source.name}: cues that lie outside the signal are left out: {outside}.")
            if not cues:
                notes.append(f"{source.name} is left out: it has no T1 or T2 cue.")
                continue
            if (missing := cues[-1].onset + TRIAL_SECONDS - stop) > 1e-6:
                notes.append(
                    f"{source.name}: the last trial runs {missing:.2g} s past the file's end; it is kept."
                )
            onsets = np.array([cue.onset for cue in cues])
            labels = np.array([classes.index(CUES[run][cue.text]) for cue in cues], dtype=np.int64)
            load = with_cleaning(signals.loader(source.path, 0.0, stop), settings)
            records.append(
                Record(source.name, source.subject, source.path, load, 0.0, stop, onsets, labels, run)
            )

        seen = {label for record in records for label in record.labels}
        if absent := [name for index, name in enumerate(classes) if index not in seen]:
            raise InputError(
                f"{data} has no trial of {' or '.join(absent)} in runs {_runs_in_words(runs)}. "
                "Add the missing runs, or choose others with --runs."
            )
        dataset = self.dataset(records, classes, signals, TRIAL_SECONDS, settings, notes)
        dataset = with_persons_joined(dataset, data, settings)
        mirrored_classes = tuple(classes.index(_OPPOSITES.get(name, name)) for name in classes)
        return replace(dataset, mirrored_classes=mirrored_classes, run_pairs=corpus.run_pairs)

    def traits(self, settings: MotorSettings) -> Mapping[str, Any]:
        # A run holds either the left and right fist, or both fists and the feet.
        return {
            "cleaning": settings.cleaning,
            "joins_files": len({CUES[run]["T1"] for run in settings.runs}) > 1,
        }

    def download(self, folder: Path, settings: MotorSettings) -> Path:
        check_runs(settings.runs)
        return download(settings.corpus, folder, self.name, settings.runs)

    def simulate(self, folder: Path, settings: MotorSettings, subjects: int) -> Path:
        from spdnet.datasets.simulate._eegmmidb import simulate_motor_corpus

        if settings.corpus not in (None, EEGMMIDB.name):
            raise unknown_name("motor corpus", settings.corpus, [EEGMMIDB.name])
        channels = settings.channels or MOTOR_CHANNELS
        return simulate_motor_corpus(
            folder / EEGMMIDB.name, subjects=subjects, runs=settings.runs, trials=8, channels=channels
        )

    def _read_one(self, source: Any, subject: str, like: Dataset, settings: MotorSettings) -> Reading:
        reading, file = super()._read_one(source, subject, like, settings), open_recording(source)
        plain = SignalLoader(source, like.channels, like.sfreq, 0.0, file.header.duration)
        run = run_of(file.header.path)
        meanings = [CUES[each] for each in ([run] if run is not None and run in CUES else settings.runs)]
        known = all(each == meanings[0] for each in meanings)
        return replace(
            reading,
            record=replace(reading.record, load=with_cleaning(plain, settings)),
            notes=(*reading.notes, *cleaning_notes([file.header], like.channels, like.sfreq, settings)),
            marks=tuple(meanings[0][cue.text] for cue in _cues(file) if known),
        )

    def _onsets(self, file: RecordingFile, duration: float) -> np.ndarray:
        if not (cues := _cues(file)):
            raise InputError(
                f"{file.header.path} has 0 cues, annotations called T1 or T2. Give a run with trials."
            )
        return np.array([cue.onset for cue in cues])


def _cues(file: RecordingFile) -> list[Annotation]:
    return [
        cue
        for cue in file.annotations()
        if cue.text in ("T1", "T2") and 0 <= cue.onset < file.header.duration
    ]


def _read_header_and_annotations(path: Path) -> tuple[Header, list[Annotation]]:
    file = open_recording(path)
    annotations = file.annotations()
    return file.header, annotations


def _run_notes(corpus: Corpus, runs: Sequence[int]) -> list[str]:
    present = {(source.subject, source.run) for source in corpus.sources}
    subjects = sorted({source.subject for source in corpus.sources})
    lacking: dict[str, list[str]] = {}
    for subject in subjects:
        if missing := [run for run in sorted(runs) if (subject, run) not in present]:
            lacking.setdefault(_runs_in_words(missing), []).append(subject)
    notes = [f"Runs missing for {', '.join(some)}: {missing}." for missing, some in lacking.items()]
    if len({run in EXECUTED_RUNS for run in runs}) > 1:
        notes.append("The runs mix executed and imagined movements.")
    if odd := [subject for subject in subjects if subject in OFTEN_LEFT_OUT]:
        notes.append(
            f"Most studies leave out {', '.join(odd)}, for faults in rate, timing or labels. "
            "A folds file can too."
        )
    return notes


def _runs_in_words(runs: Sequence[int]) -> str:
    return ", ".join(map(str, runs))
