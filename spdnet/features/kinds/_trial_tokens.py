"""Tokens for trials of any kind: each holds a band's rhythm, and its lines or the waveform beside it.

docs/method.md gives the formulas.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy.signal.windows import tukey
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from spdnet.features._bands import usable_bands
from spdnet.features._base import Band, Signal
from spdnet.features._layout import channel_groups, line_centres
from spdnet.features._whitening import Centring, Statistics, live_windows, shrunk_whitened
from spdnet.features._windows import Windows, excerpts, window_statistics, z_scored_channels
from spdnet.geometry import invsqrtm, vectorize
from spdnet.geometry._spectral import floored_logm
from spdnet.io._channels import mirror_order

if TYPE_CHECKING:
    from spdnet.features.kinds._tokens import TokenFeatures

_TAPERED = 0.2
_LOUDEST_POWER = 2.0  # Of a trial's waveform, over the usual one. A blink must not outvote the other trials.


class Waves(NamedTuple):
    """What the tokens hold of whole trials, beside the covariances of their windows."""

    waveform: Tensor
    """``(trials, 1, channels, steps)``"""
    spectrum: Tensor
    """``(trials, 1, channels, frequencies)``, complex. The tokens are in its precision."""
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
        windows, own_waves = zip(*parts, strict=True)
        waveforms, spectra, hertz = zip(*own_waves, strict=True)
        waves = Waves(torch.cat(waveforms), torch.cat(spectra), hertz[0])
        live = live_windows(windows).view(len(waves.waveform), -1)
        for index, band in enumerate(bands):
            covariances = torch.cat([each.covariances(index, settings.estimator) for each in windows])
            arguments = covariances.unflatten(0, live.shape), waves, live, band, signal.sfreq
            rows.append(band_tokens(settings, *arguments, centring, f"{group} {index}"))
    return [each.numpy() for each in torch.stack(rows, 1).split([len(each) for each in waveforms])]


def _picked(signal: Signal, group: np.ndarray) -> Signal:
    if len(group) == len(signal.data):
        return signal
    gains = None if signal.gains is None else signal.gains[group]
    return replace(signal, data=signal.data[group] * (group >= 0)[:, None], gains=gains, channels=())


def _measure(
    settings: "TokenFeatures", signal: Signal, bands: Sequence[Band | None]
) -> tuple[Windows, Waves]:
    times = settings.window_starts(signal)
    windows = window_statistics(signal, bands, times.ravel(), settings.window)
    length = round(times.shape[1] * settings.window * signal.sfreq)
    starts = np.rint(times[:, 0] * signal.sfreq).astype(np.int64)
    trials = np.stack([excerpts(channel, starts, length) for channel in z_scored_channels(signal)], axis=1)
    steps = times.shape[1] * settings.steps
    return windows, waves_of(torch.from_numpy(trials), steps, bands, signal.sfreq, torch.float32)


def waves_of(
    trials: Tensor, steps: int, bands: Sequence[Band | None], sfreq: float, dtype: torch.dtype
) -> Waves:
    length = trials.shape[-1]
    # Twice the length, so that a line between two frequencies of the transform loses nothing.
    hertz = np.fft.rfftfreq(2 * length, 1 / sfreq)
    needed = np.count_nonzero(hertz <= 2 * max((band[1] for band in bands if band), default=0))
    ramp = torch.linspace(-1, 1, length, dtype=trials.dtype, device=trials.device)
    slopes = (trials * ramp).sum(dim=-1, keepdim=True) / ramp.square().sum()
    taper = trials.new_tensor(tukey(length + 2, _TAPERED)[1:-1])
    tapered = (trials - trials.mean(dim=-1, keepdim=True) - slopes * ramp) * taper
    spectrum = torch.fft.rfft(tapered.to(dtype), 2 * length)[..., :needed].clone()
    return Waves(adaptive_avg_pool1d(trials, steps)[:, None], spectrum[:, None], hertz[:needed])


def band_tokens(
    settings: "TokenFeatures",
    covariances: Tensor,
    waves: Waves,
    live: Tensor,
    band: Band | None,
    sfreq: float,
    statistics: Statistics,
    name: str,
) -> Tensor:
    """``(trials, windows, d)``, from the band's covariances ``(trials, windows, n, n)``."""
    root = invsqrtm(statistics.typical(name, covariances, live))
    width = sfreq / 2 if band is None else band[1] - band[0]
    whitened = shrunk_whitened(covariances, root, 2 * width * settings.window).to(waves.spectrum.real.dtype)
    logs = floored_logm(whitened, relative=settings.relative_floor, absolute=settings.absolute_floor)
    logs = logs - statistics.average(name, logs, live)
    n, steps, live = logs.shape[-1], settings.steps, live.any(dim=1, keepdim=True)

    matrices = logs.new_zeros(*logs.shape[:2], n + steps, n + steps)
    matrices[..., :n, :n] = logs + math.log(settings.beta) * torch.eye(
        n, dtype=logs.dtype, device=logs.device
    )
    if band is None:
        waveform = _whitened_waveform(waves.waveform, live, statistics, name)[:, 0]
        matrices[..., :n, n:] = settings.alpha * waveform.unflatten(2, (-1, steps)).transpose(1, 2)
    else:
        powers = _line_powers(waves, band, steps, root)
        matrices[..., :n, n:] = settings.alpha * _compressed(powers, live, statistics, name)
    return vectorize(matrices, isometric=settings.isometric)


def _whitened_waveform(waveform: Tensor, live: Tensor, statistics: Statistics, name: str) -> Tensor:
    """Less the response that all trials share. Its slow waves spread over the scalp unlike the rhythms."""
    own = waveform - statistics.response(f"response {name}", waveform, live)
    offsets = own.mean(dim=-1, keepdim=True)
    waves = own - offsets
    root = invsqrtm(statistics.typical(f"waveform {name}", waves @ waves.mT / waves.shape[-1], live))
    # Apart, as an amplifier's drift can make the offsets a hundred times the waves.
    return _limited(root @ waves) + _limited(root @ offsets)


def _limited(waves: Tensor) -> Tensor:
    return waves * (waves.square().mean(dim=(-2, -1), keepdim=True) / _LOUDEST_POWER).clamp_min(1).rsqrt()


def _line_powers(waves: Waves, band: Band, steps: int, root: Tensor) -> Tensor:
    """``(trials, 1, channels, steps)``: of the whitened channels, in overlapping triangles along the band."""
    step = (band[1] - band[0]) / steps
    spacing = waves.hertz[1] if len(waves.hertz) > 1 else np.inf
    weights = (1 - np.abs(waves.hertz[:, None] - line_centres(band, steps)) / max(step, spacing)).clip(0)
    reached = np.flatnonzero(weights.any(axis=1)).tolist() or [0]
    used = slice(reached[0], reached[-1] + 1)
    real, imaginary = torch.view_as_real(waves.spectrum[..., used]).unbind(-1)
    root = root.to(real.dtype)
    return ((root @ real).square() + (root @ imaginary).square()) @ real.new_tensor(weights[used])


def _compressed(powers: Tensor, live: Tensor, statistics: Statistics, name: str) -> Tensor:
    """2 log(1 + p), with p in units of each line's usual power. The plain logarithm would stress the dips."""
    tiny = torch.finfo(powers.dtype).tiny
    usual = statistics.average(f"level {name}", powers.mean(dim=-2).clamp_min(tiny).log(), live)
    logs = 2 * torch.logaddexp(powers.clamp_min(tiny).log() - usual.unsqueeze(-2), powers.new_zeros(()))
    return logs - statistics.average(f"lines {name}", logs, live)
