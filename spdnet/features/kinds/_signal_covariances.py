"""SPDTransNet+'s input: whitened covariances, beside the signal from which it learns to augment them.

Storing every band's filtered signal would take five times the space. An example holds the unfiltered
signal from some seconds earlier instead, and `filtered_signals` filters it on the network's device.
"""

from collections.abc import Iterable, Sequence
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import torch
from einops import rearrange
from scipy.signal import sos2zpk
from torch import Tensor

from spdnet._errors import InputError
from spdnet._notes import Note
from spdnet.features._bands import Band, usable_bands
from spdnet.features._base import BandFeatures, Signal
from spdnet.features._before_whitening import counted_windows, definite_covariances
from spdnet.features._centring import Centring
from spdnet.features._filters import CausalFilters, design
from spdnet.features._windows import Windows, excerpts, window_statistics, z_scored_channels
from spdnet.geometry import whiten

WARM_UP = 10  # Seconds, in which the 0.5-4 Hz filter forgets all but 1e-4 of its state.
_NOTABLE_MEMORY = 1e-3


class Packing(NamedTuple):
    """The sizes within an example, ``(WARM_UP + windows, channels, samples + bands * channels)``.

    Each second holds a channel's samples, then its row of each band's covariance. The warm-up has zeros in
    place of covariances.
    """

    bands: int
    windows: int
    channels: int
    samples: int

    @classmethod
    def of(cls, shape: Sequence[int], sfreq: float) -> "Packing":
        seconds, channels, width = shape
        return cls((width - round(sfreq)) // channels, seconds - WARM_UP, channels, round(sfreq))

    def filters(self, bands: Sequence[Band | None], sfreq: float) -> CausalFilters:
        """The filters that settle during the warm-up, and then give the signal of the windows."""
        kept = self.windows * self.samples
        return CausalFilters(bands, sfreq, length=WARM_UP * self.samples + kept, kept=kept)


class SignalCovarianceFeatures(BandFeatures):
    """The z-scored signal beside the whitened covariance of each second and band, for SPDTransNet+."""

    kind: Literal["signal-covariances"] = "signal-covariances"
    keep_flat: bool = False
    """Whether flat windows count towards the whitening mean, as in the published presets. A few of them can
    drag it far.
    """

    packed: ClassVar[bool] = True

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[Note]:
        bands, notes = usable_bands(self.bands, sfreq, passband)
        for band in filter(None, bands):
            if np.abs(sos2zpk(design(band, sfreq))[1]).max() ** (WARM_UP * sfreq) > _NOTABLE_MEMORY:
                notes.append(
                    f"The {band[0]:g}-{band[1]:g} Hz filter rings for more than {WARM_UP} s, "
                    "so the extractor reads an approximation of that band."
                )
        return notes

    def extract(self, signals: Iterable[Signal], centring: Centring | None = None) -> list[np.ndarray]:
        centring = centring or Centring()
        examples, parts = zip(*map(self._measure, signals), strict=True)
        counted = counted_windows(parts, self.keep_flat)
        for band in range(len(parts[0].scatter)):
            matrices = definite_covariances(parts, band, self.estimator)
            matrices = whiten(matrices, centring.riemannian_mean(str(band), matrices, counted))
            pieces = matrices.split([len(part.flat) for part in parts])
            for packed, piece, part in zip(examples, pieces, parts, strict=True):
                side = piece.shape[-1]
                first = part.length + band * side
                packed[:, WARM_UP:, :, first : first + side] = piece.unflatten(0, (len(packed), -1)).numpy()
        return list(examples)

    def _measure(self, signal: Signal) -> tuple[np.ndarray, Windows]:
        """The examples, as yet without covariances, and the statistics of their seconds."""
        first, last = self.extent(signal.duration)
        count, samples, side = int(last - first + 1e-9), round(signal.sfreq), len(signal.data)
        if count == 0:
            raise InputError(f"{last - first:g} s of signal do not fill one second. Widen features.span.")
        bands = usable_bands(self.bands, signal.sfreq, signal.passband)[0]
        times = signal.onsets[:, None] + first + np.arange(count)
        windows = window_statistics(signal, bands, times.ravel(), 1.0)

        packed = np.zeros((len(times), WARM_UP + count, side, samples + len(bands) * side), np.float32)
        starts = np.rint(times[:, 0] * signal.sfreq).astype(np.int64) - WARM_UP * samples
        for row, channel in enumerate(z_scored_channels(signal)):
            # Zeros before the recording are the filters' zero state.
            pieces = excerpts(channel, starts, (WARM_UP + count) * samples, "constant")
            packed[:, :, row, :samples] = pieces.reshape(len(times), -1, samples)
        return packed, windows


def whitened_covariances(examples: Tensor, packing: Packing) -> Tensor:
    """``(n, bands, windows, channels, channels)``"""
    rows = examples[:, WARM_UP:, :, packing.samples :]
    return rearrange(rows, "n window row (band column) -> n band window row column", band=packing.bands)


def filtered_signals(examples: Tensor, packing: Packing, filters: CausalFilters) -> Tensor:
    """``(n, bands, channels, times)``, as one causal pass over the whole recording would give them."""
    signal = rearrange(examples[..., : packing.samples], "n second channel time -> n channel (second time)")
    return torch.stack(list(filters(signal)), dim=1)
