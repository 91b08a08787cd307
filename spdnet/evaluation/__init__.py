"""Comparing models on held-out subjects."""

from spdnet.evaluation._api import cross_validate, rerun

__all__ = ["cross_validate", "rerun"]
