"""Signal quality: a grade for every two seconds, cut from a score of the signal itself."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from spdnet._errors import InputError, unknown_name
from spdnet.datasets._default_channels import DefaultChannels
from spdnet.datasets._records import Dataset, Record
from spdnet.datasets._signals import SignalSettings, common_signals, read_headers
from spdnet.datasets.corpora._eegmmidb import EEGMMIDB
from spdnet.datasets.corpora._registry import download, find_corpus
from spdnet.datasets.persons._joining import with_persons_joined
from spdnet.datasets.tasks._task import Labelled, Levels, Task
from spdnet.features._base import Signal
from spdnet.io.recordings._header import Header, RecordingFile
from spdnet.metrics._scores import Predictions, Scores, calibration, score

CLASSES = ("poor", "fair", "excellent")
_QUANTILES = (0.33, 0.66)
_WINDOW_SECONDS, _STRIDE_SECONDS = 2.0, 1.0
_HEURISTIC = "Quality grades are thirds of a heuristic score in the training data, not a clinical judgement."

Aggregation = Literal["logit", "probability", "trimmed", "vote"]
_TRIMMED_SHARE = 0.1


class QualitySettings(SignalSettings):
    """How recordings are chosen and graded for the task ``quality``."""

    runs: tuple[Annotated[int, Field(ge=1, le=14)], ...] = Field(default=tuple(range(1, 15)), min_length=1)
    """The motor runs of eegmmidb to use where they are present, as ``--runs`` gives them. The baselines, 1
    and 2, count too."""
    mains: Literal[50, 60] = 60
    """The frequency of the mains, 50 or 60 Hz. The mains band reaches 5 Hz to either side of it, in both the
    score and the features."""
    aggregation: Aggregation = "logit"
    """How a recording's grade comes from its windows. ``logit`` takes the softmax of the mean logit,
    ``probability`` the mean probability, ``trimmed`` that mean without each class's highest and lowest tenth,
    and ``vote`` each class's share of the windows."""


class Quality(Task[QualitySettings]):
    """A window at every second of a recording, and one grade for the whole."""

    name = family = "quality"
    settings, headline, sequential = QualitySettings, "balanced_accuracy", True
    shown = (
        *("ece", "brier"),
        *(
            f"{level}_{name}"
            for level in ("record", "subject")
            for name in ("balanced_accuracy", "macro_f1", "ece", "brier")
        ),
    )

    def load(self, data: Path, settings: QualitySettings) -> Dataset:
        corpus = find_corpus(data, "quality", settings.corpus)
        sources = [source for source in corpus.sources if source.run in settings.runs]
        if not sources:
            present = ", ".join(map(str, sorted({source.run or 0 for source in corpus.sources})))
            raise InputError(
                f"{data} has none of the chosen runs. It has runs {present}. Choose with --runs."
            )
        sources, headers, skipped = read_headers(sources, settings)
        signals = common_signals(headers, settings, DefaultChannels())
        if signals.sfreq <= 2 * settings.mains:
            raise InputError(
                f"A rate of {signals.sfreq:g} Hz cannot hold {settings.mains} Hz mains noise, "
                "which the score "
                f"needs. Use recordings, and a task.sfreq, above {2 * settings.mains} Hz."
            )
        records = []
        for source, header in zip(sources, headers, strict=True):
            onsets, stop = _windows(header), header.duration
            placeholders = np.arange(len(onsets)) % len(CLASSES)  # Until the signal is read and scored.
            load = signals.loader(source.path, 0.0, stop)
            records.append(
                Record(
                    source.name,
                    source.subject,
                    source.path,
                    load,
                    0.0,
                    stop,
                    onsets,
                    placeholders,
                    source.run,
                )
            )
        dataset = self.dataset(
            records, CLASSES, signals, _WINDOW_SECONDS, settings, [_HEURISTIC, *corpus.notes, *skipped]
        )
        return with_persons_joined(dataset, data, settings)

    def traits(self, settings: QualitySettings) -> Mapping[str, Any]:
        return {"quantiles": _QUANTILES, "mains": settings.mains}

    def download(self, folder: Path, settings: QualitySettings) -> Path:
        return download(settings.corpus, folder, self.name, settings.runs)

    def simulate(self, folder: Path, settings: QualitySettings, subjects: int) -> Path:
        from spdnet.datasets.simulate._eegmmidb import simulate_quality_corpus

        if settings.corpus not in (None, EEGMMIDB.name):
            raise unknown_name("quality corpus", settings.corpus, [EEGMMIDB.name])
        return simulate_quality_corpus(
            folder / EEGMMIDB.name,
            subjects=subjects,
            runs=settings.runs[:2],
            mains=settings.mains,
            channels=settings.channels,
        )

    def measure(self, signal: Signal) -> np.ndarray:
        from spdnet.features.kinds._quality import composite_score

        return composite_score(signal)

    def more_scores(self, dataset: Dataset, predictions: Predictions, settings: QualitySettings) -> Scores:
        return level_scores(dataset, predictions, settings.aggregation)

    def levels(self, dataset: Dataset, predictions: Predictions, settings: QualitySettings) -> Levels:
        return levels(dataset, predictions, settings.aggregation)

    def _onsets(self, file: RecordingFile, duration: float) -> np.ndarray:
        return _windows(file.header)

    def conclude(self, probabilities: np.ndarray, settings: QualitySettings) -> tuple[np.ndarray, list[str]]:
        blank = np.isnan(probabilities[:, :1])
        notes = ["Those flat or missing windows are graded poor, without the model."] if blank.any() else []
        notes += [_HEURISTIC, f"Mains is taken to be {settings.mains} Hz, as in training."]
        return np.where(blank, np.eye(len(CLASSES), dtype=probabilities.dtype)[0], probabilities), notes

    def summarise(self, labelled: Labelled, settings: QualitySettings) -> dict[str, Any]:
        # A certain window has an infinite logit, and would outweigh all the others.
        whole = aggregate(labelled.probabilities.clip(1e-3), settings.aggregation)
        predicted = labelled.predicted
        shares = {f"{name}_share": predicted.count(name) / len(predicted) for name in labelled.classes}
        return {"grade": labelled.classes[whole.argmax()], **shares}


def _windows(header: Header) -> np.ndarray:
    if header.duration < _WINDOW_SECONDS:
        raise InputError(f"{header.path} is shorter than a window of {_WINDOW_SECONDS:g} s. Use longer ones.")
    return np.arange(0.0, header.duration - _WINDOW_SECONDS + 1e-9, _STRIDE_SECONDS)


def aggregate(probabilities: np.ndarray, how: Aggregation) -> np.ndarray:
    """One record's ``(classes,)`` probabilities from its windows' ``(windows, classes)``."""
    count, classes = probabilities.shape
    probabilities = probabilities.astype(np.float64).clip(np.finfo(np.float32).tiny)
    match how:
        case "logit":  # The softmax of the mean logit is the normalised geometric mean.
            weights = np.exp(np.log(probabilities).mean(axis=0))
        case "probability":
            weights = probabilities.mean(axis=0)
        case "trimmed":
            cut = int(_TRIMMED_SHARE * count)
            weights = np.sort(probabilities, axis=0)[cut : count - cut].mean(axis=0)
        case "vote":
            weights = np.bincount(probabilities.argmax(axis=1), minlength=classes)
    return weights / weights.sum()


def levels(dataset: Dataset, predictions: Predictions, how: Aggregation) -> Levels:
    """Labels and probabilities of the records and of the subjects. The true class is the median window's."""
    records = _groups(predictions.records)
    by_record = np.array([aggregate(predictions.probabilities[rows], how) for rows in records])
    owners = _groups(np.array([dataset.records[predictions.records[rows[0]]].subject for rows in records]))
    subjects = [np.concatenate([records[index] for index in own]) for own in owners]
    by_subject = np.array([by_record[own].mean(axis=0) for own in owners])

    def medians(groups: list[np.ndarray]) -> np.ndarray:
        return np.array([np.quantile(predictions.labels[rows], 0.5, method="lower") for rows in groups])

    return {"record": (medians(records), by_record), "subject": (medians(subjects), by_subject)}


def level_scores(dataset: Dataset, predictions: Predictions, how: Aggregation) -> Scores:
    """Every score, as ``record_*`` and ``subject_*``."""
    scores: Scores = {}
    for level, (labels, probabilities) in levels(dataset, predictions, how).items():
        own = score(labels, probabilities.argmax(axis=1), dataset.classes) | calibration(
            labels, probabilities
        )
        scores |= {f"{level}_{name}": value for name, value in own.items()}
    return scores


def _groups(keys: np.ndarray) -> list[np.ndarray]:
    """The positions of each distinct key."""
    return np.split(keys.argsort(kind="stable"), np.unique(keys, return_counts=True)[1].cumsum()[:-1])
