"""Covariances that keep the signal's amplitude, which z-scoring and whitening would remove."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from spdnet.features._bands import Bands, usable_bands
from spdnet.features._base import Band, Features, Signal
from spdnet.features._quality import AMPLITUDE_FLOOR, MICROVOLTS
from spdnet.features._windows import Estimator, window_statistics
from spdnet.geometry import logm, vectorize


class _AbsoluteFeatures(Features):
    bands: Bands = ((0.5, 4.0), (4.0, 30.0), (30.0, 45.0), (45.0, 65.0))
    estimator: Estimator = "oas"

    def inactive(self) -> dict[str, str]:
        return {"scope": f"kind={self.kind}"}

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[str]:
        return usable_bands(self.bands, sfreq, passband)[1]

    def _covariances(self, signal: Signal) -> Tensor:
        first, last = self.extent(signal.duration)
        bands = usable_bands(self.bands, signal.sfreq, signal.passband)[0]
        windows = window_statistics(signal, bands, signal.onsets + first, last - first, z_score=False)
        matrices = torch.stack([windows.covariances(band, self.estimator) for band in range(len(bands))], 1)
        return MICROVOLTS**2 * matrices + AMPLITUDE_FLOOR**2 * torch.eye(len(signal.data))


class AbsoluteCovarianceFeatures(_AbsoluteFeatures):
    """Examples of shape ``(bands, channels, channels)``, in square microvolts."""

    kind: Literal["absolute-covariances"] = "absolute-covariances"

    def extract(self, signals: Iterable[Signal]) -> list[np.ndarray]:
        return [self._covariances(signal).numpy() for signal in signals]


class AbsoluteTokenFeatures(_AbsoluteFeatures):
    """Examples of shape ``(bands, 1, d)``: the logarithms of those covariances, as vectors."""

    kind: Literal["absolute-tokens"] = "absolute-tokens"

    def extract(self, signals: Iterable[Signal]) -> list[np.ndarray]:
        return [vectorize(logm(self._covariances(signal))).float()[:, :, None].numpy() for signal in signals]
