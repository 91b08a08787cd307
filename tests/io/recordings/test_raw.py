from datetime import UTC, datetime

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spdnet import InputError
from spdnet.io import read_recording
from spdnet.io.recordings._reading import open_recording, read_signal


def make_raw(date=datetime(2020, 1, 1, 23, tzinfo=UTC)):
    info = mne.create_info(["EEG C3", "EOG left", "trigger", "MEG 1"], 100, ["eeg", "eeg", "stim", "mag"])
    raw = mne.io.RawArray(np.random.default_rng(0).normal(0, 1e-5, (4, 2000)), info, verbose="error")
    return raw.set_meas_date(date).set_annotations(mne.Annotations([7], [1], ["T1"]))


@pytest.mark.parametrize("date", [None, datetime(2020, 1, 1, 23, tzinfo=UTC)])
def test_a_cropped_raw_counts_from_its_first_sample(date):
    raw = make_raw(date).crop(5)
    file = open_recording(raw)
    assert file.annotations() == [(2, 1, "T1")]
    assert (file.header.duration, file.header.start) == (15, date and datetime(2020, 1, 1, 23, 0, 5))
    assert [channel.kind for channel in file.header.channels] == ["eeg", "eog", "misc", "misc"]
    assert_array_equal(read_signal(raw, ["eog left", "c3"], 100, 1, 3), make_raw().get_data([1, 0], 600, 800))


def test_only_voltages_of_a_raw_are_read():
    for channel in ("trigger", "MEG 1"):
        with pytest.raises(InputError, match="cannot be read in volts"):
            read_signal(make_raw(), [channel], 100, 0, 1)
    with pytest.raises(InputError, match="path or an MNE Raw, not ndarray"):
        open_recording(np.zeros((2, 100)))


def test_a_fif_file_of_any_name_is_read_whole_or_refused(tmp_path):
    make_raw().save(tmp_path / "a_raw.fif", verbose="error")
    path = (tmp_path / "a_raw.fif").rename(tmp_path / "night.FIF")
    assert_allclose(read_signal(path, ["C3"], 100, 0, 20), make_raw().get_data([0]), rtol=1e-6)
    content = path.read_bytes()
    for size in (0, 100, len(content) // 2, len(content) - 500):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match=r"night\.FIF (does not begin|is damaged: it is truncated)"):
            open_recording(path)


def test_bad_channels_and_nan_stay_marked(tmp_path):
    raw = make_raw()
    raw.info["bads"] = ["EOG left"]
    raw[0, 300:450] = np.nan
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    again = read_recording(tmp_path / "a_raw.fif")
    assert again.info["bads"] == ["EOG left"]
    assert (again.annotations.description[0], again.annotations.onset[0], again.annotations.duration[0]) == (
        "BAD_NAN",
        3,
        1.5,
    )
    assert np.isnan(read_signal(raw, ["C3", "EOG left"], 100, 0, 20)).sum(axis=1).tolist() == [150, 2000]
