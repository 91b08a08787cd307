"""The examples that a learner is given: rows of features, with their labels and subjects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spdnet.features._base import Rows
from spdnet.training._torch_state import float32_default


@dataclass(frozen=True, eq=False)
class Examples:
    """Some rows of one record's features, in order. Context never reaches beyond these rows."""

    features: Rows
    rows: np.ndarray
    labels: np.ndarray
    """One per row. Always ``UNSCORED`` in what is to be predicted."""
    subject: str
    mirrored: bool = False
    uncentred: np.ndarray | None = None
    """With ``features.reference=estimated``, one row for each of ``features``, from before any centring."""

    def __len__(self) -> int:
        return len(self.rows)

    @float32_default  # Tokens are computed as they are read.
    def read(self, positions: slice | np.ndarray = slice(None)) -> np.ndarray:
        return self.features[self.rows[positions]]


def all_labels(part: Sequence[Examples]) -> np.ndarray:
    return np.concatenate([examples.labels for examples in part])


def all_uncentred(part: Sequence[Examples]) -> np.ndarray:
    uncentred = []
    for examples in part:
        assert examples.uncentred is not None
        uncentred.append(examples.uncentred[examples.rows])
    return np.concatenate(uncentred)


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
        sequences, own_rows = self.sequences[rows], self.rows[rows]
        if len(sequences) == 0:
            return np.empty((0, *self.shape[1:]))
        places = [np.flatnonzero(sequences == sequence) for sequence in np.unique(sequences)]
        pieces = [self.part[sequences[own[0]]].features[own_rows[own]] for own in places]
        # The pieces lie sequence by sequence. This puts them in the order that was asked for.
        return np.concatenate(pieces)[np.concatenate(places).argsort()]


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


def join_by_subject(part: Sequence[Examples], seed: int | None = None) -> tuple[list[Examples], np.ndarray]:
    """One sequence for each subject, shuffled if there is a ``seed``; and where in ``part`` its rows were.

    A subject's mirror images count as another subject.
    """
    joined, labels = JoinedRows(part), all_labels(part)
    keys = [(examples.subject, examples.mirrored) for examples in part]
    # A subject is known by the number of their first sequence.
    owner_of_sequence = np.array([keys.index(key) for key in keys])
    owners = owner_of_sequence[joined.sequences]
    places = np.arange(len(labels))
    if seed is not None:
        places = np.random.default_rng(seed).permutation(len(labels))

    subjects = []
    for owner in np.unique(owners):
        rows = places[owners[places] == owner]
        name, mirrored = keys[owner]
        subjects.append(Examples(joined, rows, labels[rows], name, mirrored))
    return subjects, np.concatenate([subject.rows for subject in subjects])
