"""A finished run's parameters, metrics and files in MLflow."""

import hashlib
import logging
import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from spdnet._errors import InputError
from spdnet._files import locked
from spdnet.evaluation._config import Config

_EXPERIMENT = "spdnet"
_FILES = ("config.yaml", "splits.json", "predictions.csv", "metrics.json", "costs.json")


class Tracker:
    def __init__(self, uri: str) -> None:
        """Connect now, so that a wrong ``uri`` costs no training. A folder gets a database and the files."""
        os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")  # The default waits for minutes.
        try:
            from mlflow import MlflowClient
        except ImportError:
            raise InputError(
                '--mlflow needs MLflow. In a clone of spdnet: pip install ".[tracking]"'
            ) from None
        self.uri = uri
        folder = None if re.match(r"[\w+-]{2,}:|databricks$", uri) else Path(uri).resolve()
        name = os.environ.get("MLFLOW_EXPERIMENT_NAME") or _EXPERIMENT
        with locked(folder / ".lock") if folder else nullcontext(), self._refusing():
            self.client = MlflowClient(f"sqlite:///{folder / 'mlflow.db'}" if folder else uri)
            if self.client.get_experiment_by_name(name) is None:
                try:
                    self.client.create_experiment(name, (folder / "artifacts").as_uri() if folder else None)
                except Exception:  # Another fold of the array may have been quicker.
                    if self.client.get_experiment_by_name(name) is None:
                        raise
            found: Any = self.client.get_experiment_by_name(name)
            self.experiment = found.experiment_id

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        logger = logging.getLogger("mlflow")
        level = logger.level
        logger.setLevel(logging.ERROR)
        try:
            yield
        except Exception as error:  # Each kind of store and of artifact repository raises its own.
            cause = " ".join(str(error).split()).rstrip(".")
            raise InputError(f"--mlflow {self.uri}: {cause}. Check it, and repeat the command.") from None
        finally:
            logger.setLevel(level)

    def log(self, config: Config, metrics: Mapping[str, Any], out: Path) -> None:
        """One MLflow run for the folder, however often the command is repeated. A fold is a step."""
        from mlflow.entities import Metric, Param

        settings = {key: value for key, value in config.dump().items() if key not in ("data", "published")}
        parameters = [Param(key, str(value)) for key, value in _leaves(settings)]
        now = int(1000 * time.time())
        scores = [
            Metric(key, value, now, step)
            for label, model in metrics["models"].items()
            for part in ("pooled", "mean", "std", "validation", "folds")
            for step, each in enumerate(model[part] if part == "folds" else [model.get(part, {})])
            for key, value in _leaves({label: {part: each}})
            if value is not None
        ]
        content = repr((out.resolve(), settings)).encode() + (out / "predictions.csv").read_bytes()
        identity = hashlib.sha256(content).hexdigest()
        tags = {"spdnet_run": identity, "simulated": str(metrics["simulated"]), "split": metrics["split"]}
        with self._refusing():
            earlier = self.client.search_runs([self.experiment], f"tags.spdnet_run = '{identity}'")
            if earlier and earlier[0].info.status == "FINISHED":
                return
            name = out.resolve().name
            run = earlier[0] if earlier else self.client.create_run(self.experiment, tags=tags, run_name=name)
            self.client.log_batch(run.info.run_id, metrics=scores, params=parameters)
            for name in _FILES:
                self.client.log_artifact(run.info.run_id, str(out / name))
            if (out / "logs").exists():
                self.client.log_artifacts(run.info.run_id, str(out / "logs"), "logs")
            self.client.set_terminated(run.info.run_id)


def _leaves(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        # MLflow allows few characters in a name. Their codes keep "a+b" apart from "a=b".
        name = prefix + re.sub(r"[^\w\-. ]", lambda match: f"_{ord(match[0]):x}_", key)
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{name}.")
        else:
            yield name, value
