"""Slow potentials alone: what is left of a signal in short window means."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from spdnet.features._base import Band, Features, Signal
from spdnet.features._windows import window_statistics


class PotentialFeatures(Features):
    """For each channel: its z-scored window means less their own mean, then their log-variance."""

    kind: Literal["potentials"] = "potentials"
    window: float = Field(0.25, gt=0)

    def inactive(self) -> dict[str, str]:
        return {"scope": "kind=potentials"}

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[str]:
        return ["Each record, held-out ones too, is z-scored with its own unlabelled signal."]

    def extract(self, signals: Iterable[Signal]) -> list[np.ndarray]:
        return [self._examples(signal) for signal in signals]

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
