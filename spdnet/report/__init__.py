"""Figures, and the report of a run."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spdnet.report._page import write_report
from spdnet.report._score_figures import plot_confusion, plot_learning_curves, plot_reliability, plot_scores
from spdnet.report._timelines import plot_labelling, plot_timeline

if TYPE_CHECKING:
    from spdnet.report._explanations import explain
    from spdnet.report._inspect import inspect_data

__all__ = [
    "explain",
    "inspect_data",
    "plot_confusion",
    "plot_labelling",
    "plot_learning_curves",
    "plot_reliability",
    "plot_scores",
    "plot_timeline",
    "write_report",
]


def __getattr__(name: str) -> Any:
    # These need torch, which takes longer to load than a report takes to write.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = {"explain": "_explanations", "inspect_data": "_inspect"}[name]
    return getattr(import_module(f"{__name__}.{module}"), name)
