"""The samples themselves, for networks that learn their own filters; or their slow potentials alone."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field
from scipy.signal import resample_poly

from spdnet._errors import InputError
from spdnet._notes import Note
from spdnet.features._base import Band, PickedFeatures, RecordFeatures, Signal, centring_note
from spdnet.features._windows import refuse_non_finite, window_statistics, z_score_terms


def z_scored_channels(signal: Signal) -> Iterator[np.ndarray]:
    """Each channel in float64, z-scored with the statistics of the signal's period."""
    for channel, centre, gain in zip(signal.data, *z_score_terms(signal), strict=True):
        yield (channel.astype(np.float64) - centre) * gain


def excerpts(
    channel: np.ndarray, starts: np.ndarray, length: int, padding: Literal["edge", "constant"] = "edge"
) -> np.ndarray:
    """``(*starts.shape, length)`` samples. Beyond the ends come the nearest sample, or zeros."""
    starts = starts.clip(-length, len(channel))
    padded = np.pad(channel, length, mode=padding)
    return np.lib.stride_tricks.sliding_window_view(padded, length)[starts + length]


class SignalFeatures(PickedFeatures):
    """Examples of shape ``(channels, times)``. Beyond the recording, its first or last sample repeats."""

    kind: Literal["signal"] = "signal"
    resample: float | None = Field(None, ge=1, le=1e4)
    """The rate in Hz to convert to."""
    z_score: Literal["record", "example", "offset", "none"] = "record"
    """Over what each channel is z-scored. ``none`` leaves volts; ``offset`` only centres each example."""

    time_axis: ClassVar[int] = 1
    channel_axis: ClassVar[int] = 0
    convolved: ClassVar[Literal["example"]] = "example"

    @property
    def centred(self) -> bool:
        return self.z_score == "record"

    def with_amplitude(self) -> Self:
        return self.model_copy(update={"z_score": "record"}) if self.z_score == "example" else self

    def rate(self, sfreq: float) -> float:
        return self.resample or sfreq

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[str]:
        notes = super().notes(sfreq, passband, channels)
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

    def _examples(self, signal: Signal) -> np.ndarray:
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
    """For each channel: its z-scored window means less their own mean, then their log-variance."""

    kind: Literal["potentials"] = "potentials"
    window: float = Field(0.25, gt=0)

    @property
    def centred(self) -> bool:
        return True

    def own_signal(self, unit: str, passband: Band | None) -> list[Note]:
        return [centring_note(unit, "z-scored")]

    def _examples(self, signal: Signal) -> np.ndarray:
        first, last = self.extent(signal.duration)
        steps = max(round((last - first) / self.window), 2)
        means = (
            window_statistics(signal, [None], signal.onsets + first, last - first, steps=steps)
            .means[0]
            .numpy()
        )
        deviations = means - means.mean(axis=-1, keepdims=True)
        power = np.log(deviations.var(axis=-1, keepdims=True) + 1e-12)
        return np.concatenate([deviations, power], axis=-1).astype(np.float32)
