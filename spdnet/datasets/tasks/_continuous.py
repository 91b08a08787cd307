"""The epochs task on continuous recordings, which are filtered whole and then cut at their events."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from spdnet._errors import InputError
from spdnet._files import files_under
from spdnet._notes import Note, listed
from spdnet.datasets._cutting import Trials, at_events, end_to_end, events_in_words, wanted_events
from spdnet.datasets._default_channels import DefaultChannels
from spdnet.datasets._records import Dataset, Record
from spdnet.datasets._signals import (
    CommonSignals,
    SignalLoader,
    SignalSettings,
    cleaning_notes,
    common_signals,
    read_each,
    with_cleaning,
)
from spdnet.datasets._subjects import (
    SUBJECT_REMEDY,
    Doubt,
    relative_paths,
    subjects_by_path,
    subjects_by_rule,
)
from spdnet.datasets.corpora._bids import (
    BIDS,
    NOT_RAW,
    Choice,
    Names,
    bids_recordings,
    by_path,
    choose_sources,
    read_bids,
    recordings_under,
    root_of,
)
from spdnet.datasets.corpora._bids_labels import participant_labels
from spdnet.datasets.corpora._corpus import Corpus, Source
from spdnet.datasets.tasks._task import Reading, model_notes, unscored_labels
from spdnet.features._cleaning import Cleaning
from spdnet.io._bids import sidecar
from spdnet.io.recordings._epochs import holds_epochs, holds_trials
from spdnet.io.recordings._header import Header, RecordingFile
from spdnet.io.recordings._reading import RECORDING_SUFFIXES, holds_signals, open_recording, pick_voltages


class CuttingSettings(Choice, Cleaning, SignalSettings):
    """How trials are cut from continuous recordings."""

    events: Names = Field(default=None, min_length=1, repr=False)
    """The events at which trials are cut from continuous recordings, as ``--events`` gives them. Each is a
    class; ``left=769,right=770`` renames them, and ``target=1,other=2,other=3`` pools them."""
    window: tuple[float, float] | None = Field(default=None, repr=False)
    """The start and end of a trial in seconds from its event, as ``--window`` gives them. The sample at the
    end is left out."""
    event_column: str | None = Field(default=None, min_length=1, repr=False)
    """The column of ``events.tsv`` that names the events. With ``null``, it is ``trial_type``, ``eventType``
    or ``value``."""
    label: str | None = Field(default=None, min_length=1, repr=False)
    """A column of ``participants.tsv``, such as ``group``, which gives all the trials of a subject their
    class. Without ``events``, a ``window`` of ``[10, 14]`` then cuts one 4 s trial after another, from 10 s
    on."""

    @field_validator("events")
    @classmethod
    def _name_events(cls, items: tuple[str, ...] | None) -> tuple[str, ...] | None:
        wanted_events(items or ())
        return items

    @model_validator(mode="after")
    def _window_suits(self) -> Self:
        if self.window and not self.window[0] < self.window[1] <= self.window[0] + 3600:
            raise ValueError(
                "--window takes START and END in seconds, the start first and at most an hour apart"
            )
        if self.window and self.label and not self.events and self.window[0] < 0:
            raise ValueError(
                "without --events, --window counts from the recording's start, so START is 0 or more"
            )
        return self

    @property
    def cuts(self) -> bool:
        return bool(self.events or self.window or self.label)


class Cut(NamedTuple):
    records: list[Record]
    classes: tuple[str, ...]
    signals: CommonSignals
    window: tuple[float, float]
    """In whole samples."""
    notes: list[Note]


def is_continuous(data: Path) -> bool:
    """Whether ``data`` holds recordings, and no trials other than those derived from a BIDS tree."""
    if not data.is_dir():
        return is_recording(data)
    files = list(files_under(data, skipping=NOT_RAW if bids_recordings(data) else ()))
    if any(holds_trials(path) and path.suffix.lower() != ".npz" for path in files):
        return False
    if sets := [path for path in files if path.suffix.lower() == ".set"]:
        return not holds_epochs(min(sets))
    return sum(map(holds_trials, files)) != 1 and bool(recordings_under(data))


def is_recording(source: Any) -> bool:
    if not isinstance(source, str | PathLike):
        import mne

        return isinstance(source, mne.io.BaseRaw)
    path = Path(source)
    return path.is_file() and path.suffix.lower() in RECORDING_SUFFIXES and not holds_epochs(path)


def _find_recordings(data: Path, settings: CuttingSettings, rule: str | None) -> tuple[Corpus, Path]:
    """The recordings, and the folder that would hold their ``participants.tsv``."""
    if rule is None and (bids := bids_recordings(data)):
        return read_bids(data, bids, settings), root_of(bids[0])
    if settings.corpus == BIDS and rule is None:
        raise InputError(
            f"{data} holds no recording in a folder such as sub-01/eeg. Give the root of a BIDS tree."
        )
    if not data.exists():
        raise InputError(f"{data} does not exist. Give a recording, or a folder of them.")
    folder, paths = (
        (data, list(filter(holds_signals, recordings_under(data))))
        if data.is_dir()
        else (data.parent, [data])
    )
    if not paths:
        raise InputError(
            f"{data} holds no continuous recording to cut. For trials that are cut already, "
            "leave out --events and --window."
        )
    inner = [path.relative_to(folder) for path in paths]
    try:
        names = [name for pair in wanted_events(settings.events or ()).items() for name in pair]
        subjects = subjects_by_rule(inner, rule) if rule else subjects_by_path(folder, inner, names)
    except Doubt as doubt:
        if settings.cuts:
            raise InputError(f"The subjects of {data} are in doubt. {doubt} {SUBJECT_REMEDY}") from None
        subjects = [""] * len(paths)  # The events are asked for first.
    sources, notes = choose_sources(data, by_path(paths, inner, subjects), settings)
    found = listed(f"{each.subject} ({each.path.relative_to(folder)})" for each in sources)
    origin = f"Subjects are taken from {f'task.subject={rule}' if rule else 'the path'}: {found}."
    return Corpus(tuple(sources), (*notes, origin)), folder


def cut_corpus(data: Path, settings: CuttingSettings, rule: str | None) -> Cut:
    corpus, root = _find_recordings(data, settings, rule)
    sources, notes, wanted = list(corpus.sources), list(corpus.notes), wanted_events(settings.events or ())
    if not (wanted or settings.label):
        derived = ""
        if (root / "derivatives").is_dir():
            derived = f" For epochs in {root / 'derivatives'}, give that folder."
        raise InputError(
            f"{data} holds continuous recordings. Say where to cut trials, "
            "with --events A,B --window START END. "
            f"{_events(sources, settings)} For classes that belong to subjects, "
            f"set task.label instead.{derived}"
        )
    if settings.event_column and not (wanted and any(sidecar(each.path, "events.tsv") for each in sources)):
        raise InputError(
            f"task.event_column has no effect: {data} has no events.tsv, or --events is not given."
        )
    if settings.window is None:
        raise InputError("Say which seconds make a trial, with --window START END, as in --window 0 4.")
    labels: dict[str, str] = {}
    if settings.label:
        labels, remarks = participant_labels(sources, root, settings.label)
        sources, notes = [source for source in sources if source.subject in labels], [*notes, *remarks]
    classes = tuple(sorted(set(labels.values())) if labels else dict.fromkeys(wanted.values()))

    sources, opened, skipped = read_each(
        sources, lambda each: _read_header_and_trials(each.path, settings), settings.skip_unreadable
    )
    if absent := [name for name in wanted if not any(name in trials.names for _, trials in opened)]:
        raise InputError(
            f'{data} has no event "{absent[0]}". {_events(sources, settings)} Choose with --events.'
        )
    if len(classes) < 2:
        raise InputError(
            f"--events gives one class, {classes[0]}. Name at least two. {_events(sources, settings)}"
        )
    found = [trials for _, trials in opened]
    _check_codes(sources, found)
    notes += [
        *skipped,
        *_trial_notes(sources, found, settings.window),
        *_absence_notes(sources, found, wanted),
    ]
    used = [(source, *each) for source, each in zip(sources, opened, strict=True) if len(each[1].onsets)]
    seen = {
        name
        for source, _, trials in used
        for name in ([labels[source.subject]] if labels else trials.classes)
    }
    if lacking := [name for name in classes if name not in seen]:
        causes = " ".join(_left_out_notes(sources, found))
        raise InputError(f"{data} has no trial of {lacking[0]} left. {causes} Check --window.")

    headers = [header for _, header, _ in used]
    signals = common_signals(headers, settings, DefaultChannels(needs_eeg=False))
    first, last = _in_samples(settings.window, signals.sfreq)
    notes += cleaning_notes(headers, signals.channels, signals.sfreq, settings)
    records = []
    for source, header, trials in used:
        names = [labels[source.subject]] * len(trials.onsets) if labels else trials.classes
        records.append(
            Record(
                source.name,
                source.subject,
                source.path,
                with_cleaning(
                    replace(signals.loader(source.path, 0.0, header.duration), bridged=trials.bad), settings
                ),
                -first,
                header.duration - first,
                trials.onsets,
                np.array([classes.index(name) for name in names], dtype=np.int64),
                source.run,
                session=source.session,
            )
        )
    return Cut(records, classes, signals, (first, last), notes)


def _in_samples(window: tuple[float, float], sfreq: float) -> tuple[float, float]:
    first, count = round(window[0] * sfreq), round((window[1] - window[0]) * sfreq)
    if count < 2:
        raise InputError(f"At {sfreq:g} Hz a trial has under 2 samples. Widen --window.")
    return first / sfreq, (first + count) / sfreq


def _trials(file: RecordingFile, settings: CuttingSettings) -> Trials:
    assert settings.window is not None
    if settings.events:
        return at_events(file, wanted_events(settings.events), settings.event_column, settings.window)
    return end_to_end(file, settings.window)


def _read_header_and_trials(path: Path, settings: CuttingSettings) -> tuple[Header, Trials]:
    file = open_recording(path)
    trials = _trials(file, settings)
    return file.header, trials


def _events(sources: Sequence[Source], settings: CuttingSettings) -> str:
    def readable() -> Iterator[RecordingFile]:
        for source in sources:
            with suppress(InputError) if len(sources) > 1 else nullcontext():
                yield open_recording(source.path)

    return events_in_words(readable(), settings.event_column)


def _check_codes(sources: Sequence[Source], found: Sequence[Trials]) -> None:
    """mne-bids numbers the events of each file anew, unless it is given the codes."""
    first: dict[str, tuple[Path, frozenset[str]]] = {}
    for source, trials in zip(sources, found, strict=True):
        for code, names in trials.meanings.items():
            path, others = first.setdefault(code, (source.path, names))
            if names.isdisjoint(others):
                raise InputError(
                    f"The code {code} is {min(others)} for {path}, but {min(names)} for {source.path}. Give "
                    "--events those names, or insist with --set task.event_column=value."
                )


def _absence_notes(sources: Sequence[Source], found: Sequence[Trials], wanted: Iterable[str]) -> list[str]:
    held: dict[str, set[str]] = defaultdict(set)
    for source, trials in zip(sources, found, strict=True):
        held[source.subject] |= trials.names
    lacking = {name: [subject for subject, own in held.items() if name not in own] for name in wanted}
    return [f'No event "{name}" is found for {listed(some)}.' for name, some in lacking.items() if some]


def _left_out_notes(sources: Sequence[Source], found: Sequence[Trials]) -> list[str]:
    """For each cause, how many trials it costs and in which recordings."""
    recordings, total = defaultdict(list), Counter[str]()
    for source, trials in zip(sources, found, strict=True):
        total += trials.left_out
        for cause in trials.left_out:
            recordings[cause].append(source.name)
    return [
        f"Trials left out for {cause}: {total[cause]}, in {listed(names, 3)}."
        for cause, names in recordings.items()
    ]


def _trial_notes(
    sources: Sequence[Source], found: Sequence[Trials], window: tuple[float, float]
) -> list[str]:
    noted = defaultdict(list)
    for source, trials in zip(sources, found, strict=True):
        for note in trials.notes:
            noted[note].append(source.name)
    used = [trials.onsets for trials in found if len(trials.onsets)]
    notes = [
        note if len(names) >= len(used) else f"In {listed(names, 3)}: {note}" for note, names in noted.items()
    ]
    notes += _left_out_notes(sources, found)
    if empty := [
        source.name for source, trials in zip(sources, found, strict=True) if not len(trials.onsets)
    ]:
        notes.append(f"Left out, with no trial: {listed(empty)}.")
    if count := sum(np.count_nonzero(np.diff(onsets) < window[1] - window[0] - 1e-3) for onsets in used):
        notes.append(
            f"{count} trials overlap the next. A split within a recording puts the same signal on both sides."
        )
    return notes


def read_continuous(
    sources: Sequence[Any],
    likes: Sequence[Dataset],
    settings: CuttingSettings,
    rule: str | None,
    one_subject: bool,
) -> list[Reading]:
    subjects = [""] * len(sources)
    if not one_subject and len(sources) > 1:
        folder, paths = relative_paths(sources)
        subjects = []
        if rule and rule != "folder":
            with suppress(InputError):  # New files need not be named as those of training were.
                subjects = subjects_by_rule(paths, rule)
        subjects = subjects or subjects_by_path(folder, paths, likes[0].classes)
    return [
        replace(_read_one(source, subject, like, settings), source=number)
        for number, (source, subject, like) in enumerate(zip(sources, subjects, likes, strict=True))
    ]


def _read_one(source: Any, subject: str, like: Dataset, settings: CuttingSettings) -> Reading:
    """The trials of a recording that is to be labelled, reported by the onsets of their events."""
    assert settings.window is not None
    file = open_recording(source)
    trials, picks = _trials(file, settings), pick_voltages(file.header, like.channels)
    header, left_out = (
        file.header,
        [f"Trials left out for {cause}: {n}." for cause, n in trials.left_out.items()],
    )
    if not len(trials.onsets):
        if trials.names or not settings.events:
            raise InputError(
                f"{header.path} has no trial of {like.duration:g} s. {' '.join(left_out)} Give another."
            )
        raise InputError(
            f"{header.path} has none of the events {', '.join(wanted_events(settings.events))}. "
            f"{events_in_words([file], settings.event_column)} Say which to cut at, with --events."
        )
    onsets = trials.onsets + _in_samples(settings.window, like.sfreq)[0]
    load = with_cleaning(
        SignalLoader(source, like.channels, like.sfreq, 0.0, header.duration, trials.bad), settings
    )
    record = Record(
        str(header.path), subject, header.path, load, 0.0, header.duration, onsets, unscored_labels(onsets)
    )
    notes = [
        f"Each trial runs from {settings.window[0]:g} to {settings.window[1]:g} s after its onset.",
        *trials.notes,
        *left_out,
        *(
            f'It has no event "{name}".'
            for name in wanted_events(settings.events or ())
            if name not in trials.names
        ),
        *model_notes(file, picks, like.sfreq),
        *cleaning_notes([header], like.channels, like.sfreq, settings),
    ]
    return Reading(
        0, record, trials.onsets, tuple(notes), header.start, () if settings.label else trials.classes
    )
