from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from spdnet.evaluation.controls._statistics import (
    against_chance,
    against_model,
    chance_level,
    independent_units,
    may_be_chance,
)
from spdnet.metrics._scores import Predictions


def predictions(accuracies, trials=100):
    """Of two even classes, with each subject's accuracy in both."""
    subjects, place = np.divmod(np.arange(len(accuracies) * trials), trials)
    labels, right = place % 2, place // 2 < np.round(np.repeat(accuracies, trials) * trials / 2)
    return Predictions(subjects, place, labels, np.where(right, labels, 1 - labels), labels)


def judged(accuracies):
    tested = predictions(accuracies)
    return against_chance(tested, tested.records, 0.5, "calm", "alarm")


@pytest.mark.parametrize(
    ("accuracies", "outcome"),
    [
        ([0.6, 0.9, 1.0, 0.8] * 4, "flagged"),
        ([0.46, 0.5, 0.56, 0.52] * 4, "clear"),
        ([0.6, 0.9, 0.98], "inconclusive"),
        ([0.3, 0.5, 0.7, 0.52], "inconclusive"),
        ([0.2, 0.22, 0.24] * 4, "inconclusive"),
        ([0.5], "inconclusive"),
    ],
)
def test_only_evidence_gives_an_all_clear(accuracies, outcome):
    verdict = judged(accuracies)
    assert (verdict["outcome"], verdict["flagged"]) == (outcome, outcome == "flagged")
    words = {"flagged": "alarm", "clear": "calm", "inconclusive": "inconclusive"}
    assert {name for name, word in words.items() if word in verdict["verdict"]} == {outcome}


def test_the_interval_is_students_over_the_subjects():
    accuracies = [0.6, 0.9, 1.0, 0.8, 0.5, 0.7]
    assert judged(accuracies)["interval"] == pytest.approx(
        stats.t.interval(0.99, 5, 0.5, stats.sem(accuracies))
    )


@pytest.mark.parametrize(
    ("changes", "outcome", "words"),
    [
        ([-0.2, -0.24] * 4, "flagged", "relies on it"),
        ([0.1, 0.14] * 4, "clear", "does better"),
        ([0.02, -0.02] * 4, "clear", "costs at most"),
        ([-0.4, 0.1, -0.1], "inconclusive", "inconclusive"),
    ],
)
def test_a_paired_verdict_flags_a_loss_alone(changes, outcome, words):
    plain = predictions([0.8] * len(changes))
    verdict = against_model(predictions(0.8 + np.array(changes)), plain, plain.records)
    assert (verdict["outcome"], verdict["flagged"]) == (outcome, outcome == "flagged")
    assert verdict["change"] == pytest.approx(np.mean(changes))
    assert words in verdict["verdict"]


def test_chance_is_that_of_the_whole_test_set_or_of_each_experiment():
    folds = [Predictions(*[np.full(10, label)] * 5) for label in range(4)]
    assert chance_level(folds) == 0.25
    assert chance_level(folds, ("hands", "hands", "feet", "feet")) == 0.5


def dataset(subjects):
    return SimpleNamespace(records=[SimpleNamespace(subject=subject) for subject in subjects])


def test_the_unit_is_the_subject_unless_there_is_one():
    assert independent_units(dataset("abbc"), Predictions(*[np.arange(4)] * 5)).tolist() == list("abbc")
    tested = predictions([0.8, 0.8])
    stretches = independent_units(dataset("aa"), tested)
    assert stretches.tolist() == (np.arange(200) // 10).tolist()
    # Neither the order in which the folds test the examples matters, nor a second test of them.
    order = np.random.default_rng(0).permutation(400) % 200
    assert independent_units(dataset("aa"), tested.where(order)).tolist() == stretches[order].tolist()


@pytest.mark.parametrize(
    ("accuracies", "expected"),
    [([0.46, 0.5, 0.56, 0.52] * 4, True), ([1, 1, 1, 0], True), ([0.54], True), ([0.74, 0.96], False)],
)
def test_few_subjects_do_not_put_a_good_model_at_chance(accuracies, expected):
    tested = predictions(accuracies)
    assert may_be_chance(tested, tested.records, 0.5) == expected
