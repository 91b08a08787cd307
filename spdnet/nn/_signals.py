"""Layers that take signals: band-pass filters with learned edges, and covariances."""

import math
from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor, nn

from spdnet._errors import InputError, unknown_name
from spdnet.geometry._checks import as_real, finite
from spdnet.geometry._covariance import ESTIMATORS, covariance
from spdnet.nn._checks import can_update_buffers, check_counts, check_switches


class SincFilterBank(nn.Module):
    """Filter ``(..., channels, times)`` into ``(..., bands, channels, times)``, without delay.

    Each filter is (sin(2 pi high t) - sin(2 pi low t)) / (pi t sfreq) under a Hamming window of ``n_taps``
    samples, one second by default. ``bands`` gives the initial (low, high) edges in Hz. They are learned
    through sigmoids, which keep 0 <= low <= high <= sfreq / 2. Each channel loses its mean, and is extended
    by its first and last values.

    Reference: Ravanelli and Bengio, "Speaker recognition from raw waveform with SincNet", 2018.
    """

    def __init__(
        self,
        sfreq: float,
        bands: Sequence[tuple[float, float]],
        *,
        n_taps: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(sfreq, float | Real) or not 0 < float(sfreq) < math.inf:
            raise InputError(f"sfreq is {sfreq!r}. Give the sampling rate in Hz.")
        self.sfreq = float(sfreq)
        self.initial_bands = _checked_bands(bands, self.sfreq / 2)
        n_taps = max(3, int(self.sfreq) // 2 * 2 + 1) if n_taps is None else n_taps
        check_counts(n_taps=n_taps)
        if n_taps < 3 or n_taps % 2 == 0:
            raise InputError(f"n_taps is {n_taps}. Give an odd number of at least 3, which gives no delay.")
        self.n_taps = int(n_taps)
        self.edge_logits = nn.Parameter(torch.empty(len(self.initial_bands), 2, device=device, dtype=dtype))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        nyquist = self.sfreq / 2
        odds = [(low / (nyquist - low), (high - low) / (nyquist - high)) for low, high in self.initial_bands]
        self.edge_logits.copy_(self.edge_logits.new_tensor([[math.log(a), math.log(b)] for a, b in odds]))

    @property
    def bands(self) -> Tensor:
        """The edges in Hz, ``(bands, 2)``."""
        low, width = as_real(self.edge_logits, "edge_logits").sigmoid().unbind(-1)
        return torch.stack([low, low + (1 - low) * width], -1) * (self.sfreq / 2)

    @property
    def filters(self) -> Tensor:
        """The impulse responses, ``(bands, n_taps)``."""
        edges, half = self.bands.unsqueeze(-1) * (2 / self.sfreq), self.n_taps // 2
        angles = math.pi * torch.arange(1, half + 1, dtype=edges.dtype, device=edges.device)
        tail = (edges * angles).sin() / angles * (0.54 + 0.46 * (angles / half).cos())
        low_passes = torch.cat([tail.flip(-1), edges, tail], -1)
        return low_passes[:, 1] - low_passes[:, 0]

    def forward(self, x: Tensor) -> Tensor:
        signals, filters = as_real(x, "x"), self.filters
        if signals.ndim < 2 or signals.shape[-1] == 0:
            raise InputError(f"x has shape {tuple(signals.shape)}, but must be (..., channels, times).")
        signals = finite(signals, "x").unsqueeze(-3)
        if signals.numel() == 0:  # which the FFT refuses
            return signals * filters[:, None, :1]
        # Taking out the first sample makes a flat channel exactly zero, whatever its offset.
        signals = signals - signals[..., :1]
        signals = signals - signals.mean(-1, keepdim=True)
        margin = (*signals.shape[:-1], self.n_taps // 2)
        padded = torch.cat([signals[..., :1].expand(margin), signals, signals[..., -1:].expand(margin)], -1)
        # The FFT is slow on lengths with a large prime factor.
        length = (padded.shape[-1] + 63) // 64 * 64
        spectra = torch.fft.rfft(padded, length) * torch.fft.rfft(filters[:, None], length)
        return torch.fft.irfft(spectra, length)[..., self.n_taps - 1 : padded.shape[-1]]

    def extra_repr(self) -> str:
        return f"sfreq={self.sfreq}, n_bands={len(self.initial_bands)}, n_taps={self.n_taps}"


def _checked_bands(bands: Sequence[tuple[float, float]], nyquist: float) -> list[tuple[float, float]]:
    try:
        edges = [(float(low), float(high)) for low, high in bands]
    except (TypeError, ValueError):
        edges = []
    if not edges or not all(0 < low < high < nyquist for low, high in edges):
        raise InputError(f"bands is {bands!r}. Give (low, high) pairs with 0 < low < high < {nyquist:g} Hz.")
    return edges


class Covariance(nn.Module):
    """Covariances ``(..., channels, channels)`` of signals ``(..., channels, times)``, in a unit u.

    Computes covariance(x / u). The first training batch that is not flat fixes u for good, as the power of
    ten nearest its typical amplitude, and u is saved with the weights. Until then, and with
    ``rescale=False``, u = 1. Left in volts, a logarithm has about -23 on its diagonal, which swamps the
    gradients of a linear layer. One unit for all keeps the differences in power between examples.
    """

    unit_exponent: Tensor
    has_unit: Tensor

    def __init__(
        self, estimator: str = "oas", *, rescale: bool = True, device: torch.device | str | None = None
    ) -> None:
        super().__init__()
        if estimator not in ESTIMATORS:
            raise unknown_name("covariance estimator", estimator, ESTIMATORS)
        check_switches(rescale=rescale)
        self.estimator, self.rescale = estimator, rescale
        if rescale:
            self.register_buffer("unit_exponent", torch.zeros((), dtype=torch.long, device=device))
            self.register_buffer("has_unit", torch.zeros((), dtype=torch.bool, device=device))

    def reset_parameters(self) -> None:
        for buffer in self.buffers():
            buffer.zero_()

    def forward(self, x: Tensor) -> Tensor:
        matrices = covariance(x, self.estimator)
        if not self.rescale:
            return matrices
        if self.training:
            self._choose_unit(matrices.detach().diagonal(dim1=-2, dim2=-1).mean(-1))
        unit = 10 ** self.unit_exponent.to(matrices.dtype)
        return matrices / unit / unit

    def _choose_unit(self, powers: Tensor) -> None:
        tensors = powers, self.unit_exponent, self.has_unit
        if can_update_buffers():
            _store_first_unit(*tensors)
            return
        # The unit is a constant shared by all examples, so it can be set from outside the transforms.
        with torch._C._DisableFuncTorch():
            _store_first_unit(*map(torch.func.debug_unwrap, tensors))

    def extra_repr(self) -> str:
        return f"estimator={self.estimator!r}, rescale={self.rescale}"


def _store_first_unit(powers: Tensor, unit_exponent: Tensor, has_unit: Tensor) -> None:
    live = powers > 0
    exponent = torch.where(live, powers, 1.0).log10().sum() / (2 * live.sum().clamp_min(1))
    unit_exponent.copy_(torch.where(has_unit, unit_exponent, exponent.round().long()))
    has_unit.copy_(has_unit | live.any())
