"""The interface behind which the runner meets every model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Protocol, Self

import numpy as np

from spdnet.training._examples import Examples


@dataclass(frozen=True)
class FitOptions:
    seed: int = 0
    logs: Path | None = None
    notes: Sequence[str] = ()
    progress: Callable[[float], None] = lambda share: None
    start: Literal["anew", "continue", "fine-tune"] = "anew"
    """The latter two go on from the learner's present state; the last in its gentler stages."""

    def for_step(self, name: str, step: int, steps: int) -> Self:
        """The options for one of several fits that make up this one."""
        return replace(
            self,
            seed=int(np.random.SeedSequence([self.seed, step]).generate_state(1)[0]),
            logs=self.logs / name if self.logs else None,
            progress=lambda share: self.progress((step + share) / steps),
        )


State = dict[str, np.ndarray]


class Learner(Protocol):
    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None: ...

    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        """Probabilities ``(examples, classes)`` for every row of ``part``, in order."""

    def state(self) -> State:
        """Everything that was fitted."""

    def restore(self, state: State) -> None: ...
