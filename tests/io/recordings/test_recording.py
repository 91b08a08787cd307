import subprocess
import sys
from contextlib import nullcontext
from datetime import datetime

import edfio
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spdnet import InputError
from spdnet.io import read_recording
from spdnet.io.recordings._reading import read_signal


def sine(seconds, sfreq):
    return np.sin(2 * np.pi * 3 * np.arange(seconds * sfreq) / sfreq)


def patch(path, old, new):
    content = path.read_bytes()
    assert old in content
    path.write_bytes(content.replace(old, new, 1))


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
def test_a_gap_keeps_its_time_whatever_the_header_says(write_edf, kind):
    path = write_edf(signals=[("C3", 100, "uV"), ("C4", 25, "uV")], seconds=5, annotations=[(0, 1, "start")])
    patch(path, b"EDF+C", kind)
    whole = read_recording(path).get_data()
    patch(path, b"+4\x14\x14", b"+7\x14\x14")
    raw = read_recording(path)
    assert [(a["onset"], a["duration"], a["description"]) for a in raw.annotations][1:] == [
        (4, 3, "BAD_ACQ_SKIP")
    ]
    assert_allclose(raw.get_data()[0], np.insert(whole[0], [400] * 300, 0))
    assert np.isfinite(raw.get_data()).all()
    for source, sfreq in [(path, 100), (path, 64), (raw, 100)]:
        missing = np.isnan(read_signal(source, ["C3", "C4"], sfreq, 3, 8))
        assert (missing == np.repeat([False, True, True, True, False], sfreq)).all()
    patch(path, b"+7\x14\x14", b"+2\x14\x14")
    with pytest.raises(InputError, match="record 5 starts at 2 s, before the last ends at 4 s"):
        read_recording(path)


@pytest.mark.parametrize(
    ("unit", "high", "guess"), [("uV", b"10   ", "uV"), ("mV", b"0.1  ", "mV"), ("V", b"1e-4 ", "V")]
)
def test_a_blank_unit_is_guessed_aloud(write_edf, unit, high, guess):
    path = write_edf(signals=[("C3", 100, unit)])
    patch(path, b"-10     10   ", b"-" + high + b"  " + high)
    stated = read_recording(path).get_data()
    patch(path, unit.encode().ljust(8), b" " * 8)
    with pytest.warns(UserWarning, match=f"No unit is given for C3; {guess} is assumed"):
        assert_allclose(read_recording(path).get_data(), stated)


@pytest.mark.parametrize(("unit", "size"), [("V", 1), ("nV", 1e-9)])
def test_an_implausible_unit_is_read_as_stated_aloud(write_edf, unit, size):
    with pytest.warns(UserWarning, match="unit of C3 is implausible"):
        raw = read_recording(write_edf(signals=[("C3", 100, unit)]))
    assert_allclose(raw.get_data()[0] / size, sine(10, 100), atol=1e-3)


def test_latin_1_is_read(write_edf):
    path = write_edf(signals=[("Menton x", 100, "uV")], annotations=[(1, 0, "rXveil")])
    patch(path, b"Menton x", b"Menton \xe0")
    patch(path, b"rXveil", b"r\xe9veil")
    raw = read_recording(path)
    assert (raw.ch_names, list(raw.annotations.description)) == (["Menton à"], ["réveil"])


def test_a_file_that_was_never_closed_gives_its_whole_records(write_edf):
    path = write_edf()
    content = path.read_bytes()
    path.write_bytes(content[:236] + b"-1      " + content[244:-50])
    with pytest.warns(UserWarning, match="50 bytes short"):
        assert_allclose(read_recording(path).get_data()[0] * 1e6, sine(9, 100), atol=1e-3)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: b"", "is empty"),
        (lambda content: b"<html>" * 200, "does not begin with an EDF"),
        (lambda content: content[:300], "truncated within its header"),
        (lambda content: content[:-250], "8 of its 10 data records .250 bytes are missing, or 2 s"),
        (lambda content: content + content, "a second file after its 10 data records"),
        (lambda content: content[:236] + b"30      " + content[244:] + bytes(10000), "they have 400"),
        (lambda content: content + bytes(220), "10 data records of 200 bytes, .* they have 222"),
        (lambda content: content[:244] + b"nan     " + content[252:], "record duration"),
        (lambda content: content.replace(b"uV", b"kg", 1).replace(b"C3    ", b"EEG C3"), 'is in "kg"'),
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


def test_importing_the_tasks_loads_nothing_heavy():
    code = "import sys, spdnet.datasets.tasks._registry; print(*{'mne', 'torch', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.parametrize("claimed", [b"0", b"1", b"9"])
def test_records_beyond_the_announced_ones_are_read(write_edf, claimed):
    path = write_edf()
    right, content = read_recording(path).get_data(), path.read_bytes()
    path.write_bytes(content[:236] + claimed.ljust(8) + content[244:])
    with pytest.warns(UserWarning, match="but it holds 10"):
        assert_allclose(read_recording(path).get_data(), right)


@pytest.mark.parametrize(
    ("old", "new", "events", "note"),
    [
        (b"+3.5\x14", b"+3,5\x14", [(1.25, "+7"), (3.5, "b")], None),
        (b"+3.5\x14", b"?3.5\x14", [(1.25, "+7")], "cannot be read are left out: 1"),
        (b"\x14\x14\0+3.5\x14b\x14", b"\x14\x14+3.5\x14b\x14\0", [(1.25, "+7"), (3.5, "b")], "run on"),
    ],
)
def test_a_faulty_annotation_costs_no_other(write_edf, old, new, events, note):
    path = write_edf(annotations=[(1.25, None, "+7"), (3.5, None, "b")])
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.warns(UserWarning, match=note) if note else nullcontext():
        raw = read_recording(path)
    assert [(each["onset"], each["description"]) for each in raw.annotations] == events
