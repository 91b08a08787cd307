import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics
from torchmetrics.functional.classification import multiclass_calibration_error

from spdnet.metrics._scores import calibration, score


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
