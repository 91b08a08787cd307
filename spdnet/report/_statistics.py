"""Confidence intervals and paired tests for pooled scores, by the jackknife over subjects.

Examples of one subject are not independent, so whole subjects are left out, one at a time. With ``s_i`` the
pooled score without subject ``i`` of ``n``, the standard error is ``sqrt((n - 1) * var(s_i))``, and Student's
t with ``n - 1`` degrees of freedom gives the interval. For the accuracy of subjects with equally many
examples, these are the usual t interval and paired t-test.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from spdnet.datasets._metrics import Scores, score
from spdnet.report._run import Run

LEVEL = 0.95
MOST_PAIRED = 6  # With more models than this, each is compared with the first only.


class Difference(NamedTuple):
    first: str
    second: str
    value: float
    margin: float
    p: float
    corrected: float


@dataclass(frozen=True)
class Jackknife:
    unit: str
    """What is left out: ``subjects``, or for one subject ``blocks`` or ``folds``."""
    count: int
    pooled: Mapping[str, Scores]
    left_out: Mapping[str, list[Scores]]

    def _values(self, model: str, name: str) -> np.ndarray:
        """Empty where the score is not defined without each unit."""
        left_out = self.left_out[model]
        return np.array([each[name] for each in left_out] if all(name in each for each in left_out) else [])

    def interval(self, model: str, name: str) -> tuple[float, float] | None:
        values = self._values(model, name)
        if not len(values):
            return None
        centre, margin = self.pooled[model][name], _margin(values)
        return max(centre - margin, -1.0 if name == "kappa" else 0.0), min(centre + margin, 1.0)

    def testable(self, name: str) -> bool:
        return all(len(self._values(model, name)) for model in self.pooled)

    def differences(self, name: str) -> list[Difference]:
        """Two-sided tests of the score ``name``, with Holm's correction over all of them."""
        models = list(self.pooled)
        pairs = [pair for pair in combinations(models, 2) if len(models) <= MOST_PAIRED or models[0] in pair]
        tests = []
        for first, second in pairs:
            value = self.pooled[first][name] - self.pooled[second][name]
            values = self._values(first, name) - self._values(second, name)
            error = _standard_error(values)
            p = 2 * stdtr(len(values) - 1, -abs(value) / error) if error else float(value == 0)
            tests.append((first, second, value, _margin(values), float(p)))
        corrected = holm(np.array([test[-1] for test in tests])).tolist()
        return [Difference(*test, p) for test, p in zip(tests, corrected, strict=True)]


def _standard_error(left_out: np.ndarray) -> float:
    return float(np.sqrt((len(left_out) - 1) * left_out.var()))


def _margin(left_out: np.ndarray) -> float:
    return float(stdtrit(len(left_out) - 1, (1 + LEVEL) / 2)) * _standard_error(left_out)


def holm(p: np.ndarray) -> np.ndarray:
    """p-values adjusted so that the chance of any false finding among them stays below the level."""
    order = np.argsort(p)
    stepped = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(stepped, 1.0)[np.argsort(order)]


def jackknife(run: Run) -> Jackknife:
    if len(run.subjects) > 1:
        unit, units = "subjects", {model: run.subject_numbers(model) for model in run.models}
    elif run.config["split"]["blocks"]:
        unit, units = "blocks", {model: _blocks(run, model) for model in run.models}
    else:
        unit, units = "folds", dict(run.folds)
    numbers = np.unique(np.concatenate(list(units.values())))
    absent_is_zero = run.config["scoring"]["absent_class"] == "zero"

    def without(model: str, number: int) -> Scores:
        own, kept = run.predictions[model], units[model] != number
        return score(own.labels[kept], own.predicted[kept], run.classes, absent_is_zero) if kept.any() else {}

    pooled = {model: run.metrics["models"][model]["pooled"] for model in run.models}
    left_out = {model: [without(model, number) for number in numbers] for model in run.models}
    return Jackknife(unit, len(numbers), pooled, left_out)


def _blocks(run: Run, model: str) -> np.ndarray:
    """The number of the tested span that each prediction lies in."""
    own = run.predictions[model]
    blocks = np.zeros(len(own.onsets), dtype=int)
    for number, span in enumerate(span for fold in run.splits["folds"] for span in fold["test"]):
        inside = (own.onsets >= round(span["first_onset"], 6)) & (own.onsets <= round(span["last_onset"], 6))
        blocks[inside & (own.records == run.records.index((span["subject"], span["record"])))] = number
    return blocks
