from types import SimpleNamespace

import numpy as np

from spdnet.datasets.tasks._sleep import Sleep, sleep_statistics
from spdnet.features._base import Signal


def test_statistics_of_a_small_hypnogram():
    stages = ["W", "W", "N1", "N2", "W", "?", "N3", "N3", "REM", "W", "W"]
    assert sleep_statistics(stages) == {
        "recording_minutes": 5.5,
        "sleep_period_minutes": 3.5,
        "total_sleep_minutes": 2.5,
        "sleep_efficiency": 0.5,
        "sleep_latency_minutes": 1.0,
        "N3_latency_minutes": 2.0,
        "REM_latency_minutes": 3.0,
        "wake_after_onset_minutes": 0.5,
        "W_minutes": 2.5,
        "N1_minutes": 0.5,
        "N2_minutes": 0.5,
        "N3_minutes": 1.0,
        "REM_minutes": 0.5,
        "unscored_minutes": 0.5,
    }


def test_a_sleepless_night_has_no_latency():
    statistics = sleep_statistics(["W"] * 4)
    assert (statistics["sleep_latency_minutes"], statistics["sleep_efficiency"]) == (None, 0)


def test_the_reference_settles_on_the_sleep_period_despite_stray_epochs():
    stages = np.zeros(2640, int)
    stages[1000:1700] = stages[[100, 2500]] = 2
    data = np.random.default_rng(0).standard_normal((1, 2640, 30)) * np.where(stages, 1, 3)[:, None]
    spans = []

    def classify(span):
        spans.append(span)
        return np.eye(5)[stages]

    signal = Signal(data.reshape(1, -1), 1.0, 30.0 * np.arange(2640), 30.0)
    found = Sleep().labelled_period(signal, classify, SimpleNamespace(wake_margin=30), 25_000)
    assert spans[0][0] <= 30 * 1000 < 30 * 1700 <= spans[0][1]
    assert found == (30 * 940, 30 * 1760)
