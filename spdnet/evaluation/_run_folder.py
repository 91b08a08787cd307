"""The files of a run."""

import shutil
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any
from urllib.parse import quote

import yaml

from spdnet import __version__
from spdnet._errors import InputError
from spdnet._files import write_csv, write_json, write_text
from spdnet.datasets._records import Dataset
from spdnet.evaluation._config import FORMAT, Config, read_yaml
from spdnet.evaluation._predictions import Predictions
from spdnet.evaluation._splits import Selection, Split

_LIBRARIES = ("torch", "lightning", "numpy", "scipy", "numba", "scikit-learn", "pyriemann", "mne")
_RESULTS = ("metrics.json", "predictions.csv", "splits.json")


class RunFolder:
    def __init__(self, path: Path, config: Config) -> None:
        """Refuse a folder in which the run would overwrite something other than its own earlier self."""
        self.path, self.config = path, config
        if path.exists() and not path.is_dir():
            raise InputError(f"--out {path} is a file. Give a folder.")
        if (path / "config.yaml").exists():
            stored = read_yaml(path / "config.yaml")
            stored.pop("versions", None)
            if stored != config.dump():
                raise InputError(
                    f"{path} holds a run with other settings. Choose another --out, or delete it."
                )
        elif taken := [name for name in (*_RESULTS, "logs") if (path / name).exists()]:
            raise InputError(f"{path / taken[0]} exists and would be overwritten. Choose another --out.")

    def start(self, dataset: Dataset, split: Split, notes: Sequence[str]) -> None:
        versions = {"spdnet": __version__, "python": python_version()} | {
            name: version(name) for name in _LIBRARIES
        }
        heading = "".join(f"# {line}\n" for note in (split.description, *notes) for line in note.splitlines())
        document = self.config.dump() | {"versions": versions}
        text = yaml.safe_dump(document, sort_keys=False, allow_unicode=True, default_flow_style=None)
        write_text(self.path / "config.yaml", heading + text)

        def describe(selection: Selection) -> dict[str, Any]:
            record = dataset.records[selection.record]
            first, last = record.onsets[selection.rows[[0, -1]]].tolist()
            return {
                "subject": record.subject,
                "record": record.name,
                "first_onset": first,
                "last_onset": last,
            }

        folds = [
            {name: list(map(describe, part)) for name, part in fold._asdict().items()} for fold in split.folds
        ]
        write_json(self.path / "splits.json", {"format": FORMAT, "split": split.description, "folds": folds})

    def fresh_logs(self, label: str, fold: int) -> Path:
        folder = self.path / "logs" / quote(label, safe="").replace(".", "%2E") / f"fold-{fold}"
        shutil.rmtree(folder, ignore_errors=True)
        return folder

    def write_results(
        self, dataset: Dataset, predictions: Mapping[str, Sequence[Predictions]], metrics: Mapping[str, Any]
    ) -> None:
        header = ["model", "fold", "subject", "record", "onset", "label", "predicted"]
        rows = (
            [label, number, *row]
            for label, folds in predictions.items()
            for number, fold in enumerate(folds)
            for row in fold.rows(dataset)
        )
        write_csv(self.path / "predictions.csv", header + [f"p_{name}" for name in dataset.classes], rows)
        write_json(self.path / "metrics.json", metrics)
