"""Batches of runs of consecutive examples, with their context."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spdnet.datasets._records import UNSCORED
from spdnet.training._examples import Examples
from spdnet.training._settings import TrainingSettings

Context = tuple[int, int]
_EVALUATION_BATCH = 256


class Run(NamedTuple):
    sequence: int
    start: int
    stop: int


class Batch(NamedTuple):
    inputs: Tensor
    """``(runs, before + n + after, ...)``"""
    present: Tensor
    """``(runs, before + n + after)``, false on padding."""
    labels: Tensor
    """``(runs, n)``"""


def collate(part: Sequence[Examples], runs: Sequence[Run], context: Context) -> Batch:
    before, after = context
    longest = max(run.stop - run.start for run in runs)
    inputs = np.zeros((len(runs), before + longest + after, *part[0].features.shape[1:]), np.float32)
    present = np.zeros(inputs.shape[:2], bool)
    labels = np.full((len(runs), longest), UNSCORED)
    for index, (sequence, start, stop) in enumerate(runs):
        examples = part[sequence]
        first, last = max(start - before, 0), min(stop + after, len(examples))
        place = slice(first - start + before, last - start + before)
        inputs[index, place] = examples.read(slice(first, last))
        present[index, place] = True
        labels[index, : stop - start] = examples.labels[start:stop]
    return Batch(*map(torch.from_numpy, (inputs, present, labels)))


def without_edges(part: Sequence[Examples], context: Context) -> list[Examples]:
    """Unlabel the examples whose context is incomplete."""
    trimmed = []
    for examples in part:
        position = np.arange(len(examples))
        inside = (position >= context[0]) & (position < len(examples) - context[1])
        trimmed.append(replace(examples, labels=np.where(inside, examples.labels, UNSCORED)))
    return trimmed


def _tile(part: Sequence[Examples], length: int, offsets: Sequence[int]) -> list[Run]:
    return [
        Run(sequence, max(start, 0), min(start + length, len(examples)))
        for sequence, (examples, offset) in enumerate(zip(part, offsets, strict=True))
        for start in range(-offset, len(examples), length)
    ]


class EvaluationBatches:
    """Every example once, in order. With context, a run is a whole sequence, so nothing is encoded twice."""

    def __init__(self, part: Sequence[Examples], context: Context, length: int | None = None) -> None:
        self.part, self.context = part, context
        length = length or (max(map(len, part)) if any(context) else _EVALUATION_BATCH)
        self.runs = _tile(part, length, [0] * len(part))

    def __len__(self) -> int:
        return len(self.runs)

    def __iter__(self) -> Iterator[Batch]:
        return (collate(self.part, [run], self.context) for run in self.runs)


class TrainingBatches:
    """Shuffled runs. The order depends on the seed and the number of the pass, and on nothing else."""

    def __init__(
        self, part: Sequence[Examples], context: Context, settings: TrainingSettings, seed: int
    ) -> None:
        self.part, self.context, self.settings, self.seed = part, context, settings, seed
        self.current_pass = 0
        runs = self._scored_runs([0] * len(part))
        self._oversampled = self._oversample(runs) if settings.balance == "oversample" else None
        self._length = -(-len(self._oversampled or runs) // settings.batch_size)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Batch]:
        random = np.random.default_rng([self.seed, self.current_pass])
        self.current_pass += 1
        # Shifting the cuts gives each example other companions in every pass.
        offsets = random.integers(self.settings.run_length, size=len(self.part)).tolist()
        runs = self._oversampled or self._scored_runs(offsets)
        order = np.resize(random.permutation(len(runs)), max(len(runs), len(self)))
        for chosen in np.array_split(order, len(self)):
            yield collate(self.part, [runs[index] for index in chosen], self.context)

    def _scored_runs(self, offsets: Sequence[int]) -> list[Run]:
        runs = _tile(self.part, self.settings.run_length, offsets)
        return [run for run in runs if self.part[run.sequence].labels[run.start : run.stop].max() != UNSCORED]

    def _oversample(self, runs: list[Run]) -> list[Run]:
        """Keep every example, and draw more of each class until it matches the largest."""
        random = np.random.default_rng(self.seed)
        labels = np.array([self.part[run.sequence].labels[run.start] for run in runs])
        largest = np.bincount(labels).max()
        members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        return runs + [runs[index] for rows in members for index in random.choice(rows, largest - len(rows))]
