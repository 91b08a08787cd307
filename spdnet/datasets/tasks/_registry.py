"""The registry of tasks: how recordings become labelled examples, and which metric leads."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spdnet.datasets._records import Dataset
from spdnet.datasets._signals import CleanedCueScoring, SignalSettings
from spdnet.datasets._trials import over_whole_trial
from spdnet.datasets.simulate._eegmmidb import simulate_small_motor_corpus, simulate_small_quality_corpus
from spdnet.datasets.simulate._seizure import simulate_small_seizure_corpus
from spdnet.datasets.simulate._sleep import simulate_small_sleep_corpus
from spdnet.datasets.tasks._epochs import EpochsScoring, EpochsSettings, load_epochs, simulate_small_epochs
from spdnet.datasets.tasks._motor import MotorSettings, load_motor
from spdnet.datasets.tasks._quality import (
    SHOWN,
    QualityScoring,
    QualitySettings,
    levels,
    load_quality,
    measure_quality,
    quality_scores,
)
from spdnet.datasets.tasks._seizure import (
    SEIZURE_SCORES,
    SeizureScoring,
    SeizureSettings,
    load_seizure,
    seizure_scores,
)
from spdnet.datasets.tasks._sleep import SleepScoring, SleepSettings, load_sleep
from spdnet.datasets.tasks._task import Scoring
from spdnet.metrics._scores import Predictions

if TYPE_CHECKING:
    from spdnet.features._base import Features, Signal


@dataclass(frozen=True)
class Task:
    settings: type[SignalSettings]
    load: Callable[[Path, Any], Dataset]
    """Takes the data's folder and an instance of ``settings``. Reads headers and labels, and no signal."""
    family: str
    """Selects the models' presets: ``sleep``, ``trials``, ``quality`` or ``seizure``."""
    headline: str
    """The metric that leads the results."""
    scoring: Scoring
    simulate: Callable[[Path, Any, int], Path]
    """Takes a folder, ``settings`` and a number of subjects. Writes the smallest useful corpus into a
    subfolder named after it, and returns what to give to ``load``."""
    measure: Callable[["Signal", Any], np.ndarray] | None = None
    """Scores each example from its signal, for a task whose labels are cut from such scores."""
    more_scores: Callable[[Dataset, Predictions, Any], dict[str, float]] = (
        lambda dataset, predictions, settings: {}
    )
    """Metrics of the task's own, for any subset of the predictions. Leaves out what is undefined."""
    shown: tuple[str, ...] = ()
    """Those of them that the results show."""
    levels: Callable[[Dataset, Predictions, Any], dict[str, tuple[np.ndarray, np.ndarray]]] = lambda *_: {}
    """Labels and probabilities at each level above the example, where the task has such."""
    adjust: Callable[["Features", Mapping[str, Any], float], "Features"] = lambda features, *_: features
    """Fits a model's features to the task's examples, given their preset and the length of an example."""
    survey_span: tuple[float, float] | None = None
    """The seconds from each onset that are surveyed and exported; by default, the whole example."""


TASKS: dict[str, Task] = {
    "sleep": Task(
        SleepSettings,
        load_sleep,
        family="sleep",
        headline="macro_f1",
        scoring=SleepScoring(),
        simulate=simulate_small_sleep_corpus,
    ),
    "motor": Task(
        MotorSettings,
        load_motor,
        family="trials",
        headline="accuracy",
        scoring=CleanedCueScoring(("T1", "T2")),
        simulate=simulate_small_motor_corpus,
        survey_span=(0.5, 4.5),
    ),
    "epochs": Task(
        EpochsSettings,
        load_epochs,
        family="trials",
        headline="accuracy",
        scoring=EpochsScoring(),
        simulate=simulate_small_epochs,
        adjust=over_whole_trial,
    ),
    "quality": Task(
        QualitySettings,
        load_quality,
        family="quality",
        headline="balanced_accuracy",
        scoring=QualityScoring(),
        levels=lambda dataset, predictions, settings: levels(dataset, predictions, settings.aggregation),
        simulate=simulate_small_quality_corpus,
        measure=measure_quality,
        more_scores=quality_scores,
        shown=SHOWN,
    ),
    "seizure": Task(
        SeizureSettings,
        load_seizure,
        family="seizure",
        headline="f1_seizure",
        scoring=SeizureScoring(),
        simulate=simulate_small_seizure_corpus,
        more_scores=seizure_scores,
        shown=SEIZURE_SCORES,
    ),
}
