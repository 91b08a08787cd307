"""Finding a stretch of continuous signal that is there twice, whatever its unit, format or cropping.

A signal's landmarks are the steepest steps of a channel within their neighbourhood. The distances between a
few consecutive ones depend on neither scale, offset nor starting point, and a record's sketch keeps the
smallest hashes of those. Sketches only propose a pair and a shift; the samples decide.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spdnet.datasets._records import Dataset, Record
from spdnet.datasets.copies._match import Match

_NEIGHBOURHOOD = 257
_DISTANCES = 5
_HASHES = 256
_CHANNELS = 2
_MOST_REPEATS = 8  # What repeats more often within a record, such as a calibration wave, identifies nothing.
_LEAST_VOTES = 2
_LEAST_SHARE_OF_VOTES = 0.05
_BLOCK = 1024
_SAME = 0.999


def sketch_recording(signal: np.ndarray) -> np.ndarray:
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
        keys = (hashes >> 1).astype(np.int64)
        unique, counts = np.unique(keys, return_counts=True)
        kept = np.flatnonzero(np.isin(keys, unique[counts <= _MOST_REPEATS][:_HASHES]))
        parts.append(np.column_stack([keys[kept], marks[kept]]))
        if len(parts) == _CHANNELS:
            break
    return np.concatenate([np.empty((0, 2), np.int64), *parts])


def match_recordings(dataset: Dataset, sketches: Sequence[np.ndarray]) -> Iterator[Match]:
    """The records that are the same wherever they overlap. The overlap may hold no example."""
    for first, second, shift in _proposals(sketches):
        one, other = dataset.records[first], dataset.records[second]
        shared = _shared_samples(one.load(), other.load(), shift)
        if shared is not None:
            yield Match(first, second, *_rows_within(dataset, one, other, shared, shift))


def _proposals(sketches: Sequence[np.ndarray]) -> Iterator[tuple[int, int, int]]:
    """Pairs of records, each with the likeliest number of samples by which the first is later."""
    holders = defaultdict(list)
    ordered = np.sort(np.concatenate([np.empty(0, np.int64), *(rows[:, 0] for rows in sketches)]))
    shared = set(ordered[1:][ordered[1:] == ordered[:-1]].tolist())  # Few are, so this keeps memory flat.
    for index, rows in enumerate(sketches):
        for value, position in rows.tolist():
            if value in shared:
                holders[value].append((index, position))
    votes = Counter(
        (first, second, here - there)
        for places in holders.values()
        for (first, here), (second, there) in combinations(places, 2)
    )
    seen = set()  # Each proposal costs reading two files, so a pair gets only one.
    for (first, second, shift), count in votes.most_common():
        if count < _LEAST_VOTES:
            return
        if (first, second) not in seen:
            seen.add((first, second))
            possible = _hashes_in_overlap(sketches[first][:, 1] - shift, sketches[second][:, 1])
            if count >= _LEAST_SHARE_OF_VOTES * possible:
                yield first, second, shift


def _hashes_in_overlap(one: np.ndarray, other: np.ndarray) -> int:
    """The most votes that two sketches could give, from their positions on one time axis."""
    start, stop = max(one.min(), other.min()), min(one.max(), other.max())
    return min(int(np.count_nonzero((start <= each) & (each <= stop))) for each in (one, other))


def _shared_samples(one: np.ndarray, other: np.ndarray, shift: int) -> range | None:
    """The samples of ``one`` in the overlap, if most blocks there are equal but for scale and offset."""
    start = max(shift, 0)
    one, other = one[:, start:], other[:, max(-shift, 0) :]
    overlap = min(one.shape[1], other.shape[1])
    length = overlap // _BLOCK * _BLOCK
    agreements = []
    for pair in zip(one, other, strict=True):
        with np.errstate(invalid="ignore", divide="ignore"):
            a, b = (values[:length].reshape(-1, _BLOCK) for values in pair)
            live = (np.ptp(a, axis=1) > 0) & (np.ptp(b, axis=1) > 0)
            a, b = (blocks[live] - blocks[live].mean(axis=1, keepdims=True) for blocks in (a, b))
            correlations = (a * b).sum(axis=1) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1))
        agreements += (np.abs(correlations) > _SAME).tolist()
    if 2 * sum(agreements) > len(agreements):
        return range(start, start + overlap)
    return None


def _rows_within(
    dataset: Dataset, one: Record, other: Record, shared: range, shift: int
) -> tuple[np.ndarray, np.ndarray]:
    """The examples of ``one`` in the ``shared`` samples, and those of ``other`` that they mostly overlap."""
    length = dataset.duration * dataset.sfreq
    starts, other_starts = ((record.onsets - record.start) * dataset.sfreq for record in (one, other))
    middles = starts + length / 2
    rows = np.flatnonzero((shared.start <= middles) & (middles < shared.stop))
    wanted = starts[rows] - shift
    nearest = np.searchsorted((other_starts[:-1] + other_starts[1:]) / 2, wanted)
    overlaps = np.abs(other_starts[nearest] - wanted) <= length / 2 + 1
    return rows[overlaps], nearest[overlaps]
