"""The files of a run."""

import hashlib
import json
import shutil
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import yaml

from spdnet._errors import InputError
from spdnet._files import read_arrays, write_arrays, write_csv, write_json, write_text
from spdnet._versions import library_versions
from spdnet.datasets._predictions import Predictions
from spdnet.datasets._records import Dataset
from spdnet.evaluation._config import FORMAT, Config, read_yaml
from spdnet.evaluation._fold import FoldResult
from spdnet.evaluation._plan import Plan
from spdnet.evaluation._splits import Fold, Selection
from spdnet.training._learner import State

_OWN_FILES = ("metrics.json", "predictions.csv", "costs.json", "logs", "folds")


class RunFolder:
    def __init__(self, path: Path, config: Config) -> None:
        """Refuse a folder in which the run would overwrite the results of another."""
        self.path, self.config = path, config
        if path.exists() and not path.is_dir():
            raise InputError(f"--out {path} is a file. Give a folder.")
        if (path / "config.yaml").exists() and (path / "splits.json").exists():
            # The data may have moved: start() compares their content.
            stored = Config.resolve(read_yaml(path / "config.yaml") | {"data": config.data})
            if stored != config and self._has_results():
                raise InputError(
                    f"{path} holds a run with other settings. Choose another --out, or delete it."
                )
        elif taken := [name for name in ("config.yaml", *_OWN_FILES) if (path / name).exists()]:
            raise InputError(f"{path / taken[0]} exists and would be overwritten. Choose another --out.")

    def _has_results(self) -> bool:
        return any((self.path / name).exists() for name in ("folds", "metrics.json"))

    def start(self, plan: Plan) -> None:
        splits = describe_splits(plan)
        if self._has_results():
            if json.loads((self.path / "splits.json").read_bytes()) != splits:
                raise InputError(
                    f"{self.path} holds a run on other data or folds. Choose another --out, or delete it."
                )
            return
        shutil.rmtree(self.path / "logs", ignore_errors=True)
        write_json(self.path / "splits.json", splits)
        lines = [line for note in (plan.split.description, *plan.notes) for line in note.splitlines()]
        document = self.config.dump() | {"versions": library_versions()}
        text = yaml.safe_dump(document, sort_keys=False, allow_unicode=True, default_flow_style=None)
        write_text(self.path / "config.yaml", "".join(f"# {line}\n" for line in lines) + text)

    def logs(self, label: str) -> Path:
        return self.path / "logs" / _file_name(label)

    def _stored(self, label: str, name: str) -> Path:
        return self.path / "folds" / _file_name(label) / f"{name}.safetensors"

    def has_fold(self, label: str, number: int) -> bool:
        return self._stored(label, f"fold-{number}").exists()

    def write_fold(self, label: str, number: int, result: FoldResult) -> None:
        parts = {part: vars(each) for part, each in result.predictions.items()} | {"facts": result.facts}
        arrays = {f"{part}/{key}": array for part in parts for key, array in parts[part].items()}
        write_arrays(self._stored(label, f"fold-{number}"), arrays)

    def read_fold(self, label: str, number: int) -> FoldResult:
        parts: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
        for name, array in sorted(read_arrays(self._stored(label, f"fold-{number}")).items()):
            part, key = name.split("/")
            parts[part][key] = array
        facts = parts.pop("facts")
        return FoldResult({part: Predictions(**arrays) for part, arrays in parts.items()}, facts)

    def read_pretrained(self, label: str) -> State | None:
        path = self._stored(label, "source")
        return read_arrays(path) if path.exists() else None

    def write_pretrained(self, label: str, state: State) -> None:
        write_arrays(self._stored(label, "source"), state)

    def write_results(
        self,
        dataset: Dataset,
        results: Mapping[str, Sequence[FoldResult]],
        metrics: Mapping[str, Any],
        costs: Mapping[str, Any],
    ) -> None:
        header = ["model", "fold", "subject", "record", "onset", "label", "predicted"]
        rows = (
            [label, number, *row]
            for label, folds in results.items()
            for number, fold in enumerate(folds)
            for row in _rows(dataset, fold.predictions["test"])
        )
        write_csv(self.path / "predictions.csv", header + [f"p_{name}" for name in dataset.classes], rows)
        write_json(self.path / "costs.json", costs)
        write_json(self.path / "metrics.json", metrics)


def _rows(dataset: Dataset, predictions: Predictions) -> Iterator[list[object]]:
    columns = [array.tolist() for array in vars(predictions).values()]
    for index, onset, label, predicted, probabilities in zip(*columns, strict=True):
        record = dataset.records[index]
        classes = dataset.classes[label], dataset.classes[predicted]
        yield [
            record.subject,
            record.name,
            round(onset, 6),
            *classes,
            *(round(each, 8) for each in probabilities),
        ]


def _file_name(label: str) -> str:
    return quote(label, safe=" =+,").replace(".", "%2E")


def data_digest(dataset: Dataset) -> str:
    """Of the signals and the labels, wherever the files lie."""
    content = [(record.load.fingerprint(), record.labels.tolist()) for record in dataset.records]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def describe_splits(plan: Plan) -> dict[str, Any]:
    def span(selection: Selection) -> dict[str, Any]:
        record = plan.dataset.records[selection.record]
        first, last = record.onsets[selection.rows[[0, -1]]].tolist()
        place = {"first_onset": first, "last_onset": last, "examples": len(selection.rows)}
        return {"subject": record.subject, "record": record.name, **place}

    def parts(fold: Fold) -> dict[str, Any]:
        return {name: list(map(span, getattr(fold, name))) for name in ("train", "validation", "test")}

    split = plan.split
    return {
        "format": FORMAT,
        "split": split.description,
        "data": data_digest(plan.dataset),
        "pretraining": split.pretraining and parts(split.pretraining._replace(test=[])),
        "folds": list(map(parts, split.folds)),
        "fine_tuning": [list(map(parts, folds)) for folds in split.adaptations or ()],
    }
