"""Numbers as spreadsheets write them, in any country."""

import re

_NUMBER = re.compile(r"[+-]?(?:[0-9]{1,30}(?:[.,][0-9]*)?|[.,][0-9]+)(?:e[+-]?[0-9]{1,2})?", re.IGNORECASE)
_GROUPED = re.compile(r"\+?[1-9][0-9]{0,2}([ ,.'\u2019])[0-9]{3}(?:\1[0-9]{3}){0,3}(?:(?!\1)[.,][0-9]+)?")


def number(text: str) -> float | None:
    """With a decimal point or comma. ``1,560`` is taken for 1.56: see `grouped_number`."""
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else grouped_number(text)


def grouped_number(text: str) -> float | None:
    """A number whose thousands are set apart, as in ``1,560`` or ``1.560,0``."""
    match = _GROUPED.fullmatch(text)
    return float(text.replace(match[1], "").replace(",", ".")) if match else None
