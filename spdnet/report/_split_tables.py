"""The report's account of how the data were split, and what was fitted on what."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from spdnet.report._run import Run
from spdnet.report._table import Table

Spans = Sequence[Mapping[str, Any]]
_PARTS = ("train", "validation", "test")
_MOST_SPANS = 2000  # Beyond this, only splits.json has the time spans.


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


def fitting(run: Run) -> Table:
    rows = []
    for model, scores in run.metrics["models"].items():
        recipe = run.config["models"].get(model)
        # A variant that a control adds has no recipe of its own.
        training = recipe and recipe.get("training")
        if "validation" not in scores:
            fitted, uses = "Training and validation parts", ["Fitting, as there is nothing to stop early"]
        else:
            fitted, uses = "Training part", []
            if training:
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
    )


def _range(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (min(values), max(values))))
