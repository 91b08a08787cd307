"""Averaging several fits of one model."""

from collections.abc import Sequence

import numpy as np

from spdnet.training._examples import Examples
from spdnet.training._learner import FitOptions, Learner, State
from spdnet.training._standardise import WithPreprocessing


class EnsembleLearner:
    """Members differ in their seeds only. On little data, that alone moves a network's scores by a lot."""

    def __init__(self, members: Sequence[Learner]) -> None:
        self.members = members

    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None:
        for number, member in enumerate(self.members):
            member.fit(train, validation, options.for_step(f"member-{number}", number, len(self.members)))

    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        return np.mean([member.predict_proba(part) for member in self.members], axis=0)

    def first_network(self) -> WithPreprocessing | None:
        return self.members[0].first_network()

    def state(self) -> State:
        members = enumerate(self.members)
        return {
            f"{number}/{key}": array for number, member in members for key, array in member.state().items()
        }

    def restore(self, state: State) -> None:
        for number, member in enumerate(self.members):
            prefix = f"{number}/"
            member.restore({key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)})
