"""Scorings as text: lists of stages, Dreem's JSON, tables, BIDS events, RemLogic and EDFbrowser."""

import re
from bisect import bisect_right
from collections import Counter
from itertools import accumulate, pairwise
from pathlib import Path

from spdnet._errors import InputError
from spdnet.io.hypnograms._columns import EVENT_COLUMNS, Column, Table, find_columns
from spdnet.io.hypnograms._stages import (
    CODINGS,
    DAY_SECONDS,
    EPOCH_SECONDS,
    NO_STAGE,
    Coding,
    Scored,
    clock,
    grouped_number,
    interval,
    legend,
    number,
    require_epoch_length,
    stage_code,
    stage_named,
    stages_among,
)
from spdnet.io.recordings._header import Annotation
from spdnet.io.text._tables import read_json

_UNITS = dict.fromkeys(("", "s", "sec", "secs", "seconds"), 1.0) | {"ms": 1e-3, "min": 60.0, "minutes": 60.0}
_EPOCH_LENGTH = re.compile(
    r"(?:(?:value|stage) per|epoch[ _]?(?:length|duration)|\brate)\W{0,4}(\d{1,4}(?:\.\d+)?) ?(?:s|$)", re.I
)
_START = re.compile(
    r"\W*(?:scoring |hypnogram )?start(?:[ _]?time)?\s*[:=\t,;][\s,;]*(.{1,40}?)[\s,;\"]*", re.I
)
_OTHER_EVENT = re.compile(
    r"light|arousal|pn(?:o)?ea|desat|spindle|snor|position|record|limb|leg|^bad|cap-|^n/a$", re.I
)


def read_scoring_json(path: Path) -> Scored:
    content = read_json(path)
    if not isinstance(content, list) or not all(isinstance(item, str | int | float) for item in content):
        raise InputError(f"{path} is not a list of stages. Give one stage for each 30 s, as in [0, 0, 1].")
    bouts = [Annotation(at * EPOCH_SECONDS, EPOCH_SECONDS, str(item)) for at, item in enumerate(content)]
    return Scored(bouts, Coding(CODINGS["dreem"], "of Dreem", assumed=True), timing="none")


def sidecar_coding(events: Path, column: str) -> Coding | None:
    """The ``Levels`` of a column, from the JSON file of the same name."""
    sidecar = events.with_suffix(".json")
    if not column or sidecar == events or not sidecar.is_file():
        return None
    levels = _entry(_entry(read_json(sidecar), column), "levels")
    stages = {}
    for key, meaning in levels.items() if isinstance(levels, dict) else ():
        description = str(_entry(meaning, "description") or meaning)
        stage = stage_named(re.split(r"[(,;]", description)[0])
        if stage and (code := stage_code(key)) is not None:
            stages[code] = stage
    return Coding(stages, "of its sidecar") if stages else None


def _entry(content: object, name: str) -> object:
    items = content.items() if isinstance(content, dict) else ()
    return next((value for key, value in items if key.casefold().replace("_", " ") == name), None)


def read_scoring_text(path: Path, text: str) -> Scored:
    table = find_columns(path, text)
    scored = Scored([], _own_coding(path, table), notes=table.notes)
    if "onset" in table.columns:
        _read_timed(path, table, scored)
    else:
        _read_counted(path, table, scored)
    for line in (line[:200] for line in table.preamble):
        if "onset" not in table.columns and (length := _EPOCH_LENGTH.search(line)):
            require_epoch_length(float(length[1]), path)
        if scored.start is None and (stated := _START.fullmatch(line)) and stated[1][0].isdigit():
            start = clock(stated[1]) or clock(f"{stated[1]}:00")
            if start is None:
                raise InputError(
                    f'{path} starts at "{stated[1]}", which is not a time. Write it as 23:06:00.'
                )
            scored.start, scored.dated, scored.timing = start.moment, start.day is not None, "clock"
    return scored


def _own_coding(path: Path, table: Table) -> Coding | None:
    name = table.columns["stage"].name
    pairs = legend("\n".join(table.preamble))
    if len(dict(pairs)) < len(set(pairs)):
        raise InputError(f"The header of {path} gives one code two stages. Correct it.")
    if len(pairs) > 1:
        return Coding(dict(pairs), "of its header")
    known = Coding(CODINGS["boas"], "of BOAS", assumed=True) if name == "stage hum" else None
    return sidecar_coding(path, name) or known


def _read_counted(path: Path, table: Table, scored: Scored) -> None:
    """Rows that follow one another, or are numbered."""
    stages = table.columns["stage"].cells
    durations = [EPOCH_SECONDS] * len(stages)
    if "duration" in table.columns:
        durations = _seconds(path, table.lines, table.columns["duration"])
    onsets = list(accumulate(durations[:-1], initial=0.0))
    scored.timing = "none"
    if "epoch" in table.columns:
        numbers = _seconds(path, table.lines, table.columns["epoch"]._replace(unit=""))
        origin = min(min(numbers), 1)
        if origin < 0 or any(epoch % 1 for epoch in numbers):
            raise InputError(
                f"The epochs of {path} are not numbered from 0 or 1. Give a column onset instead."
            )
        if min(numbers) > 1:
            scored.notes.append(f"It begins with epoch {min(numbers):g}, taken as counted from 1.")
        onsets = [(epoch - origin) * EPOCH_SECONDS for epoch in numbers]
    elif blank := table.lines[-1] - table.lines[0] + 1 - len(set(table.lines)):
        scored.notes.append(f"Blank lines among the stages are not counted as epochs: {blank}.")
    scored.bouts = list(map(Annotation, onsets, durations, (stage or NO_STAGE for stage in stages)))


def _read_timed(path: Path, table: Table, scored: Scored) -> None:
    columns, stage = table.columns, table.columns["stage"]
    onsets = _onsets(path, table.lines, columns["onset"], scored)
    durations = _durations(path, table)
    labels = stage.cells if stage.name in EVENT_COLUMNS else [cell or NO_STAGE for cell in stage.cells]
    events = list(map(Annotation, onsets, durations or [EPOCH_SECONDS] * len(onsets), labels))
    bouts = stages_among(events) if stage.name in ("", *EVENT_COLUMNS) else events
    if bouts and (others := sorted(set(events) - set(bouts))):
        ordered = sorted(bouts)
        for onset, duration, label in others:
            # An event that takes the place of a stage is more likely a misspelt one.
            before = ordered[max(bisect_right(ordered, onset, key=lambda bout: bout.onset) - 1, 0)]
            covered = before.onset <= onset < before.onset + before.duration
            whole = duration > 0 and not (duration % EPOCH_SECONDS or (onset - before.onset) % EPOCH_SECONDS)
            if whole and label and not covered and not _OTHER_EVENT.search(label):
                raise InputError(
                    f'{path} has the unknown stage "{label[:60]}" at {onset:g} s. Correct or delete it.'
                )
        common = Counter(event.text[:40] for event in others).most_common(5)
        scored.notes.append(f"Events that are not stages are ignored: {', '.join(dict(common))}.")
    if bouts and durations is None:
        starts = sorted({bout.onset for bout in bouts})
        lengths = {begin: end - begin for begin, end in pairwise(starts)}
        # Where nearly every epoch has a row, a jump is a gap rather than a bout.
        listed = sum(a.text == b.text for a, b in pairwise(bouts)) > len(bouts) / 2
        if not (listed and 2 * sum(round(step) == EPOCH_SECONDS for step in lengths.values()) > len(lengths)):
            bouts = [bout._replace(duration=lengths.get(bout.onset, EPOCH_SECONDS)) for bout in bouts]
            if any(length > 1.5 * EPOCH_SECONDS for length in lengths.values()):
                scored.notes.append("It gives no durations, so its last stage is taken to last one epoch.")
    scored.bouts = bouts


def _onsets(path: Path, lines: list[int], column: Column, scored: Scored) -> list[float]:
    if clock(column.cells[0]) is None or column.name.startswith("elapsed"):
        return _seconds(path, lines, column)
    clocks = []
    for line, cell in zip(lines, column.cells, strict=True):
        if (time := clock(cell)) is None:
            raise InputError(f'Line {line} of {path} has "{cell[:40]}" for a time. Write it as 23:06:00.')
        clocks.append(time)
    onsets = [0.0]
    for line, (earlier, later) in zip(lines[1:], pairwise(clocks), strict=True):
        if (step := interval(earlier, later)) is None:
            raise InputError(f"The time goes back on line {line} of {path}. Use a 24-hour clock, in order.")
        onsets.append(onsets[-1] + step)
    first = clocks[0]
    scored.start, scored.dated = first.moment, first.day is not None
    certain = first.certain or column.name.startswith("clock") or column.unit == "hh:mm:ss"
    scored.timing = "clock" if certain else "either"
    return onsets


def _durations(path: Path, table: Table) -> list[float] | None:
    column = table.columns.get("duration")
    if column and any(number(cell) or clock(cell) for cell in column.cells):
        cells = ["0" if cell.casefold() in ("", "n/a") else cell for cell in column.cells]
        return _seconds(path, table.lines, column._replace(cells=cells))
    if "end" not in table.columns:
        return None
    starts, ends = table.columns["onset"], table.columns["end"]
    lengths = [
        end - start
        for start, end in zip(*(_seconds(path, table.lines, c) for c in (starts, ends)), strict=True)
    ]
    return [length % DAY_SECONDS for length in lengths] if clock(starts.cells[0]) else lengths


def _seconds(path: Path, lines: list[int], column: Column) -> list[float]:
    # Thousands show where no cell can be a decimal: 990, then 1,020.
    marked = [cell for cell in column.cells if re.search("[.,]", cell)]
    grouped = all(map(grouped_number, marked)) and len(marked) < len(column.cells)
    values = []
    for line, cell in zip(lines, column.cells, strict=True):
        if time := clock(cell):
            values.append(time.seconds)
        elif (value := (grouped and grouped_number(cell)) or number(cell)) is None:
            raise InputError(f'Line {line} of {path} has "{cell[:40]}" where a number belongs. Correct it.')
        elif column.unit not in _UNITS:
            raise InputError(f'{path} gives its {column.name} in "{column.unit}". Give it in seconds.')
        else:
            values.append(value * _UNITS[column.unit])
    return values
