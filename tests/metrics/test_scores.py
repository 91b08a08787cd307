import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics
from torchmetrics.functional.classification import multiclass_calibration_error

from spdnet.metrics._scores import calibration, fit_threshold, roc_auc, score


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 4)), min_size=1, max_size=40))
def test_scores_equal_scikit_learns(pairs):
    labels, predicted = np.array(pairs).T
    with warnings.catch_warnings(action="ignore"):
        expected = {
            "accuracy": metrics.accuracy_score(labels, predicted),
            "balanced_accuracy": metrics.balanced_accuracy_score(labels, predicted),
            "macro_f1": metrics.f1_score(labels, predicted, average="macro"),
            "kappa": np.nan_to_num(metrics.cohen_kappa_score(labels, predicted)),
        }
    scores = score(labels, predicted, "abcde")
    assert {name: scores[name] for name in expected} == pytest.approx(expected)


def test_calibration_equals_scikit_learn_and_torchmetrics():
    random = np.random.default_rng(0)
    probabilities, labels = random.dirichlet([0.5] * 3, 500), random.integers(3, size=500)
    ece = multiclass_calibration_error(torch.tensor(probabilities), torch.tensor(labels), 3, n_bins=15)
    expected = {"ece": float(ece), "brier": metrics.brier_score_loss(labels, probabilities)}
    assert calibration(labels, probabilities) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("classes", [2, 4])
def test_roc_auc_is_scikit_learns_with_ties(classes):
    from sklearn.metrics import roc_auc_score

    random = np.random.default_rng(0)
    labels = np.minimum(random.integers(6, size=200), classes - 1)
    counts = 1 + random.integers(3, size=(200, classes)) + np.eye(classes)[labels]
    shares = counts / counts.sum(axis=1, keepdims=True)
    expected = roc_auc_score(labels, shares if classes > 2 else shares[:, 1], multi_class="ovr")
    assert roc_auc(labels, shares) == {"roc_auc": pytest.approx(expected)}
    assert roc_auc(0 * labels, shares) == {}


def test_two_long_events_do_not_move_the_threshold_as_many_short_ones_do():
    labels, scores = np.repeat([1, 0, 1, 0], 100), np.repeat([0.9, 0.1, 0.9, 0.1], 100)
    scores[:45], scores[100:130] = 0.4, 0.9
    probabilities, scattered = (
        np.column_stack([1 - scores, scores]),
        np.random.default_rng(0).permutation(400),
    )
    assert fit_threshold(labels, probabilities) == 0.5
    assert fit_threshold(labels[scattered], probabilities[scattered]) < 0.45
