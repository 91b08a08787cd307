"""Figures, and the report of a run."""

from spdnet.report._page import write_report
from spdnet.report._score_figures import plot_confusion, plot_learning_curves, plot_reliability, plot_scores
from spdnet.report._timelines import plot_labelling, plot_timeline

__all__ = [
    "plot_confusion",
    "plot_labelling",
    "plot_learning_curves",
    "plot_reliability",
    "plot_scores",
    "plot_timeline",
    "write_report",
]
