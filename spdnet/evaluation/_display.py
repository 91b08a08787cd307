"""What a run shows in the terminal."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from spdnet._notes import wrap_for_terminal
from spdnet.datasets._records import Dataset, fit_cuts, with_labels_from_cuts
from spdnet.evaluation.splits._folds import Split
from spdnet.metrics._caveats import NOT_HELD_OUT, frequency_remarks, model_remarks
from spdnet.metrics._choices import choices_in_words
from spdnet.metrics._scores import score_text, score_title

_TITLES = {"accuracy": "Accuracy", "balanced_accuracy": "Balanced", "macro_f1": "Macro-F1", "kappa": "Kappa"}


class Display:
    def __init__(self, verbose: bool) -> None:
        self.console = Console(quiet=not verbose, markup=False, highlight=False, emoji=False)

    def say(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.console.print(wrap_for_terminal(line, self.console.file), soft_wrap=True)

    @contextmanager
    def progress(self, description: str) -> Iterator[Callable[[float], None]]:
        """A bar, and the function that sets the share of it that is done."""
        columns = TextColumn("{task.description}", markup=False), BarColumn(24), TaskProgressColumn()
        with Progress(*columns, TimeElapsedColumn(), console=self.console, refresh_per_second=2) as bars:
            bar = bars.add_task(f"{description:<32}", total=1)
            yield lambda share: bars.update(bar, completed=share)
            bars.update(bar, completed=1)

    def split(self, dataset: Dataset, split: Split) -> None:
        table = Table("Fold", "Part", "Subjects", *dataset.classes, box=box.SIMPLE_HEAD, pad_edge=False)
        for number, fold in enumerate(split.folds):
            labelled = with_labels_from_cuts(dataset, fit_cuts(dataset, fold.train))
            for name, part in fold._asdict().items():
                counts = map(str, labelled.class_counts(part).sum(axis=0))
                subjects = " ".join(sorted({dataset.records[index].subject for index, _ in part}))
                table.add_row(str(number), name, subjects, *counts)
        self.console.print(table)
        shared = "subject, record or file" if split.subject_held_out else "example"
        self.say([f"{split.description}: no {shared} is in two parts of a fold."])

    def results(self, metrics: Mapping[str, Any]) -> None:
        headline, models = metrics["headline"], metrics["models"]
        columns = [headline, *[name for name in _TITLES if name != headline][:3], "roc_auc"]
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        table.add_column("Model", overflow="fold")
        for title in (_title(headline), "by fold", *map(_title, columns[1:])):
            table.add_column(title, justify="right", no_wrap=True)
        for label, scores in models.items():
            first, *rest = (score_text(scores["pooled"].get(name)) for name in columns)
            spread = " ± ".join(score_text(scores[key].get(headline)) for key in ("mean", "std"))
            table.add_row(label, first, spread, *rest)
        first, *rest = (score_text(metrics["chance"].get(name)) for name in columns)
        table.add_row("(chance)", first, "", *rest)
        origin = "simulated data" if metrics["simulated"] else "real data"
        origin += " (SMOKE TEST)" if metrics["smoke"] else ""
        self.say(
            [
                "",
                *filter(None, [metrics["title"]]),
                f"Pooled scores, measured on {origin}: {metrics['split']}.",
            ]
        )
        self.console.print(table)
        if metrics["shown"]:
            more = Table("Pooled", *models, box=box.SIMPLE_HEAD, pad_edge=False)
            for name in metrics["shown"]:
                more.add_row(
                    _title(name), *(score_text(scores["pooled"].get(name)) for scores in models.values())
                )
            self.console.print(more)
        self._breakdown(metrics)
        if metrics["published"]:
            self._beside_published(metrics, origin)
        self._caveats(metrics)
        for label, scores in models.items():
            self.choices(label, scores.get("choices", []), at_chance=scores["at_chance"])

    def _caveats(self, metrics: Mapping[str, Any]) -> None:
        """All that changes what the scores above mean."""
        lines = [*metrics["warnings"]]
        if not metrics["subject_held_out"]:
            lines.append(f"Not subject-held-out. {NOT_HELD_OUT}")
        for label, each in metrics["verdicts"].items():
            lines.append(f"Control {metrics['control']}, {label}: {each['verdict']}")
        lines += [*model_remarks(metrics), *frequency_remarks(metrics)]
        if lines:
            self.say([*lines, ""])

    def choices(self, label: str, folds: Sequence[Mapping[str, float]], *, at_chance: bool) -> None:
        if any(folds):
            found = choices_in_words(folds, at_chance=at_chance)
            lines = (f"- {name}: {text}" for name, text in found.items())
            self.say([f"{label} starts from a linear classifier. Its training led to:", *lines])

    def _breakdown(self, metrics: Mapping[str, Any]) -> None:
        """The headline score by whatever the protocol is about."""
        models = metrics["models"].values()
        parts = {
            "within": lambda scores: scores["subjects"] | {"all": scores["pooled"]},
            "runs": lambda scores: scores["groups"],
            "fine-tuned": lambda scores: {
                "before": scores["before"],
                "after": scores["pooled"],
                "gain": scores["gain"],
            },
        }.get(metrics["protocol"])
        if parts is not None:
            table = Table(
                _title(metrics["headline"]), *metrics["models"], box=box.SIMPLE_HEAD, pad_edge=False
            )
            for name in parts(next(iter(models))):
                table.add_row(name, *(f"{parts(scores)[name][metrics['headline']]:.3f}" for scores in models))
            self.console.print(table)

    def _beside_published(self, metrics: Mapping[str, Any], origin: str) -> None:
        table = Table("Model", "Score", box=box.SIMPLE_HEAD, pad_edge=False)
        for title in ("Ours", "Published"):
            table.add_column(title, justify="right", no_wrap=True)
        for row in published_rows(metrics):
            table.add_row(*row)
        self.say([f"Mean ± standard deviation over folds: ours, on {origin}, beside the published."])
        self.console.print(table)


def _title(score: str) -> str:
    return (_TITLES | {"roc_auc": "AUC"}).get(score) or score_title(score)


def published_rows(metrics: Mapping[str, Any]) -> Iterator[tuple[str, str, str, str]]:
    """Model, score, ours and the published figure."""
    for label, figures in metrics["published"].items():
        ours = metrics["models"].get(label, {"mean": {}})
        for name, figure in figures.items():
            spread = (ours["mean"][name], ours["std"][name]) if name in ours["mean"] else None
            yield label, name, _figure(spread), _figure(figure)


def _figure(value: float | Sequence[float] | None) -> str:
    if value is None:
        return "not run"
    return " ± ".join(f"{part:.4f}" for part in (value if isinstance(value, Sequence) else [value]))
