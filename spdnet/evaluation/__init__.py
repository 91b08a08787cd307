"""Comparing models on held-out subjects, and training one to keep."""

from spdnet.evaluation._api import cross_validate, run_experiment, search, train

__all__ = ["cross_validate", "run_experiment", "search", "train"]
