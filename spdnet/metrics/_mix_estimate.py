"""Estimating a subject's mix of classes from unlabelled trials. docs/runs.md explains the method.

Centring a subject whose mix is unusual shifts all their logits alike. Two things tell of the mix: the
clusters that the logits form, and where the subject's covariances lie before any centring.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import helmert
from scipy.special import softmax
from scipy.stats import multivariate_t
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, cross_val_predict

from spdnet.metrics._class_mix import FEWEST_SUBJECTS, Clusters, candidate_mixes

_USUAL_PROBABILITY = 0.5  # That a subject has the training mix, before their trials are seen.
_MOST_TRIALS = 15  # More do not make the clusters surer, as people differ in their shapes.
_PARTS = 6
_PENALTIES = (0.03, 0.12, 0.5, 2.0)  # In units of the mean squared length of a row.
_TAIL = 5  # Degrees of freedom. With such heavy tails, a subject who is unlike everyone gets no sure mix.
_LEAST_SHARE, _MATCHING_STEPS = 0.01, 40


class CentrePrior(NamedTuple):
    """Where each class's mean uncentred features lie, along the directions that tell the classes apart."""

    projection: np.ndarray
    """``(features, classes - 1)``"""
    centres: np.ndarray
    """``(classes, classes - 1)``"""
    covariance: np.ndarray
    """Of subjects around those centres, as measured on subjects that the projection was not fitted on."""

    @classmethod
    def fit(cls, uncentred: np.ndarray, labels: np.ndarray, subjects: np.ndarray) -> Self | None:
        """None if some class has too few subjects. The labels are numbered from 0 without gaps."""
        pairs, pair_of_example = np.unique(np.column_stack([subjects, labels]), axis=0, return_inverse=True)
        owners, classes = pairs.T
        if np.bincount(classes).min() < FEWEST_SUBJECTS:
            return None
        means = np.array(
            [uncentred[pair_of_example == pair].mean(axis=0, dtype=float) for pair in range(len(pairs))]
        )
        targets = helmert(classes.max() + 1).T[classes]
        parts = GroupKFold(min(_PARTS, len(np.unique(owners))))

        candidates = []
        for penalty in _PENALTIES:
            ridge = Ridge(penalty * (means.var(axis=0).sum() or 1.0))
            scores = cross_val_predict(ridge, means, targets, groups=owners, cv=parts).reshape(targets.shape)
            centres = np.array([scores[classes == label].mean(axis=0) for label in np.unique(classes)])
            covariance = np.cov((scores - centres[classes]).T) + 1e-6 * np.eye(targets.shape[1])
            ridge.fit(means, targets)
            candidates.append(cls(np.atleast_2d(ridge.coef_).T, centres - ridge.intercept_, covariance))
        return max(candidates, key=cls.separation)

    def separation(self) -> float:
        deviations = self.centres - self.centres.mean(axis=0)
        return float(np.sum(deviations.T * np.linalg.solve(self.covariance, deviations.T)))

    def log_likelihoods(self, uncentred: np.ndarray, mixes: np.ndarray) -> np.ndarray:
        """Of one subject's ``uncentred`` features, under each of the ``mixes``."""
        residuals = uncentred.mean(axis=0) @ self.projection - mixes @ self.centres
        return np.asarray(multivariate_t(shape=self.covariance, df=_TAIL).logpdf(residuals))


class Correction(NamedTuple):
    probabilities: np.ndarray
    """``(trials, classes)``"""
    mix: np.ndarray
    """The share of each class."""


@dataclass(frozen=True, eq=False)
class MixEstimator:
    """It knows only the classes that training had. Either source of evidence may be missing."""

    class_counts: np.ndarray
    clusters: Clusters | None
    prior: CentrePrior | None

    def correct(self, probabilities: np.ndarray, uncentred: np.ndarray) -> Correction:
        """One subject's probabilities, averaged over the mixes that their trials make likely."""
        seen = self.class_counts > 0
        usual = self.class_counts[seen] / self.class_counts.sum()
        known = probabilities[:, seen].astype(np.float64).clip(1e-300)
        mixes = np.array([usual, *candidate_mixes(usual)])
        posterior = self._posterior(mixes, known, uncentred)

        # Relative to the usual mix, so that any weighting of the classes in training stays as it was.
        factors = np.array([_matching_factors(known, mix) for mix in mixes])
        under_each_mix = _normalised(known * (factors / factors[0])[:, None])
        corrected, mix = np.zeros(probabilities.shape), np.zeros(len(seen))
        corrected[:, seen], mix[seen] = np.tensordot(posterior, under_each_mix, 1), posterior @ mixes
        return Correction(corrected, mix)

    def _posterior(self, mixes: np.ndarray, probabilities: np.ndarray, uncentred: np.ndarray) -> np.ndarray:
        if self.clusters is None and self.prior is None:
            return np.eye(len(mixes))[0]
        logs = np.full(len(mixes), np.log((1 - _USUAL_PROBABILITY) / (len(mixes) - 1)))
        logs[0] = np.log(_USUAL_PROBABILITY)
        if self.clusters is not None:
            weight = min(1.0, _MOST_TRIALS / len(probabilities))
            logs += weight * self.clusters.log_likelihoods(probabilities, mixes)
        if self.prior is not None:
            logs += self.prior.log_likelihoods(uncentred, mixes)
        return np.asarray(softmax(logs))

    def state(self) -> dict[str, np.ndarray]:
        state = {"class_counts": self.class_counts}
        if self.clusters is not None:
            state |= {f"clusters.{name}": np.array(value) for name, value in vars(self.clusters).items()}
        if self.prior is not None:
            state |= {f"prior.{name}": value for name, value in self.prior._asdict().items()}
        return state

    @classmethod
    def restore(cls, state: Mapping[str, np.ndarray]) -> Self:
        clusters = prior = None
        if "clusters.centres" in state:
            clusters = Clusters.of_arrays(state["clusters.whitener"], state["clusters.centres"])
        if "prior.centres" in state:
            prior = CentrePrior(*(state[f"prior.{name}"] for name in CentrePrior._fields))
        return cls(state["class_counts"], clusters, prior)


def _matching_factors(probabilities: np.ndarray, mix: np.ndarray) -> np.ndarray:
    """A factor for each class, under which the trials' mean probabilities become ``mix``."""
    factors = np.ones(len(mix))
    for _ in range(_MATCHING_STEPS):
        found = _normalised(probabilities * factors).mean(axis=0)
        factors = _normalised(factors * mix.clip(_LEAST_SHARE) / found.clip(1e-6))
    return factors.clip(1e-100)


def _normalised(values: np.ndarray) -> np.ndarray:
    return np.asarray(values / values.sum(axis=-1, keepdims=True))
