"""Finding the stages and their times in a text table, with or without column names."""

import re
from collections.abc import Sequence
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

from spdnet._errors import InputError
from spdnet.io.hypnograms._stages import clock, is_stage, stage_named
from spdnet.io.text._numbers import number
from spdnet.io.text._tables import MOST_TITLE_LINES, cells_of, rows_of

# A comma comes late, as beside any other delimiter it may be a decimal mark.
_DELIMITERS = "\t;|, "
EVENT_COLUMNS = ("trial type", "annotation", "description", "event", "value", "class")
# Each in order of preference.
_NAMES = {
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

VAGUE_TIMES = ("", "time", "timestamp", "seconds", "elapsed", "elapsed time")
"""Names that do not say whether a stage begins or ends then."""
_LUNA_COLUMNS = {
    3: ["class", "start", "stop"],
    4: ["class", "instance", "start", "stop"],
    6: ["class", "instance", "channel", "start", "stop", "meta"],
}
_REMEDY = "Name the columns in a first line, as in: onset,duration,stage"
_MOST_CODE = 20
_LIKE_A_LABEL = re.compile(
    r"\W{1,2}|\W?(?:(?:lights?|no|not|nicht|bad|wake)\b[^:=\d]{0,16}|un[a-z]+|indeterm\w+|n\.a\.)\W?",
    re.IGNORECASE,
)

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
    passed_over: list[int]
    """The blank lines, and the titles that may be labels, before the last row."""


def find_columns(path: Path, text: str) -> Table:
    written = text.split("\n")
    if '""' in written and text.count('"') == 2 * written.count('""') and all(map(_is_lone_cell, written)):
        written = ["?" if line == '""' else line for line in written]  # As pandas writes a missing value.
    comments = [line for line in written if _is_comment(line)]
    lines = ["" if _is_comment(line) else line for line in written]
    if header := _find_header(lines) or _implied_header(path, written):
        index, delimiter, names = header
        rows = [row for row in rows_of(path, lines, index + 1, delimiter) if any(row[1])]
        columns, notes = _named_columns(path, names, rows)
        titles, first = lines[: index + 1][:-1], index + 1
        _refuse_rows_among(path, titles)
    else:
        rows, titles = _bare_rows(path, lines)
        columns, notes = _bare_columns(path, rows)
        notes += [f'"{title[:60]}" is taken for a title.' for title in titles if not _is_heading(title)]
        above = written[: rows[0][0] - 1] if rows else []
        first = max((at for at, line in enumerate(above, 1) if not _may_be_label(line)), default=0)
        while first and first < len(above) and not above[first].strip():  # It sets a title apart.
            first += 1
    if not rows:
        raise InputError(f"{path} has no sleep stages, such as W, N1 or REM. Give the hypnogram file.")
    for line, cells in rows:
        if any(_split(part)[1] for cell in cells for part in cell.split("\n")[1:]):
            raise InputError(
                f"Line {line} of {path} opens a quote that takes in later rows. Close or delete it."
            )
    if among := sum(map(_is_comment, written[rows[0][0] : rows[-1][0]])):
        notes.append(f"Comments among the stages are not counted as epochs: {among}.")
    taken = dict(rows)
    passed_over = [
        at for at in range(first + 1, rows[-1][0]) if at not in taken and not _is_comment(written[at - 1])
    ]
    return Table(columns, [line for line, _ in rows], comments + titles, notes, passed_over)


def _is_lone_cell(line: str) -> bool:
    return line in ("", '""') or is_stage(line) or _is_heading(line)


def _is_heading(title: str) -> bool:
    return _name(title)[0] in _NAMES["stage"] or re.match(r"\*\w", title) is not None


def _may_be_label(line: str) -> bool:
    title = line.strip(_DELIMITERS + '"')
    return not (
        _is_comment(line)
        or _is_heading(title)
        or len(title.split()) > 3
        or re.search(r"[:=\[]|\d\d|(?i:hypnogram|subject|night)", title)
    )


def _refuse_rows_among(path: Path, titles: Sequence[str]) -> None:
    for line, title in enumerate(titles, 1):
        cells = _split(title)[1]
        if any(map(stage_named, cells)) and any(map(_is_time, cells)):
            raise InputError(
                f"Line {line} of {path} holds a stage, and lies above the column names. "
                "Move those to the top."
            )


def _implied_header(path: Path, lines: Sequence[str]) -> tuple[int, str, list[str]] | None:
    """Column names in the comment just above the rows, as MNE and NumPy write them; or Luna's."""
    first = next((at for at, line in enumerate(lines) if line.strip() and not _is_comment(line)), None)
    if first is None:
        return None
    if first and (header := _find_header([lines[first - 1].lstrip(' "#%/')])):
        is_known = all(any(_name(cell)[0] in names for names in _NAMES.values()) for cell in header[2][:3])
        for delimiter in _DELIMITERS if is_known or path.suffix.lower() == ".annot" else "":
            if len(cells_of(lines[first], delimiter)) == len(header[2]):
                return first - 1, delimiter, header[2]
    for delimiter in "\t " if path.suffix.lower() == ".annot" else "":
        cells = cells_of(lines[first], delimiter)
        if (names := _LUNA_COLUMNS.get(len(cells))) and not _is_time(cells[0]):
            return first - 1, delimiter, names
    return None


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
    names, units = map(list, zip(*map(_name, header), strict=True))
    if rows and all(re.fullmatch(r"(\[.*\])?", cell) for cell in rows[0][1]):  # Nox has a row of units.
        for index, cell in enumerate(rows.pop(0)[1][: len(units)]):
            units[index] = units[index] or cell[1:-1].casefold()
    notes = []
    if names[0] == "class" and "start" in names:  # Luna has remarks without a time.
        untimed = [
            row for row in rows if row[1][names.index("start") :][:1] == ["."] and not is_stage(row[1][0])
        ]
        notes += [f"Rows without a time are ignored: {len(untimed)}."] * bool(untimed)
        rows[:] = [row for row in rows if row not in untimed]
    for line, cells in rows:
        last = cells[len(header) - 1 :]
        if (
            names[-1] in EVENT_COLUMNS
            and len(last) > 1
            and not (_is_time(last[0]) or any(map(stage_named, last)))
        ):
            cells[len(header) - 1 :] = [", ".join(last)]  # A remark, with commas.
        if any(cells[len(header) :]):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} cells under {len(header)} column names. "
                "Put quotes around a cell that holds the delimiter."
            )
    columns = {}
    for role in _NAMES:
        if not (found := _candidates(role, names)):
            continue
        if names.count(found[0]) > 1 or (len(found) > 1 and found[0] not in _NAMES[role]):
            raise InputError(f"{path} has several columns for the {role}. Keep one, and call it {role}.")
        index = names.index(found[0])
        columns[role] = _column(rows, index, found[0], units[index])
    if names[:2] == ["class", "instance"] and not any(map(stage_named, set(columns["stage"].cells))):
        columns["stage"] = _column(rows, 1, "class")
    # RemLogic repeats the current stage beside every other event.
    events = _column(rows, names.index("event"), "event") if "event" in names else None
    if events and any(cell.upper().startswith("SLEEP-") for cell in events.cells):
        columns["stage"] = events
    elif sum(name in _NAMES["stage"] or "stage" in name.split() for name in names) > 1:
        notes.append(f'The stages are those of the column "{header[names.index(columns["stage"].name)]}".')
    if not columns.keys() & {"onset", "epoch", "end"}:
        unread = {
            at: name
            for at, name in enumerate(header)
            if names[at] not in (each.name for each in columns.values())
        }
        for index, name in unread.items():
            _refuse_hidden_times(path, _column(rows, index, name), columns)
        if "duration" not in columns:
            others = ", ".join([cell for cell in header if cell][:6])
            notes.append(f"None of the columns {others} is known as a time, so each row is an epoch.")
    return columns, notes


def _refuse_hidden_times(path: Path, column: Column, known: dict[str, Column]) -> None:
    """Each row is an epoch only if no column with an unknown name suggests otherwise."""
    values, steps = [number(cell) or 0.0 for cell in column.cells], set(_steps(column))
    counts_rows = steps == {1} or (len(steps) == 1 and values[0] == 0 and (steps == {30} or min(steps) > 60))
    rises = len(values) > 2 and steps and min(steps) >= 1 and not counts_rows
    if rises or (len(set(column.cells)) > 1 and all(map(clock, column.cells))):
        raise InputError(
            f'The column "{column.name}" of {path} may say when each stage begins, or when it ends. '
            "Call it onset, "
            "end or epoch, or delete it."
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
            "in seconds, "
            "or delete it."
        )


def _steps(column: Column) -> list[float]:
    """From each cell to the next, if all are numbers."""
    values = [value for value in map(number, column.cells) if value is not None]
    return [b - a for a, b in pairwise(values)] if len(values) == len(column.cells) else []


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
    labels: list[tuple[int, str]] = []
    for index, line in enumerate(lines):
        delimiter, cells = _split(line) if line.strip() and not re.match(r"\*\w", line) else ("", [])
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
            if labels and len(rows[0][1]) == 1:
                raise _unknown_first(path, *labels[0])
            return rows, titles
        if not (title := line.strip(_DELIMITERS + '"')):
            continue
        # Dropping a misspelt first stage would shift all the others.
        repeats = title in titles and re.search(r"\w", title)
        if not _is_heading(title):
            if re.fullmatch(r"\w{1,8}", title) or repeats:
                raise _unknown_first(path, index, title)
            labels += [(index, title)] * bool(_LIKE_A_LABEL.fullmatch(title))
        titles.append(title)
        if len(titles) > MOST_TITLE_LINES:
            break
    return [], []


def _unknown_first(path: Path, index: int, title: str) -> InputError:
    return InputError(
        f'Line {index + 1} of {path} has the unknown stage "{title}". '
        "Use W, S1 to S4, N1 to N3, R or ?, or begin the line with # if it is a title."
    )


def _bare_columns(path: Path, rows: Rows) -> tuple[dict[str, Column], list[str]]:
    """A stage alone; or beside a time, an epoch number or a flag; or beside an onset and a duration."""
    width = len(rows[0][1]) if rows else 1
    for line, cells in rows:
        if len(cells) != width and (width == 1 or len(cells) > width or any(map(stage_named, cells))):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} cells, and the first row {width}. {_REMEDY}"
            )
    if width > 3:
        raise InputError(f"{path} has {width} columns without names. {_REMEDY}")
    columns = [_column(rows, index) for index in range(width)]
    worded = [column for column in columns if any(map(stage_named, set(column.cells)))]
    if len(worded) > 1 or (not worded and width == 3):
        raise InputError(f"{path} has several columns that may be the stages. {_REMEDY}")
    stage = worded[0] if worded else columns[-1]
    if width == 2 and set(columns[1].cells) <= {"0", "1"} and not _may_be_times(columns[0]):
        return {"stage": columns[0]}, ["Its second column, of 0 and 1, is taken for a flag and not read."]
    if width == 2 and not worded and not _may_be_times(columns[0]):
        if not _may_be_times(columns[1]):
            raise InputError(f"{path} has several columns that may be the stages. {_REMEDY}")
        stage = columns[0]
    times = [column for column in columns if column is not stage]
    if times and (
        times[0].cells[:3] in (["0", "1", "2"], ["1", "2", "3"])
        or (len(rows) > 2 and set(_steps(times[0])) == {1})
    ):
        roles = ("epoch", "duration" if len(set(times[-1].cells)) == 1 else "onset")
    elif width == 3 and len(rows) > 2 and _are_ends(*times):
        roles = ("onset", "end")
    else:
        roles = ("onset", "duration")
    return {"stage": stage, **dict(zip(roles, times, strict=False))}, []


def _may_be_times(column: Column) -> bool:
    """Or epoch numbers. Codes are small, and do not count upwards."""
    values = [number(cell) or 0 for cell in column.cells]
    return clock(column.cells[0]) is not None or max(values) > _MOST_CODE or set(_steps(column)) == {1}


def _are_ends(starts: Column, others: Column) -> bool:
    """Whether most rows end where the next begins, or all after their start. No durations grow like that."""
    pairs = list(zip(others.cells, starts.cells[1:], strict=False))
    if 2 * sum(end == start or (number(end) or 0) == number(start) for end, start in pairs) > len(pairs):
        return True
    return all(
        (number(start) or 0) < (number(end) or 0)
        for start, end in zip(starts.cells, others.cells, strict=True)
    ) and bool(_steps(starts))
