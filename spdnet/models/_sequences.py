"""Running a network that reads one example, or one window of them, under the contract of sequences."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

_EVALUATION_CHUNK = 32


def scattered(rows: Tensor, mask: Tensor) -> Tensor:
    """``rows`` at the true entries of ``mask``, and zeros elsewhere."""
    return rows.new_zeros(*mask.shape, *rows.shape[1:]).index_put((mask,), rows)


class PerExample(nn.Module):
    """Applies ``network``, which maps ``(batch, ...)`` to logits, to each example that is present."""

    context = (0, 0)

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network

    def _label_runs(self, x: Tensor, present: Tensor) -> Tensor:
        # Padding is left out rather than ignored afterwards, as it would enter batch statistics.
        return scattered(self.network(x[present]), present)

    def _embed_runs(self, x: Tensor, present: Tensor) -> Tensor:
        return scattered(self.network.embeddings(x[present]), present)


def embed_windows(
    embed: Callable[[Tensor], Tensor],
    items: Tensor,
    present: Tensor,
    context: tuple[int, int],
    *,
    training: bool,
) -> Tensor:
    """Outputs ``(batch, n, size)`` from ``items``, one for each true entry of ``present``.

    ``embed`` maps ``(windows, before + 1 + after, ...)`` to vectors, and sees zeros for absent neighbours.
    """
    before, after = context
    items = torch.cat([items.new_zeros(1, *items.shape[1:]), items])
    rows = present.flatten().cumsum(0).view_as(present) * present
    labelled = present[:, before : present.shape[1] - after]
    outputs = in_chunks(
        lambda windows: embed(items.index_select(0, windows.flatten()).unflatten(0, windows.shape)),
        rows.unfold(1, before + 1 + after, 1)[labelled],
        training=training,
    )
    return scattered(outputs, labelled)


def in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor, *, training: bool) -> Tensor:
    """Apply ``function`` to a night in bounded memory, but to a training batch at once, for its norms."""
    if training:
        return function(rows)
    return torch.cat([function(chunk) for chunk in rows.split(_EVALUATION_CHUNK)])
