"""Finding the faults of a sleep recording's channels in the spectrum of each epoch, without labels or units.

A fault must last for two minutes, or keep coming back. What is shorter may be a movement, which shows wake.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from spdnet.features._base import Signal
from spdnet.features._dropouts import missing_shares
from spdnet.features._fault_report import Faults, mean_density
from spdnet.io._channel_kinds import sleep_role
from spdnet.io.recordings._resampling import runs

_SEGMENT_SECONDS, _LASTING_SECONDS = 2.0, 120.0
_ORDINARY_VOLTS = 1e-6, 4e-5  # From 4 to 22 Hz, where the stages differ far less than in the slow waves.
_TOO_LOUD = 10.0
_LEAST_SLOPE = 1.6  # Density at 0.5-4 Hz over that at 16-22 Hz: 1 in white noise, and over 5 in EEG.
_CLIPPED_SHARE = 0.1
_RECURRING = 0.15  # Of the ten minutes around an epoch.
_PIECE_SAMPLES, _THREADS = 2**17, 2
_COPY = 0.997
_STEADY = 0.1  # The usual step of a line's log power from epoch to epoch. A rhythm waxes and wanes.
_LINE, _ABOVE_RHYTHMS = 20.0, 25.0
_DRIFT = 1.5
_STOPPED = 10**-2.5


def faults_of(signal: Signal) -> Faults:
    return signal.faults or find_faults(signal)


def find_faults(signal: Signal, shares: np.ndarray | None = None) -> Faults:
    """For consecutive epochs that no band-pass of ours has touched, with any known `missing_shares`."""
    frequencies, density, clipped, drift, traces = _measured(signal)
    least = max(round(_LASTING_SECONDS / signal.duration), 1)

    def lasting(mask: np.ndarray, times: int = 1) -> np.ndarray:
        return np.stack([_lasting(column, times * least) for column in mask.T], axis=1)

    def recurring(mask: np.ndarray) -> np.ndarray:
        return mask & (uniform_filter1d(1.0 * mask, 5 * least + 1, axis=0, mode="constant") >= _RECURRING)

    # What rests on both rails is saturated, and not flat.
    saturated = lasting(clipped > _CLIPPED_SHARE) | recurring(clipped > 3 * _CLIPPED_SHARE)
    flat = ((missing_shares(signal) if shares is None else shares) > 0.5) & ~saturated
    live = ~flat & ~saturated
    lines = _lines(density, frequencies, live, least)
    density = density - lines

    odd, white, faint = _unlike_eeg(density, frequencies, flat, signal.channels)
    alone = odd & (live & ~odd).any(axis=1, keepdims=True)  # A movement reaches every channel.
    loose = (lasting(odd) | recurring(alone | (odd & white))) & live
    faint = (lasting(faint) | recurring(faint)) & live & ~loose
    lost = {"flat or missing": flat, "saturated": saturated, "loose or noisy": loose, "nearly flat": faint}
    live &= ~loose & ~faint
    for first, second in combinations(range(len(signal.channels)), 2):
        # Strong hum is alike in all channels too.
        sound = live[:, [first, second]].all(axis=1) & ~lines[:, [first, second]].any(axis=(1, 2))
        alike = sound & (np.abs(np.sum(traces[first] * traces[second], axis=1)) > _COPY)
        if (copied := _lasting(alike, least) & live[:, second]).any():
            kind = f"bridged to {signal.channels[first]}, or a copy of it,"
            lost.setdefault(kind, np.zeros_like(live))[:, second] = copied
            live[:, second] &= ~copied

    rhythms = np.sqrt(21.5 * mean_density(density, frequencies, (0.5, 22.0)))
    drifting = lasting(drift > _DRIFT * rhythms, 3) & live  # Slow eye movements last for minutes too.
    cutoffs = np.array([_cutoff(density[live[:, row], row], frequencies) for row in range(len(signal.data))])
    timing = signal.sfreq, signal.onsets, signal.duration
    return Faults(*timing, frequencies, density, lines * live[..., None], lost, drifting, cutoffs)


def _measured(signal: Signal) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]:
    """Frequencies; by epoch and channel, Welch's density, the share at its extremes, and the drift.

    Last come, for each channel, some samples of each epoch, without trend and of norm 1.
    """
    length = max(round(_SEGMENT_SECONDS * signal.sfreq), 2)
    total = int(signal.duration * signal.sfreq) // length * length
    starts = np.rint(signal.onsets * signal.sfreq).astype(int).clip(0, signal.data.shape[1] - total)
    taper, frequencies = (
        np.hanning(length + 1)[:-1].astype(np.float32),
        fft.rfftfreq(length, 1 / signal.sfreq),
    )
    ramp = np.linspace(-1, 1, length, dtype=np.float32)

    def measure(channel: np.ndarray, some: np.ndarray) -> tuple[np.ndarray, ...]:
        epochs = np.lib.stride_tricks.sliding_window_view(channel, total)[some]
        top, bottom = epochs.max(axis=1, keepdims=True), epochs.min(axis=1, keepdims=True)
        if not np.isfinite([top, bottom]).all():
            np.nan_to_num(epochs, copy=False, posinf=0, neginf=0)
            top, bottom = epochs.max(axis=1, keepdims=True), epochs.min(axis=1, keepdims=True)
        extreme = np.count_nonzero((epochs == top) | (epochs == bottom), axis=1) * (top > bottom)[:, 0]
        segments = epochs.reshape(len(some), -1, length)
        means = segments.mean(axis=-1, keepdims=True)
        segments = (segments - means).astype(np.float32)
        segments -= (segments @ ramp)[..., None] * (ramp / (ramp @ ramp))
        power = np.abs(fft.rfft(segments * taper)).astype(np.float64) ** 2
        trace = segments.reshape(len(some), -1)[:, :: max(total // 256, 1)].astype(np.float64)
        trace /= np.linalg.norm(trace, axis=1, keepdims=True).clip(1e-300)
        density = power.mean(axis=1) * (2 / signal.sfreq / (taper @ taper))
        return density, extreme / total, means.std(axis=(1, 2)), trace

    def whole(channel: np.ndarray) -> list[np.ndarray]:
        """In pieces that fit the processor's cache."""
        pieces = np.array_split(starts, min(-(-len(starts) * total // _PIECE_SAMPLES), len(starts)))
        return [*map(np.concatenate, zip(*(measure(channel, some) for some in pieces), strict=True))]

    with ThreadPoolExecutor(_THREADS) as pool:
        density, clipped, drift, traces = zip(*pool.map(whole, signal.data), strict=True)
    return frequencies, np.stack(density, 1), np.stack(clipped, 1), np.stack(drift, 1), list(traces)


def _lasting(mask: np.ndarray, least: int) -> np.ndarray:
    """The stretches of ``mask`` that have ``least`` epochs or fill the recording, with single gaps closed."""
    closed, result = mask.copy(), np.zeros_like(mask)
    closed[1:-1] |= mask[:-2] & mask[2:]
    for first, last in runs(closed):
        result[first:last] = last - first >= min(least, len(mask))
    return result


def _unlike_eeg(
    density: np.ndarray, frequencies: np.ndarray, flat: np.ndarray, channels: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where a channel is noise or far too loud, where it is white, and where it is far too faint."""
    level = np.sqrt(18 * mean_density(density, frequencies, (4.0, 22.0)))
    bands = np.array(
        [mean_density(density, frequencies, band) for band in ((0.5, 4), (4, 8), (8, 16), (16, 22))]
    )
    # Muscle and heart have spectra and levels of their own.
    checked = ~flat
    if channels:
        checked &= [sleep_role(name) not in ("emg", "ecg") for name in channels]
    white = checked & (bands[0] < _LEAST_SLOPE * bands[-1])
    sound = checked & ~white & (level > 0)
    if not sound.any():
        return np.zeros_like(flat), white, np.zeros_like(flat)
    # A header may give millivolts or microvolts for volts, in all channels or in one.
    level = level / _unit(level[sound])
    for own, known in zip(level.T, sound.T, strict=True):
        if known.any() and _is_ordinary(own[known] / (unit := _unit(own[known]))).mean() > 0.5:
            own /= unit
    ordinary, usual = sound & _is_ordinary(level), np.empty(level.shape[1])
    for row in range(len(usual)):  # Its own ordinary epochs, or else those of the other channels.
        choices = (level[ordinary[:, row], row], level[ordinary], level[sound[:, row], row])
        usual[row] = np.median(
            next((each for each in choices if len(each) > 0.05 * len(level)), level[sound])
        )
    # Muscle whitens every channel at once, but never as evenly as noise does.
    even = bands.max(axis=0) < 2 * bands.min(axis=0)
    noise = white & (sound.any(axis=1, keepdims=True) | even | (level > 4 * usual))
    faint = checked & (level < usual / _TOO_LOUD)
    return checked & (noise | (level > _TOO_LOUD * usual)) & ~faint, white, faint


def _unit(levels: np.ndarray) -> float:
    """Volts, if some fair share of the levels suits them: the rest may be the fault."""
    if _is_ordinary(levels).mean() >= 0.05:
        return 1.0
    return float(1000.0 ** np.round(np.log10(np.median(levels) / 6e-6) / 3))


def _is_ordinary(levels: np.ndarray) -> np.ndarray:
    return (levels > _ORDINARY_VOLTS[0]) & (levels < _ORDINARY_VOLTS[1])


def _lines(density: np.ndarray, frequencies: np.ndarray, live: np.ndarray, least: int) -> np.ndarray:
    """A narrow peak is hum if it never ends, or if it lasts and is steady or above the brain's rhythms."""
    padded = np.pad(density, ((0, 0), (0, 0), (4, 4)), mode="reflect")
    floor = np.maximum(
        np.minimum(padded[..., :-8], padded[..., 1:-7]), np.minimum(padded[..., 7:-1], padded[..., 8:])
    )
    peaks = (density > _LINE * floor) & live[..., None] & (frequencies >= 4)
    peaks &= density > _STOPPED * mean_density(density, frequencies, (12.0, 20.0))[..., None]
    hum = peaks & (peaks.sum(axis=0) > 0.9 * np.maximum(live.sum(axis=0), least)[:, None])
    for row, column in np.argwhere(peaks.sum(axis=0) >= least):
        for first, last in runs(_lasting(peaks[:, row, column], least)):
            if frequencies[column] < _ABOVE_RHYTHMS:
                steps = np.abs(np.diff(np.log(density[first:last, row, column] + 1e-300)))
                if len(steps) < 3 * least or np.median(steps) > _STEADY:
                    continue
            hum[first:last, row, column] |= live[first:last, row]
    floors = maximum_filter1d(np.where(hum, floor, 0.0), 5, axis=-1)
    return np.where(maximum_filter1d(hum, 5, axis=-1), (density - floors).clip(0), 0.0)


def _cutoff(density: np.ndarray, frequencies: np.ndarray) -> float:
    """The frequency from which the usual spectrum stays 25 dB below its level at 12-20 Hz."""
    if not len(density):
        return np.inf
    usual = np.median(density, axis=0)
    held = np.flatnonzero(usual >= _STOPPED * mean_density(usual, frequencies, (12.0, 20.0)))
    return float(frequencies[held[-1]]) if len(held) and held[-1] < len(usual) - 1 else np.inf
