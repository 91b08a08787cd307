"""Where the trials of a continuous recording lie, and which class each has."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from spdnet._errors import InputError
from spdnet._notes import listed
from spdnet.io._events import Events, events_of
from spdnet.io.recordings._header import Annotation, RecordingFile
from spdnet.io.text._tables import folded

_MOST_OVERRUN = 0.2
"""The share of a last trial that may lie past the end of its recording, as it often does."""


@dataclass(frozen=True)
class Trials:
    onsets: np.ndarray
    """Of their events, ascending."""
    classes: tuple[str, ...]
    notes: tuple[str, ...] = ()
    """In the same words for every recording."""
    left_out: Counter[str] = field(default_factory=Counter)
    """By the cause."""
    names: frozenset[str] = frozenset()
    """The wanted events that it has."""


def wanted_events(items: Iterable[str]) -> dict[str, str]:
    """The class of each event, from items such as ``T1`` or ``left=T1``."""
    classes: dict[str, str] = {}
    for item in items:
        first, sign, second = map(str.strip, item.partition("="))
        if not first or (sign and not second) or (second or first) in classes:
            raise ValueError(
                f'"{item}" must name an event, and no event twice, as in T1,T2 or left=T1,right=T2'
            )
        classes[second or first] = first
    return classes


def _tags(text: str) -> frozenset[str]:
    """The parts of ``Stimulus/S  1`` or ``visual/left``, whatever their case, spacing and decimal zeros."""
    parts = (re.sub(r"^(-?\d+)[.,]0+$", r"\1", folded(part).replace(" ", "")) for part in text.split("/"))
    return frozenset(filter(None, parts))


def _meant(events: Sequence[Annotation], wanted: Sequence[str], file: RecordingFile) -> dict[str, str]:
    """The wanted name for each text that has all of its tags, as MNE selects epochs."""
    meant = {}
    for text in {event.text for event in events}:
        own = _tags(text)
        found = [text] * (text in wanted) or [name for name in wanted if _tags(name) == own]
        found = found or [name for name in wanted if _tags(name) and _tags(name) <= own]
        if len(found) > 1:
            raise InputError(
                f'The event "{text}" of {file.header.path} is both {found[0]} and {found[1]}. '
                "Name it in full."
            )
        if found:
            meant[text] = found[0]
    return meant


def at_events(
    file: RecordingFile, wanted: dict[str, str], column: str | None, window: tuple[float, float]
) -> Trials:
    """From the place that has most of the ``wanted`` events."""
    place, meant, marks = Events("", []), dict[str, str](), list[Annotation]()
    for each in events_of(file, column):
        marks += each.events
        if len(set((own := _meant(each.events, list(wanted), file)).values())) > len(set(meant.values())):
            place, meant = each, own
        if len(set(meant.values())) == len(wanted):
            break
    classes: dict[float, list[str]] = defaultdict(list)
    for onset, _, text in place.events:
        if text in meant:
            classes[round(onset, 6)].append(wanted[meant[text]])
    onsets = np.array(sorted(classes))
    faults = _faults(file, onsets, window, [mark for mark in marks if mark.text not in meant])
    if 2 * np.count_nonzero(onsets > file.header.duration) > len(onsets):
        raise InputError(
            f"{file.header.path} lasts {file.header.duration:g} s, "
            f"and by {place.origin} most events lie later, "
            f"up to {onsets[-1]:g} s. Check that the two belong together, and that the onsets are seconds."
        )
    faults["having two classes at once"] = np.array([len(set(classes[onset])) > 1 for onset in onsets], bool)
    kept, left_out = _without(faults, len(onsets))
    left_out += Counter({"repeating another": sum(len(each) - len(set(each)) for each in classes.values())})
    notes = [f"Events are read from {place.origin}."] * bool(meant) + list(place.notes)
    notes += [f'"{text}" is taken for {name}.' for text, name in sorted(meant.items()) if text != name]
    own_classes = tuple(classes[onset][0] for onset in onsets[kept])
    return Trials(onsets[kept], own_classes, tuple(notes), left_out, frozenset(meant.values()))


def end_to_end(file: RecordingFile, column: str | None, window: tuple[float, float]) -> Trials:
    """Windows that follow one another, the first being ``window``. They have no class."""
    length = window[1] - window[0]
    onsets = length * np.arange(int(max(file.header.duration - window[0], 0) / length + 1e-9))
    marks = next(events_of(file, column), Events("", [])).events
    kept, left_out = _without(_faults(file, onsets, window, marks), len(onsets))
    return Trials(onsets[kept], (), (), left_out)


def _faults(
    file: RecordingFile, onsets: np.ndarray, window: tuple[float, float], marks: Sequence[Annotation]
) -> dict[str, np.ndarray]:
    """The trials that cannot be used, by the cause."""
    marks = [*marks, *file.annotations()]
    header, starts, ends = file.header, onsets + window[0], onsets + window[1]
    slack = 0.5 / max(channel.sfreq for channel in header.channels)

    def touching(spans: Iterable[tuple[float, float]]) -> np.ndarray:
        result = np.zeros(len(onsets), bool)
        for start, stop in spans:
            result[np.searchsorted(ends, start + slack, "right") : np.searchsorted(starts, stop - slack)] = (
                True
            )
        return result

    bad = [
        (onset, onset + length)
        for onset, length, text in marks
        if text[:3].upper() == "BAD" and not text[3:4].isalpha()
    ]
    return {
        "leaving the recording": (starts < -slack)
        | (ends - header.duration > _MOST_OVERRUN * (ends - starts)),
        "crossing a gap or a splice": touching([*header.gaps, *((each, each) for each in header.splices)]),
        "being marked as BAD": touching(bad),
    }


def _without(faults: dict[str, np.ndarray], count: int) -> tuple[np.ndarray, Counter[str]]:
    kept, left_out = np.ones(count, bool), Counter[str]()
    for cause, faulty in faults.items():
        left_out += Counter({cause: int(np.sum(kept & faulty))})
        kept &= ~faulty
    return kept, left_out


def events_in_words(files: Iterable[RecordingFile], column: str | None) -> str:
    """Every event, with its count, by where it is kept."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for file in files:
        for place in events_of(file, column):
            counts[place.origin].update(event.text[:60] for event in place.events)
    lines = [
        f"in {origin}: {listed((f'{text} ({count})' for text, count in own.most_common()), 30)}"
        for origin, own in counts.items()
        if own
    ]
    return f"The events, with their counts, are {'; '.join(lines)}." if lines else "No event is found."
