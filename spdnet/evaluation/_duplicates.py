"""Finding one recording under two subjects' names, whatever its unit, format or cropping.

Landmarks are the steepest steps of a channel within their neighbourhood. The distances between a few
consecutive ones depend on neither scale, offset nor starting point, and a record's sketch keeps the
smallest hashes of those. Sketches only propose a pair and a shift; the samples decide.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spdnet._errors import InputError
from spdnet.datasets._records import Record

_NEIGHBOURHOOD = 257
_DISTANCES = 5
_HASHES = 256
_CHANNELS = 2
_LEAST_VOTES = 2
_BLOCK = 1024
_SAME = 0.999


def sketch(signal: np.ndarray) -> np.ndarray:
    """``(k, 2)``: a hash and the sample at which it was found, for ``(channels, times)``."""
    from scipy.ndimage import maximum_filter1d

    parts: list[np.ndarray] = []
    for row, values in enumerate(signal):
        with np.errstate(invalid="ignore"):
            steps = np.nan_to_num(np.abs(np.diff(values)), copy=False, posinf=0.0)
        marks = np.flatnonzero((steps > 0) & (steps == maximum_filter1d(steps, _NEIGHBOURHOOD)))
        if len(marks) <= _DISTANCES:
            continue
        hashes = np.full(len(marks) - _DISTANCES, row, np.uint64)
        for distances in sliding_window_view(np.diff(marks).astype(np.uint64), _DISTANCES).T:
            hashes = (hashes ^ (hashes >> 29) ^ distances) * np.uint64(0x9E3779B97F4A7C15)
        unique, where, counts = np.unique(hashes >> 1, return_index=True, return_counts=True)
        once = counts == 1  # What repeats, such as a calibration wave, identifies nothing.
        parts.append(np.column_stack([unique.astype(np.int64), marks[where]])[once][:_HASHES])
        if len(parts) == _CHANNELS:
            break
    return np.concatenate([np.empty((0, 2), np.int64), *parts])


def refuse_duplicates(records: Sequence[Record], sketches: Sequence[np.ndarray]) -> None:
    holders = defaultdict(list)
    for index, rows in enumerate(sketches):
        for value, position in rows.tolist():
            holders[value].append((index, position))
    votes = Counter(
        (first, second, here - there)
        for places in holders.values()
        for (first, here), (second, there) in combinations(places, 2)
        if records[first].subject != records[second].subject
    )
    for (first, second, shift), count in votes.most_common():
        one, other = records[first], records[second]
        if count >= _LEAST_VOTES and _same(one.load()[:, max(shift, 0) :], other.load()[:, max(-shift, 0) :]):
            raise InputError(
                f"{one.path} (subject {one.subject}) and {other.path} (subject {other.subject}) hold the "
                "same recording, so a model could be tested on what it was trained on. Remove one, or give "
                "both the same subject."
            )


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether most blocks that hold a signal in both are equal but for scale and offset."""
    length = min(one.shape[1], other.shape[1]) // _BLOCK * _BLOCK
    agreements = []
    for pair in zip(one, other, strict=True):
        with np.errstate(invalid="ignore", divide="ignore"):
            a, b = (values[:length].reshape(-1, _BLOCK) for values in pair)
            live = (np.ptp(a, axis=1) > 0) & (np.ptp(b, axis=1) > 0)
            a, b = (blocks[live] - blocks[live].mean(axis=1, keepdims=True) for blocks in (a, b))
            correlations = (a * b).sum(axis=1) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1))
        agreements += (np.abs(correlations) > _SAME).tolist()
    return 2 * sum(agreements) > len(agreements)
