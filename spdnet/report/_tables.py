"""A table in Markdown and LaTeX, and the tables of how the data were split and what was fitted on what."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from spdnet.report._run import Run

_NUMERIC = re.compile(r"[-+<\d.,±() ]*( to [-+\d.]+\))?|not run")

Spans = Sequence[Mapping[str, Any]]
_PARTS = ("train", "validation", "test")
_MOST_SPANS = 2000  # Beyond this, only splits.json has the time spans.

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # After \\ they would be read as its options.
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
    }
)


@dataclass(frozen=True)
class Table:
    title: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    has_scores: bool = True
    """Whether the run's warnings must stay with it when it is taken out of the report."""

    @property
    def numeric(self) -> list[bool]:
        """Which columns are aligned to the right. The first names the row."""
        return [
            column > 0 and all(_NUMERIC.fullmatch(row[column]) for row in self.rows)
            for column in range(len(self.header))
        ]

    @cached_property
    def wordy(self) -> bool:
        """Whether a phone should show each row as a list, as its cells will not fit side by side."""
        return any(sum(map(len, row[1:])) > 50 for row in self.rows)

    def markdown(self, ending: str) -> str:
        rule = ["--:" if numeric else ":--" for numeric in self.numeric]
        header, *rows = (list(map(_markdown, row)) for row in (self.header, *self.rows))
        lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
        return "\n".join(
            [f"## {_markdown(self.title)}", "", _markdown(f"{self.caption} {ending}"), "", *lines, ""]
        )

    def latex(self, ending: str) -> str:
        header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in (self.header, *self.rows))
        columns = "".join("r" if numeric else "l" for numeric in self.numeric)
        lines = [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{_latex(f'{self.title}. {self.caption} {ending}')}}}",
            rf"\begin{{tabular}}{{{columns}}}",
            *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|$&~]", r"\\\g<0>", " ".join(text.split()))


def _latex(text: str) -> str:
    escaped = " ".join(text.split()).translate(_LATEX)
    return re.sub("-(?=-)", "-{}", escaped)  # LaTeX would turn the two hyphens of an option into a dash.


def folds(run: Run) -> Table:
    named = {f"Fold {number}": fold for number, fold in enumerate(run.splits["folds"])}
    if run.splits["pretraining"]:
        named = {"Source corpus": run.splits["pretraining"], **named}
    count = sum(len(fold[part]) for fold in named.values() for part in _PARTS)
    timed = bool(run.config["split"]["blocks"]) and count <= _MOST_SPANS

    def cell(spans: Spans) -> str:
        listed = _minutes(spans, run.metrics["duration"]) if timed else sorted({s["subject"] for s in spans})
        return f"{sum(span['examples'] for span in spans):,} of {', '.join(listed)}" if spans else "none"

    listing = "the minutes of each record that they lie in" if timed else "their subjects"
    return Table(
        "Folds",
        f"The number of examples in each part, unscored ones included, and {listing}. splits.json has every "
        "record and time span.",
        ["", "Training", "Validation", "Test"],
        [[name, *(cell(fold[part]) for part in _PARTS)] for name, fold in named.items()],
        has_scores=False,
    )


def _minutes(spans: Spans, duration: float) -> Iterator[str]:
    joined: dict[str, list[list[float]]] = defaultdict(list)
    for span in sorted(spans, key=lambda span: (span["record"], span["first_onset"])):
        own, start, stop = joined[span["record"]], span["first_onset"], span["last_onset"] + duration
        if own and start <= own[-1][1]:
            own[-1][1] = stop
        else:
            own.append([start, stop])
    for record, own in joined.items():
        yield f"{record} ({', '.join(f'{start / 60:g} to {stop / 60:g}' for start, stop in own)})"


def _refits(training: Mapping[str, Any]) -> bool:
    return bool(training.get("refit")) and training["members"] > 1 and training["keep"] == "last"


def fitting(run: Run) -> Table:
    rows = []
    for model, scores in run.metrics["models"].items():
        recipe = run.config["models"].get(model)
        # A variant that a control adds has no recipe of its own.
        training = recipe and recipe.get("training")
        is_network = bool(training) and "keep" in training  # An estimator has the section too.
        if "validation" not in scores and not is_network:
            fitted, uses = "Training and validation parts", ["Fitting, as there is nothing to stop early"]
        else:
            fitted, uses = "Training part", []
            if is_network and (recipe["model"].get("linear_start") or _refits(training)):
                fitted = "Training part, and then both parts"
                uses = ["Judging the first fit, and then fitting"]
            elif is_network:
                kept = (
                    "the last weights are kept" if training["keep"] == "last" else "the best weights are kept"
                )
                uses = [f"Early stopping by {training['monitor'].replace('_', '-')}; {kept}"]
            elif recipe is None:
                uses = ["As for the model that it varies"]
        if "threshold" in scores:
            uses.append(f"The detection threshold ({_range(scores['threshold'])} over the folds)")
        if run.splits["pretraining"]:
            fitted = f"The source corpus, then: {fitted.lower()}"
        if any(run.splits["fine_tuning"]):
            fitted += ", then other trials of the tested subject"
        if "cuts" in scores:
            cuts = " and ".join(map(_range, zip(*scores["cuts"], strict=True)))
            fitted += f". The classes are cut at quantiles of the training part's scores ({cuts})"
        rows.append([model, f"{fitted}.", ". ".join(uses) + "."])
    return Table(
        "What was fitted on what",
        "Every fold fits anew. Test labels reach the scores and nothing that is fitted. The notes say which "
        "statistics come from a recording's own unlabelled signal.",
        ["Model", "Fitted on", "Use of the validation part"],
        rows,
        has_scores=False,
    )


def _range(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (min(values), max(values))))
