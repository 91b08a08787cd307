"""The amplitude, spectrum and separability of each subject's trials."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import welch
from sklearn.metrics import silhouette_score

from spdnet.datasets._epochs_export import subject_trials
from spdnet.datasets._motor import MOTOR_CHANNELS
from spdnet.datasets._records import Dataset
from spdnet.features._cleaning import MICROVOLT

FEWEST_TRIALS = 10
MOST_MUSCLE = 0.25
LEAST_SILHOUETTE = -0.05
MEASURES = ("p99_uV", "std_uV", "muscle_ratio", "silhouette")


@dataclass(frozen=True, eq=False)
class SubjectSurvey:
    subject: str
    files: int
    labels: np.ndarray
    counts: np.ndarray
    """Scored trials of each class."""
    measures: dict[str, float]
    """By the names in ``MEASURES``; NaN where undefined."""
    spectra: np.ndarray
    """``(classes, channels, frequencies)`` in µV²/Hz; NaN for a class with no trial."""
    log_variances: np.ndarray
    """``(trials, channels)``"""

    @property
    def flags(self) -> list[str]:
        raised = {
            "few trials": self.counts.min() < FEWEST_TRIALS,
            "muscle": self.measures["muscle_ratio"] > MOST_MUSCLE,
            "silhouette": self.measures["silhouette"] < LEAST_SILHOUETTE,
        }
        return [name for name, is_raised in raised.items() if is_raised]


@dataclass(frozen=True, eq=False)
class Survey:
    classes: tuple[str, ...]
    channels: tuple[str, ...]
    montage: str | None
    frequencies: np.ndarray
    subjects: tuple[SubjectSurvey, ...]

    @property
    def spectra(self) -> np.ndarray:
        """``(classes, channels, frequencies)`` in dB re 1 µV²/Hz, averaged over subjects in dB."""
        power = np.ma.masked_invalid([each.spectra for each in self.subjects])
        return (10 * np.ma.log10(power)).mean(axis=0).filled(np.nan)


def survey(
    dataset: Dataset, everyone: Dataset, span: tuple[float, float] | None, progress: Callable[[float], None]
) -> Survey:
    """Survey a screened ``dataset``, with an empty entry for each subject whom only ``everyone`` has."""
    first, last = span or (0.0, dataset.duration)
    segment = max(round(min(last - first, 1.0) * dataset.sfreq), 2)
    frequencies = np.fft.rfftfreq(segment, 1 / dataset.sfreq)
    motor = [row for row, name in enumerate(dataset.channels) if name in MOTOR_CHANNELS] or slice(None)
    shape = (len(dataset.classes), len(dataset.channels), len(frequencies))
    none, undefined = np.zeros(0, int), dict.fromkeys(MEASURES, np.nan)
    found = {
        name: SubjectSurvey(
            name, 0, none, np.zeros(shape[0], int), undefined, np.full(shape, np.nan), np.zeros((0, shape[1]))
        )
        for name in everyone.subjects
    }
    for done, (subject, trials, labels) in enumerate(subject_trials(dataset, span), start=1):
        finite = np.ma.masked_invalid(trials / MICROVOLT)
        trials = (finite - finite.mean(axis=-1, keepdims=True)).filled(0.0)
        power = welch(trials, dataset.sfreq, nperseg=segment)[1]
        spectra = np.full(shape, np.nan)
        for label in np.unique(labels):
            spectra[label] = power[labels == label].mean(axis=0)
        variances = trials.var(axis=-1)
        logs = np.log(variances + 1e-12 * (variances.max() or 1.0))
        separable = 1 < len(set(labels)) < len(labels)
        values = (
            np.percentile(np.abs(trials), 99),
            trials.std(),
            _muscle_ratio(power[:, motor].mean(axis=(0, 1)), frequencies),
            silhouette_score(standardised(logs), labels) if separable else np.nan,
        )
        files = len({record.path for record in dataset.records if record.subject == subject})
        measures = dict(zip(MEASURES, map(float, values), strict=True))
        counts = np.bincount(labels, minlength=shape[0])
        found[subject] = SubjectSurvey(subject, files, labels, counts, measures, spectra, logs)
        progress(done / len(dataset.subjects))
    montage = dataset.cleaning.montage if dataset.cleaning else None
    return Survey(dataset.classes, dataset.channels, montage, frequencies, tuple(found.values()))


def standardised(values: np.ndarray) -> np.ndarray:
    spread = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(spread > 1e-9, spread, 1.0)


def _muscle_ratio(power: np.ndarray, frequencies: np.ndarray) -> float:
    """The share of the 1-40 Hz power that lies in 20-40 Hz."""
    total = power[(frequencies >= 1) & (frequencies <= 40)].sum()
    if frequencies[-1] < 40 or total == 0:
        return np.nan
    return power[(frequencies >= 20) & (frequencies <= 40)].sum() / total
