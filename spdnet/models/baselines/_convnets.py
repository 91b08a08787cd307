"""Compact convolutional networks on the signal: EEGNet, ShallowConvNet and a plain stack."""

from itertools import pairwise
from typing import Any, ClassVar

import torch
from einops import rearrange
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from spdnet._settings import Settings
from spdnet.features.layers._baselines import AlignedSignal, ScaledSignal
from spdnet.models._compat import implied_for_signal
from spdnet.models._network import Groups, Network
from spdnet.models._signal_input import ALIGNED_TRIALS
from spdnet.models._spec import ModelSpec
from spdnet.nn._dropout import Dropout
from spdnet.nn.state._torch_batch_norm import BatchNorm1d

# The lowest round rate that keeps the beta band.
TRIAL_FEATURES = ALIGNED_TRIALS | {"resample": 64.0, "upsample": False}
TRIAL_TRAINING: dict[str, Any] = {"jitter": 0.35, "noise": 0.35, "drop_channel": 0.15, "mirror": True}

_LEAST_POWER = 1e-6  # Batch norm comes first, so this is relative to a power of about 1.


def steps(seconds: float, rate: float, most: int) -> int:
    """``seconds`` as a whole number of steps, from 1 to ``most``."""
    return max(1, min(round(seconds * rate), most))


class EEGNetSettings(Settings):
    """The architecture of EEGNet, whose lengths are rounded to whole steps and cut to fit a short example."""

    filters: int = Field(24, ge=1, le=1024)
    """The number of temporal filters."""
    depth: int = Field(2, ge=1, le=64)
    """The number of spatial filters for each temporal one."""
    kernel: float = Field(0.4, gt=0, le=1e3)
    """The length of the temporal filters in seconds."""
    first_step: float = Field(0.025, gt=0, le=1e3)
    """The time in seconds that one step covers after the first pooling."""
    separable_kernel: float = Field(0.4, gt=0, le=1e3)
    """The length in seconds of the separable convolution, which follows the first pooling."""
    second_step: float = Field(0.15, gt=0, le=1e3)
    """The time in seconds that one step covers after the second pooling."""
    hidden: int | None = Field(128, ge=1, le=16384)
    """The width of the classifier's hidden layer. With ``null`` there is none, as in the original EEGNet."""
    temporal_activation: bool = True
    """Whether batch norm and an ELU follow the temporal filters. The original EEGNet has no activation there.
    """
    channel_dropout: float = Field(0.1, ge=0, lt=1)
    """The probability that a whole channel of the input is dropped. A lone channel is never dropped."""
    first_dropout: float = Field(0.35, ge=0, lt=1)
    """The probability of dropout after the first pooling."""
    second_dropout: float = Field(0.6, ge=0, lt=1)
    """The probability of dropout after the second pooling."""


def _same_padding(kernel: int) -> tuple[int, int]:
    return (kernel - 1) // 2, kernel // 2


class EEGNet(Network):
    """EEGNet, a compact convolutional network and a common baseline for trials.

    Its ``front`` aligns the signal, which means that it whitens the channels by their mean covariance.
    Temporal filters are followed by spatial filters for each of them, a pooling, a separable convolution and
    a second pooling. Unlike the original, it has by default an ELU after the temporal filters, and a hidden
    layer in its classifier. For the original, give ``temporal_activation=False`` and ``hidden=None``.

    The input is a signal ``(batch, n_chans, n_times)`` in any unit, and the output is logits
    ``(batch, n_outputs)``.
    The defaults are ``filters=12``, ``depth=2``, ``kernel=0.4``, ``first_step=0.025``,
    ``separable_kernel=0.4``, ``second_step=0.15``, ``hidden=128``, ``channel_dropout=0.1``,
    ``first_dropout=0.35``, ``second_dropout=0.6`` and ``temporal_activation=True``. At 160 Hz, those lengths
    are kernels of 64 and 16 steps, and pools of 4 and 6.

    Parameters
    ----------
    n_chans
        The number of channels.
    n_outputs
        The number of classes.
    n_times
        The number of samples in one example.
    sfreq
        The sampling rate in Hz. Without it, lengths in seconds become the samples that they are at 160 Hz.
    chs_info
        A list with an entry for each channel, such as MNE's ``info["chs"]``, in place of ``n_chans``.
    input_window_seconds
        The length of one example in seconds, in place of either ``n_times`` or ``sfreq``.
    **settings
        Any of the other parameters below, as keywords.

    Other Parameters
    ----------------
    filters : int
        The number of temporal filters.
    depth : int
        The number of spatial filters for each temporal one.
    kernel, separable_kernel : float
        The lengths in seconds of the temporal filters, and of the separable convolution.
    first_step, second_step : float
        The time in seconds that one step covers after the first pooling, and after the second.
    hidden : int or None
        The width of the classifier's hidden layer. With ``None`` there is none.
    temporal_activation : bool
        Whether batch norm and an ELU follow the temporal filters.
    channel_dropout : float
        The probability that a whole channel of the input is dropped. A lone channel is never dropped.
    first_dropout, second_dropout : float
        The probabilities of dropout after the first pooling, and after the second.

    References
    ----------
    Lawhern et al., "EEGNet: a compact convolutional neural network for EEG-based brain-computer interfaces",
    Journal of Neural Engineering, 2018.

    Waytowich et al., "Compact convolutional neural networks for classification of asynchronous steady-state
    visual evoked potentials", Journal of Neural Engineering, 2018.

    Examples
    --------
    >>> import torch
    >>> from spdnet.models import EEGNet
    >>> net = EEGNet(n_chans=8, n_outputs=4, input_window_seconds=2, sfreq=160)
    >>> net(torch.randn(6, 8, 320)).shape
    torch.Size([6, 4])
    """

    _settings, _front, _usual_sfreq = EEGNetSettings, AlignedSignal, 160.0
    _sizes: ClassVar = {"small": {"model": {"filters": 12}}}

    def _build(self, sfreq: float, settings: EEGNetSettings) -> None:
        n_chans, n_times = self.input_shape
        filters, maps = settings.filters, settings.filters * settings.depth
        # Two steps must remain, or batch norm would fail on a batch of one.
        first_pool = steps(settings.first_step, sfreq, n_times // 2)
        rate, length = sfreq / first_pool, n_times // first_pool
        kernel = steps(settings.separable_kernel, rate, length)
        second_pool = steps(settings.second_step, rate, length)

        self.channel_dropout = nn.Dropout1d(settings.channel_dropout if n_chans > 1 else 0.0)
        self.temporal = nn.Linear(steps(settings.kernel, sfreq, n_times), filters, bias=False)
        if settings.temporal_activation:
            self.temporal_norm = BatchNorm1d(filters)
        self.spatial = nn.Linear(n_chans, maps, bias=False)
        self.separable = nn.Sequential(
            BatchNorm1d(maps),
            nn.ELU(),
            nn.AvgPool1d(first_pool),
            Dropout(settings.first_dropout),
            nn.ZeroPad1d(_same_padding(kernel)),
            nn.Conv1d(maps, maps, kernel, groups=maps, bias=False),
            nn.Conv1d(maps, maps, 1, bias=False),
            BatchNorm1d(maps),
            nn.ELU(),
            nn.AvgPool1d(second_pool),
            Dropout(settings.second_dropout),
            nn.Flatten(),
        )
        size = maps * (length // second_pool)
        if settings.hidden is None:
            self.head = nn.Sequential(nn.Linear(size, self.n_outputs))
        else:
            self.head = nn.Sequential(
                nn.Linear(size, settings.hidden), nn.ELU(), nn.Linear(settings.hidden, self.n_outputs)
            )

    def _linearly_filtered(self, signal: Tensor) -> Tensor:
        """Temporal and depthwise spatial filters, merged into one kernel: ``(batch, maps, n_times)``.

        The original has a batch norm between the two, which the batch norm after them would undo.
        """
        temporal = self.temporal.weight.repeat_interleave(self.settings.depth, dim=0)
        kernel = self.spatial.weight[:, :, None] * temporal[:, None, :]
        return F.conv1d(F.pad(signal, _same_padding(kernel.shape[-1])), kernel)

    def _filtered(self, signal: Tensor) -> Tensor:
        """Temporal filters, batch norm, ELU and depthwise spatial filters: ``(batch, maps, n_times)``.

        Both convolutions are matrix products, as a CPU convolves a single input plane slowly.
        """
        (filters, kernel), (batch, n_chans, _) = self.temporal.weight.shape, signal.shape
        patches = F.pad(signal, _same_padding(kernel)).unfold(-1, kernel, 1)
        bands = self.temporal.weight @ rearrange(patches, "batch chan time lag -> lag (chan batch time)")
        bands = F.elu(self.temporal_norm(bands[None]).view(filters, n_chans, -1))
        maps = self.spatial.weight.view(filters, -1, n_chans) @ bands
        return rearrange(maps, "filter depth (batch time) -> batch (filter depth) time", batch=batch)

    def _embed(self, features: Tensor, groups: Groups) -> Tensor:
        signal = self.channel_dropout(features)
        maps = (
            self._filtered(signal) if self.settings.temporal_activation else self._linearly_filtered(signal)
        )
        return self.head[:-1](self.separable(maps))

    def _output(self, embeddings: Tensor) -> Tensor:
        return self.head[-1](embeddings)


EEGNET = ModelSpec(
    "network",
    EEGNetSettings,
    EEGNet._for_runner,
    {
        "trials": {
            "features": TRIAL_FEATURES,
            "model": {"filters": 12},
            "training": {
                **TRIAL_TRAINING,
                "learning_rate": 5e-3,
                "batch_size": 16,
                "max_passes": 12,
                "keep": "last",
                "label_smoothing": 0.05,
                "max_norms": {"spatial": 2.0, "head": 2.0},
                "fine_tuning": (
                    {"learning_rates": {"output": 1e-3}},
                    {"learning_rates": {"head": 1e-3}},
                    {"learning_rates": {"head": 1e-3, "spatial": 5e-5}},
                ),
            },
        },
        "quality": {
            "features": {"kind": "signal", "z_score": "offset"},
            "model": {"filters": 4, "kernel": 0.1, "second_step": 0.5, "hidden": 16}
            | {"channel_dropout": 0.0, "first_dropout": 0.0, "second_dropout": 0.1},
            "training": {"learning_rate": 1e-2, "max_passes": 1, "label_smoothing": 0.05},
        },
    },
    smoke={"model": {"filters": 4, "hidden": 8}},
    implied_settings=implied_for_signal,
)

EEGNET_SSVEP = ModelSpec(
    "network",
    EEGNetSettings,
    EEGNet._for_runner,
    {
        "trials": {
            "features": TRIAL_FEATURES | {"band": (9, 30)},
            "model": {
                "filters": 96,
                "depth": 1,
                "kernel": 1.0,
                "temporal_activation": False,
                "first_step": 0.03,
                "separable_kernel": 0.25,
                "second_step": 60.0,  # The whole trial, as the flicker lasts throughout it.
                "hidden": None,
                "channel_dropout": 0.0,
                "first_dropout": 0.5,
                "second_dropout": 0.5,
            },
            "training": {
                **TRIAL_TRAINING,
                "learning_rate": 5e-3,
                "batch_size": 64,
                "max_passes": 30,
                "keep": "last",
                "label_smoothing": 0.05,
                "max_norms": {"spatial": 1.0},
            },
        }
    },
    smoke={"model": {"filters": 4}},
)


class ShallowConvNetSettings(Settings):
    """The architecture of ShallowConvNet, whose lengths are rounded to samples and cut to fit an example."""

    filters: int = Field(40, ge=1, le=1024)
    """The number of temporal filters, and of spatial filters."""
    kernel: float = Field(0.1, gt=0, le=1e3)
    """The length of the temporal filters in seconds."""
    pool: float = Field(0.3, gt=0, le=1e3)
    """The length in seconds of the windows over which the power is averaged."""
    stride: float = Field(0.06, gt=0, le=1e3)
    """The time in seconds from one of those windows to the next."""
    dropout: float = Field(0.5, ge=0, lt=1)
    """The probability of dropout before the linear classifier."""


class ShallowConvNet(Network):
    r"""ShallowConvNet, which classifies the log power of learned filters over time and space.

    It is a network's counterpart of ``FBCSP``, and suits classes that differ in the power of rhythms. Its
    ``front`` aligns the signal, which means that it whitens the channels by their mean covariance. A
    temporal and a spatial convolution and batch norm then give signals $y_f$. For each filter $f$ and each
    window $W$ of $p$ samples, a linear layer reads

    $$
    \log\left(\frac{1}{p} \sum_{t \in W} y_f(t)^2\right).
    $$

    The input is a signal ``(batch, n_chans, n_times)`` in any unit, and the output is logits
    ``(batch, n_outputs)``.
    The defaults are ``filters=40``, ``kernel=0.1``, ``pool=0.3``, ``stride=0.06`` and ``dropout=0.5``.
    At 250 Hz, those lengths are a kernel of 25 samples, and a window of 75 every 15.

    Parameters
    ----------
    n_chans
        The number of channels.
    n_outputs
        The number of classes.
    n_times
        The number of samples in one example.
    sfreq
        The sampling rate in Hz. Without it, lengths in seconds become the samples that they are at 250 Hz.
    chs_info
        A list with an entry for each channel, such as MNE's ``info["chs"]``, in place of ``n_chans``.
    input_window_seconds
        The length of one example in seconds, in place of either ``n_times`` or ``sfreq``.
    **settings
        Any of the other parameters below, as keywords.

    Other Parameters
    ----------------
    filters : int
        The number of temporal filters, and of spatial filters.
    kernel : float
        The length of the temporal filters in seconds.
    pool, stride : float
        The length of the windows over which the power is averaged, and the time from one to the next, both
        in seconds.
    dropout : float
        The probability of dropout before the linear layer.

    References
    ----------
    Schirrmeister et al., "Deep learning with convolutional neural networks for EEG decoding and
    visualization", Human Brain Mapping, 2017.

    Examples
    --------
    >>> import torch
    >>> from spdnet.models import ShallowConvNet
    >>> net = ShallowConvNet(n_chans=8, n_outputs=2, n_times=500, sfreq=250)
    >>> net(torch.randn(4, 8, 500)).shape
    torch.Size([4, 2])
    """

    _settings, _front, _usual_sfreq = ShallowConvNetSettings, AlignedSignal, 250.0

    def _build(self, sfreq: float, settings: ShallowConvNetSettings) -> None:
        n_chans, n_times = self.input_shape
        filters, kernel = settings.filters, steps(settings.kernel, sfreq, n_times - 1)
        length = n_times - kernel + 1
        pool, stride = steps(settings.pool, sfreq, length), steps(settings.stride, sfreq, length)
        self.temporal = nn.Linear(kernel, filters, bias=False)
        self.spatial = nn.Conv1d(filters, filters, n_chans, bias=False)
        self.norm = BatchNorm1d(filters)
        self.pool = nn.AvgPool1d(pool, stride)
        self.dropout = Dropout(settings.dropout)
        self.head = nn.Linear(filters * ((length - pool) // stride + 1), self.n_outputs)

    def _filtered(self, signal: Tensor) -> Tensor:
        """The temporal convolution and the spatial one, merged into one kernel as both are linear."""
        return F.conv1d(signal, torch.einsum("ofc,fk->ock", self.spatial.weight, self.temporal.weight))

    def _embed(self, features: Tensor, groups: Groups) -> Tensor:
        power = self.pool(self.norm(self._filtered(features)).square())
        return self.dropout(power.clamp_min(_LEAST_POWER).log()).flatten(1)

    def _output(self, embeddings: Tensor) -> Tensor:
        return self.head(embeddings)


SHALLOWCONVNET = ModelSpec(
    "network",
    ShallowConvNetSettings,
    ShallowConvNet._for_runner,
    {
        "trials": {
            "features": TRIAL_FEATURES,
            "model": {"kernel": 0.4, "pool": 2.0, "stride": 1.0},
            "training": {
                **TRIAL_TRAINING,
                "learning_rate": 2e-3,
                "max_passes": 30,
                "keep": "last",
                "label_smoothing": 0.05,
                "max_norms": {"spatial": 2.0, "head": 0.5},
            },
        },
        "quality": {
            "features": {"kind": "signal", "z_score": "offset"},
            "model": {"filters": 16, "kernel": 0.05, "pool": 1.0, "stride": 0.45, "dropout": 0.1},
            "training": {"learning_rate": 5e-3, "batch_size": 64, "max_passes": 2, "label_smoothing": 0.05},
        },
    },
    smoke={"model": {"filters": 4}},
    implied_settings=implied_for_signal,
)


class SimpleCNNSettings(Settings):
    """The architecture of the plain convolutional network."""

    widths: tuple[PositiveInt, ...] = Field((16, 32, 32), min_length=1, max_length=8)
    """The number of filters in each block, with one entry for each block. A block halves the rate."""
    kernel: int = Field(7, ge=1, le=1024)
    """The length of each convolution, in samples of its own input."""
    dropout: float = Field(0.1, ge=0, lt=1)
    """The probability of dropout before the linear classifier."""


class SimpleCNN(Network):
    """A plain stack of convolutions, as the simplest baseline on the signal.

    Its ``front`` z-scores the signal. Each block is a convolution of stride 2, batch norm and ReLU. A linear
    layer classifies the mean over time of the last block's output. In this package it is a baseline for
    signal quality.

    The input is a signal ``(batch, n_chans, n_times)`` in any unit, and the output is logits
    ``(batch, n_outputs)``.
    The defaults are ``widths=(16, 32, 32)``, ``kernel=7`` and ``dropout=0.1``.

    Parameters
    ----------
    n_chans
        The number of channels.
    n_outputs
        The number of classes.
    n_times
        The number of samples in one example.
    sfreq
        The sampling rate in Hz. It may be left out, as no layer depends on it.
    chs_info
        A list with an entry for each channel, such as MNE's ``info["chs"]``, in place of ``n_chans``.
    input_window_seconds
        The length of one example in seconds, in place of either ``n_times`` or ``sfreq``.
    **settings
        Any of the other parameters below, as keywords.

    Other Parameters
    ----------------
    widths : tuple of int
        The number of filters in each block. A block halves the rate.
    kernel : int
        The length of each convolution, in samples of its own input.
    dropout : float
        The probability of dropout before the linear layer.

    Examples
    --------
    >>> import torch
    >>> from spdnet.models import SimpleCNN
    >>> net = SimpleCNN(n_chans=4, n_outputs=3, n_times=320, widths=(8, 16))
    >>> x = torch.randn(8, 4, 320)
    >>> net(x).shape, net.embeddings(x).shape
    (torch.Size([8, 3]), torch.Size([8, 16]))
    """

    _settings, _front, _usual_sfreq = SimpleCNNSettings, ScaledSignal, 1.0

    def _build(self, sfreq: float, settings: SimpleCNNSettings) -> None:
        blocks = [
            nn.Sequential(
                nn.Conv1d(before, after, settings.kernel, stride=2, padding=settings.kernel // 2, bias=False),
                BatchNorm1d(after),
                nn.ReLU(),
            )
            for before, after in pairwise((self.input_shape[0], *settings.widths))
        ]
        pooling = nn.AdaptiveAvgPool1d(1), nn.Flatten(), Dropout(settings.dropout)
        layers = [*blocks, *pooling, nn.Linear(settings.widths[-1], self.n_outputs)]
        self._steps = [str(number) for number in range(len(layers))]  # Their names in saved models.
        for name, layer in zip(self._steps, layers, strict=True):
            self.add_module(name, layer)

    def _embed(self, features: Tensor, groups: Groups) -> Tensor:
        for name in self._steps[:-1]:
            features = self.get_submodule(name)(features)
        return features

    def _output(self, embeddings: Tensor) -> Tensor:
        return self.get_submodule(self._steps[-1])(embeddings)


SIMPLECNN = ModelSpec(
    "network",
    SimpleCNNSettings,
    SimpleCNN._for_runner,
    {
        "quality": {
            "features": {"kind": "signal", "z_score": "offset"},
            "training": {"learning_rate": 3e-3, "batch_size": 64, "max_passes": 3, "label_smoothing": 0.05},
        }
    },
)
