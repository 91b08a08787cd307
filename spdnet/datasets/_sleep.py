"""Sleep staging: one of five stages for each 30 s of a night."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from spdnet._errors import InputError
from spdnet.datasets._corpus import Source
from spdnet.datasets._layouts import find_corpus
from spdnet.datasets._records import UNSCORED, Dataset, Record
from spdnet.datasets._signals import SignalSettings, common_signals
from spdnet.io._header import Header
from spdnet.io._hypnogram import EPOCH_SECONDS, NO_STAGE, STAGES, read_hypnogram
from spdnet.io._recording import open_recording

_LABELS = {NO_STAGE: UNSCORED} | {stage: index for index, stage in enumerate(STAGES)}


class SleepSettings(SignalSettings):
    """The channels are those of the published work on the corpus, or else the EEG and EOG, unless chosen."""

    wake_margin: Annotated[float, Field(ge=0)] | Literal["auto"] | None = "auto"
    """Minutes kept before the first and after the last epoch of sleep. None keeps every epoch, and
    ``auto`` follows the corpus: every epoch of MASS and DOD-H, and 30 minutes elsewhere."""


def load_sleep(data: Path, settings: SleepSettings) -> Dataset:
    corpus = find_corpus(data, "sleep", settings.corpus)
    margin = corpus.wake_margin if settings.wake_margin == "auto" else settings.wake_margin
    headers = [open_recording(source.path).header for source in corpus.sources]
    signals = common_signals(
        headers, settings.channels or corpus.channels or _eeg_and_eog(headers), settings.sfreq
    )

    records, notes, trimmed = [], [], 0
    for source, header in zip(corpus.sources, headers, strict=True):
        onsets, labels, mismatches = _recorded_epochs(source, header, signals.sfreq)
        notes += mismatches
        kept = _sleep_period(labels, margin)
        if not np.any(labels[kept] != UNSCORED):
            notes.append(f"{source.name} is left out: it has no epoch of sleep.")
            continue
        trimmed += len(labels) - len(labels[kept])
        onsets, labels = onsets[kept], labels[kept]
        start, stop = float(onsets[0]), float(onsets[-1] + EPOCH_SECONDS)
        load = signals.loader(source.path, start, stop)
        records.append(Record(source.name, source.subject, source.path, load, start, stop, onsets, labels))
    if not records:
        raise InputError(f"No night in {data} has an epoch scored as sleep. Check the hypnograms.")

    if trimmed:
        notes.append(f"Trimmed to {margin:g} minutes before and after sleep; epochs removed: {trimmed}.")
    if unscored := sum(np.count_nonzero(record.labels == UNSCORED) for record in records):
        notes.append(f"Epochs without a stage, kept as context and never scored: {unscored}.")
    return Dataset(
        records=tuple(records),
        classes=STAGES,
        channels=signals.channels,
        sfreq=signals.sfreq,
        duration=EPOCH_SECONDS,
        sequential=True,
        notes=(*corpus.notes, *signals.notes, *notes),
        simulated=signals.simulated,
        resolved={"wake_margin": margin},
    )


def _eeg_and_eog(headers: Sequence[Header]) -> tuple[str, ...]:
    """The most common montage, so that a refusal names the odd file and not the others."""
    montages = Counter(
        tuple(channel.label for channel in header.channels if channel.kind in ("eeg", "eog"))
        for header in headers
    )
    montage = montages.most_common(1)[0][0]
    if not montage:
        raise InputError(
            f"The recordings in {headers[0].path.parent} have no EEG or EOG channel. Choose with --channels."
        )
    return montage


def _recorded_epochs(
    source: Source, header: Header, sfreq: float
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Onsets and labels of the epochs that lie wholly within the signal, and notes on any mismatch."""
    scoring = source.scoring or source.path
    hypnogram = read_hypnogram(scoring, recording=source.path)
    labels = np.array([_LABELS[stage] for stage in hypnogram.stages], dtype=np.int64)
    # An epoch begins with the sample in which its onset falls.
    first = math.floor(hypnogram.onset * sfreq + 1e-6) / sfreq
    onsets = first + EPOCH_SECONDS * np.arange(len(labels))
    inside = (onsets >= 0) & (onsets + EPOCH_SECONDS <= header.duration + 1e-6)
    if not inside.any():
        raise InputError(
            f"{scoring} scores no part of {source.path.name}: by their start times it covers "
            f"{onsets[0]:.0f} s to {onsets[-1] + EPOCH_SECONDS:.0f} s of a signal that lasts "
            f"{header.duration:.0f} s. Check that the two files belong together."
        )
    notes = []
    if lost := np.count_nonzero(labels[~inside] != UNSCORED):
        notes.append(f"{source.name}: scored epochs that lie outside the signal are left out: {lost}.")
    if (uncovered := header.duration - EPOCH_SECONDS * inside.sum()) >= 2 * EPOCH_SECONDS:
        notes.append(f"{source.name}: {uncovered / 60:.0f} minutes of signal lie outside the hypnogram.")
    return onsets[inside], labels[inside], notes


def _sleep_period(labels: np.ndarray, wake_margin: float | None) -> slice:
    if wake_margin is None:
        return slice(None)
    asleep = np.flatnonzero((labels != UNSCORED) & (labels != _LABELS["W"]))
    if len(asleep) == 0:
        return slice(0)
    margin = int(min(wake_margin * 60 / EPOCH_SECONDS, len(labels)))
    return slice(max(asleep[0] - margin, 0), asleep[-1] + 1 + margin)
