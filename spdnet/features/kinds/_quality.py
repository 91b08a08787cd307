"""Amplitudes and band powers of short windows: what signal quality is scored and predicted from.

The composite score that its labels are cut from is a heuristic, and its weights are our own.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy.signal import periodogram

from spdnet._errors import InputError
from spdnet._notes import Note
from spdnet.features._bands import Band
from spdnet.features._base import RecordFeatures, Signal
from spdnet.features._dropouts import conditioned, missing_shares
from spdnet.features._windows import excerpts

MICROVOLTS = 1e6
DELTA, THETA, ALPHA, BETA, GAMMA = (0.5, 4.0), (4.0, 8.0), (8.0, 13.0), (13.0, 30.0), (30.0, 45.0)
# Below any amplifier's noise. They keep the logarithms of a flat window finite.
AMPLITUDE_FLOOR = 0.1
_SHARE_FLOOR = 1e-4

_SHARE_LIMITS = (1 / 101, 100 / 101)  # A signal-to-noise ratio within 20 dB either way.
_SATURATION_MICROVOLTS = 100.0
_MAINS_PENALTY, _SATURATION_PENALTY, _FLAT_PENALTY = 10.0, 20.0, 40.0


def mains_band(mains: float) -> Band:
    return mains - 5, mains + 5


@dataclass(frozen=True, eq=False)
class ChannelWindows:
    """One channel's windows, each less its own mean."""

    samples: np.ndarray
    """``(windows, times)`` in microvolts."""
    frequencies: np.ndarray
    spectrum: np.ndarray
    """``(windows, frequencies)``: the power in each bin of a Hann periodogram."""

    @classmethod
    def of_each(cls, signal: Signal, extent: tuple[float, float]) -> Iterator[Self]:
        """A channel at a time, to bound memory."""
        length = round((extent[1] - extent[0]) * signal.sfreq)
        if length < signal.sfreq / 2:
            raise InputError("A window under 0.5 s cannot tell the rhythms apart. Widen features.span.")
        starts = np.rint((signal.onsets + extent[0]) * signal.sfreq).astype(np.int64)
        for channel in signal.data:
            samples = excerpts(MICROVOLTS * channel.astype(np.float64), starts, length)
            samples -= samples[:, :1].copy()  # Makes a constant exactly zero, which its mean may not.
            samples -= samples.mean(axis=1, keepdims=True)
            frequencies, density = periodogram(samples, signal.sfreq, "hann", detrend=False)
            yield cls(samples, frequencies, density * frequencies[1])

    def power(self, band: Band) -> np.ndarray:
        """From the lower edge up to, but without, the upper one."""
        return self.spectrum[:, (self.frequencies >= band[0]) & (self.frequencies < band[1])].sum(axis=1)

    def share(self, band: Band) -> np.ndarray:
        """Of the power from 0.5 Hz up; zero in a flat window."""
        total = self.power((DELTA[0], np.inf))
        return np.divide(self.power(band), total, out=np.zeros_like(total), where=total > 0)


class QualityFeatures(RecordFeatures):
    """A few statistics of amplitude and spectrum over the channels, ``(d,)``, for grading signal quality."""

    kind: Literal["quality"] = "quality"
    statistics: Literal["raw8", "quality3", "bandpower", "bandpower+quality3"] = "raw8"
    """``raw8`` is the mean and standard deviation, over the channels, of RMS and of peak-to-peak amplitude,
    with the mean share of power in the mains band, alpha (8-13 Hz), beta (13-30 Hz) and theta (4-8 Hz).
    ``quality3`` is the mean RMS, peak-to-peak amplitude and mains share; ``bandpower`` is the mean power in
    delta (0.5-4 Hz), theta, alpha, beta and gamma (30-45 Hz); and ``bandpower+quality3`` is both.
    """
    logarithm: bool = True
    """Whether the logarithm of each statistic is taken, as they span orders of magnitude."""

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[Note]:
        return ["The band-pass changes the features, but not the labels."] if passband else []

    def _examples(self, signal: Signal) -> np.ndarray:
        by_channel = [
            [
                windows.samples.std(axis=1),
                np.ptp(windows.samples, axis=1),
                *map(windows.share, (mains_band(signal.mains), ALPHA, BETA, THETA)),
                *map(windows.power, (DELTA, THETA, ALPHA, BETA, GAMMA)),
            ]
            for windows in ChannelWindows.of_each(signal, self.extent(signal.duration))
        ]
        means, spreads = np.mean(by_channel, axis=0), np.std(by_channel, axis=0)
        rms, peak_to_peak = (self._scaled([means[row], spreads[row]], AMPLITUDE_FLOOR) for row in (0, 1))
        shares, powers = self._scaled(means[2:6], _SHARE_FLOOR), self._scaled(means[6:], AMPLITUDE_FLOOR**2)
        three = [rms[0], peak_to_peak[0], shares[0]]
        columns = {
            "raw8": [*rms, *peak_to_peak, *shares],
            "quality3": three,
            "bandpower": powers,
            "bandpower+quality3": [*powers, *three],
        }[self.statistics]
        return np.stack(columns, axis=1).astype(np.float32)

    def _scaled(self, rows: Iterable[np.ndarray], floor: float) -> list[np.ndarray]:
        return [np.log(row + floor) if self.logarithm else row for row in rows]


def composite_score(signal: Signal) -> np.ndarray:
    """``(examples,)`` in decibels: the mean over channels of SNR - 10 mains - 20 saturated - 40 flat."""
    flat = missing_shares(signal).mean(axis=1)
    finite = conditioned(signal, None)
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
