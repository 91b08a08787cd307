"""The interface behind which the runner meets every model, and the examples that it is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Protocol, Self

import numpy as np

from spdnet.features._base import Rows
from spdnet.training._checkpoints import Checkpoints

if TYPE_CHECKING:
    from spdnet.training._transforms import WithPreprocessing

State = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Examples:
    """Some rows of one record's features, in order. Context never reaches beyond these rows."""

    features: Rows
    rows: np.ndarray
    labels: np.ndarray
    """One per row. Always ``UNSCORED`` in what is to be predicted."""
    subject: str

    def __len__(self) -> int:
        return len(self.rows)

    def read(self, positions: slice | np.ndarray = slice(None)) -> np.ndarray:
        return self.features[self.rows[positions]]


def all_labels(part: Sequence[Examples]) -> np.ndarray:
    return np.concatenate([examples.labels for examples in part])


def unreported(share: float) -> None:
    """Progress that nobody watches. Unlike a lambda, it can be sent to another process."""


@dataclass(frozen=True)
class FitOptions:
    seed: int = 0
    logs: Path | None = None
    notes: Sequence[str] = ()
    progress: Callable[[float], None] = unreported
    start: Literal["anew", "continue", "fine-tune"] = "anew"
    """The latter two go on from the learner's present state; the last in its gentler stages."""
    checkpoints: Checkpoints | None = None
    stage: str = ""
    """Tells this fit from the others that share the checkpoints."""

    def for_step(self, name: str, step: int, steps: int) -> Self:
        """The options for one of several fits that make up this one."""
        return replace(
            self,
            seed=int(np.random.SeedSequence([self.seed, step]).generate_state(1)[0]),
            logs=self.logs / name if self.logs else None,
            stage=f"{self.stage}{name or step}.",
            progress=lambda share: self.progress((step + share) / steps),
        )


class Learner(Protocol):
    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None: ...

    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        """Probabilities ``(examples, classes)`` for every row of ``part``, in order."""

    def unvalidated(self) -> "Learner":
        """The part of this learner that was not fitted on the validation examples."""

    def first_network(self) -> "WithPreprocessing | None":
        """The network to look into, if there is one."""

    def state(self) -> State:
        """Everything that was fitted."""

    def restore(self, state: State) -> None: ...
