import numpy as np
import pytest

from spdnet.features._base import Signal
from spdnet.features.kinds._registry import FEATURES

SFREQ = 64
pytestmark = pytest.mark.parametrize(
    "settings",
    [
        {"kind": "background-signal"},
        {"kind": "background-covariances"},
        {"kind": "background-tokens", "statistic": "none", "window": 2.0},
    ],
    ids=lambda settings: settings["kind"],
)


def loud_start(settings, *, background, flat=0, unit=1e-5):
    """The features of 100 loud seconds, in a record that goes on with background and then a flat stretch."""
    data = unit * np.random.default_rng(0).standard_normal(((100 + background + flat) * SFREQ, 2)).T.copy()
    data[:, : 100 * SFREQ] *= 5
    data[:, (100 + background) * SFREQ :] = 0
    signal = Signal(data, SFREQ, np.arange(0.0, data.shape[1] / SFREQ, 10), 10.0)
    return FEATURES[settings["kind"]](**settings).extract([signal])[0][:10]


@pytest.mark.parametrize("record", [{"background": 100}, {"background": 600, "flat": 600}, {"unit": 7.0}])
def test_a_seizure_looks_the_same_whatever_surrounds_it(settings, record):
    in_an_hour = loud_start(settings, background=3500)
    elsewhere = loud_start(settings, **{"background": 3500} | record)
    assert np.linalg.norm(elsewhere - in_an_hour) < 0.15 * np.linalg.norm(in_an_hour)
