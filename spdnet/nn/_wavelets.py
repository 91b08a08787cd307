"""Learned complex wavelets, and the covariances of their coefficients."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet.geometry._checks import as_real, finite
from spdnet.geometry._covariance import has_power
from spdnet.geometry._products import product
from spdnet.geometry.torch_support._operators import call, is_differentiated
from spdnet.nn._checks import check_counts
from spdnet.nn.state._precision import SinglePrecisionBuffers, at_least_single, for_model

_USUAL_CYCLES = 2.0  # Within a wavelet's width, as GREEN starts.
_LONGEST_BLOCK = 16  # In coefficients. A longer block multiplies more zeros, and a shorter copies more.


class WaveletFilterBank(SinglePrecisionBuffers):
    r"""Filter signals with complex Gabor (Morlet) wavelets whose frequencies and widths are learned.

    Put it before ``Cospectrum`` to let a network find the rhythms that matter, as ``Green`` does. The wavelet
    of frequency $f$ and width $h$ is, at $t$ seconds from its centre,

    $$
    \psi(t) = c \exp(2 \pi i f t) \exp\left(-4 \ln 2 \frac{t^2}{h^2}\right).
    $$

    The factor $c$ gives its taps the squared norm $2 f \ln 2 / \mathrm{sfreq}$, so the squared magnitude of a
    coefficient is the signal's power per octave. The coefficient at the time $s$ is
    $\sum_t x(s + t) \overline{\psi(t)}$. Without ``padding``, the first and last ``n_taps // 2``
    samples have no coefficient. A wavelet of few cycles passes an offset, so give signals of zero mean.

    What is learned is the change of $f$ and $h$ in octaves, so weight decay pulls towards the initial values.

    Parameters
    ----------
    sfreq
        The sampling rate in Hz.
    frequencies
        The initial frequency of each wavelet in Hz, above 0 and below ``sfreq / 2``.
    widths
        The initial width of each wavelet in seconds, between the points where its envelope is at half its
        height. ``None`` gives each two cycles.
    n_taps
        The length of each wavelet in samples, an odd number. ``None`` gives one second.
    stride
        The number of samples from one coefficient to the next.
    padding
        The number of zeros that are added at each end of the signal. With ``n_taps // 2``, the first
        coefficient is that of the first sample.
    device, dtype
        Where the weights are made, and in which precision.

    Returns
    -------
    Tensor
        A call maps signals ``(..., channels, times)`` to ``(..., bands, channels, steps, 2)``, with
        ``steps = (times + 2 * padding - n_taps) // stride + 1``. The last dimension holds the real and
        imaginary parts, which ``torch.view_as_complex`` joins.

    Attributes
    ----------
    octave_changes
        The learned changes of the frequencies and of the widths, ``(bands, 2)``. Read their present values
        from ``frequencies`` and ``widths``, and the taps from ``filters``.

    Notes
    -----
    spd_learn's ``WaveletConv`` gives the complex conjugates, whose phase runs backwards in time. It also
    spaces its taps slightly more than a sample apart, which raises its frequencies, and it clamps its
    parameters to fixed ranges.

    References
    ----------
    Paillard, Hipp and Engemann, "GREEN: a lightweight architecture using learnable wavelets and Riemannian
    geometry for biomarker exploration", bioRxiv, 2024.

    Examples
    --------
    >>> import torch
    >>> from spdnet.nn import WaveletFilterBank
    >>> bank = WaveletFilterBank(128, [5, 10, 20], stride=4)
    >>> torch.view_as_complex(bank(torch.randn(5, 8, 256))).shape
    torch.Size([5, 3, 8, 32])
    >>> bank.frequencies.round().tolist()
    [5.0, 10.0, 20.0]
    """

    n_taps: int
    stride: int
    padding: int
    octave_changes: nn.Parameter
    initial_values: Tensor

    def __init__(
        self,
        sfreq: float,
        frequencies: Sequence[float],
        *,
        widths: Sequence[float] | None = None,
        n_taps: int | None = None,
        stride: int = 1,
        padding: int = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(sfreq, float | Real) or not 0 < float(sfreq) < math.inf:
            raise InputError(f"sfreq is {sfreq!r}. Give the sampling rate in Hz.")
        self.sfreq = float(sfreq)
        self._initial_pairs = _checked_pairs(frequencies, widths, self.sfreq / 2)
        n_taps = int(self.sfreq) // 2 * 2 + 1 if n_taps is None else n_taps
        check_counts(n_taps=n_taps, stride=stride)
        if n_taps % 2 == 0:
            raise InputError(f"n_taps is {n_taps}. Give an odd number, so that a wavelet has a central tap.")
        if not isinstance(padding, Integral) or padding < 0:
            raise InputError(f"padding is {padding!r}. Give a whole number of samples, of at least 0.")
        self.n_taps, self.stride, self.padding = int(n_taps), int(stride), int(padding)
        shape = (len(self._initial_pairs), 2)
        self.octave_changes = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.register_buffer(
            "initial_values", torch.empty(shape, device=device, dtype=at_least_single(dtype))
        )
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return the wavelets to their initial frequencies and widths."""
        self.initial_values.copy_(self.initial_values.new_tensor(self._initial_pairs))
        self.octave_changes.zero_()

    @property
    def frequencies(self) -> Tensor:
        """The frequencies in Hz, ``(bands,)``."""
        return self.initial_values[:, 0] * as_real(self.octave_changes[:, 0], "octave_changes").exp2()

    @property
    def widths(self) -> Tensor:
        """The widths in seconds, ``(bands,)``."""
        return self.initial_values[:, 1] * as_real(self.octave_changes[:, 1], "octave_changes").exp2()

    @property
    def filters(self) -> Tensor:
        """The taps of the wavelets, ``(bands, n_taps, 2)``, as real and imaginary parts."""
        frequencies, widths, half = self.frequencies[:, None], self.widths[:, None], self.n_taps // 2
        seconds = torch.arange(-half, half + 1, dtype=widths.dtype, device=widths.device) / self.sfreq
        envelopes = (-4 * math.log(2) * (seconds / widths).square()).exp()
        wanted_energy = 2 * math.log(2) * frequencies / self.sfreq
        envelopes = envelopes * (wanted_energy / envelopes.square().sum(-1, keepdim=True)).sqrt()
        phases = 2 * math.pi * frequencies * seconds
        return torch.stack([envelopes * phases.cos(), envelopes * phases.sin()], -1)

    def forward(self, x: Tensor) -> Tensor:
        """Filter every channel with every wavelet.

        Parameters
        ----------
        x
            Signals, ``(..., channels, times)``, with at least ``n_taps`` samples once they are padded.

        Returns
        -------
        Tensor
            The coefficients, ``(..., bands, channels, steps, 2)``, in the unit of ``x``.
        """
        signals = as_real(x, "x")
        shortest = max(self.n_taps - 2 * self.padding, 1)
        if signals.ndim < 2 or signals.shape[-1] < shortest:
            raise InputError(
                f"x has shape {tuple(signals.shape)}, but must be (..., channels, times) with at least "
                f"{shortest} samples. Give longer signals, fewer taps or more padding."
            )
        real, imaginary = self.filters.unbind(-1)
        conjugates = torch.stack([real, -imaginary], -1)
        dtype = torch.promote_types(signals.dtype, conjugates.dtype)
        coefficients = _correlate(
            finite(signals, "x").to(dtype), conjugates.to(dtype), self.stride, self.padding
        )
        return for_model(coefficients, self.octave_changes.dtype)

    def extra_repr(self) -> str:
        """Describe the layer for ``print``.

        Returns
        -------
        str
            Its sizes and options.
        """
        n_bands = len(self._initial_pairs)
        return (
            f"sfreq={self.sfreq}, n_bands={n_bands}, n_taps={self.n_taps}, stride={self.stride}, "
            f"padding={self.padding}"
        )


def _checked_pairs(
    frequencies: Sequence[float], widths: Sequence[float] | None, nyquist: float
) -> list[tuple[float, float]]:
    """The frequency and the width of each wavelet."""
    hertz = _as_numbers(frequencies)
    if not hertz or not all(0 < each < nyquist for each in hertz):
        raise InputError(f"frequencies is {frequencies!r}. Give numbers above 0 and below {nyquist:g} Hz.")
    seconds = [_USUAL_CYCLES / each for each in hertz] if widths is None else _as_numbers(widths)
    if len(seconds) != len(hertz) or not all(0 < each < math.inf for each in seconds):
        raise InputError(f"widths is {widths!r}. Give a positive number of seconds for each frequency.")
    return list(zip(hertz, seconds, strict=True))


def _as_numbers(values: Sequence[float]) -> list[float]:
    """An empty list, if they are no numbers."""
    try:
        return [float(each) for each in values]
    except (TypeError, ValueError):
        return []


def _correlate(signals: Tensor, filters: Tensor, stride: int, padding: int) -> Tensor:
    """Slide ``(bands, taps, 2)`` along ``(..., channels, times)``, for ``(..., bands, channels, steps, 2)``.

    A convolution would follow TF32 on a GPU. Instead, the signals are cut into overlapping pieces, and one
    matrix product with shifted copies of the filters turns each piece into a block of coefficients.
    """
    n_bands, n_taps, _ = filters.shape
    n_times = signals.shape[-1] + 2 * padding
    n_steps = (n_times - n_taps) // stride + 1
    n_blocks = math.ceil(n_steps / _LONGEST_BLOCK)
    block = math.ceil(n_steps / n_blocks)

    last_shift = (block - 1) * stride
    shifts = range(0, last_shift + 1, stride)
    shifted = torch.stack([nn.functional.pad(filters, (0, 0, each, last_shift - each)) for each in shifts], 2)
    weights = shifted.movedim(1, 0).flatten(1)  # (samples of a piece, bands * block * 2)

    length, hop = last_shift + n_taps, block * stride
    missing = max((n_blocks - 1) * hop + length - n_times, 0)
    padded = nn.functional.pad(signals, (padding, padding + missing))
    pieces = torch.stack([padded[..., each * hop : each * hop + length] for each in range(n_blocks)], -2)

    blocks = product(pieces.flatten(0, -2), weights).view(*pieces.shape[:-1], n_bands, block, 2)
    return blocks.movedim(-3, -5).flatten(-3, -2)[..., :n_steps, :]


class _Gram(torch.autograd.Function):
    """A A^T, with one product in its backward pass where autograd would take two."""

    generate_vmap_rule = True

    @staticmethod
    def forward(rows: Tensor) -> Tensor:
        return product(rows.detach(), rows.detach().mT)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return product(gradient + gradient.mT, *ctx.saved_tensors)


class Cospectrum(nn.Module):
    r"""Turn complex coefficients, such as those of ``WaveletFilterBank``, into real covariance matrices.

    The cospectrum is the real part of the cross-spectrum. For $T$ coefficients $z_t$ of all the channels,

    $$
    X = \frac{1}{T} \mathrm{Re} \sum_t z_t z_t^H.
    $$

    No mean is subtracted, and the matrices stay in the square of the signal's unit. They are singular if
    there are fewer than half as many coefficients as channels, so put ``Shrinkage`` after this layer.

    Returns
    -------
    Tensor
        A call maps coefficients ``(..., channels, steps, 2)``, whose last dimension holds the real and
        imaginary parts, to ``(..., channels, channels)``.

    References
    ----------
    Paillard, Hipp and Engemann, "GREEN: a lightweight architecture using learnable wavelets and Riemannian
    geometry for biomarker exploration", bioRxiv, 2024.

    Examples
    --------
    >>> import torch
    >>> from spdnet.nn import Cospectrum, WaveletFilterBank
    >>> Cospectrum()(WaveletFilterBank(128, [5, 10, 20])(torch.randn(5, 8, 256))).shape
    torch.Size([5, 3, 8, 8])
    """

    def forward(self, z: Tensor) -> Tensor:
        """Average the products of the channels over time.

        Parameters
        ----------
        z
            Coefficients, ``(..., channels, steps, 2)``. Give a complex tensor as ``torch.view_as_real(z)``.

        Returns
        -------
        Tensor
            Positive semi-definite matrices, ``(..., channels, channels)``.
        """
        parts = as_real(z, "z")
        if parts.ndim < 3 or parts.shape[-1] != 2 or 0 in parts.shape[-3:]:
            raise InputError(
                f"z has shape {tuple(parts.shape)}, but must be (..., channels, steps, 2), as "
                "WaveletFilterBank gives. For real signals, use Covariance."
            )
        rows = parts.flatten(-2)
        scatter = call(_Gram, rows) if is_differentiated(rows) else _Gram.forward(rows)
        scatter = finite(scatter, "z")  # Any NaN reaches these matrices, which are quicker to search.
        # A flat signal has no gradient, but that of a zero matrix's logarithm overflows, and 0 * inf is NaN.
        return torch.where(has_power(scatter)[..., None, None], scatter, 0.0) / parts.shape[-2]
