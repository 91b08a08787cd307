"""What a run shows in the terminal."""

from collections.abc import Callable, Iterable, Iterator, Mapping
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
        self.say(["", f"Pooled scores, measured on {origin}: {metrics['split']}."])
        self.console.print(table)
