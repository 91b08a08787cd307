"""Labelling new recordings, by the path that the training recordings took."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from spdnet._errors import InputError, MissingChannel
from spdnet._notes import Caution, Note, note_text
from spdnet._settings import Settings, checked
from spdnet.datasets._records import Dataset, Record
from spdnet.datasets._screening import rejections
from spdnet.datasets._signals import InMemory, SignalSettings
from spdnet.datasets._subjects import Doubt
from spdnet.datasets.tasks._epochs import EpochsSettings
from spdnet.datasets.tasks._sleep import SleepSettings
from spdnet.datasets.tasks._task import Classify, Reading, Task
from spdnet.features._base import Span
from spdnet.features._cleaning import rejection_notes
from spdnet.features._dropouts import blank_examples, describe_dropouts, missing_shares
from spdnet.features._faults import find_faults
from spdnet.features._pipeline import Pipeline, Stretch
from spdnet.io._channel_kinds import sleep_role
from spdnet.io._channels import stand_in_notes
from spdnet.io.hypnograms._reading import Hypnogram, read_hypnogram
from spdnet.io.hypnograms._stages import EPOCH_SECONDS, OtherLength
from spdnet.io.recordings._reading import open_recording, pick_voltages
from spdnet.metrics._class_mix import FEWEST_SUBJECTS, Clusters, is_other_mix, shares_in_words
from spdnet.training._compat import cleaning_cautions
from spdnet.training._examples import Examples, by_sequence
from spdnet.training._recipe import Recipe
from spdnet.training._torch_state import float32_default
from spdnet.training.learners._interface import EstimatesMixes, Learner
from spdnet.training.prediction._labelling import Labelling, with_agreement
from spdnet.training.prediction._lights import TimeInBed, time_in_bed
from spdnet.training.prediction._night_checks import NightCheck, Nights
from spdnet.training.prediction._requests import Request

_MIX_REMEDY = (
    "Give all of the subject's trials together, or train with --set features.reference=estimated or "
    "features.reference=training."
)


class Background(Settings):
    """What new recordings are compared with. Models of format 1 have none of it."""

    class_counts: tuple[int, ...] | None = None
    """The examples that were fitted on."""
    scope_examples: float | None = None
    """The median number of examples that were centred together."""
    clusters: Clusters | None = None
    digest: str | None = None
    """Of the code of a user's own network."""
    nights: Nights | None = None
    cleaned_in_format: int | None = None
    """For a release's model with a common average or ICA, the format that the release saved it in."""


@dataclass(frozen=True, eq=False)
class _Result:
    """For one subject's examples in one recording."""

    reading: Reading
    probabilities: np.ndarray
    notes: list[Note]
    values: np.ndarray | None = None
    """What a `Describe` gave, if one was asked for."""


@dataclass(frozen=True, eq=False)
class _Screened:
    """A recording that is loaded and searched for faults."""

    stretch: Stretch
    labels: np.ndarray
    unusable: np.ndarray
    """A mask of the examples that get no probabilities."""
    notes: list[Note]


Describe = Callable[[Sequence[Examples]], np.ndarray]
"""Gives a row for each example."""
_Member = tuple[_Screened, Span | None]
"""A recording of a scope, and the period that its statistics come from. None means all of it."""


@dataclass(frozen=True, eq=False)
class Predictor:
    """Reads recordings, computes their features and labels them.

    Recordings that are centred together form a scope: those of one subject, or else each by itself.
    """

    task: Task[Any]
    settings: SignalSettings
    like: Dataset
    """The training data, without its records."""
    recipe: Recipe
    pipeline: Pipeline
    learner: Learner
    threshold: float | None
    typical_seconds: float
    background: Background

    @property
    def labels_alone(self) -> bool:
        """Whether a recording's labels owe nothing to the others that are given."""
        return not (self.task.stored_trials or self.pipeline.by_subject)

    def cutting_at(self, events: str | Sequence[str | int] | None) -> Self:
        if events is None:
            return self
        start = self.like.first_time
        if not isinstance(self.settings, EpochsSettings) or not isinstance(start, float):
            raise InputError(
                "--events is for a model of the epochs task that knows when its trials start. Leave it out."
            )
        start = self.settings.crop[0] if self.settings.crop else start
        window = self.settings.window or (start, start + self.like.duration)
        changes = {"events": events, "window": window}
        return replace(self, settings=checked(EpochsSettings, self.settings.model_dump() | changes, "task."))

    def label(self, requests: Sequence[Request], same_subject: bool) -> list[Labelling]:
        scorings = [
            _read_scoring(each, each.hypnogram, self.settings) if each.hypnogram else None
            for each in requests
        ]
        beds = [
            time_in_bed(each.source, each.lights, self.like.duration) if self.like.is_sleep else None
            for each in requests
        ]
        labellings = []
        all_results = self._results(requests, same_subject, None)
        for request, scoring, bed, results in zip(requests, scorings, beds, all_results, strict=True):
            labelling = self._labelling(results, bed)
            if scoring and request.hypnogram:
                labelling = with_agreement(labelling, scoring, request.hypnogram)
            labellings.append(labelling)
        return labellings

    def describe_examples(
        self, requests: Sequence[Request], same_subject: bool, describe: Describe
    ) -> list[np.ndarray]:
        """For each recording, in the order of its labelling, and NaN where that has no probabilities."""
        arrays = []
        for results in self._results(requests, same_subject, describe):
            order = np.concatenate([each.reading.onsets for each in results]).argsort(kind="stable")
            arrays.append(np.concatenate([each.values for each in results if each.values is not None])[order])
        return arrays

    @float32_default
    def _results(
        self, requests: Sequence[Request], same_subject: bool, describe: Describe | None
    ) -> list[list[_Result]]:
        scopes, by_source = defaultdict(list), defaultdict(list)
        for number, reading in enumerate(self._read(requests, same_subject)):
            key = reading.record.subject if self.pipeline.by_subject else number
            scopes[key].append(reading)
        for scope in scopes.values():
            for result in self._classify_scope(scope, describe):
                by_source[result.reading.source].append(result)
        return [by_source[number] for number in range(len(requests))]

    def _read(self, requests: Sequence[Request], same_subject: bool) -> list[Reading]:
        if not requests:
            return []
        # Stored trials name their own subjects, and one file may hold several.
        alone = self.labels_alone or (not self.task.stored_trials and len(requests) == 1)
        try:
            montages = [self.montage(each) for each in requests]
            likes = [replace(self.like, channels=tuple(own.values())) for own in montages]
            sources = [each.source for each in requests]
            readings = self.task.read(sources, likes, self.settings, same_subject or alone)
        except MissingChannel as error:
            channels = self.like.channels
            raise InputError(
                f"{error.cause} The model needs {', '.join(channels)}. Say which of the file's stands for "
                f'which, as in --channels "{channels[0]}=NAME", or train a model on this montage.'
            ) from None
        except Doubt as doubt:
            raise InputError(
                f"This model centres each subject's recordings together. {doubt} Give one subject's at a "
                "time, with --same-subject (in Python, same_subject=True)."
            ) from None
        if stored_format := self.background.cleaned_in_format:
            cautions = [
                cleaning_cautions(source, like.channels, stored_format)
                for source, like in zip(sources, likes, strict=True)
            ]
            readings = [replace(each, notes=(*each.notes, *cautions[each.source])) for each in readings]
        return [self._with_montage_notes(reading, montages[reading.source]) for reading in readings]

    def montage(self, request: Request) -> dict[str, str]:
        """The recording's channel for each of the model's, less any that it lacks and can do without."""
        wanted = {name: request.stand_ins.get(name, name) for name in self.like.channels}
        if not self.recipe.features.varied_in_training:
            return wanted
        header, found = open_recording(request.source).header, {}
        for name, own in wanted.items():
            try:
                pick_voltages(header, [own])
            except MissingChannel:
                if name in request.stand_ins:  # The caller named it, so it must be there.
                    raise
            else:
                found[name] = own
        return found if any(sleep_role(name) == "eeg" for name in found) else wanted

    def _with_montage_notes(self, reading: Reading, montage: Mapping[str, str]) -> Reading:
        notes: list[Note] = [*stand_in_notes(montage), *reading.notes]
        absent = tuple(name for name in self.like.channels if name not in montage)
        if absent:
            notes.append(
                f"The file has no {' and no '.join(absent)}. If another channel stands for one, say so, "
                f'as in --channels "{absent[0]}=NAME".'
            )
        return replace(reading, notes=tuple(notes), absent=absent)

    def _load_all_channels(self, reading: Reading) -> InMemory:
        """With NaN for the channels that the file lacks."""
        data = reading.record.load()
        for row, name in enumerate(self.like.channels):
            if name in reading.absent:
                data = np.insert(data, row, np.nan, axis=0)
        return InMemory(data)

    def _screen(self, scope: Sequence[Reading]) -> list[_Screened]:
        records = [
            replace(each.record, name=str(number), load=self._load_all_channels(each))
            for number, each in enumerate(scope)
        ]
        dataset = replace(self.like, records=tuple(records))
        screened = []
        for reading, record, rejected in zip(scope, records, rejections(dataset), strict=True):
            signal = dataset.signal(record, record.load())
            shares = missing_shares(signal)
            blank = blank_examples(shares)
            if blank.all():
                raise InputError(
                    f"{record.path} is flat or missing in {', '.join(dataset.channels)}. Check the file."
                )
            faults = find_faults(signal, shares) if dataset.is_sleep else None
            if faults and self.recipe.features.masks_faults:
                blank = faults.blank
                dropouts = []
            else:
                dropouts = describe_dropouts(shares, dataset.channels)
            stretch = Stretch(record.load, record.onsets, faults=faults)
            notes = [*reading.notes, *dropouts, *rejection_notes(rejected)]
            screened.append(_Screened(stretch, record.labels, blank | rejected, notes))
        return screened

    def _examples(self, members: Sequence[_Member]) -> list[Examples]:
        scope = [replace(each.stretch, period=period) for each, period in members]
        arrays, part = self.pipeline.extract(scope), []
        for (recording, _), array, uncentred in zip(
            members, arrays, self.pipeline.uncentred(scope), strict=True
        ):
            features = self.pipeline.reader(array)[:]  # Read once, for all the networks of an ensemble.
            part.append(Examples(features, np.arange(len(array)), recording.labels, "", uncentred=uncentred))
        return part

    def _apply(self, function: Describe, *members: _Member) -> list[np.ndarray]:
        """Compute the members' features together, and give ``function``'s rows for each member."""
        part = self._examples(members)
        results = by_sequence(function(part), part)
        for (recording, _), result in zip(members, results, strict=True):
            result[recording.unusable] = np.nan
        return results

    def _classify_scope(self, scope: Sequence[Reading], describe: Describe | None) -> Iterator[_Result]:
        # Cached, as the search for a night's period may have classified it with that period already.
        classify = cache(partial(self._apply, self.learner.predict_proba))

        def classify_alone(recording: _Screened, period: Span | None) -> np.ndarray:
            return classify((recording, period))[0]

        members = [
            (recording, self._period(recording.stretch, partial(classify_alone, recording)))
            for recording in self._screen(scope)
        ]
        found = classify(*members)
        pooled = np.concatenate(found)
        shared_notes = [*self._scope_notes(scope, members, pooled), *self._model_notes(pooled)]
        values = self._apply(describe, *members) if describe else [None] * len(scope)
        check = NightCheck(self.pipeline, self.background.nights, self.typical_seconds)
        for number, reading in enumerate(scope):
            recording, period = members[number]
            probabilities, remarks = self.task.conclude(found[number], self.settings)
            notes = list(recording.notes)
            if recording.stretch.faults:
                notes += check.notes(recording.stretch.faults, period, reading.absent)
            notes += [*_period_notes(reading.record, period), *remarks, *shared_notes]
            yield _Result(reading, probabilities, notes, values[number])

    def _period(self, stretch: Stretch, classify: Classify) -> Span | None:
        """Where a record's statistics come from, if not from all of it."""
        if not (self.like.is_sleep and self.recipe.features.centred):
            return None
        (signal,) = self.pipeline.signals([stretch])
        if self.recipe.features.follows_labels:
            return self.task.labelled_period(signal, classify, self.settings, self.typical_seconds)
        return signal.period

    def _scope_notes(
        self, scope: Sequence[Reading], members: Sequence[_Member], probabilities: np.ndarray
    ) -> list[Note]:
        """Whether these trials, centred on themselves, lie where the training trials did."""
        if self.like.sequential or self.pipeline.reference or not self.recipe.features.centred:
            return []
        background, classes, count = self.background, self.like.classes, len(probabilities)
        if count < 2:
            raise InputError(
                f"{scope[0].record.path} has one trial of its subject. Give several: they are "
                "whitened together."
            )
        notes: list[Note] = []
        if len(scope) > 1:
            notes.append(f"Centred together: {count} trials of {len(scope)} recordings.")
        if self.pipeline.by_subject and count <= (background.scope_examples or 0) / 2:
            notes.append(
                f"Training centred about {background.scope_examples:.0f} trials of a subject "
                f"together, and here there are {count}. "
                "If the subject has more recordings, give them all in one call."
            )
        if isinstance(self.learner, EstimatesMixes):
            return [*notes, _estimated_mix_note(classes, self.learner.mixes(self._examples(members)))]
        usual = np.array(background.class_counts or [1] * len(classes))
        mix = shares_in_words(classes, usual) if background.class_counts else "taken to be even"
        notes.append(f"Centring assumes about the training data's mix of classes: {mix}.")
        marks = [mark for reading in scope for mark in reading.marks]
        marked = np.array([marks.count(name) for name in classes])
        scored = probabilities[~np.isnan(probabilities[:, 0])]
        if marked.sum() == count and is_other_mix(marked, usual):
            cause = f"by their own event names, these trials are {shares_in_words(classes, marked)}, so"
        elif background.clusters and len(scored) and background.clusters.refute(usual, scored):
            cause = "these trials do not fall into the classes as in training. If most are of one class,"
        else:
            return notes
        return [
            *notes,
            Caution(f"{cause} centring has shifted them, and many labels may be wrong. {_MIX_REMEDY}"),
        ]

    def _model_notes(self, probabilities: np.ndarray) -> list[Note]:
        pipeline, background = self.pipeline, self.background
        notes = [
            *self.recipe.features.notes(pipeline.sfreq, pipeline.band, pipeline.channels),
            *pipeline.own_signal_notes(),
        ]
        if background.class_counts is not None:
            seen = np.array(background.class_counts) > 0
        elif self.recipe.training is None:
            # An estimator gives a class that it never met no probability at all.
            seen = np.nan_to_num(probabilities).any(axis=0)
        else:
            seen = np.ones(len(self.like.classes), bool)
        notes += absence_notes(self.like.classes, seen)
        if background.digest not in (None, self.recipe.digest):
            notes.append(Caution(f"the code of {self.recipe.name} has changed since the model was trained."))
        if self.like.simulated:
            notes.append("The model was trained on simulated data: its labels mean nothing on real EEG.")
        return notes

    def _labelling(self, results: Sequence[_Result], bed: TimeInBed | None) -> Labelling:
        onsets = np.concatenate([result.reading.onsets for result in results])
        order = onsets.argsort(kind="stable")
        labelling = Labelling(
            onsets=onsets[order],
            duration=self.like.duration,
            classes=self.like.classes,
            probabilities=np.concatenate([result.probabilities for result in results])[order],
            summary={},
            notes=(),
            start=results[0].reading.start,
            threshold=self.threshold,
            recording=results[0].reading.record.path,
        )
        notes, summarised, summary = _merge_notes(results), labelling, {}
        if bed is not None:
            notes += [*bed.notes, *bed.cautions(labelling)]
            summarised, summary = bed.part_of(labelling), bed.summary()
        notes += self.task.summary_cautions(summarised)
        return replace(
            labelling,
            summary=summary | self.task.summarise(summarised, self.settings),
            notes=tuple(note_text(note, held_out=False) for note in notes),
            warnings=tuple(note_text(note, held_out=False) for note in notes if isinstance(note, Caution)),
        )


def _merge_notes(results: Sequence[_Result]) -> list[Note]:
    """The notes on one file's subjects, each once. A caution names its subject unless it holds for all."""
    notes = []
    for result in results:
        for note in result.notes:
            holds_for_all = all(note in other.notes for other in results)
            if isinstance(note, Caution) and not holds_for_all:
                note = Caution(f"subject {result.reading.record.subject}: {note.text}")
            notes.append(note)
    return list(dict.fromkeys(notes))


def _read_scoring(request: Request, path: Path, settings: SignalSettings) -> Hypnogram:
    epoch = settings.epoch_seconds if isinstance(settings, SleepSettings) else None
    try:
        return read_hypnogram(path, recording=request.source, coding=request.coding, epoch_seconds=epoch)
    except OtherLength as error:
        raise InputError(
            f"{error.args[0]} The model has epochs of {epoch or EPOCH_SECONDS:g} s. "
            "Give a scoring in those, with the onset of each."
        ) from None


def _estimated_mix_note(classes: Sequence[str], mixes: dict[str, np.ndarray]) -> Note:
    if not mixes:
        return Caution(
            f"the mix of classes cannot be estimated, as that needs {FEWEST_SUBJECTS} training subjects with "
            "each class. If most of these trials are of one class, many labels may be wrong. Train on more "
            "subjects."
        )
    (mix,) = mixes.values()
    return f"The estimated mix of classes is {shares_in_words(classes, mix)}."


def absence_notes(classes: Sequence[str], seen: np.ndarray, where: str = "") -> list[Note]:
    absent = " or ".join(name for name, known in zip(classes, seen, strict=True) if not known)
    if not absent:
        return []
    return [Caution(f"the training data{where} held no {absent}, so the model cannot predict it.")]


def _period_notes(record: Record, period: Span | None) -> list[str]:
    if period is None or (period[0] == 0 and period[1] > record.onsets[-1]):
        return []
    return [
        f"Whitened on the sleep period, found without labels from {period[0] / 3600:.1f} h to "
        f"{period[1] / 3600:.1f} h."
    ]
