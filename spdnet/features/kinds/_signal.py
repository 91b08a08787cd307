"""The samples themselves, for networks that learn their own filters; or their slow potentials alone."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import ClassVar, Literal, Self

import numpy as np
import torch
from pydantic import Field
from scipy.signal import resample_poly

from spdnet._errors import InputError
from spdnet._notes import Note
from spdnet.features._bands import Band, CheckedBand, band_name, usable_bands
from spdnet.features._base import PickedFeatures, RecordFeatures, Signal, centring_note
from spdnet.features._centring import Centring
from spdnet.features._dropouts import conditioned
from spdnet.features._windows import excerpts, refuse_non_finite, window_statistics, z_scored_channels
from spdnet.geometry import covariance, invsqrtm


class SignalFeatures(PickedFeatures):
    """The samples themselves, ``(channels, times)``. Beyond the recording, its first or last one repeats."""

    kind: Literal["signal"] = "signal"
    resample: float | None = Field(None, gt=0, le=1e4)
    """The sampling rate to convert to, in Hz. ``null`` keeps the recording's."""
    upsample: bool = True
    """Whether ``resample`` also raises a lower rate. If it does not, a slower recording keeps its own."""
    band: CheckedBand | None = None
    """The ``[low, high]`` in Hz to which this model's signal is band-passed, with no delay. ``null`` leaves
    it unfiltered.
    """
    z_score: Literal["record", "example", "offset", "none"] = "record"
    """Whether each channel is z-scored over its whole ``record`` or over each ``example``. ``offset`` only
    subtracts each example's mean and leaves volts, and ``none`` leaves the volts as they are.
    """
    align: bool = False
    """Whether the channels are whitened by the mean covariance of the ``scope``'s examples (He and Wu, 2020).
    """

    time_axis: ClassVar[int] = 1
    channel_axis: ClassVar[int] = 0
    convolved: ClassVar[Literal["example"]] = "example"

    @property
    def has_scope(self) -> bool:
        return self.align

    @property
    def centred(self) -> bool:
        return self.z_score == "record" or self.align

    def own_signal(self, unit: str, passband: Band | None) -> list[Note]:
        return [centring_note(unit, "aligned")] if self.align else super().own_signal(unit, passband)

    def extract(self, signals: Iterable[Signal], centring: Centring | None = None) -> list[np.ndarray]:
        arrays = super().extract(signals)
        if not self.align:
            return arrays
        covariances = torch.cat([covariance(torch.from_numpy(each).double(), "empirical") for each in arrays])
        every_example = torch.ones(len(covariances), dtype=torch.bool)
        reference = (centring or Centring()).normalised_mean("signal", covariances, every_example)
        whitener = invsqrtm(reference).float().numpy()
        return [whitener @ array for array in arrays]

    def with_amplitude(self) -> Self:
        return self.model_copy(update={"z_score": "record"}) if self.z_score == "example" else self

    def rate(self, sfreq: float) -> float:
        rate = self.resample or sfreq
        return rate if self.upsample else min(rate, sfreq)

    def frequencies(self, sfreq: float, passband: Band | None) -> list[Band]:
        (band,), _ = usable_bands([self.band], sfreq, passband)
        low, high = band or passband or (0.0, sfreq / 2)
        return [(low, max(low, min(high, self.rate(sfreq) / 2)))]

    def inactive(self) -> dict[str, str]:
        return super().inactive() | ({} if self.resample else {"upsample": "resample=null"})

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[Note]:
        notes = super().notes(sfreq, passband, channels)
        if self.band is not None:
            (band,), changes = usable_bands([self.band], sfreq, passband)
            notes += changes or [f"The signal is band-passed to {band_name(band)}."]
        if self.rate(sfreq) != sfreq:
            notes.append(f"The signal is resampled from {sfreq:g} to {self.rate(sfreq):g} Hz.")
        return notes

    def with_channels(self, examples: np.ndarray, order: np.ndarray) -> np.ndarray:
        if self.picks is not None:
            raise InputError(
                "A mirror image needs all the channels. Choose them with --channels instead of "
                "features.picks, or set training.mirror=false."
            )
        return examples[:, order]

    def _band_passed(self, signal: Signal) -> Signal:
        (band,), _ = usable_bands([self.band], signal.sfreq, signal.passband)
        return signal if band is None else conditioned(signal, band)

    def _examples(self, signal: Signal) -> np.ndarray:
        signal = self._band_passed(signal)
        first, last = self.extent(signal.duration)
        rate = self.rate(signal.sfreq)
        length = round((last - first) * rate)
        if length < 2:
            raise InputError(f"{last - first:g} s at {rate:g} Hz is under 2 samples. Widen features.span.")
        ratio = Fraction(rate / signal.sfreq).limit_denominator(100_000)
        starts = np.rint((signal.onsets + first) * signal.sfreq).astype(np.int64)
        new_starts = np.rint((signal.onsets + first) * signal.sfreq * float(ratio)).astype(np.int64)
        if self.z_score != "record":
            refuse_non_finite(signal.data)
        channels = z_scored_channels(signal) if self.z_score == "record" else signal.data

        examples = np.empty((len(starts), len(signal.data), length), np.float32)
        for row, channel in enumerate(channels):
            pieces = excerpts(_resampled(channel.astype(np.float64, copy=False), ratio), new_starts, length)
            if self.z_score == "offset":
                pieces -= pieces.mean(axis=1, keepdims=True)
            if self.z_score == "example":
                # Judged before resampling, whose ripple on a flat stretch must not be scaled up.
                varies = np.ptp(excerpts(channel, starts, max(1, round(length / ratio))), axis=1) > 0
                pieces -= pieces.mean(axis=1, keepdims=True)
                spread = pieces.std(axis=1)
                pieces *= np.divide(varies, spread, out=np.zeros_like(spread), where=spread > 0)[:, None]
            examples[:, row] = pieces
        return examples


def _resampled(channel: np.ndarray, ratio: Fraction) -> np.ndarray:
    if ratio == 1:
        return channel
    # The filter's phases differ slightly in gain, which would turn an offset into a tone.
    offset = channel.mean()
    return resample_poly(channel - offset, ratio.numerator, ratio.denominator, padtype="edge") + offset


class PotentialFeatures(RecordFeatures):
    """Slow potentials: each z-scored channel's window means less their own mean, and their log-variance."""

    kind: Literal["potentials"] = "potentials"
    window: float = Field(0.25, gt=0)
    """The length in seconds of the windows that are averaged. It is adjusted so that a whole number of them,
    at least two, fills the example. A window holds at least one sample.
    """

    @property
    def centred(self) -> bool:
        return True

    def own_signal(self, unit: str, passband: Band | None) -> list[Note]:
        return [centring_note(unit, "z-scored")]

    def frequencies(self, sfreq: float, passband: Band | None) -> list[Band]:
        low, high = passband or (0.0, sfreq / 2)
        highest = min(high, 0.5 / self.window)
        return [(low, highest if highest > low else high)]  # The means let a little of any band through.

    def _examples(self, signal: Signal) -> np.ndarray:
        first, last = self.extent(signal.duration)
        samples = round((last - first) * signal.sfreq)
        steps = max(min(round((last - first) / self.window), samples), 2)
        means = (
            window_statistics(signal, [None], signal.onsets + first, last - first, steps=steps)
            .means[0]
            .numpy()
        )
        deviations = means - means.mean(axis=-1, keepdims=True)
        power = np.log(deviations.var(axis=-1, keepdims=True) + 1e-12)
        return np.concatenate([deviations, power], axis=-1).astype(np.float32)
