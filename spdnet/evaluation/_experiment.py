"""Experiment files: configurations that name no data, and their smoke tests.

They may be in any letter case. Names that the user chose, of rows or classes, keep theirs.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from spdnet._errors import InputError, unknown_name
from spdnet.evaluation._config import Config
from spdnet.io.text._yaml import lower_keys, read_yaml
from spdnet.models._registry import MODELS, model_spec

_LONGEST_PATH = 4096
_SMOKE_SUBJECTS = 4
_SMOKE_FOLDS = 2

_SECTIONS = ("task", "split", "scoring", "transfer", "features", "training", "pretraining", "fine_tuning")
_KEYWORDS = ("name", "size", "control", "protocol", "kind", "corpus", "absent_class")


def load_experiment(
    path: Path, data: Path | None, models: Sequence[str] = (), settings: Mapping[str, Any] | None = None
) -> Config:
    """Resolve an experiment, keeping only ``models`` if any are named. Its paths are relative to it."""
    values = {key: value for key, value in read_yaml(path).items() if key != "search"}
    try:
        values = with_standard_spelling(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if data is None and "data" not in values:
        raise InputError(f"{path} does not say where its data lie. Give --data, or try it with --smoke.")
    for section in (values, values.get("split"), values.get("transfer")):
        for key in ("data", "folds", "run"):
            if isinstance(section, dict) and isinstance(section.get(key), str):
                section[key] = _path_beside(section[key], path, may_count=key == "folds")
    if data is not None:
        values["data"] = data
    if models and isinstance(values.get("models"), dict):
        labels = [spelled_as(label, values["models"]) for label in models]
        for label in labels:
            if label not in values["models"]:
                raise unknown_name(f"model in {path.name} called", label, values["models"])
        values["models"] = {label: values["models"][label] for label in labels}
    settings = dict(settings or {})
    try:
        config = Config.resolve(values, {"size": settings.pop("size", None)})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return config.changed(settings)


def _path_beside(text: str, experiment: Path, *, may_count: bool) -> Path | str:
    if may_count and text.isdecimal():
        return text
    if "\0" in text or len(text) > _LONGEST_PATH:
        raise InputError(f"{experiment} has {text[:40]!r} for a path. Correct it.")
    return experiment.parent / text.replace("\\", "/")


def as_smoke_test(config: Config, folder: Path) -> Config:
    """The same experiment with shrunken models and few folds, on data that are simulated into ``folder``."""
    config = replace(config, task_settings=config.task_settings.for_other_subjects())
    task, transfer = config.task, config.transfer
    data = task.simulate(folder, config.task_settings, _SMOKE_SUBJECTS)
    if transfer is not None:
        source = config.task_settings.model_copy(update={"corpus": transfer.corpus})
        changes = {"data": task.simulate(folder, source, _SMOKE_SUBJECTS), "folds": _SMOKE_FOLDS, "fold": 0}
        transfer = transfer.model_copy(update=changes)
    split = config.split.model_copy(update={"folds": _SMOKE_FOLDS} if config.split.folds else {})
    models = {label: recipe.shrunk() for label, recipe in config.models.items()}
    shrunk = replace(config, smoke=True, data=data, split=split, transfer=transfer, models=models)
    return Config.restore(shrunk.dump())


def spelled_as(name: str, known: Iterable[str]) -> str:
    """The known name that differs in case only, if there is exactly one."""
    alike = [other for other in known if other.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else name


def with_standard_spelling(values: dict[str, Any]) -> dict[str, Any]:
    values = _section(values)
    models, published = values.get("models"), values.get("published")
    if isinstance(models, dict):
        entries = {label: _section({} if entry is None else entry) for label, entry in models.items()}
        values["models"] = {}
        for label, entry in entries.items():
            named = isinstance(entry, dict) and "name" in entry
            plain = label if named or label.lower() in entries else spelled_as(label, MODELS)
            values["models"][plain] = _model(plain, entry)
        if isinstance(published, dict):
            values["published"] = _keys_as(published, values["models"])
    return values


def _section(values: Any) -> Any:
    if isinstance(values, list):
        return [_section(item) for item in values]
    if not isinstance(values, dict):
        return values
    section = lower_keys(values, "One section")
    for key, value in section.items():
        if key in _SECTIONS:
            section[key] = _section(value)
        elif key in _KEYWORDS and isinstance(value, str) and ":" not in value:  # Not package.module:Class.
            section[key] = value.lower()
    return section


def _model(label: str, entry: Any) -> Any:
    if isinstance(entry, dict) and isinstance(entry.get("model"), dict):
        name = str(entry.get("name", label))
        if name in MODELS:
            entry["model"] = _keys_as(entry["model"], model_spec(name).settings.model_fields)
    return entry


def _keys_as(values: dict[str, Any], known: Iterable[str]) -> dict[str, Any]:
    renamed = {spelled_as(key, known): value for key, value in values.items()}
    return renamed if len(renamed) == len(values) else values
