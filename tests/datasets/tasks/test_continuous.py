"""Trials cut from continuous recordings, with MNE's Epochs as the oracle."""

import csv
import subprocess
import sys

import edfio
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from spdnet import InputError
from spdnet.datasets import load
from spdnet.evaluation import cross_validate, train
from spdnet.evaluation._api import _configure
from spdnet.report._inspect import inspect_data

RATE, SECONDS = 100, 64
ONSETS, CODES = 2 + 3 * np.arange(20), np.tile([1, 2, 2, 1], 5)
CUT = {"events": "1,2", "window": (-0.5, 1.5)}


def recording(seed, annotated=True):
    data = np.random.default_rng(seed).normal(0, 1e-5, (2, SECONDS * RATE))
    for onset in ONSETS[CODES == 2]:
        data[0, onset * RATE : (onset + 1) * RATE] *= 6
    raw = mne.io.RawArray(data, mne.create_info(["C3", "C4"], RATE, "eeg"), first_samp=250, verbose="error")
    return raw.set_annotations(mne.Annotations(ONSETS, 0, CODES.astype(str))) if annotated else raw


def pulses(rest=0):
    line = np.full(SECONDS * RATE, rest, float)
    for onset, code in zip(ONSETS, CODES, strict=True):
        line[onset * RATE : onset * RATE + 5] += code
    return line


def write(form, folder, name="sub-01", seed=0):
    folder.mkdir(parents=True, exist_ok=True)
    raw, path = recording(seed, form in ("fif", "vhdr")), folder / f"{name}_raw.fif"
    if form == "stim":
        info = mne.create_info(["lines"], RATE, "stim")
        raw.add_channels(
            [mne.io.RawArray(pulses()[None], info, 250, verbose="error")], force_update_info=True
        )
    elif form == "eve":
        mne.write_events(folder / f"{name}-eve.fif", np.c_[ONSETS * RATE + 250, 0 * CODES, CODES])
    elif form == "tsv":
        rows = "".join(f"{onset},0;n/a;go;{code}.0\n" for onset, code in zip(ONSETS, CODES, strict=True))
        (folder / f"{name}_events.tsv").write_text("Onset;Duration;Trial_Type;Value\n" + rows, "utf-16")
    if form == "vhdr":
        from pybv import write_brainvision

        events = np.c_[ONSETS * RATE, CODES]
        write_brainvision(
            data=raw.get_data(),
            sfreq=RATE,
            ch_names=raw.ch_names,
            fname_base=name,
            folder_out=folder,
            events=events,
        )
    elif form == "bdf":
        whole = (-(2**23), 2**23 - 1)
        signals = [
            edfio.BdfSignal(row * 1e6, RATE, label=label, physical_dimension="uV")
            for row, label in zip(raw.get_data(), raw.ch_names, strict=True)
        ]
        signals.append(
            edfio.BdfSignal(pulses(0x1CFF00), RATE, label="Status", physical_range=whole, digital_range=whole)
        )
        edfio.Bdf(signals).write(folder / f"{name}.bdf")
    elif form == "set":
        eeg = {"nbchan": 2, "pnts": SECONDS * RATE, "trials": 1, "srate": RATE, "data": raw.get_data() * 1e6}
        eeg["chanlocs"] = np.array([("C3",), ("C4",)], [("labels", object)])
        eeg["event"] = np.array(
            [*zip(1.0 * CODES, ONSETS * RATE + 1.0, strict=True)], [("type", object), ("latency", object)]
        )
        savemat(folder / f"{name}.set", eeg)
    else:
        raw.save(path, verbose="error")
    return path


def oracle(raw):
    events = np.c_[ONSETS * RATE + 250, 0 * CODES, CODES]
    return mne.Epochs(raw, events, tmin=-0.5, tmax=1.49, baseline=None, verbose="error", preload=True)


@pytest.mark.parametrize("form", ["fif", "stim", "eve", "tsv", "vhdr", "bdf", "set"])
def test_every_kind_of_event_gives_the_trials_of_mne(tmp_path, form):
    write(form, tmp_path)
    data = load(tmp_path, "epochs", **CUT | ({"events": "1=S 1,2=Stimulus/S2"} if form == "vhdr" else {}))
    signals, labels, _ = data.tensors()
    assert (data.classes, data.channels) == (("1", "2"), ("C3", "C4"))
    assert_allclose(data.onsets, ONSETS)
    assert labels.tolist() == (CODES - 1).tolist()
    assert_allclose(signals, oracle(recording(0)).get_data(), atol=1e-10)
    with pytest.raises(InputError, match=r"--events .*1(\.0)? \(10\)"):
        load(tmp_path, "epochs")


def test_filtering_comes_before_cutting(tmp_path):
    signals = load(write("fif", tmp_path), "epochs", **CUT, settings={"band_pass": (1, 20)}).tensors()[0]
    assert_allclose(signals, oracle(recording(0).filter(1, 20, verbose="error")).get_data(), atol=1e-10)


def test_unusable_trials_are_left_out_and_counted(tmp_path):
    raw = recording(0)
    extra = [
        (0.1, 0, "1"),
        (63.5, 0, "2"),
        (5, 0, "1"),
        (8, 0, "2"),
        (11.5, 0.1, "BAD_blink"),
        (15, 0, "boundary"),
    ]
    for onset, duration, text in extra:
        raw.annotations.append(onset + raw.first_time, duration, text)
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    data = load(tmp_path, "epochs", **CUT)
    assert sorted(set(ONSETS) - set(data.onsets)) == [5, 11, 14]
    for cause in ("leaving the recording: 2", "at once: 1", "repeating another: 1", "BAD: 1", "splice: 1"):
        assert cause in " ".join(data.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": "1,2"}, "--window START END"),
        (CUT | {"events": "1,3"}, r'no event "3".*2 \(10\)'),
        (CUT | {"events": "a=1,a=2"}, "one class"),
        (CUT | {"events": "1,a=1"}, "no event twice"),
        (CUT | {"window": (1, 0)}, "the start first"),
        (CUT | {"window": (0, 500)}, "leaving the recording: 20"),
        (CUT | {"settings": {"crop": (0, 1)}}, "for stored trials"),
        (CUT | {"settings": {"event_column": "hand"}}, "no events.tsv"),
        (CUT | {"settings": {"sessions": 2}}, "no recording of ses-2"),
    ],
)
def test_refusals(tmp_path, options, message):
    write("fif", tmp_path)
    with pytest.raises(InputError, match=message):
        load(tmp_path, "epochs", **options)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    for seed in range(6):
        write("fif", folder / f"sub-0{seed // 2}" / f"ses-{seed % 2}" / "eeg", "take", seed)
    return folder


def test_the_commands_train_and_cut_a_new_recording_alike(study, tmp_path):
    def spdnet(*arguments):
        subprocess.run(
            [sys.executable, "-m", "spdnet", *map(str, arguments)], check=True, capture_output=True
        )

    cut = ("--events", "calm=1,loud=2", "--window", "-0.5", "1.5")
    spdnet("train", study, "--task", "epochs", *cut, "--model", "tangent", "--out", tmp_path / "model")
    spdnet("predict", tmp_path / "model", write("stim", tmp_path, seed=9), "--out", tmp_path / "a.csv")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [float(row["onset"]) for row in rows] == ONSETS.tolist()
    assert [row["predicted"] for row in rows] == [("calm", "loud")[code - 1] for code in CODES]


def test_a_model_takes_other_events_a_raw_and_epochs(study, tmp_path):
    model, raw = (
        train(study, task="epochs", model="mdm", out=tmp_path / "m", verbose=False, **CUT),
        recording(9),
    )
    right = CODES.astype(str).tolist()
    assert model.predict(raw).predicted == model.predict(oracle(raw)).predicted == right
    assert len(model.predict(study)) == 6
    raw.annotations.rename({"1": "cue", "2": "cue"})
    with pytest.raises(InputError, match=r"none of the events 1, 2.*cue \(20\)"):
        model.predict(raw)
    assert model.predict(raw, events="cue").predicted == right


def test_the_offsets_of_a_subjects_files_reach_no_feature(study, tmp_path):
    model = train(study, task="epochs", model="mdm", out=tmp_path / "m", verbose=False, **CUT)
    raws = [recording(8), recording(9)]
    before = model.predict(raws, same_subject=True)[0].probabilities
    raws[1].apply_function(lambda row: row + 0.02)
    assert_allclose(model.predict(raws, same_subject=True)[0].probabilities, before, atol=1e-5)


def test_a_session_is_held_out(study, tmp_path):
    settings = {"protocol": "sessions"}
    folds = cross_validate(
        study,
        task="epochs",
        models="mdm",
        out=tmp_path,
        dry_run=True,
        settings=settings,
        verbose=False,
        **CUT,
    )["folds"]
    records = [
        [{each["record"] for each in fold[part]} for part in ("train", "validation", "test")]
        for fold in folds
    ]
    name = "sub-0{}/ses-{}/eeg/take_raw".format
    assert records == [[{name(s, 1 - k)}, {name(s, 1 - k)}, {name(s, k)}] for s in range(3) for k in range(2)]


def test_the_bare_setting_window_is_still_that_of_the_features(study, tmp_path):
    config = _configure(study, "epochs", "spdtransnet", settings={"window": 0.5}, **CUT)
    assert (config.models["spdtransnet"].features.window, config.task_settings.window) == (0.5, (-0.5, 1.5))


def test_an_eeglab_epoch_has_the_class_of_its_event_at_zero(tmp_path):
    def table(rows, *names):
        return np.array(rows, [(name, object) for name in names])

    events, epochs = [], []
    for trial in range(6):
        marks = [("fix", -250.0)] * (trial % 2) + [(("left", "up/down")[trial // 3], 0.0), ("button", 500.0)]
        epochs.append(
            (
                len(events) + 1.0 + np.arange(len(marks)),
                *(np.array(each, object) for each in zip(*marks, strict=True)),
            )
        )
        events += [(name, trial * 256 + 65 + ms * 0.128, trial + 1.0) for name, ms in marks]
    eeg = {
        "nbchan": 2.0,
        "trials": 6.0,
        "pnts": 256.0,
        "srate": 128.0,
        "xmin": -0.5,
        "xmax": -0.5 + 255 / 128,
    }
    eeg |= {
        "data": np.random.default_rng(0).normal(0, 10, (2, 256, 6)),
        "chanlocs": table([("C3",), ("C4",)], "labels"),
    }
    eeg |= {
        "event": table(events, "type", "latency", "epoch"),
        "epoch": table(epochs, "event", "eventtype", "eventlatency"),
    }
    savemat(tmp_path / "sub-1.set", {"EEG": eeg})
    data = load(tmp_path, "epochs")
    assert (data.classes, data.labels.tolist()) == (("left", "up/down"), [0, 0, 0, 1, 1, 1])


def test_a_line_that_goes_off_during_a_code_makes_no_trial(tmp_path):
    raw, line = recording(0, annotated=False), pulses()
    line[ONSETS * RATE + 2] += 128
    raw.add_channels(
        [mne.io.RawArray(line[None], mne.create_info(["STI"], RATE, "stim"), 250, verbose="error")],
        force_update_info=True,
    )
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    assert_allclose(load(tmp_path, "epochs", **CUT).onsets, ONSETS)


def test_a_bad_stretch_reaches_no_statistic(study, tmp_path):
    model, raw = (
        train(study, task="epochs", model="mdm", out=tmp_path / "m", verbose=False, **CUT),
        recording(9),
    )
    raw.annotations.append(raw.first_time + 0.2, 1, "bad movement")
    before = model.predict(raw).probabilities
    raw.apply_function(
        lambda row: row * np.where((np.arange(len(row)) - 30) % len(row) < 80, 300, 1), picks="C3"
    )
    assert_allclose(model.predict(raw).probabilities, before, atol=1e-6)


def test_exported_trials_keep_their_time_axis(tmp_path):
    inspect_data(write("fif", tmp_path), out=tmp_path / "out", export=True, verbose=False, **CUT)
    exported, right = (
        mne.read_epochs(next(tmp_path.glob("out/epochs/*")), verbose="error"),
        oracle(recording(0)),
    )
    assert_allclose(exported.times, right.times)
    assert_allclose(exported.get_data(), right.get_data())
