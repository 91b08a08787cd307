"""Stretches in which a channel recorded nothing."""

import math

import numpy as np

DROPOUT_SECONDS = 0.25


def dropouts(values: np.ndarray, sfreq: float) -> np.ndarray:
    """``(k, 2)``: ascending, disjoint ``[start, stop)`` of the dropouts in ``(times,)`` values.

    A dropout holds one value for at least 0.25 s and two samples, or is not finite for any length.
    Two dropouts may touch.
    """
    repeats = runs(values[1:] == values[:-1])
    repeats[:, 1] += 1
    constant = repeats[repeats[:, 1] - repeats[:, 0] >= math.ceil(DROPOUT_SECONDS * sfreq)]
    finite = np.isfinite(values)
    if finite.all():
        return constant
    found = np.concatenate([constant[finite[constant[:, 0]]], runs(~finite)])
    return found[found[:, 0].argsort()]


def runs(mask: np.ndarray) -> np.ndarray:
    padded = np.concatenate([[False], mask, [False]])
    return np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)
