"""Bounds on a recording, far above real use, that are checked before memory is taken."""

import math
import os
from pathlib import Path

import numpy as np

from spdnet._errors import InputError
from spdnet.io._header import Header

MOST_CHANNELS = 4096
MOST_HOURS = 31 * 24
MOST_HERTZ = 1_000_000
MOST_ANNOTATIONS = 1_000_000
MOST_GAPS = 100_000
_FREE_GAP_SAMPLES = 500_000_000


def at_most(path: Path, count: float, limit: int, what: str) -> None:
    if not count <= limit:
        raise InputError(
            f"{path} has {count:,.0f} {what}, and the limit is {limit:,}. "
            "If it is not damaged, export a part of it."
        )


def check_limits(header: Header) -> None:
    path, rates = header.path, [channel.sfreq for channel in header.channels]
    if not rates:
        return
    at_most(path, len(rates), MOST_CHANNELS, "channels")
    at_most(path, max(rates), MOST_HERTZ, "samples a second")
    at_most(path, header.duration / 3600, MOST_HOURS, "hours")
    at_most(path, len(header.gaps), MOST_GAPS, "gaps")
    # Gaps cost memory and no disk, so one wrong time stamp could make a small file fill the machine.
    empty = sum(stop - start for start, stop in header.gaps)
    if empty * sum(rates) > _FREE_GAP_SAMPLES and empty > 10 * (header.duration - empty):
        raise InputError(
            f"{path} has {empty:,.0f} s of gaps around {header.duration - empty:,.0f} s of signal. "
            "Check its time stamps, or export each continuous part as a file of its own."
        )


def allocate(path: Path, shape: tuple[int, int]) -> np.ndarray:
    size = 8 * math.prod(shape)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf
    try:
        if size < memory:
            return np.empty(shape)
    except MemoryError:
        pass
    raise InputError(
        f"Reading {path} takes {size / 1e9:,.1f} GB, which is more memory than there is. "
        "Choose fewer channels or a lower rate."
    )
