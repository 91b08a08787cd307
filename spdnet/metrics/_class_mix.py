"""How classes are spread over subjects and files, and whether unlabelled trials have the usual mix.

Centring moves a subject's mean to where the training subjects had theirs. That is right only if the subject
has about the same mix of classes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

_OTHER_MIX = 0.2  # The share of the trials that would have to change class.
_DECISIVE = np.log(1000)
_FEWEST_PER_CLASS = 5
FEWEST_SUBJECTS = 4
"""With each class, from whom ``features.reference=estimated`` can learn how people differ."""
# People differ in how far apart their classes lie, and in how much their trials scatter.
_SEPARATIONS, _SCATTERS = np.geomspace(0.6, 1.8, 7), np.geomspace(0.6, 2.4, 9)
_LOG_SEPARATION_SPREAD, _LOG_SCATTER_SPREAD = 0.4, 0.3  # Their standard deviations among people.


def _information(counts: np.ndarray) -> tuple[float, float]:
    """Of a ``(groups, classes)`` table, in nats: what the groups tell of the classes, and their entropy."""

    def entropy(rows: np.ndarray) -> float:
        return float(-np.sum(rows * np.log(rows.clip(1) / rows.sum(axis=-1, keepdims=True).clip(1))))

    total = entropy(counts.sum(axis=0))
    return total - entropy(counts), total


def _explained_entropy(tables: Sequence[np.ndarray]) -> tuple[float, bool]:
    """The share of the classes' entropy that the groups explain, and whether a G-test is sure of any."""
    from scipy.special import chdtrc

    explained, total = np.sum([_information(table) for table in tables], axis=0)
    freedom = sum(
        max(int(table.any(axis=1).sum()) - 1, 0) * max(int(table.any(axis=0).sum()) - 1, 0)
        for table in tables
    )
    if not total:
        return 0.0, False
    return explained / total, bool(chdtrc(freedom, 2 * explained) < 1e-3)


def subjects_tell_classes(counts: np.ndarray) -> bool:
    """For a ``(subjects, classes)`` table. Two groups that each have four conditions explain a third."""
    share, certain = _explained_entropy([counts])
    return bool(share > (0.3 if certain else 0.5))


def files_tell_classes(tables: Sequence[np.ndarray]) -> bool:
    """For each subject's ``(files, classes)`` table."""
    share, certain = _explained_entropy(tables)
    return certain and share > 0.1


def is_other_mix(counts: np.ndarray, usual: np.ndarray) -> bool:
    return bool(counts.any() and np.abs(counts / counts.sum() - usual / usual.sum()).sum() / 2 > _OTHER_MIX)


def shares_in_words(classes: Sequence[str], counts: Sequence[int] | np.ndarray) -> str:
    total = np.sum(counts)
    return ", ".join(
        f"{count / total:.0%} {name}" for name, count in zip(classes, counts, strict=True) if count
    )


def _logits(probabilities: np.ndarray) -> np.ndarray:
    """Less the mean of each trial and of each class."""
    logs = np.log(probabilities.astype(np.float64).clip(1e-300))
    logs -= logs.mean(axis=1, keepdims=True)
    return logs - logs.mean(axis=0)


@dataclass(frozen=True)
class Clusters:
    """Where each class's logits lie for held-out subjects, in units of their scatter.

    Trials of one class form one cluster where several are expected, and an uneven mix forms uneven ones.
    Neither shows where the clusters overlap widely.
    """

    whitener: tuple[tuple[float, ...], ...]
    centres: tuple[tuple[float, ...], ...]

    @classmethod
    def fit(cls, labels: np.ndarray, probabilities: np.ndarray, groups: np.ndarray) -> Self | None:
        classes = probabilities.shape[1]
        if np.bincount(labels, minlength=classes).min() < _FEWEST_PER_CLASS:
            return None
        logits = np.empty(probabilities.shape)
        for group in np.unique(groups):
            logits[groups == group] = _logits(probabilities[groups == group])
        centres = np.stack([logits[labels == label].mean(axis=0) for label in range(classes)])
        variances, directions = np.linalg.eigh(np.cov((logits - centres[labels]).T))
        if not variances[1] > 0:
            return None
        # The logits of a trial sum to zero, so the first direction is empty.
        whitener = directions[:, 1:] / np.sqrt(variances[1:].clip(1e-6 * variances[-1]))
        return cls.of_arrays(whitener, centres @ whitener)

    @classmethod
    def of_arrays(cls, whitener: np.ndarray, centres: np.ndarray) -> Self:
        return cls(tuple(map(tuple, whitener.tolist())), tuple(map(tuple, centres.tolist())))

    def refute(self, usual: np.ndarray, probabilities: np.ndarray) -> bool:
        """Whether some other mix explains these trials of one subject far better than the ``usual`` one."""
        points, usual = _logits(probabilities) @ np.array(self.whitener), usual / usual.sum()
        others = [mix for mix in candidate_mixes(usual) if is_other_mix(mix, usual)]
        best = max(self._log_likelihood_grid(points, mix).max() for mix in others)
        return bool(best - self._log_likelihood_grid(points, usual).max() > _DECISIVE)

    def log_likelihoods(self, probabilities: np.ndarray, mixes: np.ndarray) -> np.ndarray:
        """Of one subject's trials under each mix, up to a constant, whatever their separation and scatter."""
        points = _logits(probabilities) @ np.array(self.whitener)
        separations = np.log(_SEPARATIONS)[:, None] / _LOG_SEPARATION_SPREAD
        scatters = np.log(_SCATTERS) / _LOG_SCATTER_SPREAD
        prior = -(separations**2 + scatters**2) / 2
        grids = np.array([self._log_likelihood_grid(points, mix) + prior for mix in mixes])
        return np.asarray(np.logaddexp.reduce(grids.reshape(len(mixes), -1), axis=1))

    def _log_likelihood_grid(self, points: np.ndarray, mix: np.ndarray) -> np.ndarray:
        """``(separations, scatters)``, for a mixture of Gaussians that centring has moved to zero."""
        centres = np.array(self.centres)
        centres = _SEPARATIONS[:, None, None] * (centres - mix @ centres)[mix > 0]
        squares = np.square(points).sum(axis=1)[:, None] + np.square(centres).sum(axis=2)[:, None]
        distances = (squares - 2 * points @ centres.mT)[:, None]  # (separations, 1, trials, classes)
        scatters = _SCATTERS[:, None, None]
        logs = np.log(mix[mix > 0]) - distances / (2 * scatters**2) - points.shape[1] * np.log(scatters)
        return np.asarray(np.logaddexp.reduce(logs, axis=-1).sum(axis=-1))


def candidate_mixes(usual: np.ndarray) -> Iterator[np.ndarray]:
    """Each class at each share, with the others in their usual proportions."""
    for only, share in product(np.eye(len(usual)), np.linspace(0, 1, 11)):
        rest = usual * (1 - only)
        yield share * only + (1 - share) * rest / max(rest.sum(), np.finfo(float).tiny)
