"""The composite score that quality labels are cut from. It is a heuristic, and its weights are our own."""

from dataclasses import replace

import numpy as np

from spdnet.features._base import Signal
from spdnet.features._dropouts import conditioned, missing_shares
from spdnet.features._quality import BETA, THETA, ChannelWindows, mains_band

_SHARE_LIMITS = (1 / 101, 100 / 101)  # A signal-to-noise ratio within 20 dB either way.
_SATURATION_MICROVOLTS = 100.0
_MAINS_PENALTY, _SATURATION_PENALTY, _FLAT_PENALTY = 10.0, 20.0, 40.0


def composite_score(signal: Signal) -> np.ndarray:
    """``(examples,)`` in decibels: the mean over channels of SNR - 10 mains - 20 saturated - 40 flat."""
    flat = missing_shares(signal).mean(axis=1)
    finite = conditioned(replace(signal, data=signal.data.copy()), None)
    channels = ChannelWindows.of_each(finite, (0.0, signal.duration))
    scores = [_channel_score(windows, signal.mains) for windows in channels]
    return np.mean(scores, axis=0) - _FLAT_PENALTY * flat


def _channel_score(windows: ChannelWindows, mains: float) -> np.ndarray:
    rhythms = windows.share((THETA[0], BETA[1])).clip(*_SHARE_LIMITS)
    return (
        10 * np.log10(rhythms / (1 - rhythms))
        - _MAINS_PENALTY * windows.share(mains_band(mains))
        - _SATURATION_PENALTY * _saturated(windows.samples).mean(axis=1)
    )


def _saturated(samples: np.ndarray) -> np.ndarray:
    """Samples far from the window's mean, or held at its highest or lowest value, as by clipping."""
    extreme = (samples == samples.max(axis=1, keepdims=True)) | (
        samples == samples.min(axis=1, keepdims=True)
    )
    held = np.diff(samples, axis=1, prepend=np.nan) == 0
    return (np.abs(samples) > _SATURATION_MICROVOLTS) | (extreme & held)
