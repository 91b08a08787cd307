"""Reading every signal once before anything is fitted, to find what is unreadable, blank or implausible."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from spdnet._errors import InputError
from spdnet._notes import listed
from spdnet.datasets._records import UNSCORED, Dataset, Loader, Record, fit_cuts, with_labels_from_cuts
from spdnet.datasets._signals import read_each
from spdnet.datasets._trials import cut_examples
from spdnet.datasets.copies._copies import Copies, summarise_matches
from spdnet.datasets.copies._match import Match
from spdnet.datasets.copies._overlaps import overlaps_by_onset, overlaps_by_samples
from spdnet.datasets.copies._recordings import match_recordings, sketch_recording
from spdnet.datasets.copies._trials import match_trials, sketch_trials
from spdnet.datasets.tasks._task import Task
from spdnet.features._base import joined
from spdnet.features._cache import cache_key, fetch, store
from spdnet.features._cleaning import rejection_notes
from spdnet.features._dropouts import blank_examples, describe_dropouts, missing_shares
from spdnet.features._faults import find_faults
from spdnet.io.recordings._header import amplitude, implausible

Load = Callable[[], np.ndarray]

_TRIALS_AT_ONCE = 64


@dataclass(frozen=True)
class _KeptLoader:
    """Keeps on disk a signal that is slow to make."""

    load: Loader

    def __call__(self) -> np.ndarray:
        key = cache_key("signal", self.fingerprint())
        return (fetch(key) or store(key, self.load()))[:]

    def fingerprint(self) -> str:
        return self.load.fingerprint()


def _load_or_compute(key: str, compute: Load) -> np.ndarray:
    stored = fetch(key)
    return (store(key, compute()) if stored is None else stored)[:]


def _recording_sketch(record: Record, load: Load) -> np.ndarray:
    key = cache_key("sketch", record.load.fingerprint())
    return _load_or_compute(key, lambda: sketch_recording(load()))


def _trial_sketches(dataset: Dataset, record: Record, load: Load) -> np.ndarray:
    def compute() -> np.ndarray:
        signal, span, onsets = load(), (0.0, dataset.duration), record.onsets - record.start
        batches = np.array_split(onsets, 1 + len(onsets) // _TRIALS_AT_ONCE)
        trials = (cut_examples(signal, batch, span, dataset.sfreq) for batch in batches)
        return np.concatenate([sketch_trials(batch, dataset.sfreq) for batch in trials])

    return _load_or_compute(cache_key("trial sketches", *record.identity, dataset.duration), compute)


def _overlaps(dataset: Dataset, record: Record, load: Load) -> np.ndarray:
    if not dataset.separate_trials:
        return overlaps_by_onset(dataset, record)
    key = cache_key("overlaps", *record.identity, dataset.duration)
    return _load_or_compute(key, lambda: overlaps_by_samples(dataset, record, load()))


def _amplitudes(record: Record, load: Load) -> np.ndarray:
    def of(values: np.ndarray) -> float:
        return amplitude(lambda first, last: values[first:last], len(values))

    return _load_or_compute(
        cache_key("amplitudes", record.load.fingerprint()), lambda: np.array([*map(of, load())])
    )


def _examine_records(
    dataset: Dataset,
    examine: Callable[[Record, Load], np.ndarray],
    progress: Callable[[float], None],
    skip: bool,
) -> tuple[Dataset, list[np.ndarray]]:
    """The readable part of ``dataset``, and what ``examine`` gives for each record. Each is loaded once."""
    results, doubts = [], {}

    def read(position: int) -> Record:
        record = dataset.records[position]
        load = cache(record.load.__call__)
        # These are cached, so that the search for copies need not read the signal again.
        if dataset.separate_trials:
            _overlaps(dataset, record, load)
        else:
            _recording_sketch(record, load)
        if not dataset.sequential:
            _trial_sketches(dataset, record, load)
        if implausible(dataset.channels, amplitudes := _amplitudes(record, load)):
            doubts[record.name] = amplitudes
        results.append(examine(record, load))
        progress((position + 1) / len(dataset.records))
        return record

    _, records, notes = read_each(range(len(dataset.records)), read, skip)
    if doubts:
        (first, amplitudes), *others = doubts.items()
        likewise = f" The same goes for {listed(name for name, _ in others)}." if others else ""
        if any(record.path.suffix.lower() == ".npz" for record in records):
            likewise += " An archive is taken to be in volts, unless you say --set task.unit=uV or mV."
        notes.append(f"{first}: {implausible(dataset.channels, amplitudes)[0]}{likewise}")
    return replace(dataset, records=tuple(records), notes=(*dataset.notes, *notes)), results


def find_copies(dataset: Dataset) -> Copies:
    """The examples that are there twice. Refuses a recording that is, and copies between subjects."""
    records = dataset.records
    recordings: list[Match] = []
    trials: list[Match] = []
    if not dataset.separate_trials:
        recordings += match_recordings(dataset, [_recording_sketch(each, each.load) for each in records])
    if not dataset.sequential:
        trials += match_trials(dataset, [_trial_sketches(dataset, each, each.load) for each in records])
    return summarise_matches(dataset, recordings, trials)


def find_overlaps(dataset: Dataset) -> list[np.ndarray]:
    """For each record of trials, ``(k, 2)``: the rows of those that share a part of their samples."""
    return [_overlaps(dataset, record, record.load) for record in dataset.records]


def examine_signals(
    dataset: Dataset, task: Task[Any], progress: Callable[[float], None], skip_unreadable: bool
) -> Dataset:
    """``dataset`` as a run uses it, once its signals have been read."""
    if dataset.quantiles:
        return _with_scores(dataset, task, progress, skip_unreadable)
    return screen_signals(dataset, progress, skip_unreadable)


def screen_signals(
    dataset: Dataset, progress: Callable[[float], None], skip_unreadable: bool = False
) -> Dataset:
    """``dataset`` with its blank examples unscored and its blank records left out, each with a note."""
    if dataset.cleaning and dataset.cleaning.ica:
        kept = tuple(record.with_loader(_KeptLoader) for record in dataset.records)
        dataset = replace(dataset, records=kept)
    faulty: dict[str, list[str]] = defaultdict(list)

    def examine(record: Record, load: Load) -> np.ndarray:
        for text in _fault_texts(dataset, record, load) if dataset.is_sleep else ():
            faulty[text].append(record.name)
        return _missing_shares(dataset, record, load)

    dataset, all_shares = _examine_records(dataset, examine, progress, skip_unreadable)
    notes = [f"{listed(names, 3)}: {text}." for text, names in faulty.items()]
    records, any_rejected = [], False
    for record, shares, rejected in zip(dataset.records, all_shares, rejections(dataset), strict=True):
        labels = np.where(blank_examples(shares) | rejected, UNSCORED, record.labels)
        notes += [f"{record.name}: {note}" for note in rejection_notes(rejected)]
        any_rejected |= bool(rejected.any())
        if rejected.any() and (labels == UNSCORED).all():
            notes.append(f"{record.name} is left out: it has no trial left.")
        elif (labels == UNSCORED).all():
            notes.append(f"{record.name} is left out: it is flat or missing wherever it is labelled.")
        else:
            notes += [f"{record.name}: {note}" for note in describe_dropouts(shares, dataset.channels)]
            records.append(replace(record, labels=labels))
    if not records and any_rejected:
        raise InputError(
            "Every trial is rejected. Raise task.hard_clip or task.peak_to_peak, which are in microvolts; "
            "for an .npz, check task.unit."
        )
    if not records:
        raise InputError(
            f"Every recording, such as {dataset.records[0].path}, is flat or missing in "
            f"{', '.join(dataset.channels)}. Check the files, or choose other --channels."
        )
    return replace(dataset, records=tuple(records), notes=(*dataset.notes, *notes))


def rejections(dataset: Dataset) -> list[np.ndarray]:
    """For each record, the trials that its cleaning rejects."""
    result = [np.zeros(len(record.onsets), bool) for record in dataset.records]
    if dataset.cleaning is None or not dataset.cleaning.rejects:
        return result
    for members in dataset.groups(by_subject=dataset.cleaned_together).values():
        records = [dataset.records[index] for index in members]
        signal = joined([dataset.signal(record, record.load()) for record in records])
        rejected = iter(dataset.cleaning.rejected(signal.data, signal.sfreq, signal.onsets, signal.duration))
        for index, record in zip(members, records, strict=True):
            result[index] = np.fromiter(rejected, bool, len(record.onsets))
    return result


def _missing_shares(dataset: Dataset, record: Record, load: Load) -> np.ndarray:
    key = cache_key("missing", *record.identity, dataset.duration)
    return _load_or_compute(key, lambda: missing_shares(dataset.signal(record, load())))


def _fault_texts(dataset: Dataset, record: Record, load: Load) -> list[str]:
    def find() -> np.ndarray:
        faults = replace(find_faults(dataset.signal(record, load())), onsets=record.onsets)
        texts = [each.text for each in faults.described(dataset.channels) if each.matters]
        if count := np.sum(faults.blank & ~faults.lost["flat or missing"].all(axis=1)):
            texts.append(
                f"{count} epochs have no sound channel. They count here, though predict gives them no stage"
            )
        return np.array(["", *texts])

    return _load_or_compute(cache_key("faults", *record.identity, record.start, dataset.channels), find)[
        1:
    ].tolist()


def _with_scores(dataset: Dataset, task: Task[Any], progress: Callable[[float], None], skip: bool) -> Dataset:
    """``dataset`` with the scores that the task gives its signal; there, a flat example is a poor one.

    Its labels, cut at the quantiles of all subjects, serve to count and to stratify. Each fold cuts its own.
    """

    def score(record: Record, load: Load) -> np.ndarray:
        key = cache_key(task.name, *record.identity, dataset.duration, dataset.mains)
        return _load_or_compute(key, lambda: task.measure(dataset.signal(record, load())))

    dataset, scores = _examine_records(dataset, score, progress, skip)
    records = [replace(record, scores=own) for record, own in zip(dataset.records, scores, strict=True)]
    dataset = replace(dataset, records=tuple(records))
    everything = [(index, np.arange(len(record.onsets))) for index, record in enumerate(records)]
    return with_labels_from_cuts(dataset, fit_cuts(dataset, everything))
