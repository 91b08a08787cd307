import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from spdnet.evaluation._metrics import score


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
