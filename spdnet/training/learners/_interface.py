"""The interface behind which the runner meets every model."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from spdnet.training._examples import Examples
from spdnet.training._preprocessing import WithPreprocessing
from spdnet.training.loop._options import FitOptions

State = dict[str, np.ndarray]


class Learner(Protocol):
    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None: ...

    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        """Probabilities ``(examples, classes)`` for every row of ``part``, in order."""

    def unvalidated(self) -> "Learner":
        """The part of this learner that was not fitted on the validation examples."""

    def choices(self) -> dict[str, float]:
        """What the last fit chose for the data, by name."""

    def first_network(self) -> WithPreprocessing | None:
        """The network to look into, if there is one."""

    def state(self) -> State:
        """Everything that was fitted."""

    def restore(self, state: State) -> None: ...


@runtime_checkable
class EstimatesMixes(Protocol):
    """A learner for ``features.reference=estimated``."""

    def mixes(self, part: Sequence[Examples]) -> dict[str, np.ndarray]:
        """For each subject, the estimated share of each class among their trials in ``part``.

        It is empty if training had too few subjects for an estimate.
        """
