from types import SimpleNamespace

import numpy as np
import pytest

from spdnet.datasets.tasks._sleep import Sleep
from spdnet.datasets.tasks._sleep_statistics import isolated_epoch_cautions, sleep_statistics
from spdnet.features._base import Signal
from spdnet.io import read_hypnogram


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


NIGHT = ["N1"] * 6 + ["N2"] * 60 + ["N3"] * 60 + ["N2"] * 54 + ["REM"] * 30 + ["N2"] * 60


def cautions(stages):
    return [each.text for each in isolated_epoch_cautions(stages, 30.0 * np.arange(len(stages)), 30.0)]


@pytest.mark.parametrize(
    ("stages", "parts"),
    [
        (
            ["W"] * 20 + ["REM"] * 2 + ["W"] * 1000 + NIGHT,
            ["at 0:10:00, 0:10:30 from", "REM latency would be 90 min instead of 0", "0 min instead of 500"],
        ),
        (
            NIGHT + ["W"] * 200 + ["N1"],
            ["at 3:55:00 from", "them, the wake after sleep onset would be 0 min"],
        ),
        (["REM"] * 6 + NIGHT[6:], ["them, the REM latency would be 90 min instead of 0 min. "]),
        (["W"] * 99 + ["N2"] + ["W"] * 99, ["sleep latency would be undefined"]),
        (NIGHT + (["W"] * 40 + ["N1"] * 8) * 10 + ["W"] * 40 + NIGHT, ["They lie at 2:35:00, "]),
    ],
    ids=["by day", "after the night", "at sleep onset", "in wake", "between two nights"],
)
def test_isolated_epochs_that_decide_a_statistic_are_named(stages, parts):
    (text,) = cautions(stages)
    assert [part for part in parts if part not in text] == []


@pytest.mark.parametrize(
    "stages",
    [
        ["W"] * 40 + ["N1"] + ["W"] * 35 + NIGHT,
        NIGHT[:60] + ["REM"] * 4 + NIGHT[60:],
        ["REM"] * 20 + NIGHT,
        NIGHT + ["W"] * 200 + ["N2"] * 40,
        ["N2"] * 4,
        ["W", "?"],
    ],
    ids=["dozing", "short REM", "long early REM", "nap", "short file", "no sleep"],
)
def test_bouts_and_small_changes_give_no_warning(stages):
    assert cautions(stages) == []


def test_the_experts_night_gives_no_warning(shared_data):
    assert cautions(read_hypnogram(shared_data / "sleep-edf" / "SC4001EC-Hypnogram.edf").stages) == []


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
