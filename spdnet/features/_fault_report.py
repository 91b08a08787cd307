"""The faults that were found in a sleep recording: what they leave usable, and how they are reported."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.signal import sosfreqz

from spdnet._notes import elapsed_time, listed
from spdnet.features._bands import Band
from spdnet.features._filters import design
from spdnet.io.recordings._resampling import runs

SHAPE_BANDS = ((0.5, 2.0), (2.0, 4.0), (4.0, 8.0), (8.0, 12.0), (12.0, 16.0), (16.0, 22.0))
"""What nearly every recording holds, whatever its rate and filters."""

NOTABLE_SHARE = 0.02
"""Of the epochs: from there on, a fault may move the statistics of the others."""

_USUAL_TOP = 38.0  # Hertz. A channel that holds nothing above a lower frequency was low-passed.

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

    @cached_property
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
            np.stack([mean_density(self.density, self.frequencies, band) for band in SHAPE_BANDS], axis=-1)
            + 1e-300
        )
        return np.where(self.missing[..., None], np.nan, logs - logs.mean(axis=-1, keepdims=True))

    def described(self, channels: Sequence[str]) -> list[Fault]:
        found: list[Fault] = [
            Fault("lost", f"{name} is {kind} {self.when(where)}", where.mean(), (name,))
            for kind, mask in self.lost.items()
            for name, where in zip(channels, mask.T, strict=True)
            if where.any()
        ]
        shared: dict[tuple[Kind, str, str, float], list[str]] = defaultdict(list)
        for row, name in enumerate(channels):
            if (where := np.sum(self.lines[:, row], axis=1) > 0).any():
                peak = self.frequencies[self.lines[:, row].sum(axis=0).argmax()]
                shared["hum", f"hum, a line at {peak:g} Hz,", self.when(where), where.mean()].append(name)
            if (where := self.drifting[:, row]).any():
                shared["drift", "slow drift, as from sweat,", self.when(where), where.mean()].append(name)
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

    def when(self, where: np.ndarray) -> str:
        if where.all():
            return "throughout"
        spans = (
            f"{elapsed_time(self.onsets[first])} to {elapsed_time(self.onsets[last - 1] + self.duration)}"
            for first, last in runs(where)
        )
        return f"from {listed(spans, 4)}"


def mean_density(density: np.ndarray, frequencies: np.ndarray, band: Band) -> np.ndarray:
    inside = (frequencies >= band[0]) & (frequencies < band[1])
    return density[..., inside].sum(axis=-1) / max(inside.sum(), 1)
