"""Finding the stages and their times in a text table, with or without column names."""

import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from spdnet._errors import InputError
from spdnet.io.hypnograms._stages import clock, is_stage, number, stage_named
from spdnet.io.text._tables import MOST_TITLE_LINES, cells_of, rows_of

# A comma comes late, as beside any other delimiter it may be a decimal mark.
_DELIMITERS = "\t;|, "
EVENT_COLUMNS = ("trial type", "annotation", "description", "event", "value")
# Each in order of preference.
_NAMES = {
    "stage": (
        *("stage hum", "stage", "stages", "sleep stage", "sleep stages", "sleepstage", "hypnogram", "hypno"),
        *("predicted", "label", "score", *EVENT_COLUMNS),
    ),
    "onset": (
        *("onset", "elapsed", "elapsed time", "clock", "clock time", "start", "start time", "starttime"),
        *("begin", "time", "timestamp", "datetime", "seconds"),
    ),
    "duration": ("duration", "length"),
    "end": ("end", "end time", "stop"),
    "epoch": ("epoch", "epoch number", "epoch no", "page"),
}
_UNIT = re.compile(r"(.*?)(?: ?[\[(](.*)[\])]| (s|secs?|seconds|ms|min|minutes|samples?))?")

Rows = list[tuple[int, list[str]]]


class Column(NamedTuple):
    name: str
    """In lower case, without its unit. Empty in a table without names."""
    unit: str
    cells: list[str]


class Table(NamedTuple):
    columns: dict[str, Column]
    """By role: ``stage``, and any of ``onset``, ``duration``, ``end`` and ``epoch``."""
    lines: list[int]
    preamble: list[str]
    """Comments and titles."""
    notes: list[str]


def find_columns(path: Path, text: str) -> Table:
    lines = text.split("\n")
    comments = [line for line in lines if _is_comment(line)]
    lines = ["" if _is_comment(line) else line for line in lines]
    if header := _find_header(lines):
        index, delimiter, names = header
        rows = [row for row in rows_of(path, lines, index + 1, delimiter) if any(row[1])]
        columns, notes = _named_columns(path, names, rows)
        titles = lines[:index]
    else:
        rows, titles = _bare_rows(path, lines)
        columns = _bare_columns(path, rows)
        notes = [
            f'"{title[:60]}" is taken for a title.'
            for title in titles
            if _name(title)[0] not in _NAMES["stage"]
        ]
    if not rows:
        raise InputError(f"{path} has no sleep stages, such as W, N1 or REM. Give the hypnogram file.")
    return Table(columns, [line for line, _ in rows], comments + titles, notes)


def _is_comment(line: str) -> bool:
    return line.lstrip(' "').startswith(("#", "%", "//")) and not is_stage(line)


def _name(cell: str) -> tuple[str, str]:
    match = _UNIT.fullmatch(" ".join(cell[:100].casefold().replace("_", " ").split()))
    return (match[1], match[2] or match[3] or "") if match else ("", "")


def _is_time(cell: str) -> bool:
    return number(cell) is not None or clock(cell) is not None


def _find_header(lines: Sequence[str]) -> tuple[int, str, list[str]] | None:
    """The line that names most columns. A lone name is left to be taken for a title."""
    best, most = None, 0
    for index, line in islice(((i, line) for i, line in enumerate(lines) if line.strip()), MOST_TITLE_LINES):
        for delimiter in _DELIMITERS:
            cells = cells_of(line, delimiter)
            if sum(map(bool, cells)) < 2 or any(is_stage(cell) or _is_time(cell) for cell in cells):
                continue
            names = [_name(cell)[0] for cell in cells]
            roles = [role for role in _NAMES if _candidates(role, names)]
            # Words of a title are not column names.
            if "stage" in roles and len(roles) > most and (delimiter != " " or len(roles) == len(cells)):
                best, most = (index, delimiter, cells), len(roles)
    return best


def _candidates(role: str, names: Sequence[str]) -> list[str]:
    known = [name for name in _NAMES[role] if name in names]
    return known or [name for name in names if role == "stage" and "stage" in name.split()]


def _column(rows: Rows, index: int, name: str = "", unit: str = "") -> Column:
    return Column(name, unit, [cells[index] if index < len(cells) else "" for _, cells in rows])


def _named_columns(path: Path, header: list[str], rows: Rows) -> tuple[dict[str, Column], list[str]]:
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} cells under {len(header)} column names. "
                "Put quotes around a cell that holds the delimiter."
            )
    names, units = zip(*map(_name, header), strict=True)
    columns, notes = {}, []
    for role in _NAMES:
        if not (found := _candidates(role, names)):
            continue
        if names.count(found[0]) > 1 or (len(found) > 1 and found[0] not in _NAMES[role]):
            raise InputError(f"{path} has several columns for the {role}. Keep one, and call it {role}.")
        index = names.index(found[0])
        columns[role] = _column(rows, index, found[0], units[index])
    # RemLogic repeats the current stage beside every other event.
    events = _column(rows, names.index("event"), "event") if "event" in names else None
    if events and any(cell.upper().startswith("SLEEP-") for cell in events.cells):
        columns["stage"] = events
    elif sum(name in _NAMES["stage"] or "stage" in name.split() for name in names) > 1:
        notes.append(f'The stages are those of the column "{header[names.index(columns["stage"].name)]}".')
    if not columns.keys() & {"onset", "epoch"} and (others := [cell for cell in header if cell][:6]):
        notes.append(f"None of the columns {', '.join(others)} is known as a time, so each row is an epoch.")
    return columns, notes


def _split(line: str) -> tuple[str, list[str]]:
    """The delimiter that makes a line into a stage and its times, with those cells; else no cells."""
    for delimiter in _DELIMITERS:
        cells = [cell for cell in cells_of(line, delimiter) if cell]
        if len(cells) > 1 and delimiter != " " and _is_time(cells[0]):
            return delimiter, cells
        if any(map(is_stage, cells)) and all(is_stage(cell) or _is_time(cell) for cell in cells):
            return delimiter, cells
    return "\t", []


def _bare_rows(path: Path, lines: Sequence[str]) -> tuple[Rows, list[str]]:
    titles: list[str] = []
    for index, line in enumerate(lines):
        delimiter, cells = _split(line) if line.strip() else ("", [])
        if cells:
            rows = [
                (at, [cell for cell in row if cell]) for at, row in rows_of(path, lines, index, delimiter)
            ]
            rows = [row for row in rows if row[1]]
            if (
                len(rows) == 1
                and len(cells) > 1
                and all(map(stage_named if len(cells) < 4 else is_stage, cells))
            ):
                rows = [(index + 1, [cell]) for cell in cells]
            return rows, titles
        if not (title := line.strip(_DELIMITERS + '"')):
            continue
        # Dropping a misspelt first stage would shift all the others.
        if re.fullmatch(r"\w{1,8}", title) and _name(title)[0] not in _NAMES["stage"]:
            raise InputError(
                f'Line {index + 1} of {path} has the unknown stage "{title}". '
                "Use W, S1 to S4, N1 to N3, R or ?, or begin the line with # if it is a title."
            )
        titles.append(title)
        if len(titles) > MOST_TITLE_LINES:
            break
    return [], []


def _bare_columns(path: Path, rows: Rows) -> dict[str, Column]:
    """A stage alone; or beside an onset or epoch number; or beside an onset and a duration."""
    width = len(rows[0][1]) if rows else 1
    remedy = "Name the columns in a first line, as in: onset,duration,stage"
    for line, cells in rows:
        if len(cells) != width and (width == 1 or len(cells) > width or any(map(stage_named, cells))):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} cells, and the first row {width}. {remedy}"
            )
    if width > 3:
        raise InputError(f"{path} has {width} columns without names. {remedy}")
    columns = [_column(rows, index) for index in range(width)]
    worded = [column for column in columns if any(map(stage_named, set(column.cells)))]
    if len(worded) > 1 or (not worded and width == 3):
        raise InputError(f"{path} has several columns that may be the stages. {remedy}")
    stage = worded[0] if worded else columns[-1]
    times = [column for column in columns if column is not stage]
    if times and times[0].cells[:3] in (["0", "1", "2"], ["1", "2", "3"]):
        roles = ("epoch", "duration" if len(set(times[-1].cells)) == 1 else "onset")
    elif width == 3 and len(rows) > 2 and times[1].cells[:-1] == times[0].cells[1:]:
        roles = ("onset", "end")
    else:
        roles = ("onset", "duration")
    return {"stage": stage, **dict(zip(roles, times, strict=False))}
