"""Intervals and tests by the jackknife, which leaves out one subject at a time.

Examples of one subject are not independent. With ``s_i`` the pooled score without subject ``i`` of ``n``, the
standard error is ``sqrt((n - 1) * var(s_i))``, and Student's t with ``n - 1`` degrees of freedom gives the
interval. For the accuracy of subjects with equally many examples, these are the usual t interval and test.
"""

import numpy as np
from scipy.special import stdtr, stdtrit


def standard_error(left_out: np.ndarray) -> float:
    return float(np.sqrt((len(left_out) - 1) * left_out.var()))


def margin(left_out: np.ndarray, level: float) -> float:
    """Half the two-sided interval."""
    return float(stdtrit(len(left_out) - 1, (1 + level) / 2)) * standard_error(left_out)


def p_value(value: float, left_out: np.ndarray) -> float:
    """Two-sided, against zero."""
    error = standard_error(left_out)
    return float(2 * stdtr(len(left_out) - 1, -abs(value) / error) if error else value == 0)


def holm(p: np.ndarray) -> np.ndarray:
    """p-values adjusted so that the chance of any false finding among them stays below the level."""
    order = np.argsort(p)
    stepped = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(stepped, 1.0)[np.argsort(order)]
