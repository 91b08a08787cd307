"""Times as scoring programs and spreadsheets write them."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

from spdnet.io._stages import DAY_SECONDS

ANY_DAY = datetime(2000, 1, 1)
"""Stands in where only the time of day is known."""

_NUMBER = re.compile(r"[+-]?(?:[0-9]{1,30}(?:[.,][0-9]*)?|[.,][0-9]+)(?:e[+-]?[0-9]{1,2})?", re.IGNORECASE)
_GROUPED = re.compile(r"\+?[1-9][0-9]{0,2}([ ,.'\u2019])[0-9]{3}(?:\1[0-9]{3}){0,3}(?:(?!\1)[.,][0-9]+)?")
_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}[./ -]\w{1,9}[./ -]\d{1,4})[ T,-]+)?"
    r"(?P<hours>\d{1,3})(?P<mark>[:.])(?P<minutes>[0-5]\d)(?P=mark)(?P<seconds>[0-5]\d(?:[.,]\d+)?)"
    r" ?(?:(?P<half>[ap])\.?m\.?)?",
    re.IGNORECASE | re.ASCII,
)


class Clock(NamedTuple):
    seconds: float
    """From midnight."""
    day: datetime | None
    """Known from ISO dates only, as 01/02/2024 is ambiguous."""
    certain: bool
    """Whether a date, AM or PM shows that it is not an elapsed time."""

    @property
    def moment(self) -> datetime:
        return (self.day or ANY_DAY) + timedelta(seconds=self.seconds)


def number(text: str) -> float | None:
    """With a decimal point or comma. ``1,560`` is taken for 1.56: see `grouped_number`."""
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else grouped_number(text)


def grouped_number(text: str) -> float | None:
    """A number whose thousands are set apart, as in ``1,560`` or ``1.560,0``."""
    match = _GROUPED.fullmatch(text)
    return float(text.replace(match[1], "").replace(",", ".")) if match else None


def clock(text: str) -> Clock | None:
    match = _CLOCK.fullmatch(text)
    if match is None:
        return None
    hours, day = int(match["hours"]), None
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].lower() == "p")
    if re.fullmatch(r"(19|20)\d\d-\d\d-\d\d", match["date"] or ""):
        with suppress(ValueError):
            day = datetime.fromisoformat(match["date"])
    seconds = 3600 * hours + 60 * int(match["minutes"]) + float(match["seconds"].replace(",", "."))
    return Clock(seconds, day, bool(match["date"] or match["half"]))


def interval(earlier: Clock, later: Clock) -> float | None:
    """Seconds between neighbouring rows, across midnight. None where a 12-hour clock may have turned."""
    if earlier.day and later.day:
        return (later.moment - earlier.moment).total_seconds()
    step = (later.seconds - earlier.seconds + 3600) % DAY_SECONDS - 3600
    return step if step <= DAY_SECONDS / 2 else None
