import contextlib
import subprocess
import sys
from datetime import datetime

import edfio
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spdnet import InputError
from spdnet.io import read_recording
from spdnet.io._recording import read_signal


def sine(seconds, sfreq):
    return np.sin(2 * np.pi * 3 * np.arange(seconds * sfreq) / sfreq)


def patch(path, old, new):
    content = path.read_bytes()
    assert old in content
    path.write_bytes(content.replace(old, new, 1))


@pytest.mark.parametrize(
    "name",
    [
        "S001R04.edf",
        "biosemi_nrec_unknown.bdf",
        "chb01_03_Seizure.edf",
        "duplicate_channel_labels.edf",
        "test_utf8.edf",
    ],
)
def test_real_files_equal_mne(shared_data, name):
    ours = read_recording(shared_data / "formats" / name)
    theirs = mne.io.read_raw(shared_data / "formats" / name, verbose="error")
    assert ours.info["sfreq"] == theirs.info["sfreq"]
    assert_allclose(ours.get_data("data"), theirs.get_data("data"), rtol=0, atol=1e-12)
    assert list(ours.annotations.description) == list(theirs.annotations.description)
    assert_allclose(ours.annotations.onset, theirs.annotations.onset, atol=1e-5)


def test_real_gaps_are_refused(shared_data):
    with pytest.raises(InputError, match="record 2 starts at 2 s instead of 1 s"):
        read_recording(shared_data / "formats" / "edfPlusD.edf")


def test_units_become_volts_quietly(write_edf, capfd):
    path = write_edf(
        "nuit é.EDF", [("C3", 100, "uV"), ("C4", 100, "mV"), ("Cz", 100, "xV"), ("Temp", 100, "C")]
    )
    patch(path, b"xV", b"\xb5V")
    raw = read_recording(path)
    assert_allclose(raw.get_data() / [[1e-6], [2e-3], [3e-6], [4]], np.tile(sine(10, 100), (4, 1)), atol=1e-3)
    assert raw.get_channel_types() == ["eeg", "eeg", "eeg", "misc"]
    assert capfd.readouterr() == ("", "")


def test_bdf_keeps_sign_and_24_bits(tmp_path):
    values = 1000 * sine(2, 64)
    edfio.Bdf([edfio.BdfSignal(values, 64, label="C3", physical_dimension="uV")]).write(tmp_path / "a.bdf")
    assert_allclose(read_recording(tmp_path / "a.bdf").get_data()[0] * 1e6, values, atol=2e-4)


def test_rate_is_the_highest_of_the_picked_channels(write_edf):
    path = write_edf(signals=[("C3..", 100, "uV"), ("ECG", 500, "uV"), ("C4..", 50, "uV")])
    raw = read_recording(path, channels=["c4", "C3"])
    assert (raw.ch_names, raw.info["sfreq"]) == (["C4..", "C3.."], 100)
    assert_allclose(raw.get_data()[:, 30:-30] * 1e6, np.outer([3, 1], sine(10, 100)[30:-30]), atol=0.01)


@pytest.mark.parametrize("sfreq", [32, 100, 128, 160, 256])
def test_a_span_is_a_slice_of_the_whole(write_edf, sfreq):
    path = write_edf(signals=[("C3", 128, "uV")])
    whole = read_signal(path, ["C3"], sfreq, 0, 10)
    assert_allclose(whole[0, sfreq:-sfreq] * 1e6, sine(10, sfreq)[sfreq:-sfreq], atol=0.01)
    span = read_signal(path, ["C3"], sfreq, 2.25, 7.5)
    assert_allclose(span, whole[:, round(2.25 * sfreq) : round(7.5 * sfreq)], atol=1e-10)
    with pytest.raises(InputError, match="lasts 10 s"):
        read_signal(path, ["C3"], sfreq, 5, 11)


def test_annotations_count_from_the_first_sample(write_edf):
    raw = read_recording(write_edf(start=datetime(2020, 1, 1, 1, 2, 3, 250000), annotations=[(2, 1, "é")]))
    assert (raw.annotations.onset[0], raw.annotations.description[0]) == (2, "é")
    assert raw.info["meas_date"].microsecond == 250000


@pytest.mark.parametrize("kind", [b"EDF+C", b"EDF+D"])
def test_only_true_gaps_are_refused(write_edf, kind):
    path = write_edf(seconds=5, annotations=[(0, 1, "start")])
    patch(path, b"EDF+C", kind)
    assert read_recording(path).n_times == 500
    patch(path, b"+4\x14\x14", b"+7\x14\x14")
    with pytest.raises(InputError, match="has gaps"):
        read_recording(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: b"", "is empty"),
        (lambda content: b"<html>" * 200, "does not begin with an EDF"),
        (lambda content: content[:300], "truncated within its header"),
        (lambda content: content[:-250], "8 of its 10 data records .250 bytes"),
        (lambda content: content + bytes(400), "announces 10 data records, but it holds 12"),
        (lambda content: content[:244] + b"nan     " + content[252:], "record duration"),
        (lambda content: content.replace(b"uV", b"  ", 1), "has no unit"),
        (lambda content: content.replace(b"-10 ", b"10  ", 1), "empty range"),
    ],
)
def test_damage_is_refused_with_its_cause(write_edf, damage, message):
    path = write_edf()
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=f"a.edf.*{message}"):
        read_recording(path)


def test_wrong_paths_are_refused(tmp_path, write_edf):
    for path, message in [
        (tmp_path / "absent.edf", "does not exist"),
        (tmp_path, "is not a file"),
        (write_edf("a.txt"), "format"),
        (write_edf(signals=[], annotations=[(0, 30, "W")]), "no signal"),
    ]:
        with pytest.raises(InputError, match=message):
            read_recording(path)


def test_a_corrupt_byte_gives_finite_data_or_a_refusal(write_edf):
    path = write_edf(signals=[("C3", 10, "uV")], seconds=2, annotations=[(1, 1, "T1")])
    content = path.read_bytes()
    rng = np.random.default_rng(0)
    for position in range(168, len(content)):
        path.write_bytes(
            content[:position] + bytes([rng.choice(list(b"\0\xff-.09e "))]) + content[position + 1 :]
        )
        with contextlib.suppress(InputError):
            assert np.isfinite(read_recording(path).get_data()).all()


def test_importing_the_tasks_loads_nothing_heavy():
    code = "import sys, spdnet.datasets._tasks; print(*{'mne', 'torch', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
