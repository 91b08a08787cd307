"""Experiment files in any letter case. Names that the user chose, of rows or classes, keep theirs."""

from collections.abc import Iterable
from typing import Any

from spdnet.io._yaml import lower_keys
from spdnet.models._registry import MODELS, model_spec

_SECTIONS = ("task", "split", "scoring", "transfer", "features", "training", "pretraining", "fine_tuning")
_KEYWORDS = ("name", "size", "control", "protocol", "kind", "corpus", "absent_class")


def spelled_as(name: str, known: Iterable[str]) -> str:
    """The known name that differs in case only, if there is exactly one."""
    alike = [other for other in known if other.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else name


def respelled(values: dict[str, Any]) -> dict[str, Any]:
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
