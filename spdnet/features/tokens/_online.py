"""The online tokens, for a live system, in which a trial depends on no later trial.

Each window's covariance is whitened, and then augmented with the slow potentials. The signal is not z-scored,
as that would need the whole recording.
"""

from collections.abc import Iterable, Sequence
from typing import Literal, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor

from spdnet._notes import Note
from spdnet.features._bands import Band, Bands, usable_bands
from spdnet.features._base import Signal
from spdnet.features._before_whitening import definite_covariances
from spdnet.features._centring import Centring
from spdnet.features._online_whitening import OnlineHistory, online_note, online_potentials, online_references
from spdnet.features._windows import Windows, window_statistics
from spdnet.features.tokens._base import TokenFeatures, map_bands, split_by_signal
from spdnet.features.tokens._channel_columns import (
    LOST_POTENTIALS,
    channel_statistic,
    check_statistic,
    idle_weight,
    intact_potentials,
)
from spdnet.geometry import augment, whiten


class OnlineTokens(TokenFeatures):
    """Tokens of trials for a live system: no trial depends on a later one."""

    kind: Literal["online-tokens"] = "online-tokens"
    bands: Bands = (None, (8, 13), (13, 30))
    window: float = Field(0.25, gt=0)
    alpha: float = Field(0.4, ge=0)
    history: OnlineHistory = "past"
    """What a trial is whitened by. ``past`` is the running mean of the trials up to itself, and ``none`` only
    scales it by its own power.
    """
    statistic: Literal["potential", "zeros", "none"] = "potential"
    """What each whitened covariance is augmented with: each channel's whitened slow ``potential``, or
    ``zeros``. ``none`` does not augment.
    """
    steps: int = Field(1, ge=1)
    """The number of means that the statistic ``potential`` takes within a window."""

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        check_statistic(self.statistic, self.steps, self.bands)
        return self

    def inactive(self) -> dict[str, str]:
        return super().inactive() | idle_weight(self.statistic)

    @property
    def centred(self) -> bool:
        return self.history == "past"

    @property
    def online(self) -> bool:
        return True

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[Note]:
        notes = super().notes(sfreq, passband, channels)
        if self.statistic == "potential" and passband:
            notes.append(LOST_POTENTIALS)
        return notes

    def own_signal(self, unit: str, passband: Band | None) -> list[Note]:
        return [online_note(self.history, unit, passband)]

    def extract(self, signals: Iterable[Signal], centring: Centring | None = None) -> list[np.ndarray]:
        parts, statistics, examples = [], [], []
        for signal in signals:
            bands, _ = usable_bands(self.bands, signal.sfreq, signal.passband)
            starts = self.window_starts(signal, self.steps).ravel()
            windows = window_statistics(signal, bands, starts, self.window, steps=self.steps, z_score=False)
            parts.append(windows)
            statistics.append(
                intact_potentials(channel_statistic(self.statistic, windows), bands, signal.passband)
            )
            examples.append(len(signal.onsets))
        joined = torch.cat(statistics, dim=1)
        tokens = map_bands(
            lambda band: self._band_tokens(parts, band, joined[band], sum(examples)), len(joined)
        )
        return split_by_signal(tokens, examples)

    def _band_tokens(self, parts: list[Windows], band: int, statistics: Tensor, trials: int) -> Tensor:
        """``(windows, d)``, for the windows of all the ``parts`` end to end."""
        by_trial = (trials, -1)
        covariances = definite_covariances(parts, band, self.estimator).unflatten(0, by_trial)
        flat = torch.cat([part.flat for part in parts]).unflatten(0, by_trial)
        references = online_references(covariances, flat, self.history)
        whitened = whiten(covariances, references / self.beta)

        columns = statistics.unflatten(0, by_trial)
        if self.statistic == "potential":
            columns = self.alpha * online_potentials(columns, self.history)
        return self.tokens_of(augment(whitened, columns).flatten(0, 1), torch.float32)
