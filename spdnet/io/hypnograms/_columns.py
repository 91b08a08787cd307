"""Finding the stages and their times in a text table, by its column names where it has any."""

import re
from collections.abc import Sequence
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

from spdnet._errors import InputError
from spdnet.io.hypnograms._cells import (
    DELIMITERS,
    EVENT_COLUMNS,
    NAMES,
    Column,
    Rows,
    column_of,
    is_comment,
    is_heading,
    is_time,
    name_and_unit,
    split_row,
    steps_of,
)
from spdnet.io.hypnograms._scorer import names_a_person
from spdnet.io.hypnograms._stages import clock, is_stage, stage_named
from spdnet.io.hypnograms._unnamed import bare_columns, bare_rows, may_be_label
from spdnet.io.text._numbers import number
from spdnet.io.text._tables import MOST_TITLE_LINES, cells_of, rows_of

VAGUE_TIMES = ("", "time", "timestamp", "seconds", "elapsed", "elapsed time")
"""Names that do not say whether a stage begins or ends then."""
_LUNA_COLUMNS = {
    3: ["class", "start", "stop"],
    4: ["class", "instance", "start", "stop"],
    6: ["class", "instance", "channel", "start", "stop", "meta"],
}


class Table(NamedTuple):
    columns: dict[str, Column]
    """By role: ``stage``, and any of ``onset``, ``duration``, ``end`` and ``epoch``."""
    lines: list[int]
    preamble: list[str]
    """Comments and titles."""
    notes: list[str]
    passed_over: list[int]
    """The blank lines, and the titles that may be labels, before the last row."""
    heading: str
    """The name of the column of stages, as it is written. Empty if it has none."""


def find_columns(path: Path, text: str) -> Table:
    written = text.split("\n")
    if '""' in written and text.count('"') == 2 * written.count('""') and all(map(_is_lone_cell, written)):
        written = ["?" if line == '""' else line for line in written]  # As pandas writes a missing value.
    comments = [line for line in written if is_comment(line)]
    lines = ["" if is_comment(line) else line for line in written]
    if header := _find_header(lines) or _implied_header(path, written):
        index, delimiter, names = header
        rows = [row for row in rows_of(path, lines, index + 1, delimiter) if any(row[1])]
        columns, notes = _named_columns(path, names, rows)
        heading = next(name for name in names if name_and_unit(name)[0] == columns["stage"].name)[:100]
        notes.append(f'The stages are those of the column "{heading}".')
        titles, first = lines[: index + 1][:-1], index + 1
        _refuse_rows_among(path, titles)
    else:
        rows, titles = bare_rows(path, lines)
        columns, notes = bare_columns(path, rows)
        notes += [f'"{title[:60]}" is taken for a title.' for title in titles if not is_heading(title)]
        heading = titles[-1].strip()[:100] if titles and len(titles[-1].split()) == 1 else ""
        above = written[: rows[0][0] - 1] if rows else []
        first = max((at for at, line in enumerate(above, 1) if not may_be_label(line)), default=0)
        while first and first < len(above) and not above[first].strip():  # It sets a title apart.
            first += 1
    if not rows:
        raise InputError(f"{path} has no sleep stages, such as W, N1 or REM. Give the hypnogram file.")
    for line, cells in rows:
        if any(split_row(part)[1] for cell in cells for part in cell.split("\n")[1:]):
            raise InputError(
                f"Line {line} of {path} opens a quote that takes in later rows. Close or delete it."
            )
    if among := sum(map(is_comment, written[rows[0][0] : rows[-1][0]])):
        notes.append(f"Comments among the stages are not counted as epochs: {among}.")
    taken = dict(rows)
    passed_over = [
        at for at in range(first + 1, rows[-1][0]) if at not in taken and not is_comment(written[at - 1])
    ]
    return Table(columns, [line for line, _ in rows], comments + titles, notes, passed_over, heading)


def _is_lone_cell(line: str) -> bool:
    return line in ("", '""') or is_stage(line) or is_heading(line)


def _refuse_rows_among(path: Path, titles: Sequence[str]) -> None:
    for line, title in enumerate(titles, 1):
        cells = split_row(title)[1]
        if any(map(stage_named, cells)) and any(map(is_time, cells)):
            raise InputError(
                f"Line {line} of {path} holds a stage, and lies above the column names. "
                "Move those to the top."
            )


def _implied_header(path: Path, lines: Sequence[str]) -> tuple[int, str, list[str]] | None:
    """Column names in the comment just above the rows, as MNE and NumPy write them; or Luna's."""
    first = next((at for at, line in enumerate(lines) if line.strip() and not is_comment(line)), None)
    if first is None:
        return None
    if first and (header := _find_header([lines[first - 1].lstrip(' "#%/')])):
        is_known = all(
            any(name_and_unit(cell)[0] in names for names in NAMES.values()) for cell in header[2][:3]
        )
        for delimiter in DELIMITERS if is_known or path.suffix.lower() == ".annot" else "":
            if len(cells_of(lines[first], delimiter)) == len(header[2]):
                return first - 1, delimiter, header[2]
    for delimiter in "\t " if path.suffix.lower() == ".annot" else "":
        cells = cells_of(lines[first], delimiter)
        if (names := _LUNA_COLUMNS.get(len(cells))) and not is_time(cells[0]):
            return first - 1, delimiter, names
    return None


def _find_header(lines: Sequence[str]) -> tuple[int, str, list[str]] | None:
    """The line that names most columns. A lone name is left to be taken for a title."""
    best, most = None, 0
    for index, line in islice(((i, line) for i, line in enumerate(lines) if line.strip()), MOST_TITLE_LINES):
        for delimiter in DELIMITERS:
            cells = cells_of(line, delimiter)
            if sum(map(bool, cells)) < 2 or any(is_stage(cell) or is_time(cell) for cell in cells):
                continue
            names = [name_and_unit(cell)[0] for cell in cells]
            roles = [role for role in NAMES if _candidates(role, names)]
            # Words of a title are not column names.
            if "stage" in roles and len(roles) > most and (delimiter != " " or len(roles) == len(cells)):
                best, most = (index, delimiter, cells), len(roles)
    return best


def _candidates(role: str, names: Sequence[str]) -> list[str]:
    known = [name for name in NAMES[role] if name in names]
    if role != "stage":
        return known
    others = [name for name in names if "stage" in name.split()]
    by_people = [name for name in others if names_a_person(name)]
    if known[:1] == ["predicted"]:  # A person's scoring is preferred to an algorithm's.
        return by_people or (["label"] if "label" in known else known)
    return known or by_people or others


def _named_columns(path: Path, header: list[str], rows: Rows) -> tuple[dict[str, Column], list[str]]:
    names, units = map(list, zip(*map(name_and_unit, header), strict=True))
    if rows and all(re.fullmatch(r"(\[.*\])?", cell) for cell in rows[0][1]):  # Nox has a row of units.
        for index, cell in enumerate(rows.pop(0)[1][: len(units)]):
            units[index] = units[index] or cell[1:-1].casefold()
    notes = []
    if names[0] == "class" and "start" in names:  # Luna has remarks without a time.
        untimed = [
            row for row in rows if row[1][names.index("start") :][:1] == ["."] and not is_stage(row[1][0])
        ]
        if untimed:
            notes.append(f"Rows without a time are ignored: {len(untimed)}.")
        rows[:] = [row for row in rows if row not in untimed]
    for line, cells in rows:
        last = cells[len(header) - 1 :]
        if (
            names[-1] in EVENT_COLUMNS
            and len(last) > 1
            and not (is_time(last[0]) or any(map(stage_named, last)))
        ):
            cells[len(header) - 1 :] = [", ".join(last)]  # A remark, with commas.
        if any(cells[len(header) :]):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} cells under {len(header)} column names. "
                "Put quotes around a cell that holds the delimiter."
            )
    columns = {}
    for role in NAMES:
        if not (found := _candidates(role, names)):
            continue
        if names.count(found[0]) > 1 or (len(found) > 1 and found[0] not in NAMES[role]):
            raise InputError(f"{path} has several columns for the {role}. Keep one, and call it {role}.")
        index = names.index(found[0])
        columns[role] = column_of(rows, index, found[0], units[index])
    if names[:2] == ["class", "instance"] and not any(map(stage_named, set(columns["stage"].cells))):
        columns["stage"] = column_of(rows, 1, "class")
    # RemLogic repeats the current stage beside every other event.
    events = column_of(rows, names.index("event"), "event") if "event" in names else None
    if events and any(cell.upper().startswith("SLEEP-") for cell in events.cells):
        columns["stage"] = events
    if not columns.keys() & {"onset", "epoch", "end"}:
        unread = {
            at: name
            for at, name in enumerate(header)
            if names[at] not in (each.name for each in columns.values())
        }
        for index, name in unread.items():
            _refuse_hidden_times(path, column_of(rows, index, name), columns)
        if "duration" not in columns:
            others = ", ".join([cell for cell in header if cell][:6])
            notes.append(f"None of the columns {others} is known as a time, so each row is an epoch.")
    return columns, notes


def _refuse_hidden_times(path: Path, column: Column, known: dict[str, Column]) -> None:
    """Each row is an epoch only if no column with an unknown name suggests otherwise."""
    values, steps = [number(cell) or 0.0 for cell in column.cells], set(steps_of(column))
    counts_rows = steps == {1} or (len(steps) == 1 and values[0] == 0 and (steps == {30} or min(steps) > 60))
    rises = len(values) > 2 and steps and min(steps) >= 1 and not counts_rows
    if rises or (len(set(column.cells)) > 1 and all(map(clock, column.cells))):
        raise InputError(
            f'The column "{column.name}" of {path} may say when each stage begins, or when it ends. '
            "Call it onset, end or epoch, or delete it."
        )
    are_bouts = len(values) > 3 and all(one != other for one, other in pairwise(known["stage"].cells))
    if (
        are_bouts
        and "duration" not in known
        and steps
        and not counts_rows
        and 0 < min(values) < max(values) > 1
    ):
        raise InputError(
            f'The column "{column.name}" of {path} may say how long each stage lasts. Call it duration, '
            "in seconds, or delete it."
        )
