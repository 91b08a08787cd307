"""Tokens for trials of any kind: each holds a band's rhythm, and its lines or the waveform beside it.

docs/method.md gives the formulas.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.signal import detrend
from scipy.signal.windows import tukey
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from spdnet.features._bands import usable_bands
from spdnet.features._base import Band, Signal
from spdnet.features._layout import channel_groups, line_centres
from spdnet.features._whitening import Centring, live_windows, shrunk_whitened, typical_covariance
from spdnet.features._windows import Windows, excerpts, window_statistics, z_scored_channels
from spdnet.geometry import invsqrtm, vectorize
from spdnet.geometry._spectral import floored_logm
from spdnet.io._channels import mirror_order

if TYPE_CHECKING:
    from spdnet.features.kinds._tokens import TokenFeatures

_TAPERED = 0.2
_LOUDEST_POWER = 2.0  # Of a trial's waveform, over the usual one. A blink must not outvote the other trials.


@dataclass(frozen=True, eq=False)
class _Measured:
    """Of one group of channels in one signal."""

    windows: Windows
    waveform: Tensor
    """``(trials, channels, steps)``"""
    spectrum: Tensor
    """``(trials, channels, frequencies)``, complex."""
    hertz: np.ndarray


def trial_tokens(
    settings: "TokenFeatures", signals: Iterable[Signal], centring: Centring
) -> list[np.ndarray]:
    """``(trials, groups * bands, windows, d)`` for each of the signals of one scope."""
    measured = []
    for signal in signals:
        bands = usable_bands(settings.bands, signal.sfreq, signal.passband)[0]
        groups = channel_groups(len(signal.data), mirror_order(signal.channels))
        measured.append([_measure(settings, _picked(signal, group), bands) for group in groups])
    rows = []
    for group, parts in enumerate(zip(*measured, strict=True)):
        live = live_windows([part.windows for part in parts])
        rows += [
            _band_tokens(settings, parts, live, index, band, signal.sfreq, centring, f"{group} {index}")
            for index, band in enumerate(bands)
        ]
    return [each.numpy() for each in torch.stack(rows, 1).split([len(own[0].waveform) for own in measured])]


def _picked(signal: Signal, group: np.ndarray) -> Signal:
    if len(group) == len(signal.data):
        return signal
    gains = None if signal.gains is None else signal.gains[group]
    return replace(signal, data=signal.data[group] * (group >= 0)[:, None], gains=gains, channels=())


def _measure(settings: "TokenFeatures", signal: Signal, bands: Sequence[Band | None]) -> _Measured:
    times = settings.window_starts(signal)
    windows = window_statistics(signal, bands, times.ravel(), settings.window)
    length = round(times.shape[1] * settings.window * signal.sfreq)
    starts = np.rint(times[:, 0] * signal.sfreq).astype(np.int64)
    trials = np.stack([excerpts(channel, starts, length) for channel in z_scored_channels(signal)], axis=1)
    # Twice the length, so that a line between two frequencies of the transform loses nothing.
    hertz = np.fft.rfftfreq(2 * length, 1 / signal.sfreq)
    needed = np.count_nonzero(hertz <= 2 * max((band[1] for band in bands if band), default=0))
    tapered = torch.from_numpy(detrend(trials) * tukey(length + 2, _TAPERED)[1:-1]).float()
    return _Measured(
        windows,
        adaptive_avg_pool1d(torch.from_numpy(trials), times.shape[1] * settings.steps),
        torch.fft.rfft(tapered, 2 * length)[..., :needed].clone(),
        hertz[:needed],
    )


def _band_tokens(
    settings: "TokenFeatures",
    parts: Sequence[_Measured],
    live: Tensor,
    index: int,
    band: Band | None,
    sfreq: float,
    centring: Centring,
    name: str,
) -> Tensor:
    """``(trials, windows, d)``"""
    trials, steps = sum(len(part.waveform) for part in parts), settings.steps
    covariances = torch.cat([part.windows.covariances(index, settings.estimator) for part in parts])
    root = invsqrtm(centring.matrix(name, lambda: typical_covariance(covariances[live])))
    width = sfreq / 2 if band is None else band[1] - band[0]
    whitened = shrunk_whitened(covariances, root, 2 * width * settings.window).float()
    logs = floored_logm(whitened, relative=settings.relative_floor, absolute=settings.absolute_floor)
    logs = logs - centring.offset(name, lambda: logs[live].mean(dim=0))
    n, live = logs.shape[-1], live.view(trials, -1).any(dim=1)

    matrices = logs.new_zeros(trials, len(logs) // trials, n + steps, n + steps)
    matrices[..., :n, :n] = logs.unflatten(0, (trials, -1)) + math.log(settings.beta) * torch.eye(n)
    if band is None:
        waveform = _whitened_waveform(torch.cat([part.waveform for part in parts]), live, centring, name)
        matrices[..., :n, n:] = settings.alpha * waveform.unflatten(2, (-1, steps)).transpose(1, 2)
    else:
        powers = torch.cat([_line_powers(part, band, steps, root) for part in parts])
        matrices[..., :n, n:] = settings.alpha * _compressed(powers, live, centring, name)[:, None]
    return vectorize(matrices, isometric=settings.isometric)


def _whitened_waveform(waveform: Tensor, live: Tensor, centring: Centring, name: str) -> Tensor:
    """Less the response that all trials share. Its slow waves spread over the scalp unlike the rhythms."""
    shared = centring.offset(
        f"response {name}",
        lambda: waveform[live].mean(dim=0) if live.sum() > 1 else waveform.mean(dim=(0, 2))[:, None],
    )
    offsets = (waveform - shared).mean(dim=2, keepdim=True)
    waves = waveform - shared - offsets
    scatter = waves @ waves.mT / waves.shape[2]
    root = invsqrtm(centring.matrix(f"waveform {name}", lambda: typical_covariance(scatter[live])))
    # Apart, as an amplifier's drift can make the offsets a hundred times the waves.
    return _limited(root @ waves) + _limited(root @ offsets)


def _limited(waves: Tensor) -> Tensor:
    return waves * (waves.square().mean(dim=(1, 2), keepdim=True) / _LOUDEST_POWER).clamp_min(1).rsqrt()


def _line_powers(part: _Measured, band: Band, steps: int, root: Tensor) -> Tensor:
    """``(trials, channels, steps)``: of the whitened channels, in overlapping triangles along the band."""
    step = (band[1] - band[0]) / steps
    spacing = part.hertz[1] if len(part.hertz) > 1 else np.inf
    weights = (1 - np.abs(part.hertz[:, None] - line_centres(band, steps)) / max(step, spacing)).clip(0)
    used = torch.from_numpy(weights.any(axis=1))
    whitened = root.to(part.spectrum.dtype) @ part.spectrum[..., used]
    return whitened.abs().square() @ torch.from_numpy(weights)[used].float()


def _compressed(powers: Tensor, live: Tensor, centring: Centring, name: str) -> Tensor:
    """2 log(1 + p), with p in units of each line's usual power. The plain logarithm would stress the dips."""
    tiny = torch.finfo(powers.dtype).tiny
    usual = centring.offset(
        f"level {name}", lambda: powers[live].mean(dim=1).clamp_min(tiny).log().mean(dim=0)
    )
    logs = 2 * torch.logaddexp(powers.log() - usual, powers.new_zeros(()))
    return logs - centring.offset(f"lines {name}", lambda: logs[live].mean(dim=0))
