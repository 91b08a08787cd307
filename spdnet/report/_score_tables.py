"""The report's tables of scores, with intervals and paired tests by the jackknife over subjects."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from spdnet.metrics._caveats import frequency_remarks, read_different_frequencies
from spdnet.metrics._choices import choices_in_words
from spdnet.metrics._intervals import holm, margin, p_value
from spdnet.metrics._scores import Scores, roc_auc, score, score_text, score_title
from spdnet.report._run import Run
from spdnet.report._tables import Table

LEVEL = 0.95
MOST_PAIRED = 6  # With more models than this, each is compared with the first only.

_COMMON = ("accuracy", "balanced_accuracy", "macro_f1", "kappa", "roc_auc")
_CALIBRATION = ("ece", "brier")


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
        if not len(values) or name not in self.pooled[model]:
            return None
        centre, half = self.pooled[model][name], margin(values, LEVEL)
        return max(centre - half, -1.0 if name == "kappa" else 0.0), min(centre + half, 1.0)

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
            tests.append((first, second, value, margin(values, LEVEL), p_value(value, values)))
        corrected = holm(np.array([test[-1] for test in tests])).tolist()
        return [Difference(*test, p) for test, p in zip(tests, corrected, strict=True)]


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
        if not kept.any():
            return {}
        labels = own.labels[kept]
        return score(labels, own.predicted[kept], run.classes, absent_is_zero) | roc_auc(
            labels, own.probabilities[kept]
        )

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


def _spread(scores: Mapping[str, Any], name: str) -> str:
    return f"{scores['mean'][name]:.3f} ± {scores['std'][name]:.3f}" if name in scores["mean"] else "-"


def comparison(run: Run, jackknife: Jackknife) -> Table:
    headline = run.metrics["headline"]
    names = list(dict.fromkeys([headline, *_COMMON]))
    chance = run.metrics.get("chance")  # Earlier versions did not store it.

    def cell(model: str, name: str) -> str:
        interval = jackknife.interval(model, name)
        value = score_text(jackknife.pooled[model].get(name))
        return value + (" ({:.3f} to {:.3f})".format(*interval) if interval else "")

    intervals = f"In brackets, {LEVEL:.0%} confidence intervals over the {jackknife.count} {jackknife.unit}."
    if jackknife.count < 2:
        intervals = "One subject in one fold gives no confidence interval."
    elif jackknife.unit != "subjects":
        intervals += " There is one subject only, so they say nothing about other people."
    caption = f"Scores pooled over all test examples. {intervals} By fold: mean ± standard deviation."
    if chance:
        caption += " Chance is always naming the commonest class."
    return Table(
        "Comparison",
        caption,
        ["Model", *map(score_title, names), f"{score_title(headline)} by fold"],
        [
            [model, *(cell(model, name) for name in names), _spread(scores, headline)]
            for model, scores in run.metrics["models"].items()
        ]
        + ([["(chance)", *(score_text(chance.get(name)) for name in names), "-"]] if chance else []),
    )


def choices(run: Run) -> Iterator[Table]:
    found = {
        model: choices_in_words(each["choices"], at_chance=each.get("at_chance", False))
        for model, each in run.metrics["models"].items()
        if "choices" in each
    }
    if found:
        caption = (
            "Within each fold, without its test part. Shares are means over the folds, and penalties medians."
        )
        names = max(found.values(), key=len)
        rows = [[model, *(each.get(name, "(at chance)") for name in names)] for model, each in found.items()]
        yield Table("What was chosen", caption, ["Model", *names], rows, has_scores=False)


def paired_tests(run: Run, jackknife: Jackknife) -> Iterator[Table]:
    # Only scores of the confusion matrix are recomputed, and a task may lead with another.
    names = list(filter(jackknife.testable, [run.metrics["headline"], "balanced_accuracy"]))
    if len(run.models) < 2 or not names:
        return
    differences = jackknife.differences(names[0])
    scope = "every pair of models" if len(run.models) <= MOST_PAIRED else "the first model against each other"
    method = (
        f"{score_title(names[0])}, for {scope}: two-sided jackknife t-tests, paired over the "
        f"{jackknife.count} {jackknife.unit}. Holm's method corrects the p-values for the number of tests, "
        f"{len(differences)}; the intervals are not corrected. "
        "A difference that is not significant may still be real."
    )
    yield Table(
        "Paired tests",
        " ".join([*frequency_remarks(run.metrics), method]),
        ["Models", "Finding", "Difference", "p", "Corrected p"],
        [
            [
                f"{each.first} minus {each.second}",
                _finding(each, read_different_frequencies(run.metrics, each.first, each.second)),
                f"{each.value:+.3f} ({each.value - each.margin:+.3f} to {each.value + each.margin:+.3f})",
                *("<0.001" if p < 0.001 else f"{p:.3f}" for p in (each.p, each.corrected)),
            ]
            for each in differences
        ],
    )


def _finding(difference: Difference, frequencies_differ: bool) -> str:
    if difference.corrected >= 1 - LEVEL:
        if frequencies_differ:
            return "Not significant, and the two read different frequencies."
        return "Not significant: these data do not show which is better."
    if frequencies_differ:
        return "Not like for like: the two read different frequencies."
    return f"{difference.first if difference.value > 0 else difference.second} is significantly better."


def published_tables(run: Run) -> Iterator[Table]:
    models = run.metrics["models"]
    rows = [
        [
            model,
            score_title(name),
            _spread(models[model], name) if model in models else "not run",
            " ± ".join(f"{part:.4f}" for part in np.atleast_1d(figure)),
        ]
        for model, figures in run.metrics["published"].items()
        for name, figure in figures.items()
    ]
    if rows:
        caption = "Mean ± standard deviation over folds. The published figures are from the study's own data."
        yield Table("Beside the published", caption, ["Model", "Score", "This run", "Published"], rows)


def _by_model(
    title: str, caption: str, first: str, columns: Mapping[str, Mapping[str, float | None]]
) -> Table:
    names = dict.fromkeys(name for column in columns.values() for name in column)
    rows = [[name, *(score_text(column.get(name)) for column in columns.values())] for name in names]
    return Table(title, caption, [first, *columns], rows)


def _pooled_table(run: Run, title: str, caption: str, names: Sequence[str]) -> Table:
    columns = {
        model: {score_title(name): each["pooled"].get(name) for name in names}
        for model, each in run.metrics["models"].items()
    }
    return _by_model(title, caption, "Score", columns)


def calibration_errors(run: Run) -> Table:
    names = [name for name in run.metrics["models"][run.models[0]]["pooled"] if name.endswith(_CALIBRATION)]
    caption = "Pooled expected calibration error (ECE) and Brier score. Lower is better."
    return _pooled_table(run, "Errors of calibration", caption, names)


def further_scores(run: Run) -> Iterator[Table]:
    """Those of the task, and of the protocol."""
    models, headline = run.metrics["models"], run.metrics["headline"]
    if names := [name for name in run.metrics["shown"] if not name.endswith(_CALIBRATION)]:
        yield _pooled_table(run, "Scores of the task", "Pooled. A dash: undefined.", names)
    first = models[run.models[0]]
    if "groups" in first:
        groups = {model: _of_each(each["groups"], headline) for model, each in models.items()}
        yield _by_model("By runs", f"{score_title(headline)}, from training to test runs.", "Runs", groups)
    if "before" in first:
        stages = {"Before": "before", "After": "pooled", "Gain": "gain"}
        gains = {
            model: {stage: each[key].get(headline) for stage, key in stages.items()}
            for model, each in models.items()
        }
        yield _by_model("Fine-tuning", f"{score_title(headline)} on the same trials.", "Stage", gains)


def _of_each(parts: Mapping[str, Mapping[str, float]], name: str) -> dict[str, float | None]:
    return {part: parts[part].get(name) for part in sorted(parts)}


def per_subject(run: Run) -> Table:
    headline = run.metrics["headline"]
    columns = {model: _of_each(each["subjects"], headline) for model, each in run.metrics["models"].items()}
    caption = f"{score_title(headline)} on each subject's test examples. A dash: undefined for this subject."
    return _by_model("By subject", caption, "Subject", columns)


def confusion(run: Run, model: str) -> np.ndarray:
    """Counts, with a row for each reference class and a column for each predicted one."""
    own, count = run.predictions[model], len(run.classes)
    return np.bincount(own.labels * count + own.predicted, minlength=count**2).reshape(count, count)


def per_class(run: Run) -> Table:
    rows: list[Sequence[str]] = []
    for model, scores in run.metrics["models"].items():
        counts = confusion(run, model)
        for name, hits, true, guessed in zip(
            run.classes, counts.diagonal(), counts.sum(axis=1), counts.sum(axis=0), strict=True
        ):
            shares = (score_text(hits / total if total else None) for total in (guessed, true))
            rows.append(
                [f"{model}, {name}", f"{true:,}", *shares, score_text(scores["pooled"].get(f"f1_{name}"))]
            )
    header = ["Model, class", "Examples", "Precision", "Recall", "F1"]
    return Table("By class", "Pooled over all test examples.", header, rows)


def costs(run: Run) -> Table:
    return Table(
        "Size and speed",
        "Parameters are all the floating-point values that a model stores, with fitted statistics and every "
        "member of an ensemble. Latency is the median over folds of the time to classify one example, in "
        "batches, on the machine of the run. It leaves out reading and features.",
        ["Model", "Parameters", "Latency (ms)"],
        [
            [model, f"{each['parameters']:,}", f"{1000 * each['seconds_per_example']:.3f}"]
            for model, each in run.costs["models"].items()
        ],
        has_scores=False,
    )
