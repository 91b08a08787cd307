"""The interface behind which the runner meets every model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from spdnet.training._examples import Examples


@dataclass(frozen=True)
class FitOptions:
    seed: int = 0
    logs: Path | None = None
    notes: Sequence[str] = ()
    progress: Callable[[float], None] = lambda share: None


def within(progress: Callable[[float], None], step: int, steps: int) -> Callable[[float], None]:
    """Report the progress of one of several steps as progress of the whole."""
    return lambda share: progress((step + share) / steps)


class Learner(Protocol):
    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None: ...

    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        """Probabilities ``(examples, classes)`` for every row of ``part``, in order."""
