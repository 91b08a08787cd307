"""A model with all of its settings resolved."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from spdnet._errors import InputError, unknown_name
from spdnet._settings import Settings, checked, merged
from spdnet.datasets._records import Dataset
from spdnet.features._base import Features
from spdnet.features.kinds._registry import FEATURES
from spdnet.models._registry import model_spec
from spdnet.models._spec import EstimatorSettings, Problem
from spdnet.training._learner import Learner
from spdnet.training._learners import EnsembleLearner, EstimatorLearner, MirroredLearner, NetworkLearner
from spdnet.training._optimisation import make_optimiser
from spdnet.training._settings import TrainingSettings
from spdnet.training._transforms import Axes


@dataclass(frozen=True)
class Recipe:
    name: str
    features: Features
    model: Settings
    training: TrainingSettings | None

    @classmethod
    def resolve(
        cls, name: str, family: str, changes: Mapping[str, Any], size: str = "full", stored: bool = False
    ) -> Self:
        """The preset of model ``name`` for a family of tasks, with ``changes`` to its sections."""
        spec = model_spec(name)
        if family not in spec.presets:
            raise InputError(
                f'The model "{name}" is for {" and ".join(spec.presets)}, not for {family}. Choose another.'
            )
        sections = ["features", "model", *(["training"] if spec.kind == "network" else [])]
        for section, values in changes.items():
            if section not in sections:
                raise unknown_name(f"section of the settings of {name} called", section, sections)
            if not isinstance(values, Mapping):
                raise InputError(f"{name}.{section} must hold settings by name, not {values!r}.")
        if size not in ("full", "small"):
            raise unknown_name("size", size, ("full", "small"))
        preset = merged(spec.presets[family], (spec.small or {}) if size == "small" else {})
        kind = preset["features"]["kind"]
        if stored:  # A preset may have changed since; what a stored recipe lacks did not exist then.
            preset, kind = {}, changes.get("features", {}).get("kind", kind)
            if kind not in FEATURES:
                raise unknown_name("kind of features", kind, FEATURES)
        values = {section: {**preset.get(section, {}), **changes.get(section, {})} for section in sections}
        return cls(
            name,
            checked(FEATURES[kind], values["features"], "features."),
            checked(spec.settings, values.get("model", {}), "model."),
            checked(TrainingSettings, values.get("training", {}), "training.")
            if "training" in sections
            else None,
        )

    @classmethod
    def parse(cls, entry: Mapping[str, Any], family: str, stored: bool = False) -> Self:
        """From the form that `dump` gives, in which anything but the name may be left out."""
        sections = dict(entry)
        name, size = str(sections.pop("name", "")), sections.pop("size", "full")
        return cls.resolve(name, family, sections, size, stored)

    @property
    def sections(self) -> dict[str, Settings]:
        training = {"training": self.training} if self.training else {}
        return {"features": self.features, "model": self.model, **training}

    @property
    def reads_neighbours(self) -> bool:
        return bool(getattr(self.model, "context", 0) or (self.training and self.training.run_length > 1))

    def dump(self) -> dict[str, Any]:
        return {"name": self.name} | {
            key: group.model_dump(mode="json") for key, group in self.sections.items()
        }

    def shrunk(self, family: str) -> Self:
        """The same recipe, cut down until it only proves that it runs."""
        values = self.dump()
        if self.training:
            brief = {"max_passes": 1, "validations_per_pass": 1}
            values = merged(
                values, {"training": brief | {"pretraining": self.training.pretraining and brief}}
            )
            values["training"]["fine_tuning"] = [stage | brief for stage in self.training.fine_tuning]
        return self.parse(merged(values, model_spec(self.name).smoke), family)

    def check(self, problem: Problem) -> None:
        """Raise now what fitting the model would raise later."""
        model = model_spec(self.name).build(problem, self.model)
        if self.training is None:
            return
        if hasattr(model, "prepare"):
            model.prepare()
        if self.training.run_length > (getattr(model, "sequence_length", None) or self.training.run_length):
            raise InputError(
                f"{self.name} reads {model.sequence_length} examples at a time. Lower training.run_length."
            )
        if self.features.packed and (self.training.standardise or self.training.noise):
            raise InputError(f"{self.name} takes its inputs as they are. Set standardise=false and noise=0.")
        if self.training.pretraining is not None and not hasattr(model, "pretraining_network"):
            raise InputError(
                f"training.pretraining is set, but {self.name} has no first stage. Leave it out."
            )
        for stage in filter(
            None, (self.training, self.training.first_stage(), *self.training.fine_tuning_stages())
        ):
            self._axes.check(stage)
        for stage in (self.training, *self.training.fine_tuning_stages()):
            make_optimiser(model, stage)

    @property
    def _axes(self) -> Axes:
        return Axes(self.features.time_axis, self.features.channel_axis)

    def learner(self, problem: Problem) -> Learner:
        build = partial(model_spec(self.name).build, problem, self.model)
        if self.training is None:
            limit = self.model.max_imbalance if isinstance(self.model, EstimatorSettings) else None
            return EstimatorLearner(build(), problem.n_outputs, limit)
        members = [
            NetworkLearner(build, problem, self.training, self._axes) for _ in range(self.training.members)
        ]
        learner = EnsembleLearner(members) if len(members) > 1 else members[0]
        return (
            MirroredLearner(learner, self.features, problem)
            if self.training.mirror and problem.mirror
            else learner
        )

    def notes(self, dataset: Dataset) -> list[str]:
        notes = list(model_spec(self.name).notes(self.model))
        if self.training and self.training.mirror and dataset.mirror is None:
            notes.append("No mirror images are used: the channels or classes have no left-right twins.")
        if self.training and (absent := self.training.class_weights.keys() - dataset.classes):
            notes.append(
                f"training.class_weights names classes that are not in the data: {', '.join(sorted(absent))}."
            )
        return notes
