"""Text tables, as spreadsheets and people write them."""

import csv
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from spdnet._errors import InputError
from spdnet.io._text import read_text

_DELIMITERS = ",;\t|"
MOST_TITLE_LINES = 100
_MOST_ROWS = 100_000


class Row(NamedTuple):
    line: int
    """Counted from 1, for messages."""
    cells: dict[str, str]
    """By the column's name in lower case. Text as written, so that ``007`` is not taken for 7."""


def read_table(path: Path, columns: Sequence[str], optional: Sequence[str] = ()) -> list[Row]:
    """The rows below the first line that names all ``columns``, given in lower case, in any order.

    That line decides the delimiter. Lines above it, blank rows and spaces around cells are dropped.
    Rows have the ``optional`` columns too, and no others.
    """
    lines = read_text(path).split("\n")
    if sum(map(bool, lines)) > _MOST_ROWS:
        raise InputError(f"{path} has over {_MOST_ROWS:,} rows. Check the path.")
    start, delimiter, names = _find_header(path, lines, columns)
    wanted = (*columns, *optional)
    for column in wanted:
        if names.count(column) > 1:
            raise InputError(f'{path} has two columns called "{column}". Rename or remove one.')
        if column not in names and (near := get_close_matches(column, names, n=1, cutoff=0.87)):
            raise InputError(
                f'{path} has a column "{near[0]}". Call it "{column}", or something unlike that.'
            )
    rows = []
    for line, cells in rows_of(path, lines, start + 1, delimiter):
        if any(cells[len(names) :]):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} cells under {len(names)} column names. "
                f"Put quotes around a cell that holds {delimiter!r}."
            )
        if any(cells):
            named = dict(zip(names, cells, strict=False))
            rows.append(Row(line, {column: named.get(column, "") for column in wanted}))
    return rows


def _find_header(path: Path, lines: Sequence[str], columns: Sequence[str]) -> tuple[int, str, list[str]]:
    nearest: list[str] = []
    others: list[str] = []
    filled = ((index, line) for index, line in enumerate(lines) if line.strip())
    for index, line in islice(filled, MOST_TITLE_LINES):
        for delimiter in _DELIMITERS:
            names = [cell.casefold() for cell in cells_of(line, delimiter)]
            found = [column for column in columns if column in names]
            if len(found) == len(columns):
                return index, delimiter, names
            if len(found) > len(nearest):
                nearest, others = found, [name for name in names if name not in columns]
    lacking = " or ".join(f'"{column}"' for column in columns if column not in nearest)
    near = [name for column in columns for name in get_close_matches(column, others, n=1)]
    hint = f' Is "{near[0]}" misspelt?' if near else ""
    raise InputError(f"{path} has no column {lacking}.{hint} Begin it with the line: {','.join(columns)}")


def cells_of(line: str, delimiter: str) -> list[str]:
    """One line that may be a title or a header. No cells if it cannot be split."""
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [_trimmed(cell) for cell in cells]


def _trimmed(cell: str) -> str:
    """Without invisible characters, or the ``="007"`` that keeps a spreadsheet from dropping zeros."""
    cell = cell.replace("\N{NO-BREAK SPACE}", " ").strip().strip("\ufeff\u200b")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def rows_of(path: Path, lines: Sequence[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each row from ``lines[start]`` on."""
    reader = csv.reader(
        (f"{line.strip(' ')}\n" for line in lines[start:]),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,  # Otherwise a quote that is never closed swallows every row after it.
    )
    line = start + 1
    try:
        for cells in reader:
            yield line, [_trimmed(cell) for cell in cells]
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} of {path} cannot be read: {error}. Check its quotes.") from None
