"""The interface behind which the runner meets every model, and the examples that it is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self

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
    mirrored: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def read(self, positions: slice | np.ndarray = slice(None)) -> np.ndarray:
        return self.features[self.rows[positions]]


def all_labels(part: Sequence[Examples]) -> np.ndarray:
    return np.concatenate([examples.labels for examples in part])


def by_sequence(values: np.ndarray, part: Sequence[Examples]) -> list[np.ndarray]:
    """Values for all the rows of ``part``, cut into those of each of its sequences."""
    return np.split(values, np.cumsum([len(examples) for examples in part])[:-1])


class JoinedRows:
    """The rows of several sequences as one array, read on demand."""

    def __init__(self, part: Sequence[Examples]) -> None:
        self.part = part
        self.sequences = np.repeat(np.arange(len(part)), [len(examples) for examples in part])
        self.rows = np.concatenate([examples.rows for examples in part])
        self.shape = (len(self.rows), *part[0].features.shape[1:])

    def __getitem__(self, rows: Any) -> np.ndarray:
        sequences, result = self.sequences[rows], None
        for sequence in np.unique(sequences):
            found = self.part[sequence].features[self.rows[rows][sequences == sequence]]
            result = np.empty((len(sequences), *self.shape[1:]), found.dtype) if result is None else result
            result[sequences == sequence] = found
        return np.empty((0, *self.shape[1:])) if result is None else result


@dataclass(frozen=True)
class MappedRows:
    """Rows that pass through a function as they are read, which keeps their shape."""

    rows: Rows
    function: Callable[[np.ndarray], np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape

    def __getitem__(self, rows: Any) -> np.ndarray:
        return self.function(self.rows[rows])


def by_subject(part: Sequence[Examples], seed: int | None = None) -> tuple[list[Examples], np.ndarray]:
    """One sequence for each subject, shuffled if there is a ``seed``; and where in ``part`` its rows were.

    A subject's mirror images count as another subject.
    """
    joined, labels, keys = (
        JoinedRows(part),
        all_labels(part),
        [(each.subject, each.mirrored) for each in part],
    )
    owners = np.array([keys.index(key) for key in keys])[joined.sequences]
    places = np.arange(len(labels)) if seed is None else np.random.default_rng(seed).permutation(len(labels))
    groups = {owner: places[owners[places] == owner] for owner in np.unique(owners)}
    sequences = [Examples(joined, rows, labels[rows], *keys[owner]) for owner, rows in groups.items()]
    return sequences, np.concatenate(list(groups.values()))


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
    validated: Callable[[float], None] = unreported
    """Is given the macro-F1 of each validation, and may end the fit by raising."""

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

    def choices(self) -> dict[str, float]:
        """What the last fit chose for the data, by name."""

    def first_network(self) -> "WithPreprocessing | None":
        """The network to look into, if there is one."""

    def state(self) -> State:
        """Everything that was fitted."""

    def restore(self, state: State) -> None: ...
