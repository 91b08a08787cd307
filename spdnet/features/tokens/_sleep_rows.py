"""Turning a night's stored covariances into sleep tokens, each time that they are read.

For each band and window, the token is the upper triangle of the symmetric matrix

    [ trust * log(whitened covariance)  alpha * powers ]
    [ alpha * powers'                   correlations   ]
"""

import math
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spdnet.features._bands import Band
from spdnet.features._base import Rows, VariedRows
from spdnet.features._masking import outer, variances, whitened_among
from spdnet.features.tokens._base import TokenFeatures
from spdnet.features.tokens._sleep_kernel import write_tokens
from spdnet.features.tokens._sleep_variations import Variation, Variations
from spdnet.geometry import expm, sqrtm
from spdnet.geometry._covariance import correlations
from spdnet.geometry._transforms import triangle_size

LOG_LIMIT = 8.0
"""Logarithms are kept within plus and minus this, so that an artefact does not drown its epoch."""
_USUAL_EXPONENT = 1.8  # Of the 1/f fall of sleep EEG. Taking it out centres the powers near zero.
_LEVEL_TOP = 22.0  # Hertz. Above it, recordings differ in their filters and in muscle.
_NO_TRUST, _FULL_TRUST = 0.2, 0.6  # Spreads of log power: about those of one stage, and of a sleep cycle.
_POWER_COLUMNS = 3
_SUMMARIES = 3
_CHUNK = 256  # Epochs that are read at a time.


class SleepTokenRows(VariedRows):
    """The tokens ``(epochs, bands, windows, d)`` of one recording.

    ``stored`` is ``(epochs, bands, windows + 3, n, n)``. The covariances of an epoch's windows are followed
    by three summaries: the mean logarithm of the whitened covariances, the mean that whitens the recording,
    and a diagonal matrix with a one for each channel that counted towards that mean.
    """

    def __init__(
        self,
        stored: Rows,
        settings: TokenFeatures,
        bands: Sequence[Band | None],
        sfreq: float,
        *,
        whitens: bool,
    ) -> None:
        self.stored, self.settings, self.whitens = stored, settings, whitens
        epochs, _, matrices, _, self.channels = stored.shape
        side = self.channels + max(_POWER_COLUMNS, self.channels)
        self.shape = (epochs, len(bands), matrices - _SUMMARIES, triangle_size(side))
        low, high = np.array([band or (0.5, sfreq / 2) for band in bands]).T
        self._log_hertz = np.log(low * high) / 2
        self._usual_log_power = np.log(high - low) - _USUAL_EXPONENT * self._log_hertz
        self._kept = np.ones((len(bands), self.channels))
        self._sets_level = torch.from_numpy(high <= max(_LEVEL_TOP, high.min()))

    @cached_property
    def _variations(self) -> Variations:
        mean_logs, references, counted = torch.from_numpy(self.stored[:, :, -_SUMMARIES:]).unbind(dim=2)
        reference = references[0]  # Every epoch stores the same.
        reference_powers = variances(reference).numpy()
        log_powers = []
        for start in range(0, self.shape[0], _CHUNK):
            powers = self.stored[start : start + _CHUNK][:, :, :-_SUMMARIES].diagonal(axis1=3, axis2=4)
            log_powers.append(np.log(powers / reference_powers[:, None] + 1e-4).mean(axis=2))
        return Variations(
            mean_logs=mean_logs.numpy().copy(),
            log_powers=np.concatenate(log_powers),
            counted=variances(counted).numpy(),
            root=np.sqrt(reference_powers)[..., None] * sqrtm(correlations(reference)).numpy(),
            spectrum=np.log(reference_powers) - self._usual_log_power[:, None],
            log_hertz=self._log_hertz,
            whitens=self.whitens,
        )

    def __getitem__(self, rows: Any) -> np.ndarray:
        """The tokens as they are, with no random variation."""
        wanted = np.arange(self.shape[0])[rows]
        unvaried = self._variations.unvaried._replace(kept=self._kept)
        tokens = np.empty((wanted.size, *self.shape[1:]), np.float32)
        for start in range(0, wanted.size, _CHUNK):
            chunk = slice(start, start + _CHUNK)
            (tokens[chunk],) = self.varied([(self.stored[wanted.ravel()[chunk]], unvaried)])
        return tokens.reshape(*wanted.shape, *self.shape[1:])

    def without(self, channel: int) -> Rows:
        other = copy(self)
        other._kept = self._kept.copy()
        other._kept[:, channel] = 0
        return other

    def draw(self, rows: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, Variation]:
        stored = self.stored[rows]
        working_channels = np.flatnonzero(stored[:, :, 0].any(axis=(0, 1, 2)))
        middle_epoch = int(rows[len(rows) // 2])
        return stored, self._variations.draw(middle_epoch, working_channels, random)

    def varied(self, draws: Sequence[tuple[np.ndarray, Variation]]) -> list[np.ndarray]:
        """The tokens of each run of epochs under its variation. All the runs are computed together."""
        lengths = [len(stored) for stored, _ in draws]
        run_of_epoch = torch.arange(len(draws)).repeat_interleave(torch.tensor(lengths))
        fields = zip(*(variation for _, variation in draws), strict=True)
        root, step, spread, floor, kept, spectrum, contrast = (
            torch.tensor(np.array(field, np.float32)) for field in fields
        )

        def by_epoch(of_runs: Tensor) -> Tensor:
            """From ``(runs, bands, ...)`` to ``(epochs, bands, 1, ...)``, which broadcasts over windows."""
            return of_runs[run_of_epoch, :, None]

        covariances = torch.from_numpy(np.concatenate([stored[:, :, :-_SUMMARIES] for stored, _ in draws]))
        if not kept.all():
            covariances *= by_epoch(outer(kept))
        reference = root @ expm(step) @ root.mT
        logarithms = self.settings.logarithm(whitened_among(covariances, reference[run_of_epoch]))

        powers = variances(covariances).contiguous()
        present = powers.amax(dim=2, keepdim=True) > 0  # As a factor, it leaves zeros for a missing channel.
        log_powers = (powers / by_epoch(root.square().sum(dim=-1))).log_().clamp_(-LOG_LIMIT, LOG_LIMIT)
        contrast, spread = by_epoch(contrast)[..., None], by_epoch(spread * kept)
        trust = _trust(spread)

        alpha = self.settings.alpha
        over_level, over_own_band = self._relative_powers(contrast * log_powers, by_epoch(spectrum), present)
        over_floor = (log_powers - by_epoch(floor)).nan_to_num_()  # A short recording has no floor.
        columns = [
            alpha * over_level,
            alpha * over_own_band,
            over_floor.mul_(alpha * trust * contrast * present),
            (math.log(self.settings.beta) * present).expand_as(log_powers),  # For the diagonal.
        ]
        gains = trust * contrast if self.whitens else contrast
        mean_spread = (contrast * spread * present).sum(dim=-1) / present.sum(dim=-1).clamp_min(1)
        tokens = self._assemble(logarithms, torch.stack(columns, dim=-1), covariances, gains, mean_spread)
        return [each.numpy() for each in tokens.split(lengths)]

    def _relative_powers(
        self, log_powers: Tensor, spectrum: Tensor, present: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each log power less the epoch's mean over the slower bands, and less its mean in that same band.

        ``log_powers`` are relative to the recording's mean. Adding its ``spectrum`` cancels that mean.
        """
        band_means = log_powers.mean(dim=2, keepdim=True)
        counted = present & self._sets_level[:, None, None]
        level = ((band_means + spectrum) * counted).sum(dim=1, keepdim=True) / counted.sum(
            dim=1, keepdim=True
        )
        over_level = (log_powers + spectrum - level).nan_to_num_().clamp_(-LOG_LIMIT, LOG_LIMIT)
        return over_level * present, (log_powers - band_means) * present

    def _assemble(
        self, logarithms: Tensor, columns: Tensor, covariances: Tensor, gains: Tensor, corners: Tensor
    ) -> Tensor:
        tokens = torch.zeros(len(logarithms), *self.shape[1:], dtype=torch.float32)
        by_window = [each.flatten(0, 1).numpy() for each in (tokens, logarithms, columns, covariances)]
        weight = np.float32(math.sqrt(2) if self.settings.isometric else 1)
        write_tokens(
            *by_window, gains.flatten().numpy(), corners.flatten().numpy(), weight, np.float32(LOG_LIMIT)
        )
        return tokens


def _trust(spread: Tensor) -> Tensor:
    """From 0 to 1. A mean of epochs that are all alike says more of their stage than of the person."""
    counts = (spread > 0).sum(dim=(1, 3), keepdim=True).clamp_min(1)
    mean_spread = spread.sum(dim=(1, 3), keepdim=True) / counts
    return ((mean_spread - _NO_TRUST) / (_FULL_TRUST - _NO_TRUST)).clamp(0, 1)
