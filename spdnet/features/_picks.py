"""Choosing, for one model, some of the channels that a task has loaded."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

from pydantic import BeforeValidator, Field, NonNegativeInt

from spdnet._errors import InputError
from spdnet.features._base import Signal
from spdnet.io._channels import match_channels

Picks = Annotated[
    tuple[NonNegativeInt | str, ...],
    Field(min_length=1),
    BeforeValidator(lambda picks: (picks,) if isinstance(picks, int | str) else picks),
]
"""Channel names, or positions from 0."""


def pick_rows(picks: Sequence[int | str], names: Sequence[str], count: int) -> list[int]:
    """The positions of ``picks`` among ``count`` channels called ``names``."""
    rows = [
        pick if isinstance(pick, int) else match_channels([pick], names, "For features.picks, the task")[0]
        for pick in picks
    ]
    if max(rows) >= count or len(set(rows)) < len(rows):
        raise InputError(
            f"features.picks cannot be {list(picks)}. Give each channel once, by name or by its position "
            f"from 0 to {count - 1}."
        )
    return rows


def picked(signal: Signal, picks: Sequence[int | str] | None) -> Signal:
    if picks is None:
        return signal
    rows = pick_rows(picks, signal.channels, len(signal.data))
    names = tuple(signal.channels[row] for row in rows) if signal.channels else ()
    return replace(signal, data=signal.data[rows], channels=names)


def pick_notes(picks: Sequence[int | str] | None, names: Sequence[str]) -> list[str]:
    if picks is None:
        return []
    return [f"Reads only {', '.join(names[row] for row in pick_rows(picks, names, len(names)))}."]
