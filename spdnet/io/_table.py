"""Text tables, as spreadsheets and people write them."""

import csv
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from spdnet._errors import InputError
from spdnet.io._text import read_text

_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 100


class Row(NamedTuple):
    line: int
    """Counted from 1, for messages."""
    cells: dict[str, str]
    """By the column's name in lower case. Text as written, so that ``007`` is not taken for 7."""


def read_table(path: Path, columns: Sequence[str]) -> list[Row]:
    """The rows below the first line that names all ``columns``, given in lower case, in any order.

    That line decides the delimiter. Lines above it, blank rows and spaces around cells are dropped.
    """
    lines = read_text(path).split("\n")
    start, delimiter, names = _find_header(path, lines, columns)
    rows = []
    for line, cells in _rows(path, lines, start + 1, delimiter):
        if any(cells[len(names) :]):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} cells under {len(names)} column names. "
                f"Put quotes around a cell that holds {delimiter!r}."
            )
        if any(cells):
            rows.append(Row(line, dict.fromkeys(names, "") | dict(zip(names, cells, strict=False))))
    return rows


def _find_header(path: Path, lines: Sequence[str], columns: Sequence[str]) -> tuple[int, str, list[str]]:
    nearest: list[str] = []
    filled = ((index, line) for index, line in enumerate(lines) if line.strip())
    for index, line in islice(filled, _MOST_TITLE_LINES):
        for delimiter in _DELIMITERS:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                continue
            names = [cell.strip().casefold() for cell in cells]
            found = [column for column in columns if column in names]
            if len(found) == len(columns):
                if twice := [column for column in columns if names.count(column) > 1]:
                    raise InputError(f'{path} has two columns called "{twice[0]}". Rename or remove one.')
                return index, delimiter, names
            nearest = max(nearest, found, key=len)
    lacking = " or ".join(f'"{column}"' for column in columns if column not in nearest)
    raise InputError(f"{path} has no column {lacking}. Begin it with the line: {','.join(columns)}")


def _rows(path: Path, lines: Sequence[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(
        (f"{line.rstrip(' ')}\n" for line in lines[start:]),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,  # Otherwise a quote that is never closed swallows every row after it.
    )
    line = start + 1
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} of {path} cannot be read: {error}. Check its quotes.") from None
