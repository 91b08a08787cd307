"""The cells of a text table of stages, and the names that its columns go by."""

import re
from itertools import pairwise
from typing import NamedTuple

from spdnet.io.hypnograms._stages import clock, is_stage
from spdnet.io.text._numbers import number
from spdnet.io.text._tables import cells_of

# A comma comes late, as beside any other delimiter it may be a decimal mark.
DELIMITERS = "\t;|, "
EVENT_COLUMNS = ("trial type", "annotation", "description", "event", "value", "class")
# Each in order of preference.
NAMES = {
    "stage": (
        *("stage hum", "stage", "stages", "sleep stage", "sleep stages", "sleepstage", "hypnogram", "hypno"),
        *("predicted", "label", "score", *EVENT_COLUMNS, "sleep"),
    ),
    "onset": (
        *("onset", "elapsed", "elapsed time", "clock", "clock time", "start", "start time", "starttime"),
        *("begin", "from", "time", "timestamp", "datetime", "seconds"),
    ),
    "duration": ("duration", "length", "dur"),
    "end": ("end", "end time", "endtime", "stop", "stop time", "to", "until"),
    "epoch": ("epoch", "epoch number", "epoch no", "page"),
}
_UNIT = re.compile(r"(.*?)(?: ?[\[(](.*)[\])]| (s|secs?|seconds|ms|min|minutes|samples?))?")

Rows = list[tuple[int, list[str]]]


class Column(NamedTuple):
    name: str
    """In lower case, without its unit. Empty in a table without names."""
    unit: str
    cells: list[str]


def name_and_unit(cell: str) -> tuple[str, str]:
    match = _UNIT.fullmatch(" ".join(cell[:100].casefold().replace("_", " ").split()))
    return (match[1], match[2] or match[3] or "") if match else ("", "")


def is_heading(title: str) -> bool:
    return name_and_unit(title)[0] in NAMES["stage"] or re.match(r"\*\w", title) is not None


def is_time(cell: str) -> bool:
    return number(cell) is not None or clock(cell) is not None


def column_of(rows: Rows, index: int, name: str = "", unit: str = "") -> Column:
    return Column(name, unit, [cells[index] if index < len(cells) else "" for _, cells in rows])


def steps_of(column: Column) -> list[float]:
    """From each cell to the next, if all are numbers."""
    values = [value for value in map(number, column.cells) if value is not None]
    return [b - a for a, b in pairwise(values)] if len(values) == len(column.cells) else []


def split_row(line: str) -> tuple[str, list[str]]:
    """The delimiter that makes a line into a stage and its times, with those cells; else no cells."""
    for delimiter in DELIMITERS:
        cells = [cell for cell in cells_of(line, delimiter) if cell]
        if len(cells) > 1 and delimiter != " " and is_time(cells[0]):
            return delimiter, cells
        if any(map(is_stage, cells)) and all(is_stage(cell) or is_time(cell) for cell in cells):
            return delimiter, cells
    return "\t", []


def is_comment(line: str) -> bool:
    return line.lstrip(' "').startswith(("#", "%", "//")) and not is_stage(line)
