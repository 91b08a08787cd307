"""The one typed configuration of a run, and its YAML form."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import Field

from spdnet._errors import InputError, unknown_name
from spdnet._settings import Settings, checked, merged
from spdnet.datasets._tasks import TASKS, Task
from spdnet.evaluation._splits import SplitSettings
from spdnet.features._bands import CheckedBand
from spdnet.training._recipe import Recipe

FORMAT = 1


class _Document(Settings):
    """The outline of config.yaml. Its sections are checked by their own classes."""

    format: int = FORMAT
    versions: dict[str, str] = Field(default_factory=dict)
    data: Path
    seed: int = Field(0, ge=0, lt=2**32)
    band: CheckedBand | None = None
    task: dict[str, Any]
    split: dict[str, Any] = Field(default_factory=dict)
    models: dict[str, dict[str, Any]] = Field(min_length=1)


@dataclass(frozen=True)
class Config:
    data: Path
    seed: int
    band: tuple[float, float] | None
    task_name: str
    task_settings: Settings
    split: SplitSettings
    models: Mapping[str, Recipe]
    """By the label under which results are reported."""

    @property
    def task(self) -> Task:
        return TASKS[self.task_name]

    @classmethod
    def resolve(cls, values: Mapping[str, Any]) -> Self:
        """Check a configuration, and fill what it leaves out from the presets."""
        if values.get("format", FORMAT) != FORMAT:
            raise InputError(
                f"Format {values['format']} is not format {FORMAT}, which this spdnet reads. Upgrade it."
            )
        document = checked(_Document, values)
        task_name, task_values = _take_name(document.task, default="")
        if task_name not in TASKS:
            raise unknown_name("task", task_name, TASKS)
        task = TASKS[task_name]
        models = {}
        for label, entry in document.models.items():
            name, sections = _take_name(entry, default=label)
            size = sections.pop("size", "full")
            models[label] = Recipe.resolve(name, task.family, sections, size)
        return cls(
            document.data.absolute(),
            document.seed,
            document.band,
            task_name,
            checked(task.settings, task_values, "task."),
            checked(SplitSettings, document.split, "split."),
            models,
        )

    def dump(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "data": str(self.data),
            "seed": self.seed,
            "band": list(self.band) if self.band else None,
            "task": {"name": self.task_name} | self.task_settings.model_dump(mode="json"),
            "split": self.split.model_dump(mode="json"),
            "models": {label: recipe.dump() for label, recipe in self.models.items()},
        }

    def changed(self, settings: Mapping[str, Any]) -> Self:
        """Apply settings such as ``training.max_passes`` to every model that has them, or to the one named.

        The section may be left out where the rest is unambiguous.
        """
        places = self._places()
        values = self.dump()
        for key, value in settings.items():
            matches = [place for place in places if key in _spellings(place)]
            if not matches:
                raise unknown_name("setting", key, dict.fromkeys(".".join(place[-2:]) for place in places))
            if len(meanings := sorted({".".join(place[-2:]) for place in matches})) > 1:
                raise InputError(f'The setting "{key}" could be {" or ".join(meanings)}. Give the full name.')
            for place in matches:
                change = value
                for step in reversed(place):
                    change = {step: change}
                values = merged(values, change)
        return self.resolve(values)

    def _places(self) -> list[tuple[str, ...]]:
        groups: dict[tuple[str, ...], Settings] = {("task",): self.task_settings, ("split",): self.split}
        for label, recipe in self.models.items():
            groups |= {("models", label, section): group for section, group in recipe.sections.items()}
        return [(*path, field) for path, group in groups.items() for field in type(group).model_fields]


def _spellings(place: tuple[str, ...]) -> set[str]:
    suffixes = {".".join(place[start:]) for start in range(len(place))}
    return suffixes | {f"{place[1]}.{place[-1]}"} if place[0] == "models" else suffixes


def _take_name(entry: Mapping[str, Any], default: str) -> tuple[str, dict[str, Any]]:
    rest = dict(entry)
    return str(rest.pop("name", default)), rest


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        values = yaml.safe_load(path.read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"{path} cannot be read as YAML: {error}") from None
    if not isinstance(values, dict):
        raise InputError(f"{path} is not a configuration. Give the config.yaml of a run.")
    return values
