"""Sleep staging: one of five stages for each 30 s of a night."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, field_validator

from spdnet._errors import InputError
from spdnet.datasets._corpus import Source
from spdnet.datasets._layouts import find_corpus
from spdnet.datasets._records import UNSCORED, Dataset, Record
from spdnet.datasets._signals import SignalSettings, common_signals
from spdnet.datasets._unreadable import read_each
from spdnet.io._header import Header
from spdnet.io._hypnogram import EPOCH_SECONDS, NO_STAGE, STAGES, Hypnogram, read_hypnogram
from spdnet.io._recording import open_recording
from spdnet.io._stages import stated_coding

_LABELS = {NO_STAGE: UNSCORED} | {stage: index for index, stage in enumerate(STAGES)}


class SleepSettings(SignalSettings):
    """The channels are those of the published work on the corpus, or else the EEG and EOG, unless chosen."""

    wake_margin: Annotated[float, Field(ge=0)] | Literal["auto"] | None = "auto"
    """Minutes kept before the first and after the last epoch of sleep. None keeps every epoch, and
    ``auto`` follows the corpus: every epoch of MASS and DOD-H, and 30 minutes elsewhere."""
    coding: str | None = None
    """What integer codes in the hypnograms mean, unless a manifest's column says: a name such as ``aasm``
    or ``rk``, or pairs as in ``0=W 1=REM``."""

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


def load_sleep(data: Path, settings: SleepSettings) -> Dataset:
    corpus = find_corpus(data, "sleep", settings.corpus)
    margin = corpus.wake_margin if settings.wake_margin == "auto" else settings.wake_margin
    sources, nights, skipped = read_each(
        corpus.sources, lambda source: _opened(source, settings.coding), settings.skip_unreadable
    )
    headers = [header for header, _ in nights]
    signals = common_signals(
        headers, settings.channels or corpus.channels or _eeg_and_eog(headers), settings.sfreq
    )

    records, notes, trimmed = [], [], 0
    noted: dict[str, list[str]] = defaultdict(list)
    for source, (header, hypnogram) in zip(sources, nights, strict=True):
        onsets, labels, remarks = _recorded_epochs(source, header, hypnogram, signals.sfreq)
        for remark in remarks:
            noted[remark].append(source.name)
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

    for remark, names in noted.items():
        more = f" and {len(names) - 3} more" if len(names) > 3 else ""
        notes.append(f"Hypnogram of {', '.join(names[:3])}{more}: {remark}")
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
        notes=(*corpus.notes, *skipped, *signals.notes, *notes),
        simulated=signals.simulated,
        resolved={"wake_margin": margin},
    )


def _opened(source: Source, coding: str | None) -> tuple[Header, Hypnogram]:
    header, scoring = open_recording(source.path).header, source.scoring or source.path
    return header, read_hypnogram(scoring, recording=source.path, coding=source.coding or coding)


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
    source: Source, header: Header, hypnogram: Hypnogram, sfreq: float
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Onsets and labels of the epochs that lie wholly within the signal, and the hypnogram's notes."""
    scoring = source.scoring or source.path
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
    return onsets[inside], labels[inside], hypnogram.notes


def _sleep_period(labels: np.ndarray, wake_margin: float | None) -> slice:
    if wake_margin is None:
        return slice(None)
    asleep = np.flatnonzero((labels != UNSCORED) & (labels != _LABELS["W"]))
    if len(asleep) == 0:
        return slice(0)
    margin = int(min(wake_margin * 60 / EPOCH_SECONDS, len(labels)))
    return slice(max(asleep[0] - margin, 0), asleep[-1] + 1 + margin)
