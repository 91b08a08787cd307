"""What a user chose for one model, and the recipe that this gives with the model's preset."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from spdnet._settings import Sections, merged
from spdnet.datasets.tasks._task import Task
from spdnet.models._registry import model_spec
from spdnet.training._recipe import Recipe, check_sections

"""Settings by section (``features``, ``model`` or ``training``) and name."""


@dataclass(frozen=True)
class Choices:
    name: str
    size: str
    sections: Sections

    @classmethod
    def from_entry(cls, entry: Mapping[str, Any]) -> Self:
        """From a model's entry in an experiment, in which anything but the name may be left to the preset."""
        sections = dict(entry)
        name, size = str(sections.pop("name")), sections.pop("size", "full")
        check_sections(name, sections)
        return cls(name, size, sections)

    def with_more(self, changes: Sections) -> Self:
        sections = dict(self.sections)
        for section, settings in changes.items():
            sections[section] = {**sections.get(section, {}), **settings}
        return replace(self, sections=sections)

    def has(self, section: str, name: str) -> bool:
        return name in self.sections.get(section, {})

    def recipe(self, task: Task[Any]) -> Recipe:
        implied = model_spec(self.name).implied_settings(task.family, self.sections)
        changes = merged(implied, self.sections)
        return Recipe.resolve(self.name, task.family, changes, self.size, task.stored_trials)

    def side_effects(self, task: Task[Any]) -> list[str]:
        """As ``key=value``, the settings that left the preset although the user did not choose them."""
        if not self.sections:
            return []
        preset, recipe = replace(self, sections={}).recipe(task).dump(), self.recipe(task).dump()
        sections = ["features", "model", "training"]
        if self.sections.get("features", {}).get("kind") == recipe["features"]["kind"]:
            sections.remove("features")  # A recipe that was chosen by name comes with its own defaults.
        return [
            f"{section}.{name}={_as_typed(value)}"
            for section in sections
            for name, value in recipe[section].items()
            if not self.has(section, name) and preset[section].get(name, value) != value
        ]


def _as_typed(value: Any) -> str:
    return json.dumps(value, separators=(",", ":")).replace('"', "")
