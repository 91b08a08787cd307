"""The covariance of a signal and of its delayed copies."""

import math

import torch
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet.geometry import covariance
from spdnet.geometry._checks import as_real, finite
from spdnet.geometry._products import gram, product
from spdnet.nn._checks import check_counts


class DelayCovariance(nn.Module):
    r"""Turn signals into augmented covariances, which are those of the channels and their delayed copies.

    With the ``order`` $p$ and the ``lag`` $\tau$, the signal $x$ is embedded in its phase space as

    $$
    y_t = \left[ x_t, x_{t + \tau}, \dots, x_{t + (p - 1) \tau} \right],
    $$

    at every $t$ where all these samples exist. The output is the unbiased sample covariance of $y$, in the
    square of the signal's unit. Its blocks are the signal's autocovariances, so it tells rhythms apart with
    no filter bank. It is nearly singular for a smooth signal, so give the next layers a floor.

    Parameters
    ----------
    order
        The number of copies of each channel. With 1, the output is the ordinary covariance.
    lag
        The number of samples from one copy to the next.

    Returns
    -------
    Tensor
        A call maps signals ``(..., channels, times)`` to ``(..., order * channels, order * channels)``. The
        channels of the first copy come first.

    Notes
    -----
    This is spd_learn's ``PhaseDelay`` followed by ``CovLayer(sample_covariance)``, except that the last
    ``lag`` samples are read too.

    References
    ----------
    Carrara, Aristimunha, Corsi, de Camargo, Chevallier and Papadopoulo, "Geometric neural network based on
    phase space for BCI-EEG decoding", arXiv:2403.05645, 2024.

    Examples
    --------
    >>> import torch
    >>> from spdnet.nn import DelayCovariance
    >>> DelayCovariance(order=4, lag=2)(torch.randn(32, 3, 256)).shape
    torch.Size([32, 12, 12])
    """

    def __init__(self, order: int, lag: int = 1) -> None:
        super().__init__()
        check_counts(order=order, lag=lag)
        self.order, self.lag = int(order), int(lag)

    def forward(self, x: Tensor) -> Tensor:
        """Estimate the covariances.

        Parameters
        ----------
        x
            Signals, ``(..., channels, times)``, with at least ``(order - 1) * lag + 2`` samples.

        Returns
        -------
        Tensor
            Positive semi-definite matrices, ``(..., order * channels, order * channels)``.
        """
        signals = as_real(x, "x")
        delays = [copy * self.lag for copy in range(self.order)]
        if signals.ndim < 2 or signals.shape[-2] == 0 or signals.shape[-1] < delays[-1] + 2:
            raise InputError(
                f"x has shape {tuple(signals.shape)}, but must be (..., channels, times) with at least "
                f"{delays[-1] + 2} samples. Give longer signals, or lower the order or the lag."
            )
        length = signals.shape[-1] - delays[-1]
        if length < 2 * delays[-1]:  # The copies share too little for the shortcut to be quick or precise.
            return covariance(_copies(signals, delays, length), "empirical")
        return finite(_covariance_of_copies(signals, delays, length), "x")

    def extra_repr(self) -> str:
        """Describe the layer for ``print``.

        Returns
        -------
        str
            Its sizes and options.
        """
        return f"order={self.order}, lag={self.lag}"


def _copies(signals: Tensor, starts: list[int], length: int) -> Tensor:
    """``(..., copies * channels, length)``"""
    return torch.cat([signals[..., start : start + length] for start in starts], -2)


def _covariance_of_copies(signals: Tensor, delays: list[int], length: int) -> Tensor:
    """The covariance of the copies, from one product for each delay instead of each pair.

    If the signal went on as zeros at both ends, a block would depend only on how far its two copies are
    apart. That matrix is formed first. The few columns that the zeros add are then taken out of it.
    """
    n_chans, n_times = signals.shape[-2:]
    # Taking out the first sample makes a flat channel exactly zero, whatever its offset.
    signals = signals - signals[..., :1].detach()
    # A flat signal has no gradient, but that of a zero matrix's logarithm overflows, and 0 * inf is NaN.
    is_flat = (signals == 0).all((-2, -1), keepdim=True)
    signals = (signals - signals.mean(-1, keepdim=True)).masked_fill(is_flat, 0.0) / math.sqrt(length - 1)

    blocks = [product(signals[..., : n_times - delay], signals[..., delay:].mT) for delay in delays]
    every_distance = torch.cat([block.mT for block in blocks[:0:-1]] + blocks, -1)
    side = len(delays) * n_chans
    row_starts = list(range(side - n_chans, -1, -n_chans))
    with_zeros = _copies(every_distance, row_starts, side)

    longest = delays[-1]
    padded = nn.functional.pad(signals, (longest, longest))
    before = _copies(padded, delays, longest)
    after = _copies(padded, [n_times + delay for delay in delays], longest)
    means = torch.cat([signals[..., delay : delay + length].mean(-1, keepdim=True) for delay in delays], -2)
    return with_zeros - gram(torch.cat([before, after, math.sqrt(length) * means], -1))
