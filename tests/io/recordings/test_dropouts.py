from itertools import groupby

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spdnet.io.recordings._reading import read_signal
from spdnet.io.recordings._resampling import dropouts


@given(st.lists(st.tuples(st.sampled_from([0.0, 1.0, 2.0, np.nan, np.inf]), st.integers(1, 4))))
def test_dropouts_are_those_of_a_plain_loop(runs):
    values = [value for value, length in runs for _ in range(length)]
    expected, start = [], 0
    for value, run in groupby(values, lambda value: value if np.isfinite(value) else None):
        stop = start + len(list(run))
        if value is None or stop - start >= 3:
            expected.append([start, stop])
        start = stop
    found = dropouts(np.array(values), 10)
    assert found.tolist() == expected
    assert found.shape == (len(expected), 2)


@pytest.mark.parametrize(("before", "after"), [(100, 256), (256, 100), (200, 100), (100, 250), (250, 256)])
def test_resampling_keeps_dropouts_and_does_not_spread_them(before, after):
    def sine(sfreq):
        return 1 + np.sin(2 * np.pi * np.arange(20 * sfreq) / sfreq)

    data = np.stack([sine(before), np.full(20 * before, np.nan)])
    data[0, 3 * before + 1 :][: int(np.ceil(before / 4))] = 0.3
    data[0, 8 * before : 10 * before] = np.nan
    data[0, 15 * before] = np.inf
    raw = mne.io.RawArray(data, mne.create_info(["C3", "C4"], before, "eeg"), verbose="error")
    signal, dead = read_signal(raw, ["C3", "C4"], after, 0, 20)
    found = dropouts(signal, after)
    assert_allclose(found / after, [[3, 3.25], [8, 10], [15, 15]], atol=0.025)
    assert set(signal[slice(*found[0])]) == {0.3}
    assert np.isnan(dead).all()
    beside = slice(10 * after, 14 * after)
    assert_allclose(signal[beside], sine(after)[beside], atol=0.02)
    part = read_signal(raw, ["C3"], after, 3.2, 7.2)[0]
    assert part[0] == 0.3
    assert_allclose(part, signal[round(3.2 * after) :][: len(part)], atol=1e-3)
