"""The trial tokens. A trial's class may lie in a rhythm, a narrow spectral line or an evoked waveform.

For each band and window, the token is the upper triangle of the symmetric matrix

    [ rhythm            alpha * columns ]
    [ alpha * columns'  0               ]

The rhythm is the logarithm of the window's whitened covariance. The columns hold the waveform if the band is
the unfiltered signal, and otherwise the power at ``steps`` frequencies within the band.

More than 24 channels are split into groups, each with its own tokens. With ``between_groups``, each band also
gives one matrix of all the channels, over the whole trial. Its logarithm follows the tokens, in further rows.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import torch
from einops import rearrange
from pydantic import Field
from scipy.signal.windows import tukey
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, pad

from spdnet._notes import Note
from spdnet.features._bands import TRIAL_BANDS, Band, Bands, usable_bands
from spdnet.features._base import Estimator, Signal
from spdnet.features._before_whitening import counted_windows
from spdnet.features._centring import FAINT, Centring, CentringSource
from spdnet.features._windows import Windows, excerpts, window_statistics, z_scored_channels
from spdnet.features.tokens._base import TokenFeatures
from spdnet.features.tokens._layout import (
    EMPTY,
    channel_groups,
    line_centres,
    trial_tokens_with_channel_order,
    whole_trial_groups,
)
from spdnet.geometry import invsqrtm, vectorize
from spdnet.geometry._covariance import correlations, identity_like, mean_eigenvalue
from spdnet.io._channels import mirror_order

_PRIOR_SAMPLES = 0.15  # For each channel: the weight of the identity that a covariance is shrunk towards.
_TAPERED_SHARE = 0.2  # Of a trial, at its two ends together, before the Fourier transform.
_LOUDEST_POWER = 2.0  # Of a trial's waveform, over the usual one. A blink must not outvote the other trials.
# Halfway to the identity, as the weak directions of so large a matrix are noise.
_CORRELATION_SHRINKAGE = 0.5
_FLAT = 1e-6  # Added to each variance, as a share of their mean, so that rounding has no correlations.


class WholeTrials(NamedTuple):
    """What is measured on whole trials rather than on windows.

    The axis of length 1 stands where a `CentringSource` expects the windows.
    """

    waveform: Tensor
    """``(trials, 1, channels, windows * steps)``: the means of equal parts of each trial."""
    spectrum: Tensor
    """``(trials, 1, channels, frequencies)``, complex. The tokens get its precision."""
    frequencies: np.ndarray
    """In Hz."""


class TrialTokens(TokenFeatures):
    """Tokens of trials, which hold each band's rhythm and its narrow spectral lines, and the waveform.

    They are whitened by a mean in which loud and quiet windows count alike, and are augmented after the
    logarithm. By default a trial has at most ten windows, so those of a 5 s trial last 0.5 s.
    """

    kind: Literal["trial-tokens"] = "trial-tokens"
    bands: Bands = (None, *TRIAL_BANDS)
    estimator: Estimator = "empirical"
    window: float = Field(0.25, gt=0)
    max_windows: int | None = Field(10, ge=1)
    alpha: float = Field(0.5, ge=0)
    steps: int = Field(8, ge=1)
    """The number of columns that augment each token. They are that many spectral lines in each band, and that
    many steps of the waveform in each window of the unfiltered signal.
    """

    between_groups: bool = False
    """More than 24 channels are split into groups, each with its own tokens. This keeps the covariances
    between the groups too, in one matrix of all the channels for each band and trial.
    """

    holds_lines_and_waveform: ClassVar[bool] = True

    def extract(self, signals: Iterable[Signal], centring: Centring | None = None) -> list[np.ndarray]:
        """``(trials, rows, windows, d)`` for each signal, with a row for each group of channels and band."""
        centring = centring or Centring()
        signals = list(signals)
        first = signals[0]  # They all have the same channels, rate and passband.
        bands, _ = usable_bands(self.bands, first.sfreq, first.passband)
        count, twins = len(first.data), mirror_order(first.channels)

        tokens = []
        for number, group in enumerate(channel_groups(count, twins)):
            picked = [_pick_channels(signal, group) for signal in signals]
            tokens += self._tokens_of_group(picked, bands, centring, number)
        logarithms = []
        for number, group in enumerate(self.whole_trial_groups(count, twins)):
            picked = [_pick_channels(signal, group) for signal in signals]
            logarithms += self._whole_trials_of_group(picked, bands, centring, number)
        examples = with_further_rows(torch.stack(tokens, dim=1), logarithms)
        return [each.numpy() for each in examples.split([len(signal.onsets) for signal in signals])]

    def whole_trial_groups(self, count: int, twins: Sequence[int] | None) -> list[np.ndarray]:
        return whole_trial_groups(count, twins) if self.between_groups else []

    def rows_in_time(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> slice:
        bands, _ = usable_bands(self.bands, sfreq, passband)
        return slice(len(channel_groups(len(channels), None)) * len(bands))

    def _tokens_of_group(
        self, signals: Sequence[Signal], bands: Sequence[Band | None], centring: Centring, group: int
    ) -> list[Tensor]:
        measured = [self._measure(signal, bands) for signal in signals]
        windows = [each for each, _ in measured]
        trials = _concatenate([each for _, each in measured])
        counted = counted_windows(windows).view(len(trials.waveform), -1)
        sfreq, tokens = signals[0].sfreq, []
        for index, band in enumerate(bands):
            covariances = torch.cat([each.covariances(index, self.estimator) for each in windows])
            covariances = covariances.unflatten(0, counted.shape)
            name = f"{group} {index}"
            tokens.append(self.band_tokens(covariances, trials, counted, band, sfreq, centring, name))
        return tokens

    def _whole_trials_of_group(
        self, signals: Sequence[Signal], bands: Sequence[Band | None], centring: Centring, group: int
    ) -> list[Tensor]:
        starts = [self.window_starts(signal) for signal in signals]
        seconds = starts[0].shape[1] * self.window
        logarithms = []
        for index, band in enumerate(bands):  # One at a time, as these matrices are large.
            trials = [
                window_statistics(signal, [band], own[:, 0], seconds)
                for signal, own in zip(signals, starts, strict=True)
            ]
            covariances = torch.cat([each.covariances(0, self.estimator) for each in trials])[:, None]
            counted = counted_windows(trials)[:, None]
            name = f"whole {group} {index}"
            logarithms.append(
                self.whole_trial_logarithms(covariances, counted, band, seconds, centring, name)
            )
        return logarithms

    def _measure(self, signal: Signal, bands: Sequence[Band | None]) -> tuple[Windows, WholeTrials]:
        """Z-score the channels, and measure each filtered window and each whole, unfiltered trial."""
        starts = self.window_starts(signal)
        windows = window_statistics(signal, bands, starts.ravel(), self.window)

        window_count = starts.shape[1]
        length = round(window_count * self.window * signal.sfreq)
        first_samples = np.rint(starts[:, 0] * signal.sfreq).astype(np.int64)
        channels = [excerpts(channel, first_samples, length) for channel in z_scored_channels(signal)]
        trials = torch.from_numpy(np.stack(channels, axis=1))
        return windows, measure_trials(trials, window_count * self.steps, bands, signal.sfreq, torch.float32)

    def band_tokens(
        self,
        covariances: Tensor,
        trials: WholeTrials,
        counted: Tensor,
        band: Band | None,
        sfreq: float,
        centring: CentringSource,
        name: str,
    ) -> Tensor:
        """One band's tokens ``(trials, windows, d)``, from its covariances ``(trials, windows, n, n)``.

        ``counted`` marks the windows that count towards the subject's means, and ``name`` is the name under
        which ``centring`` keeps the means of this band. It keeps each kind of mean apart.
        """
        whitener = invsqrtm(centring.normalised_mean(name, covariances, counted))
        bandwidth = sfreq / 2 if band is None else band[1] - band[0]
        whitened = _shrink(whitener @ covariances @ whitener, samples=2 * bandwidth * self.window)
        rhythms = self._centred_logarithms(whitened.to(trials.spectrum.real.dtype), counted, centring, name)

        counted_trials = counted.any(dim=1, keepdim=True)
        if band is None:
            waveform = _whiten_waveform(trials.waveform, counted_trials, centring, name)
            columns = rearrange(waveform, "trial 1 n (window step) -> trial window n step", step=self.steps)
        else:  # All the windows of a trial get the same lines.
            powers = _line_powers(trials, band, self.steps, whitener)
            columns = _compress_powers(powers, counted_trials, centring, name)

        n = rhythms.shape[-1]
        upper = rhythms.new_zeros(*rhythms.shape[:2], n + self.steps, n + self.steps)
        upper[..., :n, :n] = rhythms + math.log(self.beta) * identity_like(rhythms)
        upper[..., :n, n:] = self.alpha * columns
        return vectorize(upper, isometric=self.isometric)  # It reads the upper triangle alone.

    def whole_trial_logarithms(
        self,
        covariances: Tensor,
        counted: Tensor,
        band: Band | None,
        seconds: float,
        centring: CentringSource,
        name: str,
    ) -> Tensor:
        """``(trials, entries)``, from one band's covariances over whole trials, ``(trials, 1, n, n)``.

        A filtered band is treated as the rhythm of a window is. The unfiltered signal gives its correlations,
        which are the usual measure of connectivity, as in fMRI.
        """
        if band is None:
            matrices = _shrunk_correlations(covariances)
        else:
            whitener = invsqrtm(centring.normalised_mean(name, covariances, counted))
            matrices = _shrink(whitener @ covariances @ whitener, samples=2 * (band[1] - band[0]) * seconds)
        logarithms = self._centred_logarithms(matrices, counted, centring, name)
        return vectorize(logarithms[:, 0], isometric=self.isometric)

    def _centred_logarithms(
        self, matrices: Tensor, counted: Tensor, centring: CentringSource, name: str
    ) -> Tensor:
        """Taking off the mean logarithm is one step towards whitening by the affine-invariant mean."""
        logarithms = self.logarithm(matrices)
        return logarithms - centring.average(name, logarithms, counted)

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[Note]:
        notes = super().notes(sfreq, passband, channels)
        groups = len(channel_groups(len(channels), None))
        if groups > 1:
            between = "are measured over whole trials" if self.between_groups else "are lost"
            notes.append(
                f"The {len(channels)} channels are taken in {groups} groups, each with its tokens. The "
                f"covariances between the groups {between}."
            )
        return notes

    def with_channels(self, examples: np.ndarray, order: np.ndarray) -> np.ndarray:
        wide_groups = self.whole_trial_groups(len(order), order.tolist())
        return trial_tokens_with_channel_order(examples, order, wide_groups)


def with_further_rows(tokens: Tensor, values: Sequence[Tensor]) -> Tensor:
    """Append the ``values``, each ``(trials, entries)``, end to end as rows. Zeros fill the last row."""
    if not values:
        return tokens
    flat = torch.cat([each.to(tokens.dtype) for each in values], dim=1)
    filling = -flat.shape[1] % (tokens.shape[2] * tokens.shape[3])
    return torch.cat([tokens, pad(flat, (0, filling)).unflatten(1, (-1, *tokens.shape[2:]))], dim=1)


def _pick_channels(signal: Signal, group: np.ndarray) -> Signal:
    """The channels of one group. An empty place becomes a channel of zeros."""
    if len(group) == len(signal.data):
        return signal
    data = signal.data[group]
    data[group == EMPTY] = 0
    gains = None if signal.gains is None else signal.gains[group]
    return replace(signal, data=data, gains=gains, channels=())


def measure_trials(
    trials: Tensor, steps: int, bands: Sequence[Band | None], sfreq: float, dtype: torch.dtype
) -> WholeTrials:
    """The waveform in so many ``steps``, and the spectrum, of z-scored ``(trials, channels, times)``."""
    waveform = adaptive_avg_pool1d(trials, steps)

    length = trials.shape[-1]
    ramp = torch.linspace(-1, 1, length, dtype=trials.dtype, device=trials.device)
    slopes = (trials * ramp).sum(dim=-1, keepdim=True) / ramp.square().sum()
    detrended = trials - trials.mean(dim=-1, keepdim=True) - slopes * ramp
    taper = trials.new_tensor(tukey(length + 2, _TAPERED_SHARE)[1:-1])
    # Padded to twice the length, so that a line between two frequencies of the transform loses nothing.
    spectrum = torch.fft.rfft((detrended * taper).to(dtype), 2 * length)
    frequencies = np.fft.rfftfreq(2 * length, 1 / sfreq)

    highest_edge = max((band[1] for band in bands if band), default=0)
    needed = np.count_nonzero(frequencies <= 2 * highest_edge)  # No line reaches further.
    return WholeTrials(waveform[:, None], spectrum[:, None, :, :needed].clone(), frequencies[:needed])


def _concatenate(parts: Sequence[WholeTrials]) -> WholeTrials:
    waveform = torch.cat([part.waveform for part in parts])
    spectrum = torch.cat([part.spectrum for part in parts])
    return WholeTrials(waveform, spectrum, parts[0].frequencies)


def _shrink(whitened: Tensor, samples: float) -> Tensor:
    """Shrink towards a multiple of the identity, as befits so many independent ``samples``.

    A short window of a narrow band has only a handful of those, however many points it has. OAS would count
    the points, and so shrink too little.
    """
    n = whitened.shape[-1]
    share = _PRIOR_SAMPLES * n / (_PRIOR_SAMPLES * n + max(samples, 1))
    mean_variance = mean_eigenvalue(whitened).clamp_min(FAINT)
    return (1 - share) * whitened + share * mean_variance * identity_like(whitened)


def _shrunk_correlations(covariances: Tensor) -> Tensor:
    identity = identity_like(covariances)
    matrices = correlations(covariances + _FLAT * mean_eigenvalue(covariances) * identity)
    return (1 - _CORRELATION_SHRINKAGE) * matrices + _CORRELATION_SHRINKAGE * identity


def _whiten_waveform(waveform: Tensor, counted: Tensor, centring: CentringSource, name: str) -> Tensor:
    """Subtract the subject's mean response, whiten, and scale loud trials down.

    Slow waves spread over the scalp unlike the rhythms, so they are whitened by a mean of their own.
    """
    deviations = waveform - centring.mean_response(f"response {name}", waveform, counted)
    offsets = deviations.mean(dim=-1, keepdim=True)
    waves = deviations - offsets
    covariances = waves @ waves.mT / waves.shape[-1]
    whitener = invsqrtm(centring.normalised_mean(f"waveform {name}", covariances, counted))
    # Limited apart, as an amplifier's drift can make the offsets a hundred times the waves.
    return _limit_power(whitener @ waves) + _limit_power(whitener @ offsets)


def _limit_power(waves: Tensor) -> Tensor:
    """Scale each trial down until its mean power is at most `_LOUDEST_POWER`."""
    excess = waves.square().mean(dim=(-2, -1), keepdim=True) / _LOUDEST_POWER
    return waves * excess.clamp_min(1).rsqrt()


def _line_powers(trials: WholeTrials, band: Band, lines: int, whitener: Tensor) -> Tensor:
    """``(trials, 1, channels, lines)``: each whitened channel's power around evenly spaced frequencies.

    Each line weights the spectrum by a triangle, which falls to zero at the neighbouring lines.
    """
    frequencies = trials.frequencies
    resolution = frequencies[1] if len(frequencies) > 1 else np.inf
    half_width = max((band[1] - band[0]) / lines, resolution)
    weights = (1 - np.abs(frequencies[:, None] - line_centres(band, lines)) / half_width).clip(0)

    reached = np.flatnonzero(weights.any(axis=1)).tolist() or [0]
    used = slice(reached[0], reached[-1] + 1)  # Only these frequencies need to be whitened.
    real, imaginary = torch.view_as_real(trials.spectrum[..., used]).unbind(-1)
    whitener = whitener.to(real.dtype)
    powers = (whitener @ real).square() + (whitener @ imaginary).square()
    return powers @ real.new_tensor(weights[used])


def _compress_powers(powers: Tensor, counted: Tensor, centring: CentringSource, name: str) -> Tensor:
    """2 log(1 + power / usual), less the subject's mean of that. A plain logarithm would stress the dips.

    A line's usual power is the geometric mean, over the subject's trials, of its mean over the channels.
    """
    tiny = torch.finfo(powers.dtype).tiny
    log_usual = centring.average(f"level {name}", powers.mean(dim=-2).clamp_min(tiny).log(), counted)
    log_ratios = powers.clamp_min(tiny).log() - log_usual.unsqueeze(-2)
    compressed = 2 * torch.logaddexp(log_ratios, powers.new_zeros(()))
    return compressed - centring.average(f"lines {name}", compressed, counted)
