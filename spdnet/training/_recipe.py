"""A model with all of its settings resolved."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from spdnet._errors import InputError, unknown_name
from spdnet._settings import Settings, checked, merged
from spdnet.datasets._records import Dataset
from spdnet.features._base import Features
from spdnet.features._choosing import features_from, with_changes
from spdnet.features.tokens._layout import TokenLayout
from spdnet.models._registry import model_spec
from spdnet.models._spec import EstimatorSettings, Problem
from spdnet.models.spd._spdtransnet import SPDTransNetSettings
from spdnet.training._settings import EstimatorTraining, TrainingSettings
from spdnet.training._torch_state import borrowed_torch_state
from spdnet.training.learners._ensemble import EnsembleLearner
from spdnet.training.learners._estimator import EstimatorLearner
from spdnet.training.learners._interface import Learner
from spdnet.training.learners._linear_start import LinearStartLearner
from spdnet.training.learners._mirrored import MirroredLearner
from spdnet.training.learners._network import NetworkLearner
from spdnet.training.loop._augmentation import Axes
from spdnet.training.loop._optimisation import make_optimiser

_SECTIONS = ("features", "model", "training")


def check_sections(name: str, sections: Mapping[str, Any]) -> None:
    for section, values in sections.items():
        if section not in _SECTIONS:
            raise unknown_name(f"section of the settings of {name} called", section, _SECTIONS)
        if not isinstance(values, Mapping):
            raise InputError(f"{name}.{section} must hold settings by name, not {values!r}.")


def _with_changes(sections: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "features": with_changes(sections["features"], changes.get("features", {})),
        "model": {**sections.get("model", {}), **changes.get("model", {})},
        "training": {**sections.get("training", {}), **changes.get("training", {})},
    }


@dataclass(frozen=True)
class Recipe:
    name: str
    features: Features
    model: Settings
    fitting: TrainingSettings | EstimatorTraining
    """The section ``training``."""

    @classmethod
    def resolve(
        cls,
        name: str,
        family: str,
        changes: Mapping[str, Any],
        size: str = "full",
        stored_trials: bool = False,
    ) -> Self:
        """The preset of model ``name`` for a family of tasks, with ``changes`` to its sections."""
        spec = model_spec(name)
        if family not in spec.presets:
            raise InputError(
                f'The model "{name}" is for {" and ".join(spec.presets)}, not for {family}. Choose another.'
            )
        if size not in ("full", "small"):
            raise unknown_name("size", size, ("full", "small"))
        if size == "small" and spec.small is None:
            raise InputError(f"size=small has no effect on {name}, which has one size. Leave it out.")
        preset = merged(spec.presets[family], spec.small if spec.small and size == "small" else {})
        if stored_trials:  # A preset's span counts from a cue in a continuous recording.
            preset = merged(merged(preset, spec.any_trials), {"features": {"span": None}})
        check_sections(name, changes)
        return cls._of(name, _with_changes(preset, changes))

    @classmethod
    def restore(cls, entry: Mapping[str, Any]) -> Self:
        """From what `dump` gave. A preset may have changed since; what the entry lacks did not exist then."""
        sections = dict(entry)
        name = str(sections.pop("name", ""))
        check_sections(name, sections)
        return cls._of(name, sections)

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """With ``changes`` to its sections, and nothing from a preset."""
        return self._of(self.name, _with_changes(self.dump(), changes))

    @classmethod
    def _of(cls, name: str, values: Mapping[str, Any]) -> Self:
        spec, training = model_spec(name), values.get("training", {})
        return cls(
            name,
            features_from(values.get("features", {})),
            checked(spec.settings, values.get("model", {}), "model."),
            checked(TrainingSettings, training, "training.")
            if spec.kind == "network"
            else checked(EstimatorTraining, training, "training."),
        )

    @property
    def training(self) -> TrainingSettings | None:
        """Of a network."""
        return self.fitting if isinstance(self.fitting, TrainingSettings) else None

    @property
    def starts_linear(self) -> bool:
        return isinstance(self.model, SPDTransNetSettings) and self.model.linear_start

    @property
    def refits(self) -> bool:
        """Whether a network is fitted on the validation part too, once a first fit has been judged on it."""
        return self.training is not None and (self.training.refits or self.starts_linear)

    def without_mirror(self) -> Self:
        return replace(self, fitting=self.fitting.model_copy(update={"mirror": False}))

    @property
    def is_own(self) -> bool:
        return ":" in self.name

    @property
    def digest(self) -> str | None:
        """Of any of the user's files that the model is made from."""
        return model_spec(self.name).digest(self.model)

    @property
    def sections(self) -> dict[str, Settings]:
        return dict(zip(_SECTIONS, (self.features, self.model, self.fitting), strict=True))

    @property
    def reads_neighbours(self) -> bool:
        return bool(getattr(self.model, "context", 0) or (self.training and self.training.run_length > 1))

    def dump(self) -> dict[str, Any]:
        return {"name": self.name} | {
            key: group.model_dump(mode="json") for key, group in self.sections.items()
        }

    def shrunk(self) -> Self:
        """The same recipe, cut down until it only proves that it runs."""
        values = self.dump()
        if self.training:
            brief = {"max_passes": 1, "validations_per_pass": 1}
            brief |= {"pass_steps": 2} if self.training.pass_steps else {}
            values = merged(
                values, {"training": brief | {"pretraining": self.training.pretraining and brief}}
            )
            values["training"]["fine_tuning"] = [stage | brief for stage in self.training.fine_tuning]
        return self.restore(merged(values, model_spec(self.name).smoke))

    @borrowed_torch_state()
    def check(self, problem: Problem) -> None:
        """Raise now what fitting the model would raise later."""
        model = model_spec(self.name).build(problem, self.model)
        if self.training is None:
            return
        if hasattr(model, "_prepare"):
            model._prepare()
        if self.training.run_length > (getattr(model, "sequence_length", None) or self.training.run_length):
            raise InputError(
                f"{self.name} reads {model.sequence_length} examples at a time. Lower training.run_length."
            )
        if self.starts_linear and self.training.refits:
            raise InputError(
                "model.linear_start needs a validation part that is unseen. Set training.refit=false."
            )
        if self.starts_linear and self.features.packed:
            raise InputError(f"{self.name} has no fixed tokens for model.linear_start to read. Leave it out.")
        if self.features.packed and (self.training.standardise or self.training.noise):
            raise InputError(f"{self.name} takes its inputs as they are. Set standardise=false and noise=0.")
        if self.training.pretraining is not None and not hasattr(model, "_pretraining_network"):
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
        learner = self._plain_learner(problem)
        if self.fitting.mirror and problem.mirror:
            learner = MirroredLearner(learner, self.features, problem)
        if self.features.reference == "estimated":
            # Imported here, as prediction otherwise does without SciPy's statistics, which are slow to load.
            from spdnet.training.learners._estimated_mix import EstimatedMixLearner

            learner = EstimatedMixLearner(learner, problem.n_outputs, is_classical=self.training is None)
        return learner

    def _plain_learner(self, problem: Problem) -> Learner:
        build = partial(model_spec(self.name).build, problem, self.model)
        if self.training is None:
            limit = self.model.max_imbalance if isinstance(self.model, EstimatorSettings) else None
            return EstimatorLearner(build(), problem.n_outputs, limit)
        arguments = build, problem, self.training, self._axes
        layout = TokenLayout(
            problem.input_shape, problem.bands, problem.twins, self.features.holds_lines_and_waveform
        )
        members = [
            LinearStartLearner(*arguments, layout) if self.starts_linear else NetworkLearner(*arguments)
            for _ in range(self.training.members)
        ]
        return EnsembleLearner(members, self.training.refits) if len(members) > 1 else members[0]

    def notes(self, dataset: Dataset) -> list[str]:
        notes = list(model_spec(self.name).notes(self.model))
        if self.fitting.mirror and dataset.mirror is None:
            notes.append(
                "No mirror images are used: they need channels with left-right twins, and classes that are "
                "known to swap. For the epochs task, --set task.mirrored=A,B names those."
            )
        if self.refits:
            notes.append(
                "Once its validation scores are taken, it is fitted again, on the validation part too."
            )
        if self.training and (absent := self.training.class_weights.keys() - dataset.classes):
            notes.append(
                f"training.class_weights names classes that are not in the data: {', '.join(sorted(absent))}."
            )
        return notes
