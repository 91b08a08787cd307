"""The one Lightning module, which trains every network on every task."""

import math
from collections import defaultdict
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from spdnet._errors import InputError, unknown_name
from spdnet.datasets._records import UNSCORED
from spdnet.training._batches import Batch
from spdnet.training._settings import TrainingSettings
from spdnet.training._standardise import WithPreprocessing

_DECAY_PER_PASS = 0.94


class Classifier(LightningModule):
    """Trains ``network``, which maps a batch's inputs and mask to logits ``(runs, n, classes)``."""

    class_weights: Tensor

    def __init__(
        self,
        network: WithPreprocessing,
        settings: TrainingSettings,
        class_weights: Tensor,
        steps_per_pass: int,
    ) -> None:
        super().__init__()
        self.network, self.settings, self.steps_per_pass = network, settings, steps_per_pass
        self.averaged = (
            AveragedModel(network, avg_fn=self._blend, use_buffers=True) if settings.average else None
        )
        self.register_buffer("class_weights", class_weights)

    @property
    def evaluated(self) -> nn.Module:
        """The network that is validated and kept."""
        return self.network if self.averaged is None else self.averaged.module

    def _blend(self, average: Tensor, current: Tensor, count: Tensor | int) -> Tensor:
        if not average.is_floating_point():
            return current
        # Early on the decay is lower, or a short run would end with mostly its initial weights.
        return average.lerp(current, max(1 - self.settings.average, 9 / (10 + int(count))))

    def _losses(self, logits: Tensor, labels: Tensor, smoothing: float) -> tuple[Tensor, Tensor]:
        """Weighted loss summed over the scored examples, and their total weight."""
        weights = self.class_weights[labels] * (labels != UNSCORED)
        # Weighting whole examples keeps the smoothing mass from drifting to the rare classes.
        losses = nn.functional.cross_entropy(
            logits.flatten(0, 1),
            labels.flatten(),
            ignore_index=UNSCORED,
            label_smoothing=smoothing,
            reduction="none",
        )
        return (losses * weights.flatten()).sum(), weights.sum()

    def training_step(self, batch: Batch) -> Tensor:
        logits = self.network(batch.inputs, batch.present)
        total, _ = self._losses(logits, batch.labels, self.settings.label_smoothing)
        # Not by the batch's own weight: a run is often all one class, whose weight would cancel.
        loss = total / (batch.labels != UNSCORED).sum()
        self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=len(logits))
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        if self.averaged is not None:
            self.averaged.update_parameters(self.network)

    def on_validation_epoch_start(self) -> None:
        classes = len(self.class_weights)
        self._confusion = self.class_weights.new_zeros(classes, classes)
        self._loss_and_weight = self.class_weights.new_zeros(2)

    def validation_step(self, batch: Batch) -> None:
        logits = self.evaluated(batch.inputs, batch.present)
        self._loss_and_weight += torch.stack(
            self._losses(logits, batch.labels, self.settings.label_smoothing)
        )
        scored = batch.labels != UNSCORED
        pairs = batch.labels[scored] * logits.shape[-1] + logits[scored].argmax(dim=-1)
        self._confusion += pairs.bincount(minlength=self._confusion.numel()).view_as(self._confusion)

    def on_validation_epoch_end(self) -> None:
        loss = self._loss_and_weight[0] / self._loss_and_weight[1]
        if not loss.isfinite():
            raise InputError(
                f"Training diverged at training.learning_rate={self.settings.learning_rate:g}. Lower it."
            )
        hits = self._confusion.diagonal()
        occurrences = self._confusion.sum(dim=0) + self._confusion.sum(dim=1)
        self.log_dict(
            {
                "validation/loss": loss,
                "validation/accuracy": hits.sum() / self._confusion.sum(),
                "validation/macro_f1": (2 * hits / occurrences).nanmean(),
            }
        )

    def configure_optimizers(self) -> Any:
        settings = self.settings
        optimiser = {"adamw": torch.optim.AdamW, "adam": torch.optim.Adam}[settings.optimiser](
            self._parameter_groups(),
            eps=settings.epsilon,
            weight_decay=settings.weight_decay,
            foreach=True,
        )
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, self._rate_factor)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def _parameter_groups(self) -> list[dict[str, Any]]:
        rates = self.settings.learning_rates
        named = dict(self.network.body.named_parameters())
        for prefix in rates:
            if not any(name.startswith(prefix) for name in named):
                parts = dict.fromkeys(".".join(name.split(".")[:2]) for name in named)
                raise unknown_name("parameter for training.learning_rates that starts with", prefix, parts)
        groups = defaultdict(list)
        for name, parameter in named.items():
            longest = max(filter(name.startswith, rates), key=len, default="")
            groups[rates.get(longest, self.settings.learning_rate)].append(parameter)
        return [{"params": parameters, "lr": rate} for rate, parameters in groups.items()]

    def _rate_factor(self, step: int) -> float:
        steps = self.settings.max_passes * self.steps_per_pass
        warmup = min(1.0, (step + 1) / max(self.settings.warmup * steps, 1))
        if self.settings.schedule == "exponential":
            return warmup * _DECAY_PER_PASS ** (step // self.steps_per_pass)
        if self.settings.schedule == "constant":
            return warmup
        return warmup * (1 + math.cos(math.pi * step / steps)) / 2
