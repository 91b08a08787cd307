"""Predictions at each level that a task scores."""

import numpy as np

from spdnet.report._run import Run


def at_levels(run: Run, model: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    own = run.predictions[model]
    return {"example": (own.labels, own.probabilities)}
