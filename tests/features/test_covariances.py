import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import zscore

from spdnet.features._base import Signal
from spdnet.features.kinds._covariances import CovarianceFeatures


@pytest.mark.parametrize("unit_trace", [False, True])
def test_covariances_are_numpys_over_the_span(unit_trace):
    data, onsets = np.random.default_rng(0).standard_normal((3, 2000)), np.array([1.0, 7.5, 12.0])
    settings = {"bands": [None], "estimator": "empirical", "recentre": False, "span": (0.5, 2.5)}
    (found,) = CovarianceFeatures(unit_trace=unit_trace, **settings).extract([Signal(data, 100, onsets, 4)])
    for matrix, start in zip(found[:, 0], (150, 800, 1250), strict=True):
        expected = np.cov(zscore(data, axis=1)[:, start : start + 200])
        assert_allclose(matrix, expected / (np.trace(expected) if unit_trace else 1), atol=1e-9)
