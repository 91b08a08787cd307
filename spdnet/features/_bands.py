"""The frequency bands of the presets, and fitting bands to a recording."""

import warnings
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, Field

from spdnet._notes import Caution, Note, note_text

Band = tuple[float, float]
"""The lower and upper edge in Hz."""

SLEEP_BANDS = (None, (0.5, 4.0), (4.0, 8.0), (8.0, 12.0), (12.0, 22.0), (22.0, 30.0), (30.0, 45.0))
STAGING_BANDS = tuple(pairwise((0.5, 1.2, 2.2, 4, 8, 11.5, 15.5, 22, 30, 45)))
"""Slow waves and spindles have their own. None is unfiltered, so that drift reaches none."""
QUALITY_BANDS = ((0.5, 4.0), (4.0, 30.0), (30.0, 45.0), (45.0, 65.0))
TRIAL_BANDS = ((1, 4), (3, 8), (6, 10), (8, 13), (10, 15), (13, 22), (20, 32), (30, 45))
"""They overlap, so that wherever a person's rhythm lies, some band holds all of it."""
GENERAL_BANDS = tuple(pairwise((1, 4, 8, 12, 16, 20, 24, 28, 32, 38, 45)))
"""For a model that has no other view of narrow lines."""
_SLOW = 4.0  # In Hz. A signal that holds nothing faster is not expected to have room for a band.


def _check_edges(band: Band) -> Band:
    if not 0 < band[0] < band[1]:
        raise ValueError("a band needs 0 < low < high, in Hz")
    return band


CheckedBand = Annotated[Band, AfterValidator(_check_edges)]
Bands = Annotated[tuple[CheckedBand | None, ...], Field(min_length=1)]
"""``None`` stands for the unfiltered signal."""


def band_name(band: Band | None) -> str:
    return "unfiltered" if band is None else f"{band[0]:g}-{band[1]:g} Hz"


def usable_bands(
    bands: Sequence[Band | None], sfreq: float, passband: Band | None = None
) -> tuple[list[Band | None], list[Note]]:
    """Cut ``bands`` to the frequencies that the signal holds, with a sentence for each change.

    A band outside ``passband`` has to go: whitening would scale what leaks through the stop band back up.
    A signal that has room for no band, as fMRI has for none of the EEG's, keeps the unfiltered one.
    """
    lowest, highest = passband or (0.0, sfreq / 2)
    available = f"the signal holds {lowest:g}-{highest:g} Hz"
    kept: list[Band | None] = []
    changes: list[Note] = []
    for band in bands:
        if band is None:
            kept.append(None)
            continue
        low, high = max(band[0], lowest), min(band[1], highest)
        if low >= high:
            changes.append(f"The {band[0]:g}-{band[1]:g} Hz band is left out: {available}.")
            continue
        if (low, high) != band:
            changes.append(f"The {band[0]:g}-{band[1]:g} Hz band is cut to {low:g}-{high:g} Hz: {available}.")
        kept.append((low, high))
    if changes and not any(kept):
        if highest <= _SLOW:
            return [None], [f"No band fits, so the signal is read without a filter bank: {available}."]
        text = f"none of the model's bands fits, as {available}. So it reads all of those frequencies."
        return [None], [Caution(f"{text} Choose bands within that range.")]
    return kept, changes


def merged_bands(bands: Iterable[Band]) -> list[Band]:
    """The same frequencies, as ascending bands that neither overlap nor touch."""
    merged: list[Band] = []
    for low, high in sorted(bands):
        if merged and low <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], high)
        else:
            merged.append((low, high))
    return merged


def bands_with_warnings(bands: Sequence[Band | None], sfreq: float) -> list[Band | None]:
    """`usable_bands` outside the runner, where there are no notes to carry its changes."""
    kept, changes = usable_bands(bands, sfreq)
    for change in changes:
        warnings.warn(note_text(change, held_out=False), stacklevel=3)
    return kept
