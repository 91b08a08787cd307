import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyriemann.estimation import XdawnCovariances
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from spdnet.datasets.simulate._evoked import simulate_oddball
from spdnet.models.classical._linear import discriminant
from spdnet.models.classical._xdawn import _Xdawn


@pytest.mark.parametrize("classes", [2, 4])
def test_the_discriminant_among_the_examples_is_scikit_learns(classes):
    random = np.random.default_rng(0)
    labels = np.minimum(np.arange(50) % 5, classes - 1)
    vectors = random.normal(size=(50, 120)) @ random.normal(size=(120, 120)) * random.lognormal(size=120)
    vectors[:, 0], vectors[:, 1] = 0, vectors[:, 1] + 5 * labels
    expected = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(vectors, labels).coef_
    assert_allclose(discriminant(vectors, labels, np.ones(50))[0], expected, rtol=1e-4, atol=1e-6)


def test_the_discriminant_of_64_channels_holds_only_a_few_copies_of_the_examples():
    vectors = np.random.default_rng(0).normal(size=(60, 11 * 64 * 65 // 2))
    tracemalloc.start()
    discriminant(vectors, np.arange(60) % 2, np.ones(60))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * vectors.nbytes


def test_xdawn_is_pyriemanns_pipeline():
    arrays = simulate_oddball(1, 160, sfreq=48)
    X, y = 1e6 * arrays["X"].astype(float), arrays["y"]
    oracle = make_pipeline(
        XdawnCovariances(3, estimator="oas", xdawn_estimator="oas"),
        TangentSpace(),
        LogisticRegression(class_weight="balanced", max_iter=5000),
    )
    expected = oracle.fit(X[:100], y[:100]).predict_proba(X[100:])
    assert_allclose(_Xdawn(3, 1.0).fit(X[:100], y[:100]).predict_proba(X[100:]), expected, atol=1e-3)
