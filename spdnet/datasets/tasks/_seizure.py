"""Seizure detection: whether any part of each segment is ictal."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from spdnet._errors import InputError, unknown_name
from spdnet._notes import listed
from spdnet.datasets._default_channels import DefaultChannels
from spdnet.datasets._records import Dataset, Record
from spdnet.datasets._signals import (
    SignalSettings,
    common_signals,
    read_each,
    read_headers,
)
from spdnet.datasets.corpora._bids import Choice
from spdnet.datasets.corpora._bids_labels import with_seizures
from spdnet.datasets.corpora._chbmit import CHBMIT
from spdnet.datasets.corpora._corpus import Corpus, Source
from spdnet.datasets.corpora._registry import find_bids, find_corpus
from spdnet.datasets.persons._joining import with_persons_joined
from spdnet.datasets.tasks._task import Labelled, Task, tiles
from spdnet.io.recordings._header import Header
from spdnet.metrics._events import Tally, join_events, overlaps, tally
from spdnet.metrics._scores import Predictions, Scores

CLASSES = ("background", "seizure")


class SeizureSettings(Choice, SignalSettings):
    """How recordings are read and cut into segments for the task ``seizure``."""

    segment: float = Field(10.0, ge=1, le=300)
    """The length of an example, in seconds. It is labelled ``seizure`` if any part of it lies in one, and
    what is left of a file after its last whole segment is not labelled."""


class Seizure(Task[SeizureSettings]):
    name = family = "seizure"
    settings, headline, sequential = SeizureSettings, "f1_seizure", True
    shown = (
        *("sensitivity", "specificity", "auprc"),
        *("event_sensitivity", "event_precision", "event_f1", "false_alarms_per_day"),
    )

    def load(self, data: Path, settings: SeizureSettings) -> Dataset:
        bids = find_bids(data, "seizure", settings.corpus, settings)
        corpus = _with_seizures(bids, settings) if bids else find_corpus(data, "seizure", settings.corpus)
        sources, headers, skipped = read_headers(corpus.sources, settings)
        signals = common_signals(headers, settings, DefaultChannels(corpus.channels))
        records, notes = [], [*corpus.notes, *skipped]
        for source, header in zip(sources, headers, strict=True):
            notes += _checked_seizures(source, header)
            onsets = tiles(header.duration, settings.segment)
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
                    source.name,
                    source.subject,
                    source.path,
                    load,
                    *span,
                    onsets,
                    labels,
                    events=source.events,
                    session=source.session,
                )
            )
        for label, name in enumerate(CLASSES):
            if not any(label in record.labels for record in records):
                raise InputError(
                    f"{data} has no {settings.segment:g} s segment of {name}. Add files that have some."
                )
        dataset = self.dataset(records, CLASSES, signals, settings.segment, settings, notes)
        return with_persons_joined(dataset, data, settings)

    def traits(self, settings: SeizureSettings) -> Mapping[str, Any]:
        return {"detection": True}

    def simulate(self, folder: Path, settings: SeizureSettings, subjects: int) -> Path:
        from spdnet.datasets.simulate._seizure import CHANNELS, simulate_seizure_corpus

        if settings.corpus not in (None, CHBMIT.name):
            raise unknown_name("seizure corpus", settings.corpus, [CHBMIT.name])
        return simulate_seizure_corpus(
            folder / CHBMIT.name,
            subjects=subjects,
            seconds=round(12 * settings.segment),
            seizure_seconds=round(2 * settings.segment),
            channels=settings.channels or CHANNELS,
        )

    def more_scores(self, dataset: Dataset, predictions: Predictions, settings: SeizureSettings) -> Scores:
        return _segment_scores(predictions) | _event_scores(dataset, predictions)

    def summarise(self, labelled: Labelled, settings: SeizureSettings) -> dict[str, Any]:
        """Each run of consecutive seizure segments is an event."""
        onsets = labelled.onsets[np.array(labelled.predicted) == CLASSES[1]].tolist()
        events = join_events((onset, onset + labelled.duration) for onset in onsets)
        return super().summarise(labelled, settings) | {
            "events": [{"onset": round(start, 6), "duration": round(end - start, 6)} for start, end in events]
        }


def _with_seizures(corpus: Corpus, settings: SeizureSettings) -> Corpus:
    """The recordings of a BIDS tree that say where their seizures are."""
    _, read, notes = read_each(corpus.sources, with_seizures, settings.skip_unreadable)
    tabled = [source for source, _, _ in read if source.scoring != source.path]
    if tabled and (
        silent := [
            source.name for source, _, _ in read if source.scoring == source.path and not source.events
        ]
    ):
        notes.append(f"Left out, with no events.tsv to say whether they hold seizures: {listed(silent)}.")
        read = [each for each in read if each.source.name not in silent]
    if origins := sorted({each.origin for each in read if each.source.events}):
        notes.append(f"Seizures are read from {' and from '.join(origins)}.")
    if others := sorted({name for each in read for name in each.other_events}):
        notes.append(f"Events that are not taken for seizures: {listed(others, 12)}.")
        if not any(source.events for source, _, _ in read):
            raise InputError(
                f"No event of {read[0].source.scoring} or the others is a seizure: {listed(others, 12)}. "
                'Call each "sz".'
            )
    return replace(corpus, sources=tuple(source for source, _, _ in read), notes=(*corpus.notes, *notes))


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
        detections = join_events(segments[own.predicted == 1].tolist())
        tallies[record.subject].append(tally(examined.tolist(), detections, len(segments) * dataset.duration))
    by_score = defaultdict(list)
    for counts in tallies.values():
        for name, value in Tally(*np.sum(counts, axis=0)).scores().items():
            by_score[name].append(value)
    return {name: float(np.mean(values)) for name, values in by_score.items()}
