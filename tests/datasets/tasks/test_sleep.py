import pickle

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spdnet import InputError
from spdnet.datasets._records import UNSCORED
from spdnet.datasets.simulate._signals import write_simulated_edf
from spdnet.datasets.tasks._registry import TASKS

NIGHT = ["W"] * 4 + ["N1", "?", "REM"] + ["W"] * 3


def load(folder, **settings):
    return TASKS["sleep"].load(folder, TASKS["sleep"].settings(**settings))


def write_night(folder, name="SC4001", stages=NIGHT, sfreq=10):
    """Ten epochs, each holding its own number in microvolts."""
    signal = np.tile(np.repeat(np.arange(10) * 1e-6, 30 * sfreq), (3, 1))
    channels = ["EEG Fpz-Cz", "EMG submental", "EOG horizontal"]
    write_simulated_edf(folder / f"{name}E0-PSG.edf", signal=signal, channels=channels, sfreq=sfreq)
    scoring = folder / f"{name}EC-Hypnogram.edf"
    write_simulated_edf(scoring, annotations=[(30 * epoch, 30, stage) for epoch, stage in enumerate(stages)])
    return scoring


def test_the_real_night(shared_data):
    dataset = load(shared_data / "sleep-edf")
    (record,) = dataset.records
    counts = dict(zip(dataset.classes, np.bincount(record.labels), strict=True))
    assert counts == {"W": 188, "N1": 58, "N2": 250, "N3": 220, "REM": 125}
    assert dataset.channels == ("Fpz-Cz", "Pz-Oz", "EOG horizontal")
    assert not dataset.simulated
    raw = mne.io.read_raw_edf(
        record.path, include=["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal"], verbose="error"
    )
    assert_allclose(record.load(), raw.get_data(tmin=record.start, tmax=record.stop), atol=1e-12)


def test_trimming_keeps_signal_and_labels_together(tmp_path):
    write_night(tmp_path)
    dataset = load(tmp_path, wake_margin=1)
    (record,) = dataset.records
    assert dataset.channels == ("Fpz-Cz", "EOG horizontal")
    assert (record.start, record.stop) == (60, 270)
    assert_array_equal(record.labels, [0, 0, 1, UNSCORED, 4, 0, 0])
    signal = pickle.loads(pickle.dumps(record.load))()
    assert_allclose(signal[0] * 1e6, np.repeat(record.onsets / 30, 300), atol=1e-3)
    assert len(load(tmp_path, wake_margin=None).records[0].labels) == 10


def test_a_late_scoring_does_not_shift_the_labels(tmp_path):
    scoring = write_night(tmp_path)
    scoring.write_bytes(scoring.read_bytes().replace(b"23.00.00", b"23.01.00"))
    dataset = load(tmp_path)
    (record,) = dataset.records
    assert_array_equal(record.onsets[record.labels == 1], [180])
    assert "outside the signal are left out: 2" in " ".join(dataset.notes)
    scoring.write_bytes(scoring.read_bytes().replace(b"23.01.00", b"11.00.00"))
    with pytest.raises(InputError, match="scores no part"):
        load(tmp_path)


def test_nights_group_into_people_at_any_depth_and_case(tmp_path):
    for folder, name in [("a", "SC4011"), ("a/b", "sc4012"), ("c", "ST7011")]:
        write_night(tmp_path / folder, name)
    (tmp_path / "a" / "loop").symlink_to(tmp_path)
    subjects = {record.name: record.subject for record in load(tmp_path).records}
    assert subjects == {"SC4011": "SC401", "SC4012": "SC401", "ST7011": "ST701"}


def test_whatever_is_left_out_is_named(tmp_path):
    write_night(tmp_path, "SC4011").unlink()
    with pytest.raises(InputError, match="no hypnogram: SC4011E0-PSG"):
        load(tmp_path)
    write_night(tmp_path, "SC4021", ["W"] * 10)
    write_night(tmp_path)
    dataset = load(tmp_path)
    assert [record.name for record in dataset.records] == ["SC4001"]
    assert all(name in " ".join(dataset.notes) for name in ("SC4011E0-PSG.edf", "SC4021"))


def test_an_odd_rate_is_resampled_with_a_note(tmp_path):
    for name, sfreq in [("SC4001", 16), ("SC4011", 10), ("SC4021", 10)]:
        write_night(tmp_path, name, sfreq=sfreq)
    dataset = load(tmp_path)
    assert {record.load().shape for record in dataset.records} == {(2, 3000)}
    assert "Resampled from 16 Hz to 10 Hz: SC4001E0-PSG.edf." in dataset.notes
    assert load(tmp_path, sfreq=5, channels=["emg submental"]).records[0].load().shape == (1, 1500)


def test_wrong_folders_are_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        load(tmp_path / "absent")
    with pytest.raises(InputError, match="holds no files"):
        load(tmp_path)
    (tmp_path / "notes.txt").touch()
    with pytest.raises(InputError, match=r"no known corpus.*SC4001E0-PSG"):
        load(tmp_path)
    (tmp_path / "S001R04.edf").touch()
    with pytest.raises(InputError, match="Use --task motor"):
        load(tmp_path)
    write_night(tmp_path)
    with pytest.raises(InputError, match='no channel "C3"'):
        load(tmp_path, channels=["C3"])
    write_night(tmp_path / "copy")
    with pytest.raises(InputError, match="SC4001 is there twice"):
        load(tmp_path)


def test_a_manifests_coding_comes_before_the_tasks_and_both_are_reported(tmp_path):
    for name in ("SC4001", "SC4011"):
        write_night(tmp_path, name, sfreq=10 if name == "SC4001" else 16)
        (tmp_path / f"{name}.txt").write_text("0\n4\n" * 5)
    rows = "SC4001E0-PSG.edf,SC4001.txt,007,rk\nSC4011E0-PSG.edf,SC4011.txt,008,\n"
    manifest = tmp_path / "nights.csv"
    manifest.write_text(f"recording,hypnogram,subject,coding\n{rows}")
    dataset = load(manifest, coding="aasm")
    assert [dataset.classes[record.labels[1]] for record in dataset.records] == ["N3", "REM"]
    assert "SC4011E0-PSG: Codes are read by the coding aasm" in " ".join(dataset.notes)
    with pytest.raises(InputError, match="State the coding"):
        load(manifest)
    manifest.write_text(f"recording,hypnogram,subject,codng\n{rows}")
    with pytest.raises(InputError, match='Call it "coding"'):
        load(manifest, coding="aasm")
