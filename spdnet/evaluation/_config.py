"""The one typed configuration of a run, and its YAML form."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field

from spdnet._errors import InputError, check_format, unknown_name
from spdnet._settings import Settings, checked
from spdnet.datasets._signals import SignalSettings
from spdnet.datasets.tasks._registry import TASKS, Task
from spdnet.evaluation.splits._folds import Folds, SplitSettings
from spdnet.features._bands import CheckedBand
from spdnet.training._recipe import Recipe

FORMAT = 1
CONTROLS = ("permute-labels", "decouple-inputs", "shuffle-time", "subject-id", "ablate-channels", "eyes-only")
_Location = Annotated[Path, AfterValidator(Path.resolve)]
_Fraction = Annotated[float, Field(ge=-1, le=1)]


class ScoringSettings(Settings):
    trim: int = Field(0, ge=0)
    """Scored epochs at each end of a test sequence that serve as context only."""
    absent_class: Literal["ignore", "zero"] = "ignore"
    """What a class that neither occurs nor is predicted adds to macro-F1."""


class TransferSettings(Settings):
    kind: Literal["direct", "fine-tune"]
    corpus: str | None = None
    data: _Location | None = None
    """Where the source corpus lies; by default, in the run's own data folder."""
    folds: Folds = None
    """Of the source corpus."""
    fold: int = Field(0, ge=0)
    """The source's fold whose model is fine-tuned."""

    def inactive(self) -> dict[str, str]:
        return {"fold": "kind=direct"} if self.kind == "direct" else {}


class _Outline(Settings):
    """The top level of config.yaml. The sections held as dictionaries have classes of their own."""

    format: int = FORMAT
    versions: dict[str, str] = Field(default_factory=dict, exclude=True)
    title: str | None = None
    remarks: tuple[str, ...] = ()
    smoke: bool = False
    data: _Location
    seed: int = Field(0, ge=0, lt=2**32)
    band: CheckedBand | None = None
    control: str | None = None
    task: dict[str, Any]
    split: dict[str, Any] = Field(default_factory=dict)
    scoring: dict[str, Any] = Field(default_factory=dict)
    transfer: dict[str, Any] | None = None
    models: dict[str, dict[str, Any]] = Field(min_length=1)
    published: dict[str, dict[str, _Fraction | tuple[_Fraction, _Fraction]]] = Field(default_factory=dict)


@dataclass(frozen=True)
class Config:
    title: str | None
    remarks: tuple[str, ...]
    """Notes of the experiment's author, shown with the results."""
    smoke: bool
    data: Path
    seed: int
    band: tuple[float, float] | None
    control: str | None
    task_name: str
    task_settings: SignalSettings
    split: SplitSettings
    scoring: ScoringSettings
    transfer: TransferSettings | None
    models: Mapping[str, Recipe]
    """By the label under which results are reported."""
    published: Mapping[str, Mapping[str, float | tuple[float, float]]]
    """Label -> metric -> its mean over folds, or that and its standard deviation."""

    @property
    def task(self) -> Task:
        return TASKS[self.task_name]

    @classmethod
    def resolve(cls, values: Mapping[str, Any]) -> Self:
        """Check a configuration, and fill what it leaves out from the presets."""
        check_format(values.get("format", FORMAT), FORMAT, "The configuration")
        outline = checked(_Outline, values)
        task_values = dict(outline.task)
        task_name = str(task_values.pop("name", ""))
        if task_name not in TASKS:
            raise unknown_name("task", task_name, TASKS)
        task = TASKS[task_name]
        config = cls(
            title=outline.title,
            remarks=outline.remarks,
            smoke=outline.smoke,
            data=outline.data,
            seed=outline.seed,
            band=outline.band,
            control=outline.control,
            task_name=task_name,
            task_settings=checked(task.settings, task_values, "task."),
            split=checked(SplitSettings, outline.split, "split."),
            scoring=checked(ScoringSettings, outline.scoring, "scoring."),
            transfer=checked(TransferSettings, outline.transfer, "transfer.") if outline.transfer else None,
            models={
                label: Recipe.parse({"name": label} | entry, task.family, stored=bool(outline.versions))
                for label, entry in outline.models.items()
            },
            published=outline.published,
        )
        config._check_combinations()
        return config

    def _check_combinations(self) -> None:
        if self.control not in (None, *CONTROLS):
            raise unknown_name("control", self.control, CONTROLS)
        classical = [label for label, recipe in self.models.items() if recipe.training is None]
        if classical and (
            self.split.protocol == "fine-tuned" or (self.transfer and self.transfer.kind == "fine-tune")
        ):
            raise InputError(f"Only networks can be fine-tuned, and {classical[0]} is none. Leave it out.")
        if self.transfer and self.split.protocol != "subjects":
            raise InputError("Transfer between corpora holds out subjects. Set split.protocol=subjects.")
        if self.transfer and self.transfer.kind == "direct" and (self.split.folds or self.split.blocks):
            raise InputError("Direct transfer tests on all of the target. Give the folds as transfer.folds.")

    def _groups(self) -> dict[str, Settings]:
        transfer = {"transfer": self.transfer} if self.transfer else {}
        return {"task": self.task_settings, "split": self.split, "scoring": self.scoring, **transfer}

    def dump(self) -> dict[str, Any]:
        sections = {name: group.model_dump(mode="json") for name, group in self._groups().items()}
        sections["task"] = {"name": self.task_name} | sections["task"]
        sections["models"] = {label: recipe.dump() for label, recipe in self.models.items()}
        plain = {name: value for name, value in vars(self).items() if name in _Outline.model_fields}
        return _Outline(**plain | sections).model_dump(mode="json")

    def changed(self, settings: Mapping[str, Any]) -> Self:
        """Apply settings such as ``training.max_passes`` to every model that has them, or to the one named.

        The section may be left out where the rest is unambiguous.
        """
        places, values = self._places(), self.dump()
        matches = {key: _find(key, places) for key in settings}
        for key, value in settings.items():
            for place in matches[key]:
                reduce(getitem, place[:-1], values)[place[-1]] = value
        result = self.resolve(values)
        groups = result._places()
        for key, found in matches.items():
            reasons = [groups[place].inactive().get(place[-1]) for place in found]
            if found[0][-1] in ("fine_tuning", "l2_sp") and result.split.protocol != "fine-tuned":
                reasons = [f"split.protocol={result.split.protocol}"]
            if all(reasons):
                raise InputError(f"The setting {key} has no effect with {reasons[0]}. Leave it out.")
        return result

    def _places(self) -> dict[tuple[str, ...], Settings]:
        """The path of every setting in the YAML form, with its group."""
        groups: dict[tuple[str, ...], Settings] = {(name,): group for name, group in self._groups().items()}
        for label, recipe in self.models.items():
            groups |= {("models", label, section): group for section, group in recipe.sections.items()}
        return {(*path, field): group for path, group in groups.items() for field in type(group).model_fields}


def _find(key: str, places: Mapping[tuple[str, ...], Settings]) -> list[tuple[str, ...]]:
    found = [place for place in places if key in _spellings(place)] or [
        place for place in places if key.lower() in map(str.lower, _spellings(place))
    ]
    if not found:
        raise unknown_name("setting", key, dict.fromkeys(".".join(place[-2:]) for place in places))
    if len(meanings := sorted({".".join(place[-2:]) for place in found})) > 1:
        raise InputError(f'The setting "{key}" could be {" or ".join(meanings)}. Give the full name.')
    return found


def _spellings(place: tuple[str, ...]) -> set[str]:
    suffixes = {".".join(place[start:]) for start in range(len(place))}
    return suffixes | {f"{place[1]}.{place[-1]}"} if place[0] == "models" else suffixes
