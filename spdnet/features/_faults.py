"""Faults of a sleep recording's channels, found in the spectrum of each epoch, without labels or units.

A fault must last for two minutes. What is shorter may be a movement, which is evidence of wake.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d
from scipy.signal import sosfreqz

from spdnet._notes import listed
from spdnet.features._bands import design
from spdnet.features._base import Band, Signal
from spdnet.features._dropouts import missing_shares
from spdnet.io._channels import channel_kind
from spdnet.io.recordings._resampling import runs

SHAPE_BANDS = ((0.5, 2.0), (2.0, 4.0), (4.0, 8.0), (8.0, 12.0), (12.0, 16.0), (16.0, 22.0))
"""What nearly every recording holds, whatever its rate and filters."""

NOTABLE_SHARE = 0.02
"""Of the epochs: from there on, a fault may move the statistics of the others."""

_SEGMENT_SECONDS, _LASTING_SECONDS = 2.0, 120.0
_ORDINARY_VOLTS = 1e-6, 4e-5  # From 4 to 22 Hz, where the stages differ far less than in the slow waves.
_TOO_LOUD = 10.0
_LEAST_SLOPE = 1.6  # Density at 0.5-4 Hz over that at 16-22 Hz: 1 in white noise, and over 5 in EEG.
_CLIPPED_SHARE = 0.1
_LINE, _ABOVE_RHYTHMS = 20.0, 25.0
_DRIFT = 1.5
_STOPPED, _USUAL_TOP = 10**-2.5, 38.0


Kind = Literal["lost", "hum", "drift", "low-pass"]


class Fault(NamedTuple):
    kind: Kind
    text: str
    """With its channels and times."""
    share: float
    """Of the epochs."""
    channels: tuple[str, ...]

    @property
    def matters(self) -> bool:
        return self.share >= NOTABLE_SHARE


@dataclass(frozen=True, eq=False)
class Faults:
    """Arrays have the shape ``(epochs, channels, ...)``."""

    signal_rate: float
    onsets: np.ndarray
    duration: float
    frequencies: np.ndarray
    density: np.ndarray
    """Of the power, without any lines."""
    lines: np.ndarray
    """The density that hum adds."""
    lost: dict[str, np.ndarray]
    """Where a channel holds no EEG, by what it is instead."""
    drifting: np.ndarray
    cutoffs: np.ndarray
    """``(channels,)``: the frequency above which a channel holds nothing."""

    @property
    def missing(self) -> np.ndarray:
        return np.any(list(self.lost.values()), axis=0)

    @property
    def blank(self) -> np.ndarray:
        """The epochs in which every channel is missing."""
        return np.sum(~self.missing, axis=1) == 0

    def usable(self, bands: Sequence[Band | None]) -> np.ndarray:
        """``(epochs, bands, channels)``: what is neither lost, filtered away nor drowned by hum."""
        result = []
        for band in bands:
            gain, present = np.ones(len(self.frequencies)), ~self.missing
            if band is not None:
                response = sosfreqz(design(band, self.signal_rate), self.frequencies, fs=self.signal_rate)[1]
                gain, present = np.abs(response) ** 2, present & (self.cutoffs > np.mean(band))
            result.append(present & (self.lines @ gain <= 0.5 * self.density @ gain))
        return np.stack(result, axis=1)

    def shapes(self) -> np.ndarray:
        """``(epochs, channels, bands)``: log density in `SHAPE_BANDS` less its mean; NaN where missing."""
        logs = np.log(
            np.stack([_mean(self.density, self.frequencies, band) for band in SHAPE_BANDS], axis=-1) + 1e-300
        )
        return np.where(self.missing[..., None], np.nan, logs - logs.mean(axis=-1, keepdims=True))

    def described(self, channels: Sequence[str]) -> list[Fault]:
        found: list[Fault] = [
            Fault("lost", f"{name} is {kind} {self._when(where)}", where.mean(), (name,))
            for kind, mask in self.lost.items()
            for name, where in zip(channels, mask.T, strict=True)
            if where.any()
        ]
        shared: dict[tuple[Kind, str, str, float], list[str]] = defaultdict(list)
        for row, name in enumerate(channels):
            if (where := np.sum(self.lines[:, row], axis=1) > 0).any():
                peak = self.frequencies[self.lines[:, row].sum(axis=0).argmax()]
                shared["hum", f"hum, a line at {peak:g} Hz,", self._when(where), where.mean()].append(name)
            if (where := self.drifting[:, row]).any():
                shared["drift", "slow drift, as from sweat,", self._when(where), where.mean()].append(name)
            if self.cutoffs[row] < _USUAL_TOP:
                what = f"nothing above {self.cutoffs[row]:.0f} Hz, as after a low-pass,"
                shared["low-pass", what, "throughout", 1.0].append(name)
        return found + [
            Fault(
                kind,
                f"{', '.join(names)} {'has' if len(names) == 1 else 'have'} {what} {when}",
                share,
                (*names,),
            )
            for (kind, what, when, share), names in shared.items()
        ]

    def _when(self, where: np.ndarray) -> str:
        if where.all():
            return "throughout"
        spans = (
            f"{_clock(self.onsets[first])} to {_clock(self.onsets[last - 1] + self.duration)}"
            for first, last in runs(where)
        )
        return f"from {listed(spans, 4)}"


def _clock(seconds: float) -> str:
    """From the start of the signal."""
    return f"{int(seconds // 3600)}:{int(seconds % 3600 // 60):02d}:{int(seconds % 60):02d}"


def _mean(density: np.ndarray, frequencies: np.ndarray, band: Band) -> np.ndarray:
    inside = (frequencies >= band[0]) & (frequencies < band[1])
    return density[..., inside].sum(axis=-1) / max(inside.sum(), 1)


def find_faults(signal: Signal, shares: np.ndarray | None = None) -> Faults:
    """For consecutive epochs that no band-pass of ours has touched, with any known `missing_shares`."""
    frequencies, density, clipped, drift = _measured(signal)
    least = max(round(_LASTING_SECONDS / signal.duration), 1)

    def lasting(mask: np.ndarray, times: int = 1) -> np.ndarray:
        return np.stack([_lasting(column, times * least) for column in mask.T], axis=1)

    # What rests on both rails is saturated, and not flat.
    saturated = lasting(clipped > _CLIPPED_SHARE)
    flat = ((missing_shares(signal) if shares is None else shares) > 0.5) & ~saturated
    loose, faint = (
        lasting(mask) & ~flat & ~saturated for mask in _unlike_eeg(density, frequencies, flat, signal)
    )
    lost = {
        "flat or missing": flat,
        "saturated": saturated,
        "loose or noisy": loose,
        "nearly flat": faint & ~loose,
    }
    live = ~np.any(list(lost.values()), axis=0)
    lines = _lines(density, frequencies, live, least)
    density = density - lines
    rhythms = np.sqrt(21.5 * _mean(density, frequencies, (0.5, 22.0)))
    drifting = lasting(drift > _DRIFT * rhythms, 3) & live  # Slow eye movements last for minutes too.
    cutoffs = [_cutoff(density[live[:, row], row], frequencies) for row in range(len(signal.data))]
    return Faults(
        signal.sfreq,
        signal.onsets,
        signal.duration,
        frequencies,
        density,
        lines,
        lost,
        drifting,
        np.array(cutoffs),
    )


def _measured(signal: Signal) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Frequencies; and by epoch and channel, Welch's density, the share at its extremes, and the drift."""
    length = max(round(_SEGMENT_SECONDS * signal.sfreq), 2)
    total = int(signal.duration * signal.sfreq) // length * length
    starts = np.rint(signal.onsets * signal.sfreq).astype(int).clip(0, signal.data.shape[1] - total)
    taper, frequencies = (
        np.hanning(length + 1)[:-1].astype(np.float32),
        fft.rfftfreq(length, 1 / signal.sfreq),
    )
    ramp = np.linspace(-1, 1, length, dtype=np.float32)
    density, clipped, drift = [], [], []
    for channel in signal.data:
        epochs = np.nan_to_num(
            np.lib.stride_tricks.sliding_window_view(channel, total)[starts], copy=False, posinf=0, neginf=0
        )
        top, bottom = epochs.max(axis=1, keepdims=True), epochs.min(axis=1, keepdims=True)
        extreme = ((epochs == top) | (epochs == bottom)) & (top > bottom)
        segments = epochs.reshape(len(starts), -1, length)
        means = segments.mean(axis=-1, keepdims=True)
        segments = (segments - means).astype(np.float32)
        segments -= (segments @ ramp)[..., None] * (ramp / (ramp @ ramp))
        power = np.abs(fft.rfft(segments * taper)).astype(np.float64) ** 2
        density.append(power.mean(axis=1) * (2 / signal.sfreq / (taper @ taper)))
        clipped.append(extreme.mean(axis=1))
        drift.append(means.std(axis=(1, 2)))
    return frequencies, np.stack(density, axis=1), np.stack(clipped, axis=1), np.stack(drift, axis=1)


def _lasting(mask: np.ndarray, least: int) -> np.ndarray:
    """The stretches of ``mask`` that have ``least`` epochs or fill the recording, with single gaps closed."""
    closed, result = mask.copy(), np.zeros_like(mask)
    closed[1:-1] |= mask[:-2] & mask[2:]
    for first, last in runs(closed):
        result[first:last] = last - first >= min(least, len(mask))
    return result


def _unlike_eeg(
    density: np.ndarray, frequencies: np.ndarray, flat: np.ndarray, signal: Signal
) -> tuple[np.ndarray, np.ndarray]:
    """Where a channel is white noise or far too loud, and where it is far too faint."""
    level = np.sqrt(18 * _mean(density, frequencies, (4.0, 22.0)))
    white = _mean(density, frequencies, (0.5, 4.0)) < _LEAST_SLOPE * _mean(density, frequencies, (16.0, 22.0))
    white &= [channel_kind(name, True) not in ("emg", "ecg") for name in signal.channels] or True
    sound = ~flat & ~white
    if not (level[sound] > 0).any():
        return np.zeros_like(flat), np.zeros_like(flat)
    # A header may give millivolts or microvolts for volts, in all channels or in one.
    level = level / _unit(level[sound])
    for row, own in enumerate(level.T):
        known = own[sound[:, row] & (own > 0)]
        if (
            len(known)
            and _is_ordinary(known).mean() < 0.05
            and _is_ordinary(known / _unit(known)).mean() > 0.5
        ):
            own /= _unit(known)
    ordinary, usual = sound & _is_ordinary(level), np.empty(level.shape[1])
    for row in range(len(usual)):  # Its own ordinary epochs, or else those of the other channels.
        choices = (level[ordinary[:, row], row], level[ordinary], level[sound[:, row], row])
        usual[row] = np.median(
            next((each for each in choices if len(each) > 0.05 * len(level)), level[sound])
        )
    # Muscle whitens every channel at once.
    alone = white & sound.any(axis=1, keepdims=True)
    faint = level < usual / _TOO_LOUD
    return (alone | (white & (level > 4 * usual)) | (level > _TOO_LOUD * usual)) & ~faint, faint


def _unit(levels: np.ndarray) -> float:
    return float(1000.0 ** np.round(np.log10(np.median(levels[levels > 0]) / 6e-6) / 3))


def _is_ordinary(levels: np.ndarray) -> np.ndarray:
    return (levels > _ORDINARY_VOLTS[0]) & (levels < _ORDINARY_VOLTS[1])


def _lines(density: np.ndarray, frequencies: np.ndarray, live: np.ndarray, least: int) -> np.ndarray:
    """A narrow peak is hum if it lies above the brain's rhythms and lasts, or if it never goes away."""
    padded = np.pad(density, ((0, 0), (0, 0), (4, 4)), mode="reflect")
    floor = np.maximum(
        np.minimum(padded[..., :-8], padded[..., 1:-7]), np.minimum(padded[..., 7:-1], padded[..., 8:])
    )
    peaks = (density > _LINE * floor) & live[..., None] & (frequencies >= 4)
    peaks &= density > _STOPPED * _mean(density, frequencies, (12.0, 20.0))[..., None]
    hum = peaks & (peaks.sum(axis=0) > 0.9 * np.maximum(live.sum(axis=0), least)[:, None])
    for row, column in np.argwhere((peaks.sum(axis=0) >= least) & (frequencies >= _ABOVE_RHYTHMS)):
        hum[:, row, column] |= _lasting(peaks[:, row, column], least) & live[:, row]
    floors = maximum_filter1d(np.where(hum, floor, 0.0), 5, axis=-1)
    return np.where(maximum_filter1d(hum, 5, axis=-1), (density - floors).clip(0), 0.0)


def _cutoff(density: np.ndarray, frequencies: np.ndarray) -> float:
    """The frequency from which the usual spectrum stays 25 dB below its level at 12-20 Hz."""
    if not len(density):
        return np.inf
    usual = np.median(density, axis=0)
    held = np.flatnonzero(usual >= _STOPPED * _mean(usual, frequencies, (12.0, 20.0)))
    return float(frequencies[held[-1]]) if len(held) and held[-1] < len(usual) - 1 else np.inf
