"""Averaging several fits of one model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spdnet.training._examples import Examples
from spdnet.training._learner import FitOptions, Learner, within


class EnsembleLearner:
    """Members differ in their seeds only. On little data, that alone moves a network's scores by a lot."""

    def __init__(self, members: Sequence[Learner]) -> None:
        self.members = members

    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None:
        for number, member in enumerate(self.members):
            own = replace(
                options,
                seed=options.seed + number,
                logs=options.logs / f"member-{number}" if options.logs else None,
                progress=within(options.progress, number, len(self.members)),
            )
            member.fit(train, validation, own)

    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        return np.mean([member.predict_proba(part) for member in self.members], axis=0)
