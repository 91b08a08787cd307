"""SleepVGG16's input: an image of spectrograms, and of covariances stretched to the same size."""

from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np
import torch
from pydantic import Field
from scipy.signal import periodogram

from spdnet._errors import InputError
from spdnet._notes import Note
from spdnet.features._bands import SLEEP_BANDS, Band, Bands, merged_bands, usable_bands
from spdnet.features._base import PickedFeatures, Signal
from spdnet.features._windows import excerpts, window_statistics, z_scored_channels

POWER_FLOOR = 1e-10  # Per Hz, of a signal of unit variance. Keeps the logarithm of a flat window finite.


class SpectrogramFeatures(PickedFeatures):
    """An image of spectrograms and covariances, ``(channels + bands, frequencies, columns)``.

    A channel's plane is the log10 power density of its z-scored signal, in Hann windows that overlap by half.
    A band's plane is the example's empirical covariance matrix, resized by averaging over areas.
    """

    kind: Literal["spectrograms"] = "spectrograms"
    window: float = Field(2.0, gt=0)
    """The length in seconds of the Hann windows. They overlap by half, and each gives one column."""
    highest: float = Field(45.0, gt=0)
    """The frequency of the spectrograms' top row, in Hz."""
    merged_bins: int = Field(1, ge=1)
    """The number of neighbouring frequencies whose power is averaged into one row."""
    covariances: bool = True
    """Whether the image has a plane for the covariance in each band. ``false`` is the published ablation
    without covariances.
    """
    bands: Bands = SLEEP_BANDS
    """The bands of the covariance planes, as a list of ``[low, high]`` in Hz. An entry ``null`` is the
    unfiltered signal.
    """

    time_axis: ClassVar[int] = 2
    convolved: ClassVar[Literal["context"]] = "context"

    @property
    def filter_bank(self) -> Sequence[Band | None]:
        return self.bands

    def rate(self, sfreq: float) -> float:
        return 2 / self.window

    def frequencies(self, sfreq: float, passband: Band | None) -> list[Band]:
        low, high = passband or (0.0, sfreq / 2)
        of_covariances = super().frequencies(sfreq, passband) if self.covariances else []
        return merged_bands([(low, min(high, self.highest)), *of_covariances])

    def inactive(self) -> dict[str, str]:
        return super().inactive() | ({} if self.covariances else {"bands": "covariances=false"})

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[Note]:
        notes = super().notes(sfreq, passband, channels)
        if passband or sfreq / 2 < self.highest:
            lowest, highest = self.bins(sfreq, passband)[[0, -1]] * sfreq / round(self.window * sfreq)
            notes.append(f"The spectrograms are cut to {lowest:g}-{highest:g} Hz, which the signal holds.")
        if self.covariances:
            notes += usable_bands(self.bands, sfreq, passband)[1]
        return notes

    def bins(self, sfreq: float, passband: Band | None) -> np.ndarray:
        length = round(self.window * sfreq)
        lowest, highest = passband or (0.0, sfreq / 2)
        bins = np.arange(1, length // 2 + 1)
        bins = bins[(bins * sfreq >= lowest * length) & (bins * sfreq <= min(highest, self.highest) * length)]
        if len(bins) < self.merged_bins:
            raise InputError(
                f"Windows of {self.window:g} s resolve too few frequencies from {lowest:g} to "
                f"{min(highest, self.highest):g} Hz. Raise features.window or features.highest."
            )
        return bins[: len(bins) - len(bins) % self.merged_bins]

    def _examples(self, signal: Signal) -> np.ndarray:
        first, last = self.extent(signal.duration)
        bins, hop = self.bins(signal.sfreq, signal.passband), self.window / 2
        size = (len(bins) // self.merged_bins, max(1, int((last - first) / hop + 1e-9)))
        bands = usable_bands(self.bands, signal.sfreq, signal.passband)[0] if self.covariances else []
        images = np.empty((len(signal.onsets), len(signal.data) + len(bands), *size), np.float32)

        # Each window is centred on its column.
        times = signal.onsets[:, None] + first + hop * (np.arange(size[1]) - 0.5)
        starts = np.rint(times * signal.sfreq).astype(np.int64)
        for plane, channel in enumerate(z_scored_channels(signal)):
            windows = excerpts(channel, starts, round(self.window * signal.sfreq))
            power = periodogram(windows, signal.sfreq, "hann")[1][..., bins]
            power = power.reshape(*starts.shape, size[0], self.merged_bins).mean(axis=-1)
            images[:, plane] = np.log10(power + POWER_FLOOR).swapaxes(1, 2)
        if bands:
            statistics = window_statistics(signal, bands, signal.onsets + first, last - first)
            for band in range(len(bands)):
                matrices = statistics.covariances(band, "empirical")
                images[:, len(signal.data) + band] = torch.nn.functional.adaptive_avg_pool2d(
                    matrices, size
                ).numpy()
        return images
