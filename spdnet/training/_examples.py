"""The examples that a learner is given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np


class Rows(Protocol):
    """An array in memory or on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: Any, /) -> np.ndarray: ...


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
