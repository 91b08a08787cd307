"""The labels in a BIDS tree: sleep stages, seizures, and a column of ``participants.tsv``."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from spdnet._errors import InputError
from spdnet._notes import listed
from spdnet.datasets._subjects import without_session
from spdnet.datasets.corpora._corpus import Corpus, Source
from spdnet.io._bids import BLANKS, entities, plain_label, sidecar
from spdnet.io._events import Events, table_events
from spdnet.io.hypnograms._reading import read_hypnogram
from spdnet.io.hypnograms._stages import stage_named, stages_among
from spdnet.io.recordings._header import Annotation
from spdnet.io.recordings._reading import open_recording
from spdnet.io.text._tables import fold_name, read_table, read_text
from spdnet.metrics._events import join_events

# SzCORE's names, and those of the TUH corpus.
_SEIZURE = re.compile(
    r"(?!.*(?:free|\b(?:non?|pre|post|inter)[ _-]?seiz))"
    r"(?:(?:sz|ictal|(?:fn|gn|sp|cp|ab|tn|cn|tc|at|my)sz)(?![a-z])|.*seiz)"
)
_MARKER = re.compile(r"(?<![a-z])(?:start|onset|begin|stop|end|offset|off)\W*$")
_SHORTEST_SEIZURE = 0.5
_FEW = 5
_BACKGROUND = ("bckg", "background")


def task_of(recordings: Sequence[Path]) -> str:
    """The task that the labels of the first few recordings suit."""
    for path in recordings[:_FEW]:
        with suppress(InputError):
            if (
                with_seizures(Source("", "", path)).source.events
                or entities(path.name).get("task") == "szMonitoring"
            ):
                return "seizure"
        with suppress(InputError):
            if len(set(read_hypnogram(sidecar(path, "events.tsv") or path).stages)) > 2:
                return "sleep"
    return "epochs"


def with_stages(corpus: Corpus) -> Corpus:
    """Each night's scoring is its ``events.tsv``, or else its own annotations."""
    return replace(
        corpus, sources=tuple(replace(each, scoring=stages_table(each.path)) for each in corpus.sources)
    )


def stages_table(recording: Path) -> Path | None:
    """Its ``events.tsv``, unless that plainly lists other events only."""
    table = sidecar(recording, "events.tsv")
    with suppress(InputError):
        if table and not re.search("stage|hypno", read_text(table), re.IGNORECASE):
            texts = {event.text for place in table_events(table) for event in place.events}
            if not any(map(stage_named, texts)) and stages_among(open_recording(recording).annotations()):
                return None
    return table


class Seizures(NamedTuple):
    source: Source
    """With its seizures."""
    origin: str
    """Where they were read, as in ``the column eventType of events.tsv``."""
    other_events: set[str]


def with_seizures(source: Source) -> Seizures:
    """The seizures in a recording's ``events.tsv``, or else in its annotations."""
    table = sidecar(source.path, "events.tsv")
    if table:
        places = table_events(table)
    else:
        places = [Events("the annotations", open_recording(source.path).annotations())]
    best = max(places, key=lambda each: sum(map(_is_seizure, each.events)), default=Events("", []))
    events = best.events
    seizures, place = list(filter(_is_seizure, events)), table or source.path
    for onset, duration, text in seizures:
        if duration < _SHORTEST_SEIZURE or onset < 0 or (duration <= 2 and _MARKER.search(fold_name(text))):
            raise InputError(
                f'{place} has "{text[:40]}" at {onset:g} s, lasting {duration:g} s. '
                "Give each seizure its onset in the recording, and its duration."
            )
    for line, cells in read_table(table, ("onset",), None) if table else ():
        if fold_name(cells["onset"]) in BLANKS and any(
            _SEIZURE.match(fold_name(cell)) for cell in cells.values()
        ):
            raise InputError(f"Line {line} of {table} has a seizure without an onset. Give it one.")
    spans = join_events(sorted((onset, onset + duration) for onset, duration, _ in seizures))
    others = {
        each.text for each in events if not _is_seizure(each) and fold_name(each.text) not in _BACKGROUND
    }
    source = replace(source, scoring=place, events=tuple((start, end) for start, end in spans))
    return Seizures(source, best.origin, others)


def _is_seizure(event: Annotation) -> bool:
    return _SEIZURE.match(fold_name(event.text)) is not None


def participant_labels(
    sources: Sequence[Source], root: Path, column: str
) -> tuple[dict[str, str], list[str]]:
    """Each subject's value in a column of ``participants.tsv``, and notes."""
    table = root / "participants.tsv"
    if not table.is_file():
        raise InputError(
            f"task.label reads a column of {table}, which does not exist. Add it, or leave that out."
        )
    rows = read_table(table, ("participant_id",), None)
    if not rows or fold_name(column) not in rows[0].cells:
        held = ", ".join(name for name in rows[0].cells if name != "participant_id") if rows else "none"
        raise InputError(f'{table} has no column "{column}". Set task.label to one of: {held}.')
    values: dict[str, str] = {}
    spellings: dict[str, str] = {}
    for text, _ in Counter(cells[fold_name(column)] for _, cells in rows).most_common():
        spellings.setdefault(_class_key(text), text)
    for line, cells in rows:
        value = spellings[_class_key(cells[fold_name(column)])]
        if values.setdefault(_participant(cells["participant_id"]), value) != value:
            raise InputError(
                f"Line {line} of {table} gives {cells['participant_id']} a second {column}. Keep one."
            )
    subjects = dict.fromkeys(source.subject for source in sources)
    for each in subjects:  # The folder sub-01_ses-2 may be listed as sub-01.
        values.setdefault(_participant(each), values.get(_participant(without_session(each)), ""))
    labels = {
        each: value
        for each in subjects
        if fold_name(value := values.get(_participant(each), "")) not in BLANKS
    }
    counts = Counter(labels.values())
    if len(counts) < 2 or (len(counts) > 2 and min(counts.values()) < 2):
        raise InputError(
            f'The column "{column}" of {table} has {len(counts)} values for {len(labels)} subjects: '
            f"{listed(f'{name} ({count})' for name, count in counts.items()) or 'none'}. "
            "Give a column of classes, each with several subjects."
        )
    notes = [f'Each subject\'s class is their "{column}" in participants.tsv.']
    if lost := [each for each in subjects if each not in labels]:
        notes.append(f'Left out, with no "{column}" in participants.tsv: {listed(lost)}.')
    return labels, notes


def _class_key(text: str) -> str:
    return fold_name(re.sub(r"^(-?\d+)[.,]0+$|\.$", r"\1", unicodedata.normalize("NFKC", text)))


def _participant(name: str) -> str:
    return plain_label(re.sub(r"^sub-?", "", name.strip(), flags=re.IGNORECASE))
