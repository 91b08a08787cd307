"""What a run shows in the terminal."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

_COLUMNS = {"accuracy": "Accuracy", "balanced_accuracy": "Balanced", "macro_f1": "Macro-F1", "kappa": "Kappa"}


class Display:
    def __init__(self, verbose: bool) -> None:
        self.console = Console(quiet=not verbose, markup=False, highlight=False, emoji=False)

    def say(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.console.print(line, soft_wrap=True)

    @contextmanager
    def progress(self, description: str) -> Iterator[Callable[[float], None]]:
        """A bar, and the function that sets the share of it that is done."""
        columns = TextColumn("{task.description}", markup=False), BarColumn(24), TaskProgressColumn()
        with Progress(*columns, TimeElapsedColumn(), console=self.console, refresh_per_second=2) as bars:
            bar = bars.add_task(f"{description:<32}", total=1)
            yield lambda share: bars.update(bar, completed=share)
            bars.update(bar, completed=1)

    def results(self, metrics: Mapping[str, Any]) -> None:
        headline = metrics["headline"]
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
        table.add_column("Model", overflow="fold")
        for title in (*_COLUMNS.values(), f"{_COLUMNS[headline]} by fold"):
            table.add_column(title, justify="right", no_wrap=True)
        for label, scores in metrics["models"].items():
            spread = f"{scores['mean'][headline]:.3f} ± {scores['std'][headline]:.3f}"
            table.add_row(label, *(f"{scores['pooled'][name]:.3f}" for name in _COLUMNS), spread)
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
        self._breakdown(metrics)
        if metrics["published"]:
            self._beside_published(metrics, origin)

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
                _COLUMNS[metrics["headline"]], *metrics["models"], box=box.SIMPLE_HEAD, pad_edge=False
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
