"""Experiment files: configurations that name no data, and their smoke tests."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from spdnet._errors import InputError, unknown_name
from spdnet.evaluation._config import Config
from spdnet.evaluation._letter_case import respelled, spelled_as
from spdnet.io._yaml import read_yaml

_LONGEST_PATH = 4096
_SMOKE_SUBJECTS = 4
_SMOKE_FOLDS = 2


def load_experiment(
    path: Path, data: Path | None, models: Sequence[str] = (), settings: Mapping[str, Any] | None = None
) -> Config:
    """Resolve an experiment, keeping only ``models`` if any are named. Its paths are relative to it."""
    values = {key: value for key, value in read_yaml(path).items() if key != "search"}
    try:
        values = respelled(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if data is None and "data" not in values:
        raise InputError(f"{path} does not say where its data lie. Give --data, or try it with --smoke.")
    for section in (values, values.get("split"), values.get("transfer")):
        for key in ("data", "folds"):
            if isinstance(section, dict) and isinstance(section.get(key), str):
                section[key] = _located(section[key], path, may_count=key == "folds")
    if data is not None:
        values["data"] = data
    settings = dict(settings or {})
    try:
        if "size" in settings:
            size = settings.pop("size")
            for entry in values["models"].values() if isinstance(values.get("models"), dict) else ():
                if isinstance(entry, dict):
                    entry["size"] = size
        config = Config.resolve(values)
        if any(entry.get("size") == "small" for entry in values["models"].values()):
            remark = "size=small: models that have such a size are far smaller than the published ones."
            config = replace(config, remarks=(*config.remarks, remark))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    models = [spelled_as(label, config.models) for label in models]
    for label in models:
        if label not in config.models:
            raise unknown_name(f"model in {path.name} called", label, config.models)
    if models:
        config = replace(config, models={label: config.models[label] for label in models})
    return config.changed(settings)


def _located(text: str, experiment: Path, *, may_count: bool) -> Path | str:
    if may_count and text.isdecimal():
        return text
    if "\0" in text or len(text) > _LONGEST_PATH:
        raise InputError(f"{experiment} has {text[:40]!r} for a path. Correct it.")
    return experiment.parent / text.replace("\\", "/")


def as_smoke_test(config: Config, folder: Path) -> Config:
    """The same experiment with shrunken models and few folds, on data that are simulated into ``folder``."""
    task, transfer = config.task, config.transfer
    data = task.simulate(folder, config.task_settings, _SMOKE_SUBJECTS)
    if transfer is not None:
        source = config.task_settings.model_copy(update={"corpus": transfer.corpus})
        changes = {"data": task.simulate(folder, source, _SMOKE_SUBJECTS), "folds": _SMOKE_FOLDS, "fold": 0}
        transfer = transfer.model_copy(update=changes)
    split = config.split.model_copy(update={"folds": _SMOKE_FOLDS} if config.split.folds else {})
    models = {label: recipe.shrunk(task.family) for label, recipe in config.models.items()}
    shrunk = replace(config, smoke=True, data=data, split=split, transfer=transfer, models=models)
    return Config.resolve(shrunk.dump())
