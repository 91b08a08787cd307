"""What all the recipes of tokens share: their windows, and the steps from a matrix to a vector."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar, Self

import numpy as np
import torch
from einops import rearrange
from pydantic import Field
from torch import Tensor

from spdnet._errors import InputError
from spdnet.features._base import BandFeatures, Signal
from spdnet.features.tokens._layout import with_channel_order
from spdnet.geometry import vectorize
from spdnet.geometry._spectral import floored_logm

_MOST_THREADS = 4  # Each holds several copies of a band's matrices.


class TokenFeatures(BandFeatures):
    """Tokens, ``(bands, windows, d)``: for each band and window, a matrix logarithm written as a vector."""

    window: float = Field(1.0, gt=0)
    """The length in seconds of the windows, each of which gives one token in each band. For a trial that is
    stored alone, it is stretched or shrunk so that a whole number of windows fills the trial.
    """
    max_windows: int | None = Field(None, ge=1)
    """The most windows that an example may have, or ``null`` for no limit. With a limit, the windows are
    stretched or shrunk so that a whole number of them, at most this many, fills the example.
    """
    alpha: float = Field(2.4904, ge=0)
    """The weight of the columns that augment the covariance."""
    beta: float = Field(1.01, gt=0)
    """The factor by which the whitened matrix is multiplied."""
    relative_floor: float = Field(1e-8, ge=0, lt=1)
    """Before the logarithm, each matrix's eigenvalues are raised to at least this share of its largest."""
    absolute_floor: float = Field(0.0, ge=0)
    """Before the logarithm, eigenvalues are raised to at least this value."""
    isometric: bool = True
    """Whether off-diagonal entries are multiplied by √2, so that the distance between two tokens is the
    LogEuclidean distance between their matrices.
    """

    time_axis: ClassVar[int] = 1

    def logarithm(self, matrices: Tensor) -> Tensor:
        return floored_logm(matrices, relative=self.relative_floor, absolute=self.absolute_floor)

    def tokens_of(self, matrices: Tensor, dtype: torch.dtype) -> Tensor:
        return vectorize(self.logarithm(matrices).to(dtype), isometric=self.isometric)

    def rate(self, sfreq: float) -> float:
        return 1 / self.window

    def for_duration(self, duration: float) -> Self:
        return self if self.max_windows is None else self._with_whole_windows(duration)

    def within_trial(self, duration: float) -> Self:
        return super().within_trial(duration)._with_whole_windows(duration)

    def _with_whole_windows(self, duration: float) -> Self:
        """With windows that are stretched or shrunk until a whole number of them fills the span."""
        first, last = self.extent(duration)
        count = max(round((last - first) / self.window), 1)
        count = int(min(count, self.max_windows or math.inf))
        return self.model_copy(update={"window": (last - first) / count})

    def window_starts(self, signal: Signal, steps: int = 1) -> np.ndarray:
        """``(examples, windows)``, in seconds. Each window must have room for ``steps`` means."""
        first, last = self.extent(signal.duration)
        count = int((last - first) / self.window + 1e-9)
        if count == 0:
            raise InputError(
                f"{last - first:g} s of signal do not fill one window of {self.window:g} s. "
                "Give a longer signal or a shorter window."
            )
        fewest = max(2, steps)
        if round(self.window * signal.sfreq) < fewest:
            raise InputError(
                f"At {signal.sfreq:g} Hz, a window of {self.window:g} s has fewer than the {fewest} samples "
                f"that it needs. Set features.window to {fewest / signal.sfreq:g} or more."
            )
        offsets = self.window * np.arange(count)
        if signal.piece:  # On the samples that each would get alone, however a half is rounded.
            latest = round(last * signal.sfreq) - round(self.window * signal.sfreq)
            offsets = np.rint(offsets * signal.sfreq).clip(max=latest) / signal.sfreq
        return signal.onsets[:, None] + first + offsets

    def with_channels(self, examples: np.ndarray, order: np.ndarray) -> np.ndarray:
        return with_channel_order(examples, order, np.arange(len(order)))


def map_bands(compute: Callable[[int], Tensor], count: int) -> list[Tensor]:
    """``compute`` for each band's number. Threads take whole bands, as one is too small a job to share."""
    with ThreadPoolExecutor(min(torch.get_num_threads(), _MOST_THREADS)) as pool:
        return list(pool.map(compute, range(count)))


def split_by_signal(bands: Sequence[Tensor], examples: Sequence[int]) -> list[np.ndarray]:
    """From each band's tokens ``(windows, d)`` to each signal's ``(examples, bands, windows, d)``.

    The windows are those of all the signals end to end, and ``examples`` counts each signal's examples.
    """
    tokens = rearrange(
        torch.stack(list(bands)), "band (example window) d -> example band window d", example=sum(examples)
    )
    return [each.contiguous().numpy() for each in tokens.split(list(examples))]
