"""One covariance per example and band: whitened, or keeping the amplitude that whitening removes."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import torch
from pydantic import model_validator
from torch import Tensor
from torch.nn.functional import pad

from spdnet._notes import Note
from spdnet.features._bands import QUALITY_BANDS, STAGING_BANDS, Band, Bands, usable_bands
from spdnet.features._base import BandFeatures, Estimator, RecordFeatures, Signal, centring_note
from spdnet.features._before_whitening import counted_windows, definite_covariances
from spdnet.features._centring import Centring
from spdnet.features._faults import faults_of
from spdnet.features._masking import covariances_among, filled, reference_among, variances, whitened_among
from spdnet.features._online_whitening import online_note, online_references
from spdnet.features._windows import Windows, window_statistics
from spdnet.features.kinds._quality import AMPLITUDE_FLOOR, MICROVOLTS, ChannelWindows
from spdnet.geometry import logm, vectorize, whiten
from spdnet.geometry._spectral import floor_eigenvalues

_FLOOR = 1e-10  # Keeps a singular window's logarithm finite in libraries that apply no floor.

SLEEP_COVARIANCES: dict[str, Any] = {"kind": "covariances", "bands": STAGING_BANDS, "mask_faults": True}


class CovarianceFeatures(BandFeatures):
    """One covariance for each example and band, ``(bands, channels, channels)``."""

    kind: Literal["covariances"] = "covariances"
    unit_trace: bool = False
    """Whether each covariance is divided by its trace, which removes its overall power. That of a single
    channel never is.
    """
    recentre: bool = True
    """Whether the covariances of each ``scope`` are whitened by their unlabelled affine-invariant mean."""
    history: Literal["all", "past", "none"] = "all"
    """Which trials of its ``scope`` a trial is whitened with: ``all`` of them, the running mean of the
    ``past`` ones up to itself, or ``none``, which scales it by its own power. The last two are for live use,
    and do not z-score the recording.
    """
    mask_faults: bool = False
    """For sleep, whether loose, saturated and humming stretches of a channel are taken to be missing."""

    @property
    def masks_faults(self) -> bool:
        return self.mask_faults

    @model_validator(mode="after")
    def _past_is_for_recentring(self) -> Self:
        if self.history != "all" and not self.recentre:
            raise ValueError(f"history={self.history} is a way to recentre; set recentre=true")
        return self

    def with_amplitude(self) -> Self:
        return self.model_copy(update={"unit_trace": False})

    @property
    def centred(self) -> bool:
        return self.history != "none"

    @property
    def online(self) -> bool:
        return self.history != "all"

    def own_signal(self, unit: str, passband: Band | None) -> list[Note]:
        if self.history != "all":
            return [online_note(self.history, unit, passband)]
        return [centring_note(unit, "z-scored and whitened" if self.recentre else "z-scored")]

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[Note]:
        notes = super().notes(sfreq, passband, channels)
        if self.unit_trace and len(channels) == 1:
            notes.append("Covariances are not divided by their trace, which would erase a single channel.")
        return notes

    def with_channels(self, examples: np.ndarray, order: np.ndarray) -> np.ndarray:
        return examples[..., order, :][..., order]

    def extract(self, signals: Iterable[Signal], centring: Centring | None = None) -> list[np.ndarray]:
        centring = centring or Centring()
        if self.mask_faults:
            return self._extract_masked(signals, centring)
        parts = [self._measure(signal) for signal in signals]
        counted = counted_windows(parts)
        bands = []
        for band in range(len(parts[0].scatter)):
            matrices = definite_covariances(parts, band, self.estimator)
            if self.unit_trace and matrices.shape[-1] > 1:
                matrices = matrices / matrices.diagonal(dim1=-2, dim2=-1).sum(dim=-1)[:, None, None]
            if self.history != "all":
                flat = torch.cat([part.flat for part in parts])[:, None]
                matrices = whiten(matrices, online_references(matrices[:, None], flat, self.history)[:, 0])
            elif self.recentre:
                matrices = whiten(matrices, centring.riemannian_mean(str(band), matrices, counted))
            bands.append(floor_eigenvalues(matrices, relative=_FLOOR, absolute=0.0))
        return [
            piece.numpy() for piece in torch.stack(bands, dim=1).split([len(part.flat) for part in parts])
        ]

    def _extract_masked(self, signals: Iterable[Signal], centring: Centring) -> list[np.ndarray]:
        parts = []
        for signal in signals:
            usable = faults_of(signal).usable(usable_bands(self.bands, signal.sfreq, signal.passband)[0])
            parts.append((self._measure(signal), torch.from_numpy(usable)))
        chosen, bands = torch.cat([windows.in_reference for windows, _ in parts]), []
        for band in range(parts[0][1].shape[1]):
            matrices = torch.cat(
                [
                    covariances_among(each, band, self.estimator, usable[:, band])[:, 0]
                    for each, usable in parts
                ]
            )
            if self.unit_trace and matrices.shape[-1] > 1:
                matrices = matrices / variances(filled(matrices, chosen)).sum(dim=-1)[:, None, None]
            if self.recentre:
                reference = centring.matrix(str(band), partial(reference_among, matrices, chosen))
                matrices = whitened_among(matrices[:, None], reference)[:, 0]
            bands.append(floor_eigenvalues(filled(matrices, chosen), relative=_FLOOR, absolute=0.0))
        return [each.numpy() for each in torch.stack(bands, 1).split([len(usable) for _, usable in parts])]

    def _measure(self, signal: Signal) -> Windows:
        first, last = self.extent(signal.duration)
        bands = usable_bands(self.bands, signal.sfreq, signal.passband)[0]
        return window_statistics(
            signal, bands, signal.onsets + first, last - first, z_score=self.history == "all"
        )


class _AbsoluteFeatures(RecordFeatures):
    """Features of covariances that keep their amplitude, as they are neither z-scored nor whitened."""

    bands: Bands = QUALITY_BANDS
    """The frequency bands, as a list of ``[low, high]`` in Hz. An entry ``null`` is the unfiltered signal."""
    estimator: Estimator = "oas"
    """How covariances are estimated. ``oas`` shrinks each towards a multiple of the identity, and
    ``empirical`` is the plain sample covariance.
    """

    @property
    def filter_bank(self) -> Sequence[Band | None]:
        return self.bands

    def notes(self, sfreq: float, passband: Band | None, channels: Sequence[str]) -> list[Note]:
        return usable_bands(self.bands, sfreq, passband)[1]

    def _covariances(self, signal: Signal) -> Tensor:
        first, last = self.extent(signal.duration)
        bands = usable_bands(self.bands, signal.sfreq, signal.passband)[0]
        windows = window_statistics(signal, bands, signal.onsets + first, last - first, z_score=False)
        matrices = torch.stack([windows.covariances(band, self.estimator) for band in range(len(bands))], 1)
        return MICROVOLTS**2 * matrices + AMPLITUDE_FLOOR**2 * torch.eye(len(signal.data))


class AbsoluteCovarianceFeatures(_AbsoluteFeatures):
    """Covariances in square microvolts, ``(bands, channels, channels)``, which keep their amplitude."""

    kind: Literal["absolute-covariances"] = "absolute-covariances"

    def _examples(self, signal: Signal) -> np.ndarray:
        return self._covariances(signal).numpy()


class AbsoluteTokens(_AbsoluteFeatures):
    """Tokens that keep their amplitude, ``(bands, 1, d)``: logarithms of covariances in square microvolts."""

    kind: Literal["absolute-tokens"] = "absolute-tokens"
    statistic: Literal["psd", "none"] = "none"
    """``psd`` adds a column to the logarithm, with each channel's log power in the band. ``none`` leaves it
    out.
    """

    def _examples(self, signal: Signal) -> np.ndarray:
        logs = logm(self._covariances(signal))
        if self.statistic == "psd":
            logs = pad(logs, (0, 1, 0, 1))
            logs[..., :-1, -1] = logs[..., -1, :-1] = self._log_powers(signal)
        return vectorize(logs).float()[:, :, None].numpy()

    def _log_powers(self, signal: Signal) -> Tensor:
        """``(examples, bands, channels)``. Of the window alone: a filter rings on from earlier ones."""
        bands = usable_bands(self.bands, signal.sfreq, signal.passband)[0]
        powers = [
            [windows.power(band or (0, np.inf)) for band in bands]
            for windows in ChannelWindows.of_each(signal, self.extent(signal.duration))
        ]
        return torch.from_numpy(np.log(np.array(powers).T + AMPLITUDE_FLOOR**2))
