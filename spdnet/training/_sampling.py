"""Which training examples a pass draws, when classes or subjects are unbalanced."""

import numpy as np

from spdnet.training._settings import TrainingSettings


def draw(
    labels: np.ndarray, subjects: np.ndarray, settings: TrainingSettings, seed: int, number: int
) -> np.ndarray:
    """Indices of the examples of pass ``number``. Every pass has as many of each class."""
    # Oversampling is drawn once, as published; the others anew, so that they see all the data in time.
    random = np.random.default_rng([seed, 0 if settings.balance == "oversample" else number, 1])
    classes = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    sizes = sorted(map(len, classes))
    match settings.balance:
        case "oversample":
            classes = [np.append(rows, random.choice(rows, sizes[-1] - len(rows))) for rows in classes]
        case "undersample":
            largest = int(np.argmax(list(map(len, classes))))
            kept = max(round(sizes[-1] / settings.undersample), sizes[-2] if len(sizes) > 1 else 1)
            classes[largest] = random.choice(classes[largest], kept, replace=False)
        case "subjects":
            classes = [_even_over(subjects, rows, len(labels) // len(classes), random) for rows in classes]
    return np.concatenate(classes)


def capped(labels: np.ndarray, ratio: float, seed: int) -> np.ndarray:
    """A random mask that leaves no class more than ``ratio`` times the examples of the rarest."""
    random = np.random.default_rng(seed)
    classes = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    most = int(ratio * min(map(len, classes)))
    kept = np.zeros(len(labels), bool)
    for rows in classes:
        kept[random.permutation(rows)[:most]] = True
    return kept


def _even_over(subjects: np.ndarray, rows: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    _, owner, totals = np.unique(subjects[rows], return_inverse=True, return_counts=True)
    return random.choice(rows, count, p=1 / (totals[owner] * len(totals)))
