"""The augmented tokens, which are the published input of SPDTransNet.

Each window's covariance is augmented with a statistic of each channel, such as its spectral power, and is
whitened by the mean of its subject or recording. The token is the logarithm of that SPD matrix.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor

from spdnet._errors import InputError
from spdnet._notes import Note
from spdnet.features._bands import Band, usable_bands
from spdnet.features._base import Signal, centring_note
from spdnet.features._before_whitening import counted_windows, definite_covariances, make_definite
from spdnet.features._centring import Centring
from spdnet.features._windows import Windows, window_statistics
from spdnet.features.tokens._base import TokenFeatures, map_bands, split_by_signal
from spdnet.features.tokens._channel_columns import (
    LOST_POTENTIALS,
    channel_statistic,
    check_statistic,
    idle_weight,
    intact_potentials,
)
from spdnet.geometry import augment, invsqrtm, whiten

_Mean = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Measurements:
    """What the tokens need of one signal."""

    windows: Windows
    statistics: Tensor
    """``(bands, windows, channels, steps)``"""
    examples: int


class AugmentedTokens(TokenFeatures):
    """The published tokens: logarithms of covariances that are augmented and whitened as SPD matrices."""

    kind: Literal["augmented-tokens"] = "augmented-tokens"
    whitening: Literal["riemann", "euclid", "none"] = "riemann"
    """What the covariances of each band are whitened by. ``riemann`` is their affine-invariant mean,
    ``euclid`` is the covariance of the whole recording, and ``none`` does not whiten.
    """
    statistic: Literal["psd", "mean", "potential", "range", "zeros", "none"] = "psd"
    """What each covariance is augmented with: each channel's mean spectral density (``psd``), its ``mean``,
    its maximum less its minimum (``range``), its whitened slow ``potential``, or ``zeros``. ``none`` does not
    augment.
    """
    steps: int = Field(1, ge=1)
    """The number of means that the statistics ``mean`` and ``potential`` take within a window."""
    baseline: float | None = Field(None, gt=0)
    """For the statistics ``mean`` and ``potential``, the seconds before the onset whose mean is subtracted.
    ``null`` subtracts nothing.
    """
    order: Literal["mixed", "naive", "inverse"] = "mixed"
    """The order of augmentation and whitening. ``mixed`` augments, and then whitens by the augmented mean.
    ``naive`` augments, and then whitens by the mean of the augmented matrices. ``inverse`` whitens first.
    """
    keep_flat: bool = False
    """Whether flat windows count towards the whitening mean, as in the published presets. A few of them can
    drag it far.
    """

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        if self.statistic == "potential" and self.order != "inverse":
            raise ValueError("statistic=potential is whitened already, so it needs order=inverse")
        if self.baseline and self.statistic not in ("mean", "potential"):
            raise ValueError("baseline belongs to statistic=mean or potential; set baseline=null")
        check_statistic(self.statistic, self.steps, self.bands)
        return self

    def inactive(self) -> dict[str, str]:
        unused = super().inactive() | idle_weight(self.statistic)
        if self.statistic == "none":
            unused["order"] = "statistic=none"
        return unused

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[Note]:
        notes = super().notes(sfreq, passband, channels)
        if self.statistic == "potential" and passband:
            notes.append(LOST_POTENTIALS)
        return notes

    def own_signal(self, unit: str, passband: Band | None) -> list[Note]:
        return [centring_note(unit, "z-scored" if self.whitening == "none" else "z-scored and whitened")]

    def within_trial(self, duration: float) -> Self:
        if self.baseline:
            raise InputError("features.baseline lies before the stored trial. Set it to null.")
        return super().within_trial(duration)

    def extract(self, signals: Iterable[Signal], centring: Centring | None = None) -> list[np.ndarray]:
        source = centring or Centring()
        parts = [self._measure(signal) for signal in signals]
        counted = counted_windows([part.windows for part in parts], self.keep_flat)
        bands = map_bands(
            lambda band: self._band_tokens(parts, band, counted, source), len(parts[0].statistics)
        )
        return split_by_signal(bands, [part.examples for part in parts])

    def _measure(self, signal: Signal) -> Measurements:
        bands, _ = usable_bands(self.bands, signal.sfreq, signal.passband)
        starts = self.window_starts(signal, self.steps)
        windows = window_statistics(
            signal,
            bands,
            starts.ravel(),
            self.window,
            steps=self.steps,
            with_ranges=self.statistic == "range",
        )
        statistics = channel_statistic(self.statistic, windows)
        if self.baseline:
            before = window_statistics(signal, bands, signal.onsets - self.baseline, self.baseline)
            statistics = statistics - before.means.repeat_interleave(starts.shape[1], dim=1)
        if self.statistic == "potential":
            statistics = intact_potentials(statistics, bands, signal.passband)
        return Measurements(windows, statistics, len(signal.onsets))

    def _band_tokens(
        self, parts: list[Measurements], band: int, counted: Tensor, centring: Centring
    ) -> Tensor:
        """``(windows, d)``, for the windows of all the ``parts`` end to end."""
        covariances = definite_covariances([part.windows for part in parts], band, self.estimator)
        statistics = torch.cat([part.statistics[band] for part in parts])
        if self.statistic == "potential":
            statistics = _whiten_potentials(statistics, sum(part.examples for part in parts), centring, band)
        columns = self.alpha * statistics

        def whitening_mean(matrices: Tensor) -> Tensor:
            if self.whitening == "riemann":
                return centring.riemannian_mean(str(band), matrices, counted)
            return centring.matrix(str(band), lambda: self._euclidean_mean(parts, band, matrices, counted))

        def average(values: Tensor) -> Tensor:
            return centring.average(str(band), values, counted)

        matrices = self.augment_and_whiten(covariances, columns, whitening_mean, average)
        return self.tokens_of(matrices, torch.float32)

    def augment_and_whiten(
        self, covariances: Tensor, columns: Tensor, whitening_mean: _Mean, average: _Mean
    ) -> Tensor:
        """Augment the covariances with ``columns`` and whiten them, in the ``order`` that is set.

        ``whitening_mean`` gives the subject's mean of matrices, and ``average`` that of columns. Whitening by
        a mean that is divided by ``beta`` multiplies the result by ``beta``.
        """
        if self.order == "inverse" or self.statistic == "none":
            if self.whitening == "none":
                return augment(self.beta * covariances, columns)
            return augment(whiten(covariances, whitening_mean(covariances) / self.beta), columns)

        augmented = augment(covariances, columns)
        if self.whitening == "none":
            return self.beta * augmented
        if self.order == "naive":
            reference = whitening_mean(augmented)
        else:
            reference = augment(whitening_mean(covariances), average(columns))
        return whiten(augmented, reference / self.beta)

    def _euclidean_mean(
        self, parts: list[Measurements], band: int, matrices: Tensor, counted: Tensor
    ) -> Tensor:
        if self.order == "naive":
            return matrices[counted].mean(dim=0)
        return self._overall_covariance([part.windows for part in parts], band, counted)

    def _overall_covariance(self, parts: list[Windows], band: int, counted: Tensor) -> Tensor:
        """The covariance of the whole signal, which is that within the windows plus that between them."""
        within = torch.cat([part.scatter[band] for part in parts])[counted].mean(dim=0)
        means = torch.cat([part.means[band].mean(dim=-1) for part in parts])[counted]
        deviations = means - means.mean(dim=0)
        between = deviations.mT @ deviations / len(means)
        return make_definite((within + between)[None])[0]


def _whiten_potentials(means: Tensor, examples: int, centring: Centring, band: int) -> Tensor:
    """Remove the response that all examples share from ``(examples * windows, n, k)`` means, and whiten them.

    Slow potentials spread over the scalp unlike the rhythms, so they need a reference of their own.
    """
    by_example = means.unflatten(0, (examples, -1))
    # A single example would be erased by its own response, so it loses only its mean over time.
    own_response = by_example.mean(dim=0) if examples > 1 else means.mean(dim=(0, 2), keepdim=True)
    deviations = (by_example - centring.array(f"response {band}", lambda: own_response)).flatten(0, 1)
    covariance = torch.einsum("wik,wjk->ij", deviations, deviations) / deviations[:, 0].numel()
    reference = centring.matrix(f"potentials {band}", lambda: make_definite(covariance[None])[0])
    return invsqrtm(reference) @ deviations


class AblatedTokens(AugmentedTokens):
    """Augmented tokens from which the covariances between channels can be removed, to see what those add."""

    kind: Literal["ablated-tokens"] = "ablated-tokens"  # type: ignore[assignment]
    null_covariances: bool = False
    """Whether the off-diagonal entries of every covariance are set to zero, the whitening reference's too."""

    def _measure(self, signal: Signal) -> Measurements:
        measured = super()._measure(signal)
        if not self.null_covariances:
            return measured
        windows = replace(measured.windows, scatter=diagonal_part(measured.windows.scatter))
        return replace(measured, windows=windows)

    def _overall_covariance(self, parts: list[Windows], band: int, counted: Tensor) -> Tensor:
        overall = super()._overall_covariance(parts, band, counted)
        return diagonal_part(overall) if self.null_covariances else overall


def diagonal_part(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).diag_embed()
