"""Measuring mains hum: the power at the frequency of the power supply, beside that of its neighbours."""

import math

import numpy as np
from scipy.signal import welch

from spdnet.features._base import Signal
from spdnet.features._dropouts import conditioned
from spdnet.features._windows import excerpts

MAINS = (50, 60)
SHORTEST_SECONDS = 0.2
"""A shorter example cannot tell a spectral line from its neighbours."""
_RHYTHMS = slice(8, 30)  # In Hz. Neither drift nor hum reaches them.


def measurable_mains(sfreq: float, duration: float) -> list[int]:
    """Those of 50 and 60 Hz that examples of this rate and length can hold."""
    if duration < SHORTEST_SECONDS:
        return []
    return [mains for mains in MAINS if mains + 1 <= sfreq / 2]


def mains_powers(signal: Signal) -> np.ndarray:
    """``(examples, channels, measurable mains, 3)``, which is zero where a channel is flat.

    The three values are the power at the mains frequency, the power that its neighbours lead one to expect
    there, and the power from 8 to 30 Hz.
    """
    all_mains = measurable_mains(signal.sfreq, signal.duration)
    starts = np.rint(signal.onsets * signal.sfreq).astype(np.int64)
    length, second = round(signal.duration * signal.sfreq), round(signal.sfreq)
    window = min(length, second)
    gap = math.ceil(2 * second / window) + 1  # In Hz. It clears the main lobe of the Hann window.
    powers = np.zeros((len(starts), len(signal.data), len(all_mains), 3))
    for row, channel in enumerate(conditioned(signal, None).data):
        examples = excerpts(channel, starts, length).astype(np.float64)
        # With a transform of one second, the number of each bin is its frequency.
        _, spectrum = welch(examples, signal.sfreq, nperseg=window, nfft=second)
        spectrum = spectrum[:, : (second + 1) // 2]  # The bin at half the rate holds only half the power.
        spectrum[np.ptp(examples, axis=1) == 0] = 0.0
        for column, mains in enumerate(all_mains):
            below = spectrum[:, mains - gap - 1 : mains - gap + 1]
            above = spectrum[:, mains + gap : mains + gap + 2]
            if above.shape[1] == 0:
                above = below
            # The geometric mean of the two sides cancels the slope of the spectrum.
            expected = np.sqrt(below.mean(axis=1) * above.mean(axis=1))
            rhythms = spectrum[:, _RHYTHMS].sum(axis=1)
            powers[:, row, column] = np.column_stack([spectrum[:, mains], expected, rhythms])
    return powers
