"""One row of a comparison: a model, its inputs, and whatever a control does to them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spdnet.datasets._records import UNSCORED
from spdnet.features._bands import Band
from spdnet.features._base import Rows
from spdnet.training._examples import Examples, JoinedRows, all_uncentred, by_sequence
from spdnet.training._inputs import Inputs
from spdnet.training._recipe import Recipe
from spdnet.training.learners._interface import Learner


class Disturbance:
    """Changes nothing."""

    def training(self, part: Sequence[Examples], seed: int) -> Sequence[Examples]:
        """Applied to the validation part too, or early stopping would pick out what was removed."""
        return part

    def predict(self, learner: Learner, part: Sequence[Examples]) -> np.ndarray:
        return learner.predict_proba(part)


@dataclass(frozen=True)
class Arm:
    recipe: Recipe
    inputs: Inputs
    disturbance: Disturbance = field(default_factory=Disturbance)

    @property
    def frequencies(self) -> list[Band]:
        """Those that the model is given."""
        return self.recipe.features.frequencies(self.inputs.dataset.sfreq, self.inputs.pipeline.band)


def _shuffled_places(part: Sequence[Examples], seed: int) -> np.ndarray:
    """A permutation of all the rows of ``part`` that moves the scored ones only."""
    scored = np.concatenate([examples.labels != UNSCORED for examples in part])
    places = np.arange(len(scored))
    places[scored] = np.random.default_rng([seed, 2]).permutation(places[scored])
    return places


class PermutedLabels(Disturbance):
    def training(self, part: Sequence[Examples], seed: int) -> Sequence[Examples]:
        labels = np.concatenate([examples.labels for examples in part])[_shuffled_places(part, seed)]
        return [
            replace(examples, labels=own)
            for examples, own in zip(part, by_sequence(labels, part), strict=True)
        ]


class DecoupledInputs(Disturbance):
    def training(self, part: Sequence[Examples], seed: int) -> Sequence[Examples]:
        joined, places = JoinedRows(part), by_sequence(_shuffled_places(part, seed + 1), part)
        uncentred = None if part[0].uncentred is None else all_uncentred(part)
        return [
            replace(examples, features=joined, rows=own, uncentred=uncentred)
            for examples, own in zip(part, places, strict=True)
        ]


class ShuffledSequences(Disturbance):
    """Reorders the examples of each sequence, each with its label."""

    def training(self, part: Sequence[Examples], seed: int) -> Sequence[Examples]:
        return [
            replace(examples, rows=examples.rows[order], labels=examples.labels[order])
            for examples, order in zip(part, self._orders(part), strict=True)
        ]

    def predict(self, learner: Learner, part: Sequence[Examples]) -> np.ndarray:
        shuffled = by_sequence(learner.predict_proba(self.training(part, 0)), part)
        return np.concatenate(
            [own[order.argsort()] for own, order in zip(shuffled, self._orders(part), strict=True)]
        )

    def _orders(self, part: Sequence[Examples]) -> list[np.ndarray]:
        return [
            np.random.default_rng(index).permutation(len(examples)) for index, examples in enumerate(part)
        ]


@dataclass(frozen=True)
class _TimeShuffled:
    features: Rows
    time_axis: int
    rows_in_time: slice
    seed: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.features.shape

    def __getitem__(self, rows: Any) -> np.ndarray:
        examples = self.features[rows].copy()
        for example, row in zip(examples, rows, strict=True):
            np.random.default_rng([self.seed, row]).shuffle(example[self.rows_in_time], axis=self.time_axis)
        return examples


@dataclass(frozen=True)
class ShuffledWindows(Disturbance):
    """Reorders the time steps within each example, each example in its own way."""

    time_axis: int
    rows_in_time: slice = field(default_factory=lambda: slice(None))
    """Of an example's first axis. Any other rows hold the whole trial, and stay as they are."""

    def training(self, part: Sequence[Examples], seed: int) -> Sequence[Examples]:
        return [
            replace(each, features=_TimeShuffled(each.features, self.time_axis, self.rows_in_time, index))
            for index, each in enumerate(part)
        ]

    def predict(self, learner: Learner, part: Sequence[Examples]) -> np.ndarray:
        return learner.predict_proba(self.training(part, 0))
