from pathlib import Path

import numpy as np
import pytest
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

from spdnet.datasets._records import Dataset, Record
from spdnet.datasets.tasks._seizure import CLASSES, Seizure, SeizureSettings
from spdnet.metrics._scores import Predictions

SEGMENTS = 360
ONSETS = 10.0 * np.arange(SEGMENTS)


def random_mask(rng, length, events, longest):
    mask = np.zeros(length, bool)
    for start in rng.integers(length, size=events):
        mask[start : start + rng.integers(1, longest)] = True
    return mask


def scores(subjects, truths, guesses):
    """``truths`` are by the second, and ``guesses`` by the segment."""
    labels = [truth.reshape(-1, 10).any(axis=1).astype(int) for truth in truths]
    records = [
        Record("", subject, Path(), None, 0, 3600, ONSETS, label, events=Annotation(truth, 1).events)
        for subject, label, truth in zip(subjects, labels, truths, strict=True)
    ]
    predicted = np.concatenate(guesses).astype(int)
    predictions = Predictions(
        np.arange(len(records)).repeat(SEGMENTS),
        np.tile(ONSETS, len(records)),
        np.concatenate(labels),
        predicted,
        np.eye(2)[predicted],
    )
    return Seizure().more_scores(Dataset(records, CLASSES, (), 1, 10.0, True), predictions, SeizureSettings())


def test_event_scores_equal_those_of_timescoring():
    rng = np.random.default_rng(0)
    for _ in range(100):
        truth = random_mask(rng, 3600, rng.integers(4), rng.choice([40, 800]))
        guess = random_mask(rng, SEGMENTS, rng.integers(12), rng.choice([3, 70]))
        oracle = EventScoring(Annotation(truth, 1), Annotation(guess.repeat(10), 1))
        ours = scores("a", [truth], [guess])
        names = "event_sensitivity", "event_precision", "event_f1", "false_alarms_per_day"
        expected = oracle.sensitivity, oracle.precision, oracle.f1, oracle.fpRate
        np.testing.assert_allclose([ours.get(name, np.nan) for name in names], expected)


def test_records_are_pooled_and_subjects_averaged():
    truth, hit, nothing = np.arange(3600) // 20 == 50, np.arange(SEGMENTS) == 100, np.zeros(SEGMENTS)
    result = scores("aab", 3 * [truth], [hit, nothing, hit | (np.arange(SEGMENTS) == 300)])
    assert result == pytest.approx(
        {
            "sensitivity": 2 / 6,
            "specificity": 1073 / 1074,
            "auprc": 2 / 6 * 2 / 3 + 4 / 6 * 6 / 1080,
            "event_sensitivity": (1 / 2 + 1) / 2,
            "event_precision": (1 + 1 / 2) / 2,
            "event_f1": 2 / 3,
            "false_alarms_per_day": (0 + 24) / 2,
        }
    )
