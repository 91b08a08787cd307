"""The one typed configuration of a run, and its YAML form."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field

from spdnet._errors import InputError, check_format, unknown_name
from spdnet._settings import Settings, checked
from spdnet.datasets._signals import SignalSettings
from spdnet.datasets.tasks._registry import task_called
from spdnet.datasets.tasks._task import Task
from spdnet.evaluation._choices import Choices
from spdnet.evaluation._compat import upgrade_entry
from spdnet.evaluation.splits._compat import without_released_default
from spdnet.evaluation.splits._folds import Folds, SplitSettings
from spdnet.features._bands import CheckedBand
from spdnet.features._base import Features
from spdnet.features._choosing import idle_settings, settable_names
from spdnet.models._registry import model_spec
from spdnet.training._recipe import Recipe

FORMAT = 3
RESULTS_FORMAT = 1
"""Of metrics.json, costs.json, splits.json and best.json."""
CONTROLS = (
    "permute-labels",
    "decouple-inputs",
    "shuffle-time",
    "subject-id",
    "ablate-channels",
    "eyes-only",
    "mains-only",
)
_Location = Annotated[Path, AfterValidator(Path.resolve)]
_Place = tuple[str, ...]
"""The path of a setting in the YAML form, such as ``("models", "mdm", "features", "bands")``."""
_Fraction = Annotated[float, Field(ge=-1, le=1)]


class ScoringSettings(Settings):
    """How the predictions on the test parts are scored."""

    trim: int = Field(0, ge=0)
    """How many labelled epochs at each end of a test sequence, such as a night, serve as context only and are
    not scored."""
    absent_class: Literal["ignore", "zero"] = "ignore"
    """What a class that neither occurs nor is predicted adds to macro-F1. ``ignore`` leaves it out of the
    mean, and ``zero`` counts it as an F1 of 0."""


class TransferSettings(Settings):
    """How an experiment trains on one corpus, the source, and tests on the run's own, the target."""

    kind: Literal["direct", "fine-tune"]
    """``direct`` tests the model of each of the source's folds on all of the target. ``fine-tune`` takes one
    such network, and trains all its weights again, with a fresh optimiser, on each fold of the target."""
    corpus: str | None = None
    """The name of the source corpus, as in ``task.corpus``. With ``null``, it is recognised by its files."""
    data: _Location | None = None
    """Where the source corpus lies. With ``null``, it is looked for in the run's own data folder."""
    folds: Folds = None
    """The folds of the source corpus: their number, or a JSON file that lists their subjects."""
    fold: int = Field(0, ge=0)
    """With ``kind=fine-tune``, the source's fold whose model is fine-tuned, counted from 0."""
    run: _Location | None = None
    """The folder of a run on the source corpus with ``split.keep_models``, whose models are taken instead of
    new ones. It must have the same models, seed, recordings and folds."""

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
    title: str | None = field(compare=False)
    remarks: tuple[str, ...] = field(compare=False)
    """Notes of the experiment's author, shown with the results."""
    smoke: bool
    data: Path
    seed: int
    band: tuple[float, float] | None
    control: str | None
    task: Task[Any]
    task_settings: SignalSettings
    split: SplitSettings
    scoring: ScoringSettings
    transfer: TransferSettings | None
    models: Mapping[str, Recipe]
    """By the label under which results are reported."""
    published: Mapping[str, Mapping[str, float | tuple[float, float]]]
    """Label -> metric -> its mean over folds, or that and its standard deviation."""
    choices: Mapping[str, Choices] = field(default_factory=dict, compare=False)
    """What the user chose, for each model that starts from a preset rather than from a stored run."""

    @classmethod
    def resolve(cls, values: Mapping[str, Any], settings: Mapping[str, Any] | None = None) -> Self:
        """Check a configuration, fill what it leaves out from the presets, and apply ``settings``.

        Presets are read here alone. A run's own config.yaml, which has ``versions``, takes nothing from them.
        """
        settings = dict(settings or {})
        size = settings.pop("size", None)
        if not values.get("versions"):
            return cls._of(values, size, stored=False).changed(settings)
        if size is not None:
            raise InputError(
                "size chooses a preset, and a run's config.yaml holds every setting. Leave it out."
            )
        return cls.restore(values).changed(settings)

    @classmethod
    def restore(cls, values: Mapping[str, Any]) -> Self:
        """From what `dump` gave, in this version or an earlier one."""
        return cls._of(values, None, stored=True)

    @classmethod
    def _of(cls, values: Mapping[str, Any], size: object, *, stored: bool) -> Self:
        check_format(values.get("format", FORMAT), FORMAT, "The configuration")
        outline = checked(_Outline, values)
        task_values = dict(outline.task)
        task = task_called(task_values.pop("name", ""))
        entries = {label: {"name": label} | entry for label, entry in outline.models.items()}
        entries, remarks = _sized(entries, size)
        models, choices = {}, {}
        for label, entry in entries.items():
            if stored and "features" in entry:  # A model that was added by hand has none.
                models[label] = Recipe.restore(upgrade_entry(entry, outline.format, task))
            else:
                choices[label] = Choices.from_entry(entry)
                models[label] = choices[label].recipe(task)
        config = cls(
            title=outline.title,
            remarks=(*outline.remarks, *remarks, *_side_effect_remarks(choices, task)),
            smoke=outline.smoke,
            data=outline.data,
            seed=outline.seed,
            band=outline.band,
            control=outline.control,
            task=task,
            task_settings=checked(task.settings, task_values, "task."),
            split=checked(SplitSettings, outline.split, "split."),
            scoring=checked(ScoringSettings, outline.scoring, "scoring."),
            transfer=checked(TransferSettings, outline.transfer, "transfer.") if outline.transfer else None,
            models=models,
            published=outline.published,
            choices=choices,
        )
        config._check_combinations()
        return config

    def difference(self, stored: Mapping[str, Any]) -> str | None:
        """The first setting in which a dump differs, with its value there. The data may have moved."""
        other = self.restore({**stored, "data": self.data})
        other = replace(other, split=without_released_default(other.split, self.split))
        # That changes what is kept, not what is computed.
        other = replace(other, split=other.split.model_copy(update={"keep_models": self.split.keep_models}))
        if other == self:
            return None
        path, theirs, ours = (
            [],
            other.dump() | {"title": None, "remarks": None},
            self.dump() | {"title": None, "remarks": None},
        )
        while isinstance(theirs, dict) and isinstance(ours, dict) and theirs.keys() == ours.keys():
            path.append(next(key for key in theirs if theirs[key] != ours[key]))
            theirs, ours = theirs[path[-1]], ours[path[-1]]
        value = ", ".join(theirs) if isinstance(theirs, dict) else "not set" if theirs is None else theirs
        return f"{'.'.join(path)} is {value}"

    def digests(self) -> dict[str, str]:
        """Of the user's files that the models are made from, such as a network's code."""
        return {
            f"model {label}": digest for label, recipe in self.models.items() if (digest := recipe.digest)
        }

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
        if self.split.keep_models and (
            own := [label for label, each in self.models.items() if not model_spec(each.name).storable]
        ):
            raise InputError(
                f"{own[0]} could be kept only as a pickle. Leave out split.keep_models, or the model."
            )
        if self.transfer and self.transfer.run and self.control:
            raise InputError("A control fits its own models. Leave out transfer.run, or the control.")
        if self.transfer and self.transfer.kind == "direct" and (self.split.folds or self.split.blocks):
            raise InputError("Direct transfer tests on all of the target. Give the folds as transfer.folds.")

    def _groups(self) -> dict[str, Settings]:
        transfer = {"transfer": self.transfer} if self.transfer else {}
        return {"task": self.task_settings, "split": self.split, "scoring": self.scoring, **transfer}

    def dump(self) -> dict[str, Any]:
        sections = {name: group.model_dump(mode="json") for name, group in self._groups().items()}
        sections["task"] = {"name": self.task.name} | sections["task"]
        sections["models"] = {label: recipe.dump() for label, recipe in self.models.items()}
        plain = {name: value for name, value in vars(self).items() if name in _Outline.model_fields}
        return _Outline(**plain | sections).model_dump(mode="json")

    def changed(self, settings: Mapping[str, Any]) -> Self:
        """Apply settings such as ``training.max_passes`` to every model that has them, or to the one named.

        The section may be left out where the rest is unambiguous.
        """
        places = self._places()
        matches = {key: _find(key, places) for key in settings}
        values = self.dump()
        model_changes: dict[str, dict[str, dict[str, Any]]] = defaultdict(lambda: defaultdict(dict))
        for key, value in settings.items():
            for place in matches[key]:
                if place[0] == "models":
                    _, label, section, name = place
                    model_changes[label][section][name] = value
                else:
                    section, name = place
                    values[section][name] = value

        choices = dict(self.choices)
        for label, changes in model_changes.items():
            if label in choices:
                choices[label] = choices[label].with_more(changes)
                values["models"][label] = choices[label].recipe(self.task).dump()
            else:
                values["models"][label] = self.models[label].changed(changes).dump()
        outdated = _side_effect_remarks(self.choices, self.task)
        values["remarks"] = [remark for remark in self.remarks if remark not in outdated]
        values["remarks"] += _side_effect_remarks(choices, self.task)

        result = replace(self.restore(values), choices=choices)
        for key, found in matches.items():
            reasons = [result._why_idle(place, settings[key]) for place in found]
            if all(reasons):
                raise InputError(f"The setting {key} has no effect with {reasons[0]}. Leave it out.")
        return result

    def _why_idle(self, place: _Place, value: Any) -> str | None:
        """The setting that leaves the one at ``place`` without effect, if there is one."""
        name = place[-1]
        if name in ("fine_tuning", "l2_sp") and self.split.protocol != "fine-tuned":
            return f"split.protocol={self.split.protocol}"
        group = self._groups_by_place()[place[:-1]]
        idle = idle_settings(group, {name: value}) if isinstance(group, Features) else group.inactive()
        return idle.get(name)

    def growth(self, label: str) -> Mapping[int, Mapping[str, Any]]:
        return model_spec(self.models[label].name).growth.get(self.task.family, {})

    def grown(self, examples: int) -> Self:
        """With the presets sized for a corpus of so many ``examples``. What the user chose stays."""
        values = self.dump()
        for label, choices in self.choices.items():
            kept = {(section, name) for section, settings in choices.sections.items() for name in settings}
            if choices.has("training", "refit") and values["models"][label]["training"]["refit"]:
                kept |= {("training", "keep"), ("training", "members")}  # Others would switch it off.
            for least, changes in sorted(self.growth(label).items()):
                if examples >= least:
                    _lay_over(values["models"][label], changes, kept)
        return self.restore(values)

    def _groups_by_place(self) -> dict[_Place, Settings]:
        groups: dict[_Place, Settings] = {(name,): group for name, group in self._groups().items()}
        for label, recipe in self.models.items():
            groups |= {("models", label, section): group for section, group in recipe.sections.items()}
        return groups

    def _places(self) -> list[_Place]:
        """The path of every setting."""
        places = []
        for path, group in self._groups_by_place().items():
            names = settable_names(group) if isinstance(group, Features) else type(group).model_fields
            places += [(*path, name) for name in names]
        return places


def _lay_over(entry: dict[str, Any], changes: Mapping[str, Any], kept: Collection[tuple[str, ...]]) -> None:
    for section, settings in changes.items():
        entry[section] |= {key: value for key, value in settings.items() if (section, key) not in kept}


def _side_effect_remarks(choices: Mapping[str, Choices], task: Task[Any]) -> list[str]:
    return [
        f"{label}: As in earlier versions, the settings that you chose also set {', '.join(effects)}."
        for label, each in choices.items()
        if (effects := each.side_effects(task))
    ]


def _sized(entries: dict[str, dict[str, Any]], size: object) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Give ``size`` to the models that have several, and remark on the small ones."""
    if size is not None:
        able = [label for label, entry in entries.items() if model_spec(str(entry["name"])).small] or entries
        entries = {
            label: entry | {"size": size} if label in able else entry for label, entry in entries.items()
        }
    small = ", ".join(label for label, entry in entries.items() if entry.get("size") == "small")
    remarks = [f"size=small: far smaller than published are {small}."] if small else []
    return entries, remarks


def _find(key: str, places: Collection[_Place]) -> list[_Place]:
    found = [place for place in places if key in _spellings(place)] or [
        place for place in places if key.lower() in map(str.lower, _spellings(place))
    ]
    if not found:
        raise unknown_name("setting", key, dict.fromkeys(".".join(place[-2:]) for place in places))
    # The bare word means the features' window.
    found = [place for place in found if place != ("task", "window")] or found
    if len(meanings := sorted({".".join(place[-2:]) for place in found})) > 1:
        raise InputError(f'The setting "{key}" could be {" or ".join(meanings)}. Give the full name.')
    return found


def _spellings(place: _Place) -> set[str]:
    suffixes = {".".join(place[start:]) for start in range(len(place))}
    return suffixes | {f"{place[1]}.{place[-1]}"} if place[0] == "models" else suffixes
