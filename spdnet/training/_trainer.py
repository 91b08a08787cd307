"""Running Lightning quietly, with early stopping, logs and progress."""

import logging
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from datetime import timedelta
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.accelerators import AcceleratorRegistry
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import Tensor

from spdnet._errors import InputError
from spdnet.training._batches import EvaluationBatches, TrainingBatches
from spdnet.training._learner import FitOptions
from spdnet.training._module import Classifier


class _KeepBest(EarlyStopping):
    """Early stopping that remembers the weights to keep."""

    weights: dict[str, Tensor]

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        super().on_validation_end(trainer, module)
        if self.wait_count == 0 or module.settings.keep == "last":
            self.weights = deepcopy(module.evaluated.state_dict())


class _ReportProgress(Callback):
    def __init__(self, report: Callable[[float], None], steps: int) -> None:
        self.report, self.steps = report, steps

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.report(trainer.global_step / self.steps)


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module=r"lightning\.")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def train(
    module: Classifier, training: TrainingBatches, validation: EvaluationBatches, options: FitOptions
) -> None:
    """Fit ``module``, and leave its network with the weights to keep."""
    settings = module.settings
    if settings.accelerator != "auto" and not AcceleratorRegistry.get(settings.accelerator).is_available():
        raise InputError(
            f"training.accelerator={settings.accelerator} is not available here. Set it to auto."
        )
    best = _KeepBest(
        f"validation/{settings.monitor}",
        mode="min" if settings.monitor == "loss" else "max",
        patience=settings.patience,
        check_on_train_epoch_end=False,
    )
    with _quiet():
        logger = None
        if options.logs is not None:
            shutil.rmtree(options.logs, ignore_errors=True)  # The curves of an interrupted attempt.
            logger = TensorBoardLogger(options.logs, name="", version="", default_hp_metric=False)
            logger.experiment.add_text("notes", "\n\n".join(options.notes))
        trainer = Trainer(
            accelerator=settings.accelerator,
            devices=1,
            plugins=[LightningEnvironment()],  # A fold inside a Slurm job is not one rank of that job.
            max_epochs=settings.max_passes,
            max_time=timedelta(hours=settings.max_hours) if settings.max_hours else None,
            val_check_interval=max(1, len(training) // settings.validations_per_pass),
            gradient_clip_val=settings.gradient_clip,
            callbacks=[best, _ReportProgress(options.progress, settings.max_passes * len(training))],
            logger=logger or False,
            num_sanity_val_steps=0,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        trainer.fit(module, training, validation)
    module.network.load_state_dict(best.weights)
    module.network.to(trainer.strategy.root_device)
