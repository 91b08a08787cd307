"""Seizure detection: whether any part of each segment is ictal."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from spdnet._errors import InputError
from spdnet._settings import Settings
from spdnet.datasets._records import Dataset, Record
from spdnet.datasets._signals import SignalSettings, common_signals, read_headers
from spdnet.datasets.corpora._corpus import Source
from spdnet.datasets.corpora._registry import find_corpus
from spdnet.datasets.tasks._task import Labelled, Scoring
from spdnet.io._channels import standard_name
from spdnet.io.recordings._header import Header
from spdnet.io.recordings._reading import pick_voltages
from spdnet.metrics._events import Tally, joined, overlaps, tally
from spdnet.metrics._scores import Predictions, Scores

CLASSES = ("background", "seizure")
_SCALP_CHANNEL = re.compile(r"[A-Z]{1,2}p?(\d+|z)(-[A-Z]{1,2}p?(\d+|z))?")

SEIZURE_SCORES = (
    *("sensitivity", "specificity", "auprc"),
    *("event_sensitivity", "event_precision", "event_f1", "false_alarms_per_day"),
)


class SeizureSettings(SignalSettings):
    """The channels are the double banana, or else the EEG that all files share, unless chosen."""

    segment: float = Field(10.0, ge=1, le=300)
    """The length of an example, in seconds."""


def load_seizure(data: Path, settings: SeizureSettings) -> Dataset:
    corpus = find_corpus(data, "seizure", settings.corpus)
    sources, headers, skipped = read_headers(corpus.sources, settings)
    channels, notes = (
        (settings.channels, []) if settings.channels else _default_channels(headers, corpus.channels or ())
    )
    signals = common_signals(headers, channels, settings.sfreq)
    records = []
    for source, header in zip(sources, headers, strict=True):
        notes += _checked_seizures(source, header)
        onsets = settings.segment * np.arange(int(header.duration / settings.segment + 1e-9))
        ictal = overlaps(onsets[:, None] + [0.0, settings.segment], source.events)
        if len(onsets) == 0:
            notes.append(f"{source.name} is left out: it is shorter than a segment.")
            continue
        if lost := np.count_nonzero(~ictal.any(axis=0)):
            notes.append(f"{source.name}: seizures after the last whole segment are not scored: {lost}.")
        span = 0.0, header.duration
        labels, load = np.where(ictal.any(axis=1), 1, 0), signals.loader(source.path, *span)
        records.append(
            Record(
                source.name, source.subject, source.path, load, *span, onsets, labels, events=source.events
            )
        )
    for label, name in enumerate(CLASSES):
        if not any(label in record.labels for record in records):
            raise InputError(
                f"{data} has no {settings.segment:g} s segment of {name}. Add files that have some."
            )
    return Dataset(
        records=tuple(records),
        classes=CLASSES,
        channels=signals.channels,
        sfreq=signals.sfreq,
        duration=settings.segment,
        sequential=True,
        notes=(*corpus.notes, *skipped, *signals.notes, *notes),
        simulated=signals.simulated,
        detection=True,
    )


def _checked_seizures(source: Source, header: Header) -> list[str]:
    for start, _ in source.events:
        if start >= header.duration:
            raise InputError(
                f"{source.scoring} gives {source.path.name} a seizure at {start:g} s, but the file lasts "
                f"{header.duration:g} s. Check that the two belong together."
            )
    return [
        f"{source.name}: a seizure runs {end - header.duration:g} s past the file's end."
        for _, end in source.events
        if end > header.duration
    ]


def _default_channels(headers: Sequence[Header], usual: Sequence[str]) -> tuple[Sequence[str], list[str]]:
    montages = {tuple(header.labels): header for header in reversed(headers)}.values()
    lacking = [header.path.name for header in montages if not _offers(header, usual)]
    if not lacking:
        return usual, []
    names = (standard_name(label.partition(" #")[0]) for header in headers for label in header.labels)
    candidates = dict.fromkeys([*usual, *filter(_SCALP_CHANNEL.fullmatch, names)])
    shared: list[str] = []
    for name in candidates:
        reverse = "-".join(name.split("-")[::-1])
        if reverse not in shared and all(_offers(header, [*shared, name]) for header in montages):
            shared.append(name)
    if not shared:
        raise InputError(
            f"{min(lacking)} lacks some of the {len(usual)} double-banana channels, and the recordings have "
            "no EEG channel in common. Give a folder with one montage, or choose with --channels."
        )
    return shared, [
        f"Some recordings, such as {min(lacking)}, lack some of the {len(usual)} double-banana channels. "
        f"The EEG channels that all of them share are used: {', '.join(shared)}."
    ]


def _offers(header: Header, channels: Sequence[str]) -> bool:
    try:
        pick_voltages(header, channels)
    except InputError:
        return False
    return True


class SeizureScoring(Scoring):
    """Each run of consecutive seizure segments is an event."""

    def summarise(self, labelled: Labelled, settings: Any) -> dict[str, Any]:
        onsets = labelled.onsets[np.array(labelled.predicted) == CLASSES[1]].tolist()
        events = joined((onset, onset + labelled.duration) for onset in onsets)
        return super().summarise(labelled, settings) | {
            "events": [{"onset": round(start, 6), "duration": round(end - start, 6)} for start, end in events]
        }


def seizure_scores(dataset: Dataset, predictions: Predictions, settings: Settings) -> Scores:
    return _segment_scores(predictions) | _event_scores(dataset, predictions)


def _segment_scores(predictions: Predictions) -> Scores:
    from sklearn.metrics import average_precision_score

    ictal, right = predictions.labels == 1, predictions.predicted == predictions.labels
    shares = {"sensitivity": right[ictal], "specificity": right[~ictal]}
    scores = {name: float(hits.mean()) for name, hits in shares.items() if len(hits)}
    if len(scores) == len(shares):
        scores["auprc"] = float(average_precision_score(ictal, predictions.probabilities[:, 1]))
    return scores


def _event_scores(dataset: Dataset, predictions: Predictions) -> Scores:
    """Counts are summed over a subject's records; a score is the mean over the subjects that have it."""
    tallies = defaultdict(list)
    for index in np.unique(predictions.records):
        record, own = dataset.records[index], predictions.where(predictions.records == index)
        segments = own.onsets[:, None] + [0.0, dataset.duration]
        # A split into blocks tests only a part of the record, and so only some of its seizures.
        examined = np.reshape(record.events, (-1, 2))[overlaps(record.events, segments).any(axis=1)]
        detections = joined(segments[own.predicted == 1].tolist())
        tallies[record.subject].append(tally(examined.tolist(), detections, len(segments) * dataset.duration))
    by_score = defaultdict(list)
    for counts in tallies.values():
        for name, value in Tally(*np.sum(counts, axis=0)).scores().items():
            by_score[name].append(value)
    return {name: float(np.mean(values)) for name, values in by_score.items()}
