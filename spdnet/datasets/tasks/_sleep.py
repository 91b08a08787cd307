"""Sleep staging: one of five stages for each epoch of a night.

Whitening centres a recording on its own mean. A day of wake moves that mean far from a night's, so a long
recording takes its statistics from its calmest hours.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, field_validator

from spdnet._errors import InputError
from spdnet._notes import Caution, listed
from spdnet.datasets._default_channels import DefaultChannels
from spdnet.datasets._records import UNSCORED, Dataset, Record
from spdnet.datasets._signals import (
    CommonSignals,
    SignalSettings,
    common_signals,
    read_each,
)
from spdnet.datasets.corpora._bids import Choice
from spdnet.datasets.corpora._bids_labels import with_stages
from spdnet.datasets.corpora._corpus import Source
from spdnet.datasets.corpora._registry import find_bids, find_corpus
from spdnet.datasets.corpora._sleep_edf import CASSETTE, SLEEP_EDF
from spdnet.datasets.persons._joining import with_persons_joined
from spdnet.datasets.tasks._sleep_statistics import isolated_epoch_cautions, sleep_statistics
from spdnet.datasets.tasks._task import Classify, Labelled, Task, tiles, unscored_labels
from spdnet.features._base import Signal, Span
from spdnet.io.hypnograms._reading import Hypnogram, Scoring, read_scoring
from spdnet.io.hypnograms._stages import EPOCH_SECONDS, NO_STAGE, STAGES, stated_coding
from spdnet.io.recordings._header import Header
from spdnet.io.recordings._reading import open_recording

_LABELS = {NO_STAGE: UNSCORED} | {stage: index for index, stage in enumerate(STAGES)}

_NIGHT_SECONDS = 8 * 3600
_LONGER = 1.25  # A recording this many times the usual length holds more than a night.
_DEFAULT_MARGIN_MINUTES = 30.0
_SETTLED = 0.95  # Overlap between two estimates of the period at which the search ends.
_LEAST_OF_USUAL = 0.6
_MOST_ROUNDS = 4
_FEWEST_SLEEP_EPOCHS = 20
# N1 is where a model puts drowsy wake, so it is no evidence either way.
_EVIDENCE = np.array([{"W": -0.5, "N1": 0.0}.get(stage, 1.0) for stage in STAGES])


class SleepSettings(Choice, SignalSettings):
    """How nights and their hypnograms are read for the task ``sleep``."""

    wake_margin: Annotated[float, Field(ge=0)] | Literal["auto"] | None = "auto"
    """The minutes that are kept before the first and after the last epoch of sleep. ``null`` keeps every
    epoch, and ``auto`` follows the corpus: every epoch of MASS and Dreem, and 30 minutes elsewhere."""
    coding: str | None = None
    """What integer codes in the hypnograms mean, unless a manifest's column says: ``aasm`` (4 is REM), ``rk``
    (5 is REM), ``dreem``, ``boas``, or pairs as in ``0=W 1=REM``."""
    epoch_seconds: float | None = Field(default=None, ge=1, le=300)
    """The length of the scored epochs in seconds, which a model keeps when it predicts. ``null`` means 30 s,
    and a hypnogram that suggests another length is then refused."""

    @field_validator("coding", mode="before")
    @classmethod
    def _known_coding(cls, coding: object) -> object:
        if isinstance(coding, dict):
            coding = " ".join(f"{code}={stage}" for code, stage in coding.items())
        if isinstance(coding, str):
            try:
                stated_coding(coding)
            except InputError as error:
                raise ValueError(str(error).rstrip(".")) from None
        return coding


class Sleep(Task[SleepSettings]):
    name = family = "sleep"
    settings, headline, sequential = SleepSettings, "macro_f1", True

    def load(self, data: Path, settings: SleepSettings) -> Dataset:
        bids, epoch = (
            find_bids(data, "sleep", settings.corpus, settings),
            settings.epoch_seconds or EPOCH_SECONDS,
        )
        corpus = with_stages(bids) if bids else find_corpus(data, "sleep", settings.corpus)
        margin = corpus.wake_margin if settings.wake_margin == "auto" else settings.wake_margin
        sources, nights, skipped = read_each(
            corpus.sources,
            lambda source: _read_header_and_scoring(source, settings),
            settings.skip_unreadable,
        )
        headers = [header for header, _ in nights]
        signals = common_signals(
            headers,
            settings,
            DefaultChannels(corpus.channels, kinds=("eeg", "eog"), narrows=False),
            sources,
        )

        records, notes, trimmed = [], [], 0
        noted: dict[str, list[str]] = defaultdict(list)
        by_algorithm: dict[str, list[str]] = defaultdict(list)
        for source, (header, (hypnogram, algorithm)) in zip(sources, nights, strict=True):
            onsets, labels, remarks = _recorded_epochs(source, header, hypnogram, signals.sfreq)
            for remark in remarks:
                noted[remark].append(source.name)
            kept = _scored_period(labels, margin, epoch)
            if not np.any(labels[kept] != UNSCORED):
                notes.append(f"{source.name} is left out: it has no epoch of sleep.")
                continue
            if algorithm:
                by_algorithm[algorithm].append(source.name)
            trimmed += len(labels) - len(labels[kept])
            onsets, labels = onsets[kept], labels[kept]
            start, stop = float(onsets[0]), float(onsets[-1] + epoch)
            load = signals.loader(source.path, start, stop)
            record = Record(source.name, source.subject, source.path, load, start, stop, onsets, labels)
            records.append(
                replace(record, whole=_whole(record, header.duration, epoch, signals), session=source.session)
            )
        if not records:
            raise InputError(f"No night in {data} has an epoch scored as sleep. Check the hypnograms.")

        for remark, names in noted.items():
            notes.append(f"Hypnogram of {listed(names, 3)}: {remark}")
        if trimmed:
            notes.append(f"Trimmed to {margin:g} minutes before and after sleep; epochs removed: {trimmed}.")
        if unscored := sum(np.count_nonzero(record.labels == UNSCORED) for record in records):
            notes.append(f"Epochs without a stage, which are never scored: {unscored}.")
        all_notes = [*corpus.notes, *skipped, *notes, *_algorithm_cautions(by_algorithm)]
        dataset = self.dataset(records, STAGES, signals, epoch, settings, all_notes)
        dataset = with_persons_joined(dataset, data, settings)
        return replace(
            dataset, resolved={"wake_margin": margin}, identify_fold_subjects=corpus.identify_fold_subjects
        )

    def traits(self, settings: SleepSettings) -> Mapping[str, Any]:
        return {"is_sleep": True, "find_period": _night_of}

    def simulate(self, folder: Path, settings: SleepSettings, subjects: int) -> Path:
        from spdnet.datasets.simulate._sleep import simulate_sleep_corpus

        corpus = SLEEP_EDF.name if settings.corpus in (None, CASSETTE.name) else str(settings.corpus)
        return simulate_sleep_corpus(
            folder / corpus, corpus=corpus, subjects=subjects, hours=40 / 60, channels=settings.channels
        )

    def labelled_period(
        self, signal: Signal, classify: Classify, settings: SleepSettings, usual_seconds: float
    ) -> Span | None:
        """The sleep period and its margin of wake, found by scoring the night until the two agree."""
        whole = (0.0, len(signal.onsets) * signal.duration)
        span = _night_of(signal, max(usual_seconds, _NIGHT_SECONDS)) or whole
        if settings.wake_margin is None and span == whole:
            return None
        margin = 60 * (
            _DEFAULT_MARGIN_MINUTES
            if settings.wake_margin in (None, "auto")
            else float(settings.wake_margin or 0)
        )
        shortest = shortest_night(usual_seconds)
        for _ in range(_MOST_ROUNDS - 1):
            found = _sleep_period(classify(span), margin, signal.duration)
            # In another mix of stages N3 looks like wake, and the search would close in on a scrap.
            if found is None or found[1] - found[0] < shortest or _overlap(found, span) >= _SETTLED:
                break
            span = found
        return span

    def summarise(self, labelled: Labelled, settings: SleepSettings) -> dict[str, Any]:
        return sleep_statistics(labelled.predicted, labelled.duration)

    def summary_cautions(self, labelled: Labelled) -> list[Caution]:
        return isolated_epoch_cautions(labelled.predicted, labelled.onsets, labelled.duration)


def shortest_night(usual_seconds: float) -> float:
    """The seconds below which a stretch is only a part of a night, given the training nights' length."""
    return _LEAST_OF_USUAL * min(usual_seconds, _NIGHT_SECONDS)


def _whole(record: Record, seconds: float, epoch: float, signals: CommonSignals) -> Record | None:
    """The record's epochs, carried on to both ends of the file."""
    if record.start == 0 and record.stop == seconds:
        return None
    first = record.start - epoch * int(record.start / epoch + 1e-9)
    onsets, load = (
        first + tiles(seconds - first + 1e-6, epoch),
        signals.loader(record.path, 0.0, seconds),
    )
    return replace(record, load=load, start=0.0, stop=seconds, onsets=onsets, labels=unscored_labels(onsets))


def _read_header_and_scoring(source: Source, settings: SleepSettings) -> tuple[Header, Scoring]:
    header, path = open_recording(source.path).header, source.scoring or source.path
    return header, read_scoring(path, source.path, source.coding or settings.coding, settings.epoch_seconds)


def _algorithm_cautions(names_by_algorithm: Mapping[str, Sequence[str]]) -> list[Caution]:
    return [
        Caution(
            f"the stages of {listed(names, 3)} seem to be an algorithm's, and not a person's: they are "
            f"from {algorithm}. A model learns to imitate that algorithm, and its scores measure only how "
            "well it does so. If a person has scored these nights, list those hypnograms in a manifest."
        )
        for algorithm, names in names_by_algorithm.items()
    ]


def _recorded_epochs(
    source: Source, header: Header, hypnogram: Hypnogram, sfreq: float
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Onsets and labels of the epochs that lie wholly within the signal, and the hypnogram's notes."""
    scoring, epoch = source.scoring or source.path, hypnogram.epoch_seconds
    labels = np.array([_LABELS[stage] for stage in hypnogram.stages], dtype=np.int64)
    # An epoch begins with the sample in which its onset falls.
    first = math.floor(hypnogram.onset * sfreq + 1e-6) / sfreq
    onsets = first + epoch * np.arange(len(labels))
    inside = (onsets >= 0) & (onsets + epoch <= header.duration + 1e-6)
    if not inside.any():
        raise InputError(
            f"{scoring} scores no part of {source.path.name}: by their start times it covers "
            f"{onsets[0]:.0f} s to {onsets[-1] + epoch:.0f} s of a signal that lasts "
            f"{header.duration:.0f} s. Check that the two files belong together."
        )
    return onsets[inside], labels[inside], hypnogram.notes


def _scored_period(labels: np.ndarray, wake_margin: float | None, epoch: float) -> slice:
    if wake_margin is None:
        return slice(None)
    asleep = np.flatnonzero((labels != UNSCORED) & (labels != _LABELS["W"]))
    if len(asleep) == 0:
        return slice(0)
    margin = int(min(wake_margin * 60 / epoch, len(labels)))
    return slice(max(asleep[0] - margin, 0), asleep[-1] + 1 + margin)


def _night_of(signal: Signal, seconds: float = _NIGHT_SECONDS) -> Span | None:
    """The calmest hours of a recording that holds more than a night."""
    return _calmest(signal, seconds) if len(signal.onsets) * signal.duration > _LONGER * seconds else None


def _calmest(signal: Signal, seconds: float) -> Span:
    """The stretch with the least fast activity, which muscle raises in wake."""
    epoch = signal.duration
    length, count = round(epoch * signal.sfreq), round(seconds / epoch)
    starts = np.rint(signal.onsets * signal.sfreq).astype(int)
    power = np.array([np.diff(signal.data[:, start : start + length], n=2).var(axis=1) for start in starts])
    power[~(power > 0)] = np.inf  # A dropout is not calm sleep.
    ranks = np.stack([np.searchsorted(np.sort(channel), channel) for channel in power.T]).sum(axis=0)
    first = int(np.convolve(ranks, np.ones(count), mode="valid").argmin())
    return first * epoch, (first + count) * epoch


def _sleep_period(probabilities: np.ndarray, margin: float, epoch: float) -> Span | None:
    """The stretch with the most evidence of sleep, so that stray epochs by day do not stretch it."""
    totals = np.concatenate([[0.0], np.cumsum(np.nan_to_num(probabilities) @ _EVIDENCE)])
    last = int((totals - np.minimum.accumulate(totals)).argmax())
    first = int(totals[: last + 1].argmin())
    if last - first < _FEWEST_SLEEP_EPOCHS:
        return None
    end = len(probabilities) * epoch
    return max(first * epoch - margin, 0.0), min(last * epoch + margin, end)


def _overlap(one: Span, other: Span) -> float:
    return (min(one[1], other[1]) - max(one[0], other[0])) / (max(one[1], other[1]) - min(one[0], other[0]))
