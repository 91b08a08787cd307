import contextlib
import struct
import subprocess
import sys
import warnings

import edfio
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from spdnet import InputError
from spdnet.datasets._signals import SignalLoader
from spdnet.io import read_recording
from spdnet.io.recordings._reading import read_signal

SUFFIXES = ["edf", "gdf", "vhdr", "set", "fif"]


@pytest.mark.parametrize(
    "name",
    [
        "S001R04.edf",
        "biosemi_nrec_unknown.bdf",
        "bv_export_bv_txt_bin_multi3.set",
        "chb01_03_Seizure.edf",
        "duplicate_channel_labels.edf",
        "test.vhdr",
        "test_bin_raw.fif",
        "test_utf8.edf",
    ],
)
def test_real_files_equal_mne(shared_data, name):
    ours = read_recording(shared_data / "formats" / name)
    theirs = mne.io.read_raw(shared_data / "formats" / name, verbose="error")
    assert ours.info["sfreq"] == theirs.info["sfreq"]
    assert_allclose(ours.get_data(["eeg", "eog"]), theirs.get_data(["eeg", "eog"]), rtol=1e-6, atol=1e-12)
    assert list(ours.annotations.description) == list(theirs.annotations.description)
    assert_allclose(ours.annotations.onset, theirs.annotations.onset, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*implausible")
@pytest.mark.parametrize("name", ["short_psg.edf", "test_uneven_samp.edf"])
def test_real_mixed_rates_equal_edfio(shared_data, name):
    path = shared_data / "formats" / name
    for signal in edfio.read_edf(path, lazy_load_data=False).signals:
        raw = read_recording(path, channels=[signal.label])
        assert raw.info["sfreq"] == pytest.approx(signal.sampling_frequency)
        scale = 1e6 if signal.physical_dimension == "uV" else 1
        assert_allclose(raw.get_data()[0] * scale, signal.data, atol=1e-9)


def test_real_gaps_keep_true_time(shared_data):
    path, starts = shared_data / "formats" / "edfPlusD.edf", [0, 2, 4, 5, 6, 7, 8, 9, 12, 15, 19]
    raw, joined = read_recording(path), mne.io.read_raw(path, verbose="error")
    recorded = np.isin(np.arange(4000) // 200, starts)
    assert_allclose(raw.get_data()[:, recorded], joined.get_data(), atol=1e-12)
    assert_array_equal(np.isfinite(raw.get_data(reject_by_annotation="NaN", verbose="error")[0]), recorded)
    assert_array_equal(np.isfinite(read_signal(path, ["ramp"], 200, 0, 20)[0]), recorded)


def test_real_gdf_without_units_is_microvolts(shared_data):
    path = shared_data / "formats" / "MI128.gdf"
    with pytest.warns(UserWarning, match="uV is assumed"):
        ours = read_recording(path, channels=["C3", "Cz", "C4"])
    theirs = mne.io.read_raw(path, verbose="error")
    assert_allclose(ours.get_data() * 1e6, theirs.get_data([0, 1, 2]), atol=1e-9)
    assert sorted(ours.annotations.description) == sorted(theirs.annotations.description)
    assert_allclose(ours.annotations.onset, theirs.annotations.onset, atol=1e-5)


def test_real_gdf_holds_one_text_in_ten_sample_types(shared_data):
    with pytest.warns(UserWarning, match="No channel has a unit"):
        raw = read_recording(shared_data / "formats" / "Header3Tag1.gdf")
    assert len(raw.ch_names) == 10
    assert {bytes(row.round().astype(np.uint8))[:11] for row in raw.get_data()} == {b"Lorem ipsum"}
    assert raw.annotations.description[1] == "free text annotation at time 4.5 sec"


def test_real_epochs_are_sent_to_their_task(shared_data):
    with pytest.raises(InputError, match=r"12 epochs.*--task epochs"):
        read_recording(shared_data / "formats" / "bv_export_bv_txt_bin_multi_epoched.set")


def test_real_copies_are_one_channel_only_if_equal(shared_data):
    path = shared_data / "formats" / "chb01_03_Seizure.edf"
    theirs = mne.io.read_raw(path, verbose="error").get_data(["T8-P8-0"])
    assert_allclose(read_signal(path, ["T4-T6"], 256, 0, 41), theirs, atol=1e-12)
    with pytest.raises(InputError, match="ambiguous"):
        read_recording(shared_data / "formats" / "duplicate_channel_labels.edf", channels=["F1"])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_any_format_survives_renaming(formats, tmp_path, suffix):
    folder = tmp_path / "données 睡眠"
    folder.mkdir()
    for path in list(tmp_path.glob("a.*")):
        path.rename(folder / f"nuit é{path.suffix.upper()}")
    raw = read_recording(folder / f"nuit é.{suffix.upper()}")
    assert (raw.ch_names, raw.info["sfreq"], list(raw.annotations.onset)) == (["C3", "C4"], 100, [1])
    assert_allclose(raw.get_data() * 1e6, formats["microvolts"], atol=1e-4)


@pytest.mark.parametrize(("suffix", "part"), [("vhdr", "eeg"), ("vhdr", "vmrk"), ("set", "fdt")])
def test_companion_files_count(formats, suffix, part):
    load = SignalLoader(formats[suffix], ("C3",), 100, 0, 3)
    before = load.fingerprint()
    formats[part].write_bytes(formats[part].read_bytes()[:-1] + b" ")
    assert load.fingerprint() != before
    formats[part].unlink()
    with pytest.raises(InputError, match=f'needs "a.{part}"'):
        load()


@pytest.mark.parametrize(
    ("suffix", "part", "missing"),
    [
        ("gdf", "gdf", 386),
        ("vhdr", "eeg", 400),
        ("set", "fdt", 400),
        ("set", "set", 400),
        ("fif", "fif", r"\d+"),
    ],
)
def test_a_truncated_file_says_how_much_is_missing(formats, suffix, part, missing):
    formats[part].write_bytes(formats[part].read_bytes()[:-400])
    with pytest.raises(
        InputError, match=f"a.{part} is damaged: it is truncated.*{missing} bytes are missing"
    ):
        read_recording(formats[suffix])


def test_joins_are_marked(formats):
    events = np.array(
        [("boundary", 150.5, 900.0)], [(name, object) for name in ("type", "latency", "duration")]
    )
    savemat(
        formats["set"],
        formats["struct"] | {"event": events, "data": formats["microvolts"]},
        do_compression=True,
    )
    formats["vmrk"].write_text(formats["vmrk"].read_text() + "Mk3=New Segment,,151,1,0\n")
    for suffix in ("set", "vhdr"):
        raw = read_recording(formats[suffix])
        assert_allclose(raw.get_data() * 1e6, formats["microvolts"], atol=1e-4)
        (mark,) = (each for each in raw.annotations if each["description"].startswith("BAD"))
        assert (mark["onset"], mark["duration"]) == (pytest.approx(1.5, abs=0.01), 0)


@pytest.mark.parametrize(
    ("suffix", "part"), [("edf", "edf"), ("gdf", "gdf"), ("vhdr", "vhdr"), ("vhdr", "vmrk"), ("set", "set")]
)
def test_mutated_files_give_a_result_or_a_refusal(formats, suffix, part):
    content, rng = formats[part].read_bytes(), np.random.default_rng(0)
    pieces = [
        b"\0",
        b"\xff" * 4,
        b"\x7f",
        b"-",
        b".",
        b"0",
        b"99",
        b"1e9",
        b"nan",
        b" ",
        b",",
        b"\n",
        b"\x14",
    ]
    # Padding is most of a header, and its fields begin where padding ends.
    places = [
        i for i in range(len(content)) if content[i] not in b" \0" and (i < 1024 or i > len(content) - 40)
    ]
    read = 0
    for _ in range(300):
        mutated = bytearray(content)
        for place in rng.choice(places, rng.integers(1, 3)) + rng.integers(3):
            piece = pieces[rng.integers(len(pieces))]
            mutated[place : place + len(piece)] = piece
        formats[part].write_bytes(mutated[: rng.integers(len(content)) if rng.random() < 0.05 else None])
        with contextlib.suppress(InputError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", rf"a\.{suffix}: ", UserWarning)
            read += read_recording(formats[suffix]).n_times > 0
    assert 0 < read < 300


CAPPED = """
import resource, sys, mne.io, scipy.io, spdnet.io
taken = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (taken + 2**30,) * 2)
for path in sys.argv[1:]:
    try:
        print(spdnet.io.read_recording(path))
    except spdnet.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The cap is set from /proc.")
def test_excessive_claims_are_refused_under_a_memory_cap(formats, tmp_path):
    edf, gdf, vhdr, fif = (formats[suffix].read_bytes() for suffix in ("edf", "gdf", "vhdr", "fif"))

    def at(content, position, new):
        return content[:position] + new + content[position + len(new) :]

    def last_stamp(seconds):
        return at(edf, edf.rindex(b"+2\x14\x14"), b"+%d\x14\x14" % seconds)

    cases = [
        ("edf", at(edf, 236, b"99999999"), "truncated"),
        ("edf", at(edf, 252, b"9999"), "9,999 channels"),
        ("edf", at(edf, 244, b"999999  "), "833 hours"),
        ("edf", last_stamp(2_600_000), "s of gaps around 3 s"),
        ("edf", last_stamp(2_000_000), "more memory than there is"),
        ("gdf", at(gdf, 236, struct.pack("<q", 2**60)), "truncated"),
        ("gdf", at(gdf, 248, struct.pack("<I", 10**9)), "records last 1e-09 s"),
        ("gdf", at(gdf, len(gdf) - 13, b"\xff" * 3), "16,777,215 annotations"),
        ("vhdr", vhdr.replace(b"Channels=2", b"Channels=2000000000"), "2,000,000,000 channels"),
        ("vhdr", vhdr.replace(b"Points=300", b"Points=30000000000"), "truncated"),
        ("vhdr", vhdr.replace(b"Interval=10000", b"Interval=0.01"), "samples a second"),
        ("fif", at(fif, 44, struct.pack(">I", 2**31 - 1)), "truncated"),
        ("fif", at(fif, 48, struct.pack(">I", 36)), "loop"),
        ("set", at(formats["set"].read_bytes(), 132, b"\xff" * 4), "truncated"),
        ("set", {"pnts": 10**11}, "truncated"),
        ("set", {"pnts": 10**11, "data": formats["microvolts"]}, "announces"),
    ]
    paths = [tmp_path / f"{number}.{suffix}" for number, (suffix, _, _) in enumerate(cases)]
    for path, (_, content, _) in zip(paths, cases, strict=True):
        if isinstance(content, dict):
            savemat(path, formats["struct"] | content)
        else:
            path.write_bytes(content)
    lines = subprocess.check_output(
        [sys.executable, "-c", CAPPED, *paths], text=True, timeout=120
    ).splitlines()
    assert [(cause, line) for (*_, cause), line in zip(cases, lines, strict=True) if cause not in line] == []
