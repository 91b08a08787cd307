"""Training on one corpus and testing on another."""

from dataclasses import replace

import numpy as np

from spdnet._errors import InputError
from spdnet._settings import checked
from spdnet.datasets._records import Dataset
from spdnet.evaluation._config import Config
from spdnet.evaluation._splits import Fold, Selection, Split, SplitSettings, make_split


def transfer_source(config: Config, target: Dataset) -> Dataset:
    """The corpus to transfer from, with the channels and rate of the ``target``."""
    assert config.transfer is not None
    changes = {"corpus": config.transfer.corpus, "channels": target.channels, "sfreq": target.sfreq}
    settings = checked(config.task.settings, config.task_settings.model_dump() | changes, "transfer.")
    return config.task.load(config.transfer.data or config.data, settings)


def with_transfer(config: Config, source: Dataset, target: Dataset) -> tuple[Dataset, Split]:
    """One dataset of both corpora, and its folds."""
    transfer = config.transfer
    assert transfer is not None
    if source.classes != target.classes:
        raise InputError(f"The two corpora have other classes: {source.classes} and {target.classes}.")
    dataset = replace(
        target,
        records=target.records + source.records,
        notes=(*target.notes, *(f"Source corpus: {note}" for note in source.notes)),
        simulated=target.simulated or source.simulated,
    )

    def after_target(part: list[Selection]) -> list[Selection]:
        return [Selection(len(target.records) + index, rows) for index, rows in part]

    own = make_split(
        source, SplitSettings(folds=transfer.folds, validation=config.split.validation), config.seed
    )
    everything = [
        Selection(index, np.arange(len(record.labels))) for index, record in enumerate(target.records)
    ]
    folds = [Fold(after_target(fold.train), after_target(fold.validation), everything) for fold in own.folds]
    if transfer.kind == "direct":
        description = f"{len(folds)} models of the source corpus, each tested on all of the target corpus"
        return dataset, Split(folds, True, description, own.notes, tests_repeat=True)
    split = make_split(target, config.split, config.seed)
    start = own.numbered(transfer.fold, "transfer.fold")
    pretraining = Fold(after_target(start.train), after_target(start.validation), everything)
    description = f"{split.description}, fine-tuned from fold {transfer.fold} of the source corpus"
    notes = (*split.notes, *own.notes)
    return dataset, replace(split, description=description, notes=notes, pretraining=pretraining)
