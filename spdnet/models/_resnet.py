"""The one-dimensional ResNet-50 that IITNet and SPDTransNet+ share."""

from collections.abc import Callable

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from spdnet._settings import Settings

_EXPANSION = 4
_EVALUATION_CHUNK = 32


class ResNetSettings(Settings):
    """The defaults are the published network."""

    width: int = Field(16, ge=1, le=512)
    """Of the stem and the first two stages; later stages are twice as wide."""
    blocks: tuple[PositiveInt, ...] = Field((3, 4, 6, 3), min_length=1, max_length=8)
    """Bottleneck blocks in each stage."""
    stem_stride: int = Field(2, ge=1, le=64)
    """The first kernel has 3 * stem_stride + 1 taps."""
    resnet_dropout: float = Field(0.5, ge=0, lt=1)


class PerSignalNorm(nn.BatchNorm1d):
    """Batch norm of ``(epochs * signals, width, times)``, with parameters and statistics for each signal."""

    def __init__(self, width: int, signals: int) -> None:
        super().__init__(signals * width)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.reshape(-1, self.num_features, x.shape[-1])).view_as(x)


def _convolution(n_in: int, n_out: int, kernel: int, stride: int, signals: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv1d(n_in, n_out, kernel, stride, kernel // 2, bias=False), PerSignalNorm(n_out, signals)
    )


class _Bottleneck(nn.Module):
    def __init__(self, n_in: int, width: int, stride: int, signals: int, *, first: bool) -> None:
        super().__init__()
        n_out = _EXPANSION * width
        self.path = nn.Sequential(
            *(_convolution(n_in, width, 1, 1, signals), nn.ReLU()),
            *(_convolution(width, width, 3, stride, signals), nn.ReLU()),
            _convolution(width, n_out, 1, 1, signals),
        )
        self.shortcut = _convolution(n_in, n_out, 1, stride, signals) if first else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return (self.path(x) + self.shortcut(x)).relu_()


class ResNet(nn.Module):
    """Maps ``(epochs * signals, n_chans, n_times)`` to ``(epochs * signals, length, size)``."""

    def __init__(self, n_chans: int, n_times: int, settings: ResNetSettings, signals: int = 1) -> None:
        super().__init__()
        size, stride = settings.width, settings.stem_stride
        layers = [_convolution(n_chans, size, 3 * stride + 1, stride, signals), nn.ReLU(), _halve()]
        for stage, count in enumerate(settings.blocks):
            width = settings.width * (1 if stage < 2 else 2)
            for block in range(count):
                stride = 2 if stage and not block else 1
                layers.append(_Bottleneck(size, width, stride, signals, first=not block))
                size = _EXPANSION * width
            if stage == 1:
                layers.append(_halve())
        self.layers = nn.Sequential(*layers, nn.Dropout(settings.resnet_dropout))
        self.size, self.length = output_shape(self.layers, (signals, n_chans, n_times))

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x).mT


def _halve() -> nn.Module:
    return nn.MaxPool1d(3, 2, 1)


@torch.no_grad()
def output_shape(layers: nn.Module, batch_shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of one output of newly built ``layers``, whose statistics stay untouched."""
    shape = layers.eval()(torch.zeros(batch_shape)).shape[1:]
    layers.train()
    return tuple(shape)


def in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor, *, training: bool) -> Tensor:
    """Apply ``function`` to a night in bounded memory, but to a training batch at once, for its norms."""
    if training:
        return function(rows)
    return torch.cat([function(chunk) for chunk in rows.split(_EVALUATION_CHUNK)])
