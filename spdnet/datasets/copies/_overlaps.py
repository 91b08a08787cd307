"""Finding the trials of one record that share a part of their samples, as sliding windows do."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spdnet.datasets._records import Dataset, Record
from spdnet.datasets._trials import cut_examples

_SAMPLES = 16
_TOLERANCE = 1e-4  # Of the largest step, for rounding.


def overlaps_by_onset(dataset: Dataset, record: Record) -> np.ndarray:
    """``(k, 2)``: the rows of trials that overlap, in a continuous recording."""
    rows = np.flatnonzero(np.diff(record.onsets) < dataset.duration - 1 / dataset.sfreq)
    return np.column_stack([rows, rows + 1])


def overlaps_by_samples(dataset: Dataset, record: Record, signal: np.ndarray) -> np.ndarray:
    """The same for stored trials, in any order. The first samples of each are looked for in the others."""
    random = np.random.default_rng(0)
    mixture = random.normal(size=(1, len(signal))) @ np.nan_to_num(signal, posinf=0.0, neginf=0.0)
    trials = cut_examples(mixture, record.onsets - record.start, (0.0, dataset.duration), dataset.sfreq)
    steps = np.diff(trials[:, 0])  # Each trial may have lost its own baseline.
    if steps.shape[1] <= _SAMPLES:
        return np.empty((0, 2), int)
    windows = sliding_window_view(steps, _SAMPLES, axis=1)
    heads, later = windows[:, 0], windows[:, 1:]

    # Equal windows have equal keys, so a sorted list has a head's copy next to the head's own place.
    weights = random.normal(size=_SAMPLES)
    keys = np.einsum("tws,s->tw", later, weights).ravel()
    order = np.argsort(keys)
    places = np.searchsorted(keys[order], heads @ weights)
    pairs = []
    for neighbours in (places - 1, places):
        partners, starts = np.divmod(order.take(neighbours, mode="clip"), later.shape[1])
        errors = np.abs(later[partners, starts] - heads).max(axis=1)
        is_same = errors < _TOLERANCE * np.abs(heads).max(axis=1)
        is_telling = 2 * np.count_nonzero(heads, axis=1) > _SAMPLES
        rows = np.flatnonzero(is_same & is_telling & (partners != np.arange(len(heads))))
        pairs.append(np.column_stack([partners[rows], rows]))
    return np.concatenate(pairs)
