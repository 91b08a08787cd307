"""Gathering each example's context, for networks that read it as one sequence or image."""

from collections.abc import Callable

import torch
from torch import Tensor

from spdnet.models._resnet import in_chunks


def classify_windows(
    classify: Callable[[Tensor], Tensor],
    items: Tensor,
    present: Tensor,
    context: tuple[int, int],
    *,
    training: bool,
) -> Tensor:
    """Logits ``(batch, n, classes)`` from ``items``, one for each true entry of ``present``.

    ``classify`` maps ``(windows, before + 1 + after, ...)`` to logits, and sees zeros for absent neighbours.
    """
    before, after = context
    items = torch.cat([items.new_zeros(1, *items.shape[1:]), items])
    rows = present.flatten().cumsum(0).view_as(present) * present
    labelled = present[:, before : present.shape[1] - after]
    logits = in_chunks(
        lambda windows: classify(items.index_select(0, windows.flatten()).unflatten(0, windows.shape)),
        rows.unfold(1, before + 1 + after, 1)[labelled],
        training=training,
    )
    return logits.new_zeros(*labelled.shape, logits.shape[-1]).index_put((labelled,), logits)
