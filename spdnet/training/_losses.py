"""The loss of each example, and the weights of the classes."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from spdnet.datasets._records import UNSCORED
from spdnet.training._settings import TrainingSettings


def example_losses(logits: Tensor, labels: Tensor, settings: TrainingSettings) -> Tensor:
    """Cross-entropy with label smoothing, times ``(1 - p) ** focal`` (Lin et al., 2017); 0 where unscored."""
    logits, flat = logits.flatten(0, -2), labels.flatten()
    losses = cross_entropy(
        logits, flat, ignore_index=UNSCORED, label_smoothing=settings.label_smoothing, reduction="none"
    )
    if settings.focal:
        doubt = -torch.expm1(-cross_entropy(logits, flat, ignore_index=UNSCORED, reduction="none"))
        losses = losses * doubt.clamp_min(torch.finfo(doubt.dtype).eps) ** settings.focal
    return losses.view_as(labels)


def class_weights(labels: np.ndarray, classes: Sequence[str], settings: TrainingSettings) -> Tensor:
    """Weights under which every class in ``labels`` counts alike, unless ``balance`` is none."""
    counts = np.bincount(labels[labels != UNSCORED], minlength=len(classes))
    weights = np.array([settings.class_weights.get(name, 1.0) for name in classes])
    if settings.balance != "none":
        weights[counts > 0] *= counts.sum() / (np.count_nonzero(counts) * counts[counts > 0])
    return torch.tensor(weights, dtype=torch.float32)
