"""The registry of tasks: how recordings become labelled examples, and which metric leads."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spdnet.datasets._motor import MotorSettings, load_motor
from spdnet.datasets._predictions import Predictions
from spdnet.datasets._records import Dataset
from spdnet.datasets._scoring import CueScoring, Scoring
from spdnet.datasets._signals import SignalSettings
from spdnet.datasets._simulate_motor import simulate_small_motor_corpus
from spdnet.datasets._simulate_sleep import simulate_small_sleep_corpus
from spdnet.datasets._sleep import SleepSettings, load_sleep
from spdnet.datasets._sleep_period import SleepScoring

if TYPE_CHECKING:
    from spdnet.features._base import Signal


@dataclass(frozen=True)
class Task:
    settings: type[SignalSettings]
    load: Callable[[Path, Any], Dataset]
    """Takes the data's folder and an instance of ``settings``. Reads headers and labels, and no signal."""
    family: str
    """Selects the models' presets: ``sleep`` or ``trials``."""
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
        scoring=CueScoring(("T1", "T2")),
        simulate=simulate_small_motor_corpus,
    ),
}
