"""The learners: of a network, of a scikit-learn classifier, of an ensemble, and with mirror images."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet.datasets._records import UNSCORED
from spdnet.features._base import Features
from spdnet.models._spec import Problem
from spdnet.training._batches import Batch, EvaluationBatches, TrainingBatches, without_edges
from spdnet.training._learner import (
    Examples,
    FitOptions,
    Learner,
    MappedRows,
    State,
    all_labels,
    by_sequence,
    by_subject,
)
from spdnet.training._optimisation import class_weights
from spdnet.training._settings import TrainingSettings
from spdnet.training._transforms import Axes, Standardise, WithPreprocessing, shifted

_Parts = tuple[Sequence[Examples], Sequence[Examples]]


def _evaluation_batches(
    network: WithPreprocessing, part: Sequence[Examples]
) -> tuple[EvaluationBatches, np.ndarray | slice]:
    """And what puts their outputs in the order of ``part``."""
    if not network.by_subject:
        return EvaluationBatches(part, network.context, network.sequence_length), slice(None)
    subjects, places = by_subject(part)
    return EvaluationBatches(subjects, network.context, len(places)), places.argsort()


@torch.no_grad()
def network_inputs(network: WithPreprocessing, part: Sequence[Examples]) -> np.ndarray:
    """What reaches the network's body, for every row of ``part``."""
    device = next(network.parameters()).device
    inputs = [torch.from_numpy(examples.read()).float().to(device) for examples in part]
    return network.preprocess(torch.cat(inputs)).numpy(force=True)


@torch.no_grad()
def network_embeddings(network: WithPreprocessing, part: Sequence[Examples]) -> np.ndarray:
    (batches, order), device = _evaluation_batches(network.eval(), part), next(network.parameters()).device
    runs = (
        network.body._embed_runs(network.preprocess(batch.inputs.to(device)), batch.present.to(device))
        for batch in batches
    )
    return torch.cat([each.flatten(0, 1) for each in runs])[order].numpy(force=True)


class NetworkLearner:
    network: WithPreprocessing

    def __init__(
        self, build: Callable[[], nn.Module], problem: Problem, settings: TrainingSettings, axes: Axes
    ) -> None:
        self.build, self.problem, self.settings, self.axes = build, problem, settings, axes

    def _new_network(self) -> WithPreprocessing:
        standardise = self.settings.standardise
        preprocess = Standardise(self.problem.input_shape, self.axes.time) if standardise else nn.Identity()
        return WithPreprocessing(preprocess, self.build())

    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None:
        parts = train, validation
        if options.start == "fine-tune":
            anchor = {name: weights.detach().clone() for name, weights in self.network.named_parameters()}
            stages = self.settings.fine_tuning_stages()
            for number, stage in enumerate(stages):
                self._train(
                    self.network,
                    stage,
                    parts,
                    options.for_step(f"stage-{number}", number, len(stages)),
                    anchor,
                )
            return
        if options.start == "anew":
            self._initialise(train, options.seed)
            if first_stage := self.settings.first_stage():
                first = WithPreprocessing(self.network.preprocess, self.network.body._pretraining_network())
                self._train(first, first_stage, parts, options.for_step("pretraining", 0, 2))
                options = options.for_step("whole", 1, 2)
        self._train(self.network, self.settings, parts, options)

    def _initialise(self, train: Sequence[Examples], seed: int) -> None:
        torch.manual_seed(seed)
        self.network = self._new_network()
        if hasattr(self.network.body, "_prepare"):
            self.network.body._prepare()
        if isinstance(self.network.preprocess, Standardise):
            self.network.preprocess.fit(train)

    def _train(
        self,
        network: WithPreprocessing,
        settings: TrainingSettings,
        parts: _Parts,
        options: FitOptions,
        anchor: Mapping[str, Tensor] | None = None,
    ) -> None:
        # Lightning takes seconds to import, and prediction does without it.
        from spdnet.training._module import Classifier
        from spdnet.training._trainer import train as run_trainer

        train, validation = parts
        context = network.context
        if settings.edges == "skip":
            train, validation = without_edges(train, context), without_edges(validation, context)
            if any((all_labels(part) == UNSCORED).all() for part in (train, validation)):
                raise InputError(
                    f"No training or validation example has its {sum(context)} neighbours. "
                    "Set training.edges=mask, or a shorter model.context."
                )
        if network.by_subject:
            train = by_subject(train, options.seed)[0]
        torch.manual_seed(options.seed + 1)
        batches = TrainingBatches(train, context, settings, options.seed, self.axes.time)
        weights = (
            class_weights(batches.labels, self.problem.classes, settings),
            class_weights(all_labels(validation), self.problem.classes, settings),
        )
        module = Classifier(network, settings, self.axes, weights, len(batches), anchor)
        run_trainer(module, batches, _evaluation_batches(network, validation)[0], options)

    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        return self._all_logits(part).softmax(dim=-1).numpy(force=True)

    @torch.no_grad()
    def _all_logits(self, part: Sequence[Examples]) -> Tensor:
        batches, order = _evaluation_batches(self.network.eval(), part)
        return torch.cat([self._logits(batch) for batch in batches])[order]

    def _logits(self, batch: Batch) -> Tensor:
        """Averaged over the test-time shifts."""
        device = next(self.network.parameters()).device
        inputs, present = batch.inputs.to(device), batch.present.to(device)
        logits = []
        for seconds in self.settings.test_shifts:
            steps = torch.tensor([round(seconds * self.problem.sfreq)], device=device)
            moved = (
                shifted(inputs, steps, self.axes.time) if seconds and self.axes.time is not None else inputs
            )
            logits.append(self.network(moved, present))
        return torch.stack(logits).mean(dim=0).flatten(0, 1)

    def unvalidated(self) -> Learner:
        return self

    def choices(self) -> dict[str, float]:
        return {}

    def first_network(self) -> WithPreprocessing:
        return self.network

    def state(self) -> State:
        return {key: tensor.numpy(force=True).copy() for key, tensor in self.network.state_dict().items()}

    def restore(self, state: State) -> None:
        self.network = self._new_network()
        try:
            self.network.load_state_dict({key: torch.tensor(array) for key, array in state.items()})
        except RuntimeError:
            raise InputError(
                "The weights do not fit these settings. Keep the files of one model together."
            ) from None
        if self.settings.accelerator != "cpu" and torch.cuda.is_available():
            self.network.cuda()


class EstimatorLearner:
    def __init__(self, estimator: Any, n_classes: int, max_imbalance: float | None = None) -> None:
        self.estimator, self.n_classes, self.max_imbalance = estimator, n_classes, max_imbalance

    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None:
        """Fit on both parts, as an estimator has nothing to stop early."""
        part = (*train, *validation)
        labels = all_labels(part)
        kept = labels != UNSCORED
        if self.max_imbalance is not None:
            kept[kept] = capped(labels[kept], self.max_imbalance, options.seed)
        scored = list(zip(part, by_sequence(kept, part), strict=True))
        self.estimator.fit(
            np.concatenate([examples.read(mask) for examples, mask in scored]),
            np.concatenate([examples.labels[mask] for examples, mask in scored]),
        )

    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        seen = np.concatenate([self.estimator.predict_proba(examples.read()) for examples in part])
        probabilities = np.zeros((len(seen), self.n_classes))
        probabilities[:, self.estimator.classes_] = seen
        return probabilities

    def unvalidated(self) -> Learner:
        """Whoever needs that fits it without a validation part."""
        return self

    def choices(self) -> dict[str, float]:
        return {}

    def first_network(self) -> None:
        return None

    def state(self) -> State:
        return {name: np.asarray(value) for name, value in vars(self.estimator).items() if name.endswith("_")}

    def restore(self, state: State) -> None:
        vars(self.estimator).update({name: value for name, value in state.items() if name.endswith("_")})


class EnsembleLearner:
    """Members differ in their seeds only. On little data, that alone moves a network's scores by a lot.

    With ``refit``, the first is fitted only to be judged on the validation part, and the others on that too.
    """

    def __init__(self, members: Sequence[Learner], refit: bool = False) -> None:
        self.fitted, self.refit = members, refit
        self.members = members[1:] if refit else members

    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None:
        for number, member in enumerate(self.fitted):
            part = [*train, *validation] if self.refit and number else train
            member.fit(part, validation, options.for_step(f"member-{number}", number, len(self.fitted)))

    def unvalidated(self) -> Learner:
        return (
            self.fitted[0] if self.refit else EnsembleLearner([each.unvalidated() for each in self.members])
        )

    def choices(self) -> dict[str, float]:
        own = [member.choices() for member in self.members]
        return {name: float(np.mean([each[name] for each in own])) for name in own[0]}

    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        return np.mean([member.predict_proba(part) for member in self.members], axis=0)

    def first_network(self) -> WithPreprocessing | None:
        return self.members[0].first_network()

    def state(self) -> State:
        members = enumerate(self.fitted)
        return {
            f"{number}/{key}": array for number, member in members for key, array in member.state().items()
        }

    def restore(self, state: State) -> None:
        for number, member in enumerate(self.fitted):
            prefix = f"{number}/"
            member.restore({key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)})


class MirroredLearner:
    """Adds each training example's mirror image, and averages each prediction with that of the image.

    Moving the left hand looks like moving the right one with the hemispheres swapped.
    """

    def __init__(self, learner: Learner, features: Features, problem: Problem) -> None:
        assert problem.mirror is not None
        self.learner, self.features = learner, features
        self.channels, self.classes = map(np.array, problem.mirror)

    def _images(self, part: Sequence[Examples]) -> list[Examples]:
        return [
            replace(
                examples,
                features=MappedRows(
                    examples.features, partial(self.features.with_channels, order=self.channels)
                ),
                mirrored=True,
                labels=np.where(examples.labels == UNSCORED, UNSCORED, self.classes[examples.labels]),
            )
            for examples in part
        ]

    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None:
        self.learner.fit([*train, *self._images(train)], [*validation, *self._images(validation)], options)

    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        reflected = self.learner.predict_proba(self._images(part))[:, self.classes]
        return (self.learner.predict_proba(part) + reflected) / 2

    def unvalidated(self) -> Learner:
        other = copy(self)
        other.learner = self.learner.unvalidated()
        return other

    def choices(self) -> dict[str, float]:
        return self.learner.choices()

    def first_network(self) -> WithPreprocessing | None:
        return self.learner.first_network()

    def state(self) -> State:
        return self.learner.state()

    def restore(self, state: State) -> None:
        self.learner.restore(state)


def capped(labels: np.ndarray, ratio: float, seed: int) -> np.ndarray:
    """A random mask that leaves no class more than ``ratio`` times the examples of the rarest."""
    random = np.random.default_rng(seed)
    classes = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    most = int(ratio * min(map(len, classes)))
    kept = np.zeros(len(labels), bool)
    for rows in classes:
        kept[random.permutation(rows)[:most]] = True
    return kept
