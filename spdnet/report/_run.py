"""A finished run, read back from its folder, with the learning curves in its TensorBoard logs."""

import csv
import json
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from spdnet._errors import InputError, check_format, unknown_name
from spdnet._files import as_text
from spdnet.io.text._yaml import read_yaml
from spdnet.metrics._scores import Predictions

_FORMAT = 1
_LEADING_COLUMNS = ["model", "fold", "subject", "record", "onset", "label", "predicted"]
_NEEDED = ("models", "headline", "classes", "duration", "sequential", "detection")
_REMEDY = "Give the folder of a finished run, or repeat the command that made it."

Curves = dict[str, np.ndarray]
"""By tag, ``(2, points)``: passes and values."""
_LENGTH = struct.Struct("<Q4x")  # Each record is a length, its checksum, an event and its checksum.
_CHECKSUM_BYTES = 4


@dataclass(frozen=True, eq=False)
class Run:
    folder: Path
    metrics: Mapping[str, Any]
    costs: Mapping[str, Any]
    splits: Mapping[str, Any]
    config: Mapping[str, Any]
    config_text: str
    records: list[tuple[str, str]]
    """The subject and name of each record that `predictions` refer to."""
    predictions: Mapping[str, Predictions]
    folds: Mapping[str, np.ndarray]
    """The fold of each of a model's predictions."""

    @property
    def models(self) -> list[str]:
        return list(self.metrics["models"])

    @property
    def classes(self) -> list[str]:
        return self.metrics["classes"]

    @property
    def subjects(self) -> list[str]:
        """Those that are tested."""
        return sorted({subject for subject, _ in self.records})

    @property
    def levels(self) -> list[str]:
        """Those at which the task scores."""
        return ["example", *self.metrics["models"][self.models[0]].get("reliability", ())]

    @property
    def origin(self) -> str:
        """What must stay with any table or figure that is taken out of the report."""
        metrics = self.metrics
        caveats = {
            "smoke test": metrics["smoke"],
            f"control {metrics['control']}": metrics["control"],
            "not subject-held-out": not metrics["subject_held_out"],
        }
        data = "simulated data" if metrics["simulated"] else "real data"
        return ", ".join([data, *(caveat for caveat, applies in caveats.items() if applies)])

    def model(self, name: str | None) -> str:
        """``name``, checked, or else the first model."""
        if name is not None and name not in self.models:
            raise unknown_name(f"model in {self.folder} called", name, self.models)
        return self.models[0] if name is None else name

    def subject_numbers(self, model: str) -> np.ndarray:
        """The index into `subjects` of each prediction."""
        numbers = {subject: number for number, subject in enumerate(self.subjects)}
        return np.array([numbers[subject] for subject, _ in self.records])[self.predictions[model].records]


RunFolder = str | PathLike[str] | Run


def read_run(folder: RunFolder) -> Run:
    if isinstance(folder, Run):
        return folder
    path = Path(folder)
    metrics, costs, splits = (_read_json(path / f"{name}.json") for name in ("metrics", "costs", "splits"))
    if missing := [key for key in _NEEDED if key not in metrics]:
        raise InputError(f'{path / "metrics.json"} has no "{missing[0]}". {_REMEDY}')
    text = _read_text(path / "config.yaml")
    config = read_yaml(path / "config.yaml")
    tested = (span for fold in splits["folds"] for span in fold["test"])
    records = sorted({(span["subject"], span["record"]) for span in tested})
    predictions, folds = _read_predictions(path / "predictions.csv", metrics, records)
    return Run(path, metrics, costs, splits, config, text, records, predictions, folds)


def _read_text(path: Path) -> str:
    try:
        return path.read_bytes().decode()
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
        raise InputError(f"{path} cannot be read: {cause}. {_REMEDY}") from None


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(_read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is damaged: {error}. {_REMEDY}") from None
    check_format(content.get("format") if isinstance(content, dict) else None, _FORMAT, str(path))
    return content


def _read_predictions(
    path: Path, metrics: Mapping[str, Any], records: list[tuple[str, str]]
) -> tuple[dict[str, Predictions], dict[str, np.ndarray]]:
    classes, models = metrics["classes"], list(metrics["models"])
    rows = csv.reader(_read_text(path).splitlines(keepends=True))
    written = [tuple(map(as_text, record)) for record in records]
    try:
        if next(rows, None) != _LEADING_COLUMNS + [f"p_{name}" for name in classes]:
            raise ValueError("its columns are not those of the run")
        model, fold, subject, record, onset, label, predicted, *probabilities = zip(*rows, strict=True)
        owners, folds = _indices(model, map(as_text, models)), np.array(fold, dtype=int)
        everything = Predictions(
            _indices(zip(subject, record, strict=True), written),
            np.array(onset, dtype=float),
            _indices(label, map(as_text, classes)),
            _indices(predicted, map(as_text, classes)),
            np.array(probabilities, dtype=float).T,
        )
    except (ValueError, KeyError, csv.Error) as error:
        raise InputError(f"{path} is damaged, or belongs to another run: {error}. {_REMEDY}") from None
    chosen = {name: owners == number for number, name in enumerate(models)}
    for name, own in chosen.items():
        right = everything.labels[own] == everything.predicted[own]
        if not own.any() or abs(right.mean() - metrics["models"][name]["pooled"]["accuracy"]) > 1e-9:
            raise InputError(f"{path} does not give the scores of {name} in metrics.json. {_REMEDY}")
    return (
        {name: everything.where(own) for name, own in chosen.items()},
        {name: folds[own] for name, own in chosen.items()},
    )


def _indices(cells: Iterable[object], names: Iterable[object]) -> np.ndarray:
    numbers = {name: number for number, name in enumerate(names)}
    return np.fromiter(map(numbers.__getitem__, cells), dtype=int)


def log_files(folder: Path, model: str) -> list[Path]:
    """One for each fold and member of an ensemble. Pretraining and a source corpus are left out."""
    return sorted(
        file
        for own in folder.glob("logs/*")
        if unquote(own.name) == model
        for file in own.glob("fold-*/**/events.out.tfevents.*")
        if file.parent.name != "pretraining"
    )


def read_curves(file: Path) -> Curves:
    from tensorboard.compat.proto.event_pb2 import Event

    points = defaultdict(list)
    for record in _records(file.read_bytes()):
        event = Event.FromString(record)
        for value in event.summary.value:
            if value.HasField("simple_value"):
                points[value.tag].append((event.step + 1, value.simple_value))
    if "train/loss" not in points:
        return {}
    steps_per_pass = points["train/loss"][0][0]
    return {tag: (np.array(each) / [steps_per_pass, 1]).T for tag, each in points.items()}


def _records(content: bytes) -> Iterator[bytes]:
    """TensorBoard's own reader computes the checksums in Python, which takes most of its time."""
    start = _LENGTH.size
    while start <= len(content):
        stop = start + _LENGTH.unpack_from(content, start - _LENGTH.size)[0]
        if stop > len(content):
            return
        yield content[start:stop]
        start = stop + _CHECKSUM_BYTES + _LENGTH.size
