"""Motor imagery: which movement each cue asked for."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydantic import Field

from spdnet._errors import InputError
from spdnet.datasets._records import Dataset, Loader, Record
from spdnet.datasets._signals import CleanedLoader, SignalSettings, cleaning_notes, common_signals, read_each
from spdnet.datasets.corpora._corpus import Corpus
from spdnet.datasets.corpora._eegmmidb import CUES, EXECUTED_RUNS, MOTOR_CHANNELS, check_runs
from spdnet.datasets.corpora._registry import find_corpus
from spdnet.features._cleaning import Cleaning
from spdnet.io.recordings._header import Annotation, Header
from spdnet.io.recordings._reading import open_recording

TRIAL_SECONDS = 4.0
_CLASSES = ("left", "right", "fists", "feet")
_OPPOSITES = {"left": "right", "right": "left"}


class MotorSettings(Cleaning, SignalSettings):
    """The channels are eight over the motor cortex unless chosen."""

    runs: tuple[int, ...] = Field(default=(4, 8, 12), min_length=1)
    """By default, imagined movement of the left or right fist."""


def load_motor(data: Path, settings: MotorSettings) -> Dataset:
    runs = settings.runs
    check_runs(runs)
    corpus = find_corpus(data, "motor", settings.corpus)
    sources = [(source, source.run) for source in corpus.sources if source.run in runs]
    if not sources:
        present = sorted({source.run for source in corpus.sources if source.run is not None})
        raise InputError(
            f"{data} has no file of runs {_listed(runs)}. It has runs {_listed(present)}. Choose with --runs."
        )
    sources, opened, skipped = read_each(
        sources, lambda each: _opened(each[0].path), settings.skip_unreadable
    )
    headers = [header for header, _ in opened]
    signals = common_signals(headers, settings.channels or MOTOR_CHANNELS, settings.sfreq)
    classes = tuple(name for name in _CLASSES if any(name in CUES[run].values() for run in runs))

    records, notes = [], _run_notes(corpus, runs)
    notes += cleaning_notes(headers, signals.channels, signals.sfreq, settings)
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
        plain = signals.loader(source.path, 0.0, stop)
        load: Loader = CleanedLoader(plain, settings.cleaning) if settings.cleans else plain
        records.append(Record(source.name, source.subject, source.path, load, 0.0, stop, onsets, labels, run))

    seen = {label for record in records for label in record.labels}
    if absent := [name for index, name in enumerate(classes) if index not in seen]:
        raise InputError(
            f"{data} has no trial of {' or '.join(absent)} in runs {_listed(runs)}. "
            "Add the missing runs, or choose others with --runs."
        )
    return Dataset(
        records=tuple(records),
        classes=classes,
        channels=signals.channels,
        sfreq=signals.sfreq,
        duration=TRIAL_SECONDS,
        sequential=False,
        notes=(*corpus.notes, *skipped, *signals.notes, *notes),
        simulated=signals.simulated,
        mirrored_classes=tuple(classes.index(_OPPOSITES.get(name, name)) for name in classes),
        cleaning=settings.cleaning,
    )


def _opened(path: Path) -> tuple[Header, list[Annotation]]:
    file = open_recording(path)
    return file.header, file.annotations()


def _run_notes(corpus: Corpus, runs: Sequence[int]) -> list[str]:
    present = {(source.subject, source.run) for source in corpus.sources}
    subjects = sorted({source.subject for source in corpus.sources})
    lacking: dict[str, list[str]] = {}
    for subject in subjects:
        if missing := [run for run in sorted(runs) if (subject, run) not in present]:
            lacking.setdefault(_listed(missing), []).append(subject)
    notes = [f"Runs missing for {', '.join(some)}: {missing}." for missing, some in lacking.items()]
    if len({run in EXECUTED_RUNS for run in runs}) > 1:
        notes.append("The runs mix executed and imagined movements.")
    return notes


def _listed(runs: Sequence[int]) -> str:
    return ", ".join(map(str, runs))
