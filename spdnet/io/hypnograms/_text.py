"""Scorings as text: lists of stages, Dreem's JSON, tables, BIDS events, and scoring programs' exports."""

import re
from bisect import bisect_right
from collections import Counter
from datetime import datetime
from itertools import accumulate, pairwise
from pathlib import Path

from spdnet._errors import InputError
from spdnet.io._bids import sidecars
from spdnet.io.hypnograms._cells import EVENT_COLUMNS, Column
from spdnet.io.hypnograms._columns import VAGUE_TIMES, Table, find_columns
from spdnet.io.hypnograms._scorer import names_an_algorithm
from spdnet.io.hypnograms._stages import (
    CODINGS,
    DAY_SECONDS,
    NO_STAGE,
    Coding,
    Scored,
    clock,
    interval,
    legend,
    require_epoch_length,
    stage_code,
    stage_named,
    stages_among,
    with_lengths,
)
from spdnet.io.recordings._header import Annotation
from spdnet.io.text._numbers import grouped_number, number
from spdnet.io.text._tables import read_json

_UNITS = dict.fromkeys(("", "s", "sec", "secs", "seconds"), 1.0) | {"ms": 1e-3, "min": 60.0, "minutes": 60.0}
_EPOCH_LENGTH = re.compile(
    r"(?:(?:value|stage) per|epoch[ _]?(?:length|duration)|\brate(?=\W{0,4}[\d.]+ ?s))"
    r"\W{0,4}(\d{1,4}(?:\.\d+)?) ?(?:s|$)",
    re.I,
)
_START = re.compile(
    r"\W*(?:orig_time|(?:scoring |hypnogram )?start(?:[ _]?time)?)\s*[:=\t,;][\s,;]*(.{1,40}?)[\s,;\"]*", re.I
)
_MAY_SHIFT = re.compile(r"\d:\d\d:\d\d|\b(?:offset|onset|shift)\s*[:=]\s*-?\d", re.I)
_VISBRAIN = re.compile(r"\*(?:datafile|duration_sec)", re.I)
_OTHER_EVENT = re.compile(
    r"light|arousal|pn(?:o)?ea|desat|spindle|snor|position|supine|prone|upright|^left|^right|"
    r"record|limb|leg|^bad|cap-|^n/a$",
    re.I,
)


def read_scoring_json(path: Path, epoch: float) -> Scored:
    content = read_json(path)
    if not isinstance(content, list) or not all(isinstance(item, str | int | float) for item in content):
        raise InputError(f"{path} is not a list of stages. Give one stage for each epoch, as in [0, 0, 1].")
    bouts = [Annotation(at * epoch, epoch, str(item)) for at, item in enumerate(content)]
    return Scored(bouts, Coding(CODINGS["dreem"], "of Dreem", assumed=True), counted=True)


def _sidecar_entry(events: Path, column: str, key: str) -> object:
    """What is said of a column, in the JSON file of the same name or the nearest that it inherits."""
    if not column or events.suffix.lower() == ".json":
        return None
    inherited = sidecars(events, "events.json") if events.name.lower().endswith("events.tsv") else []
    files = filter(Path.is_file, (events.with_suffix(".json"), *inherited))
    return next(filter(None, (_entry(_entry(read_json(each), column), key) for each in files)), None)


def sidecar_coding(events: Path, column: str) -> Coding | None:
    levels = _sidecar_entry(events, column, "levels")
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


def read_scoring_text(path: Path, text: str, epoch: float) -> Scored:
    table = find_columns(path, text)
    scored = Scored([], _own_coding(path, table), notes=table.notes, algorithm=_algorithm(path, table))
    is_domino = any(line.casefold().startswith("signal id") for line in table.preamble)
    if is_domino:
        scored.letters += "A"
    if path.suffix.lower().endswith("annot"):
        scored.letters += "L"
    times = table.columns.keys() - {"stage"}
    if any(map(_VISBRAIN.match, table.preamble)) and times in ({"onset"}, {"duration"}):
        table.columns["end"] = table.columns.pop(times.pop())
        scored.notes.append("As in Visbrain's exports, each time is the end of its stage.")
    is_timed = "onset" in table.columns or ("end" in table.columns and "epoch" not in table.columns)
    (_read_timed if is_timed else _read_counted)(path, table, scored, epoch)
    if is_domino and scored.start is not None:
        scored.timing = "clock"
    for line in (line[:200] for line in table.preamble):
        if not is_timed and (length := _EPOCH_LENGTH.search(line)):
            require_epoch_length(float(length[1]), epoch, path)
        if scored.start is None and (stated := _START.fullmatch(line)) and stated[1][0].isdigit():
            start = clock(stated[1]) or clock(f"{stated[1]}:00")
            if start is None:
                raise InputError(
                    f'{path} starts at "{stated[1]}", which is not a time. Write it as 23:06:00.'
                )
            scored.start, scored.dated, scored.timing = start.moment, start.day is not None, "clock"
    if scored.start is None and (timed := next(filter(_MAY_SHIFT.search, table.preamble), None)):
        scored.notes.append(f'"{timed.strip()[:60]}" is not read. A line "# Start time: 23:06:00" would be.')
    return scored


def _algorithm(path: Path, table: Table) -> str:
    """What shows that an algorithm gave the stages: the name of their column, or its description."""
    if names_an_algorithm(table.heading):
        return f'the column "{table.heading}"'
    description = _sidecar_entry(path, table.columns["stage"].name, "description")
    if description and names_an_algorithm(f"{table.heading} {description}"):
        return f'the column "{table.heading}", as its sidecar describes it'
    return ""


def _own_coding(path: Path, table: Table) -> Coding | None:
    name = table.columns["stage"].name
    pairs = legend("\n".join(table.preamble))
    if len(dict(pairs)) < len(set(pairs)):
        raise InputError(f"The header of {path} gives one code two stages. Correct it.")
    if len(pairs) > 1:
        return Coding(dict(pairs), "of its header")
    known = Coding(CODINGS["boas"], "of BOAS", assumed=True) if name == "stage hum" else None
    return sidecar_coding(path, name) or known


def _read_counted(path: Path, table: Table, scored: Scored, epoch: float) -> None:
    """Rows that follow one another, or are numbered."""
    stages = table.columns["stage"].cells
    durations = [epoch] * len(stages)
    if "duration" in table.columns:
        durations = _seconds(path, table.lines, table.columns["duration"], are_durations=True)
        if len(durations) >= 5 and all(earlier < later for earlier, later in pairwise(durations)):
            raise InputError(
                f"The durations in {path} grow from row to row: they may be the ends of the stages. "
                "Call that column end, or add a column onset."
            )
    elif "end" in table.columns:
        ends = _seconds(path, table.lines, table.columns["end"])
        if len(steps := {later - earlier for earlier, later in pairwise(ends)}) == 1 and min(steps) > 1:
            require_epoch_length(min(steps), epoch, path)
    onsets = list(accumulate(durations[:-1], initial=0.0))
    scored.counted = "duration" not in table.columns
    if "epoch" in table.columns:
        numbers = _seconds(path, table.lines, table.columns["epoch"]._replace(unit=""))
        origin = min(min(numbers), 1)
        if origin < 0 or any(each % 1 for each in numbers):
            raise InputError(
                f"The epochs of {path} are not numbered from 0 or 1. Give a column onset instead."
            )
        if min(numbers) > 1:
            scored.notes.append(f"It begins with epoch {min(numbers):g}, taken as counted from 1.")
        onsets = [(each - origin) * epoch for each in numbers]
    elif table.passed_over:
        scored.passed_over = table.passed_over
        if blank := sum(line > table.lines[0] for line in table.passed_over) or (
            not table.preamble and len(table.passed_over)
        ):
            scored.notes.append(f"Blank lines among the stages are not counted as epochs: {blank}.")
    scored.bouts = list(map(Annotation, onsets, durations, (stage or NO_STAGE for stage in stages)))


def _read_timed(path: Path, table: Table, scored: Scored, epoch: float) -> None:
    columns, stage = table.columns, table.columns["stage"]
    if "onset" in columns:
        onsets, durations = _onsets(path, table.lines, columns["onset"], scored), _durations(path, table)
        may_be_ends = durations is None or onsets == list(accumulate(durations))
        scored.unnamed_times = may_be_ends and columns["onset"].name in VAGUE_TIMES
    else:
        onsets, durations = _from_ends(path, table, scored, epoch)
    labels = stage.cells if stage.name in EVENT_COLUMNS else [cell or NO_STAGE for cell in stage.cells]
    lengths = [each or epoch for each in durations or [0.0] * len(onsets)]
    events = list(map(Annotation, onsets, lengths, labels))
    bouts = stages_among(events, epoch) if stage.name in ("", *EVENT_COLUMNS) else events
    if durations is not None:
        # Beside stages that last, a code or a letter without a length is a marker.
        events = list(map(Annotation, onsets, durations, labels))
        lasting = stages_among(events, epoch) if stage.name in ("", *EVENT_COLUMNS) else events
        bouts = lasting if any(each.duration for each in lasting) else bouts
    if scored.unnamed_times:
        _require_order(path, bouts, epoch, scored.start is not None)
    if bouts:
        taken = {(bout.onset, bout.text) for bout in bouts}
        _check_others(
            path, bouts, [each for each in events if (each.onset, each.text) not in taken], scored, epoch
        )
        is_stated = durations is not None and any(each.duration for each in lasting)
        bouts = bouts if is_stated else [bout._replace(duration=0.0) for bout in bouts]
        scored.bouts = with_lengths(bouts, epoch, scored.notes)


def _check_others(
    path: Path, bouts: list[Annotation], others: list[Annotation], scored: Scored, epoch: float
) -> None:
    ordered = sorted(bouts)
    for onset, duration, label in sorted(others):
        # An event that takes the place of a stage is more likely a misspelt one.
        before = ordered[max(bisect_right(ordered, onset, key=lambda bout: bout.onset) - 1, 0)]
        covered = before.onset <= onset < before.onset + before.duration
        whole = duration > 0 and not (duration % epoch or (onset - before.onset) % epoch)
        if whole and label and not covered and not _OTHER_EVENT.search(label):
            raise InputError(
                f'{path} has the unknown stage "{label[:60]}" at {onset:g} s. Correct or delete it.'
            )
    if others:
        common = Counter(event.text[:40] for event in sorted(others)).most_common(5)
        scored.notes.append(f"Events that are not stages are ignored: {', '.join(dict(common))}.")


def _require_order(path: Path, bouts: list[Annotation], epoch: float, are_clocks: bool) -> None:
    """Refuse unnamed times that may as well be the lengths of the stages."""
    times = [bout.onset for bout in bouts]
    falls = sum(later <= earlier for earlier, later in pairwise(times))
    if (
        5 * falls > len(times)
        if are_clocks
        else falls and min(times) > 0 and not any(t % epoch for t in times)
    ):
        raise InputError(
            f"The times in {path} may say how long each stage lasts or, out of order, when it begins. "
            "Name the columns in a first line: stage, and duration or onset."
        )


def _from_ends(path: Path, table: Table, scored: Scored, epoch: float) -> tuple[list[float], list[float]]:
    """Onsets and durations. The first stage begins with the recording, unless the rows show its length."""
    ends = _onsets(path, table.lines, table.columns["end"], scored)
    durations = [end - begin for begin, end in pairwise([0.0, *ends])]
    if "duration" in table.columns:
        durations = _seconds(path, table.lines, table.columns["duration"], are_durations=True)
    elif (
        len(ends) > 3
        and all(abs(each - epoch) < 0.5 for each in durations[1:])
        and (scored.start is not None or len(set(table.columns["stage"].cells[:2])) == 1)
    ):
        durations[0] = epoch
    elif scored.start is not None:
        raise InputError(
            f"{path} says when each stage ends, and not when the first begins. Add a column onset."
        )
    if min(durations) < 0:
        raise InputError(f"The ends in {path} are out of order. Sort its rows, or add a column onset.")
    return [end - length for end, length in zip(ends, durations, strict=True)], durations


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
    if first.day == datetime(1970, 1, 1):  # As MNE writes seconds that have no origin.
        return [first.seconds + onset for onset in onsets]
    scored.start, scored.dated = first.moment, first.day is not None
    certain = first.certain or column.name.startswith("clock") or column.unit == "hh:mm:ss"
    scored.timing = "clock" if certain else "either"
    return onsets


def _durations(path: Path, table: Table) -> list[float] | None:
    column = table.columns.get("duration")
    if column and any(number(cell) or clock(cell) for cell in column.cells):
        cells = ["0" if cell.casefold() in ("", "n/a") else cell for cell in column.cells]
        return _seconds(path, table.lines, column._replace(cells=cells), are_durations=True)
    if "end" not in table.columns:
        return None
    starts, ends = table.columns["onset"], table.columns["end"]
    # Luna writes "+30" for a duration, and dots for none.
    is_luna, pairs = table.columns["stage"].name == "class", zip(starts.cells, ends.cells, strict=True)
    ends = ends._replace(cells=[end if end.strip(".") else start for start, end in pairs])
    first, last = (_seconds(path, table.lines, column) for column in (starts, ends))
    lengths = [
        end if is_luna and cell.startswith("+") else end - start
        for start, end, cell in zip(first, last, ends.cells, strict=True)
    ]
    return [length % DAY_SECONDS for length in lengths] if clock(starts.cells[0]) else lengths


def _seconds(path: Path, lines: list[int], column: Column, are_durations: bool = False) -> list[float]:
    # Thousands show where no cell can be a decimal: 990, then 1,020.
    marked = [cell for cell in column.cells if re.search("[.,]", cell)]
    grouped = all(map(grouped_number, marked)) and len(marked) < len(column.cells)
    decimals = [number(cell) or 0.0 for cell in column.cells]
    if are_durations:
        grouped &= not any(number(cell) in (20, 30) for cell in marked)  # 30.000 is an epoch.
    else:
        grouped &= any(earlier > later for earlier, later in pairwise(decimals))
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
