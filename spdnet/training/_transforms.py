"""What happens to a network's inputs: z-scoring with training statistics, random changes and shifts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet.training._learner import Examples
from spdnet.training._settings import TrainingSettings

_CHUNK = 256
_LIMIT = 10.0  # Standard deviations. A flat or saturated window must not drown the rest of its example.


class Standardise(nn.Module):
    """Per-feature z-score, with statistics shared along the example's ``time_axis``."""

    centre: Tensor
    gain: Tensor

    def __init__(self, input_shape: tuple[int, ...], time_axis: int | None) -> None:
        super().__init__()
        self._axes = (0,) if time_axis is None else (0, time_axis + 1)
        shape = [1 if axis == time_axis else size for axis, size in enumerate(input_shape)]
        self.register_buffer("centre", torch.zeros(shape))
        self.register_buffer("gain", torch.ones(shape))

    def fit(self, part: Sequence[Examples]) -> None:
        total, squares, count = np.zeros(self.centre.shape), np.zeros(self.centre.shape), 0
        for examples in part:
            for start in range(0, len(examples), _CHUNK):
                chunk = examples.read(slice(start, start + _CHUNK)).astype(np.float64)
                total += chunk.sum(axis=self._axes).reshape(total.shape)
                squares += np.square(chunk).sum(axis=self._axes).reshape(total.shape)
                count += chunk.size // total.size
        centre = total / count
        spread = np.sqrt(np.maximum(squares / count - centre**2, 0))
        varies = spread > 1e-6 * np.sqrt(squares.max() / count)
        self.centre.copy_(torch.from_numpy(centre))
        self.gain.copy_(torch.from_numpy(np.divide(1, spread, out=np.zeros_like(spread), where=varies)))

    def forward(self, inputs: Tensor) -> Tensor:
        return ((inputs - self.centre) * self.gain).clamp_(-_LIMIT, _LIMIT)


class WithPreprocessing(nn.Module):
    """A model's network, ``body``, behind what the training settings put before it."""

    def __init__(self, preprocess: nn.Module, body: Any) -> None:
        super().__init__()
        self.preprocess, self.body = preprocess, body
        self.context: tuple[int, int] = body.context
        self.sequence_length: int | None = getattr(body, "sequence_length", None)
        self.by_subject: bool = getattr(body, "by_subject", False)

    def forward(self, inputs: Tensor, present: Tensor) -> Tensor:
        return self.body._label_runs(self.preprocess(inputs), present)


class Axes(NamedTuple):
    """Where time and channels lie within one example, if they do."""

    time: int | None = None
    channels: int | None = None

    def check(self, settings: TrainingSettings) -> None:
        needs = {
            "jitter": (settings.jitter, self.time, "time"),
            "test_shifts": (any(settings.test_shifts), self.time, "time"),
            "recombine": (settings.recombine > 1, self.time, "time"),
            "drop_channel": (settings.drop_channel, self.channels, "channel"),
        }
        for name, (wanted, axis, kind) in needs.items():
            if wanted and axis is None:
                raise InputError(
                    f"training.{name} needs a {kind} axis, which these features lack. Leave it out."
                )


def shifted(inputs: Tensor, steps: Tensor, time_axis: int) -> Tensor:
    """Delay each of ``(runs, examples, ...)`` by its run's ``steps``; the value at the edge fills in."""
    inputs = inputs.movedim(time_axis + 2, -1)
    length = inputs.shape[-1]
    times = (torch.arange(length, device=inputs.device) - steps.view(-1, *[1] * (inputs.ndim - 1))).clamp(
        0, length - 1
    )
    return inputs.gather(-1, times.expand_as(inputs)).movedim(-1, time_axis + 2)


def augmented(inputs: Tensor, settings: TrainingSettings, axes: Axes) -> Tensor:
    """Apply each augmentation to each run of ``(runs, examples, ...)`` with its own probability."""
    runs, device = len(inputs), inputs.device

    def chosen(probability: float) -> Tensor:
        return (torch.rand(runs, device=device) < probability).view(-1, *[1] * (inputs.ndim - 1))

    if settings.jitter and axes.time is not None:
        most = max(1, round(settings.jitter_share * inputs.shape[axes.time + 2]))
        steps = torch.randint(-most, most + 1, (runs,), device=device)
        inputs = shifted(inputs, steps * chosen(settings.jitter).flatten(), axes.time)
    if settings.noise:
        inputs = inputs + settings.noise_level * chosen(settings.noise) * torch.randn_like(inputs)
    if settings.drop_channel and axes.channels is not None:
        count = inputs.shape[axes.channels + 2]
        victims = torch.arange(count, device=device) == torch.randint(count, (runs, 1), device=device)
        shape = [runs, *(count if axis == axes.channels + 2 else 1 for axis in range(1, inputs.ndim))]
        inputs = inputs.masked_fill(victims.view(shape) & chosen(settings.drop_channel), 0)
    return inputs
