from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from spdnet.metrics._intervals import holm
from spdnet.metrics._scores import Predictions, score
from spdnet.report._score_tables import comparison, jackknife, paired_tests

EXAMPLES = 40


def run_with(right, subjects=None):
    """``right[model]`` is ``(units, examples)``: which predictions are. A unit is a subject and a fold."""
    count = len(next(iter(right.values())))
    units, labels = np.repeat(np.arange(count), EXAMPLES), np.arange(count * EXAMPLES) % 2
    predicted = {model: np.where(each.ravel(), labels, 1 - labels) for model, each in right.items()}
    scores = {model: {"pooled": score(labels, each, "ab"), "mean": {}} for model, each in predicted.items()}
    return SimpleNamespace(
        models=list(right),
        classes="ab",
        subjects=range(subjects or count),
        subject_numbers=lambda model: units,
        folds=dict.fromkeys(right, units),
        config={"scoring": {"absent_class": "ignore"}, "split": {"blocks": None}},
        metrics={"headline": "accuracy", "models": scores, "control": None},
        predictions={
            model: Predictions(units, units, labels, each, np.eye(2)[each])
            for model, each in predicted.items()
        },
    )


@pytest.fixture
def right():
    random = np.random.default_rng(0)
    ease = random.uniform(-0.1, 0.1, (9, 1))
    skills = {"weak": 0.6, "twin": 0.6, "strong": 0.85}
    return {model: random.random((9, EXAMPLES)) < skill + ease for model, skill in skills.items()}


def test_for_equal_subjects_the_interval_and_the_test_are_students(right):
    spread = jackknife(run_with(right))
    accuracy = {model: each.mean(axis=1) for model, each in right.items()}
    expected = stats.ttest_1samp(accuracy["weak"], 0).confidence_interval()
    assert spread.interval("weak", "accuracy") == pytest.approx(tuple(expected))
    differences = spread.differences("accuracy")
    assert len(differences) == 3
    for each in differences:
        assert each.p == pytest.approx(stats.ttest_rel(accuracy[each.first], accuracy[each.second]).pvalue)


def test_holm_steps_down_and_keeps_the_order():
    assert holm(np.array([0.04, 0.01, 0.03, 0.005, 0.9])) == pytest.approx([0.09, 0.04, 0.09, 0.025, 0.9])


def test_findings_are_in_words(right):
    run = run_with(right | {"copy": right["weak"]})
    (table,) = paired_tests(run, jackknife(run))
    findings = {row[0]: row[1] for row in table.rows}
    assert findings["weak minus strong"] == findings["strong minus copy"] == "strong is significantly better."
    assert all(findings[f"weak minus {other}"].startswith("Not significant") for other in ("twin", "copy"))


def test_no_model_is_called_better_than_one_that_reads_other_frequencies(right):
    run = run_with(right)
    for model, scores in run.metrics["models"].items():
        scores["frequencies"] = [[0, 80]] if model == "weak" else [[8, 30]]
    (table,) = paired_tests(run, jackknife(run))
    findings = {row[0]: row[1] for row in table.rows}
    assert findings["twin minus strong"] == "strong is significantly better."
    assert findings["weak minus strong"] == "Not like for like: the two read different frequencies."


def test_one_subject_is_declared_and_one_fold_gives_no_interval(right):
    run = run_with(right, subjects=1)
    assert "over the 9 folds. There is one subject only" in comparison(run, jackknife(run)).caption
    run = run_with({model: each[:1] for model, each in right.items()})
    assert jackknife(run).interval("weak", "accuracy") is None
    assert not list(paired_tests(run, jackknife(run)))
