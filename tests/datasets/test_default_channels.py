"""Which channels are taken by default: by the file's own type, and then by name, in every format."""

import json

import edfio
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from spdnet import Classifier, InputError
from spdnet.datasets import load
from spdnet.evaluation import train
from spdnet.io import read_recording
from spdnet.training import load_model

EEG = ("Fz", "C3", "C4")
FORMATS = ["set", "epoched.set", "edf", "raw.fif", "epo.fif", "npz"]
TRIALS, SAMPLES = 8, 100


def table(rows, *names):
    return np.array(rows, [(name, "O") for name in names])


def write(folder, form, names, types=None, subject=1):
    """Eight trials of 1 s, of the classes a and b. ``types`` has those of some channels, by name."""
    folder.mkdir(exist_ok=True)
    path, types = folder / f"sub-{subject}_{form if '.' in form else f'eeg.{form}'}", types or {}
    trials = np.random.default_rng(subject).normal(0, 20, (TRIALS, len(names), SAMPLES))
    signal, classes = np.hstack(list(trials)), ["a", "b"] * (TRIALS // 2)
    if form.endswith("set"):
        places = table([(name, types.get(name, "")) for name in names], "labels", "type")
        events = [(name, i * SAMPLES + 1.0, i + 1.0) for i, name in enumerate(classes)]
        eeg = {"nbchan": len(names), "srate": 100.0, "xmin": 0.0, "chanlocs": places}
        eeg |= {"event": table(events, "type", "latency", "epoch")}
        eeg |= {"trials": 1, "pnts": signal.shape[1], "data": signal}
        if form == "epoched.set":
            epochs = [(i + 1.0, name, 0.0) for i, name in enumerate(classes)]
            eeg |= {"trials": TRIALS, "pnts": SAMPLES, "xmax": 0.99, "data": trials.transpose(1, 2, 0)}
            eeg |= {"epoch": table(epochs, "event", "eventtype", "eventlatency")}
        savemat(path, {"EEG": eeg}, appendmat=False)
    elif form == "edf":
        signals = [
            edfio.EdfSignal(
                row, 100, label=name, physical_dimension="uV", transducer_type=types.get(name, "")
            )
            for row, name in zip(signal, names, strict=True)
        ]
        cues = [edfio.EdfAnnotation(i, None, name) for i, name in enumerate(classes)]
        edfio.Edf(signals, annotations=cues).write(path)
    elif form == "npz":
        np.savez(path, X=trials * 1e-6, y=classes, subject=subject, sfreq=100, ch_names=names)
    else:
        info = mne.create_info(list(names), 100, [types.get(name, "eeg")[-3:].lower() for name in names])
        with mne.use_log_level("error"):
            raw = mne.io.RawArray(signal * 1e-6, info)
            raw.set_annotations(mne.Annotations(range(TRIALS), 0, classes))
            (raw if form == "raw.fif" else mne.Epochs(raw, tmin=0, tmax=0.99, baseline=None)).save(path)
    return path


def loaded(folder, form, **more):
    cutting = {"events": "a,b", "window": (0, 1)} if form in ("set", "edf", "raw.fif") else {}
    return load(folder, "epochs", **cutting, **more)


def left_out(data):
    (note,) = [note for note in data.notes if note.startswith("Channels left out")]
    return note


@pytest.mark.parametrize("form", FORMATS)
def test_other_sensors_are_left_out_and_listed(tmp_path, form):
    others = ["X", "Y", "Z", "AccX", "EEG.Counter", "CQ_C3", "TIME_STAMP_s", "RIP Sum"]
    write(tmp_path, form, [*EEG, *others, "VEO", "PTAF", "POW.C3.Theta"])
    data = loaded(tmp_path, form)
    assert data.channels == EEG
    expected = f"EOG: VEO. Other sensors: {', '.join(others)}. Of unknown kind: PTAF, POW.C3.Theta."
    assert expected in left_out(data)


@pytest.mark.parametrize("form", FORMATS[:-1])
def test_the_type_in_the_file_outweighs_the_name(tmp_path, form):
    write(tmp_path, form, [*EEG, "Fp1", "E64"], {"Fp1": "VEOG", "E64": "EMG"})
    data = loaded(tmp_path, form)
    assert data.channels == EEG
    assert "EOG: Fp1. EMG: E64." in left_out(data)


def test_a_type_may_have_a_number_or_a_side(tmp_path):
    write(tmp_path, "set", [*EEG, "Fp1", "F7", "F8"], {"Fp1": "EOG-L", "F7": "EMG1", "F8": "Motion"})
    assert "EOG: Fp1. EMG: F7. Other sensors: F8." in left_out(loaded(tmp_path, "set"))


def test_sensors_that_mne_calls_eeg_are_known_by_their_names(tmp_path):
    write(tmp_path, "raw.fif", [*EEG, "Force", "Photodiode", "HR", "LeftAccX"])
    assert loaded(tmp_path, "raw.fif").channels == EEG


@pytest.mark.parametrize("form", ["edf", "epoched.set", "epo.fif"])
def test_a_table_of_channels_counts_for_recordings_and_for_epochs(tmp_path, form):
    write(tmp_path, form, [*EEG, "Fp1", "Ear", "ACC1"])
    rows = ["Fz\tEEG\tbad", "Fp1\tHEOG\tgood", "Ear\tEEG\tgood", "ACC1\tSEEG\tgood"]
    (tmp_path / "sub-1_channels.tsv").write_text("\n".join(["name\ttype\tstatus", *rows]))
    data = loaded(tmp_path, form)
    assert data.channels == ("C3", "C4", "Ear", "ACC1")
    assert "EOG: Fp1. Marked as bad: Fz." in left_out(data)
    assert any("do not show what they measure: Ear." in note for note in data.notes)


@pytest.mark.parametrize(
    ("names", "others", "note"),
    [
        (["roi10", "Temporal_Sup_L", "Insula"], ["ECG"], "what they measure: roi10, Temporal_Sup_L, Insula."),
        (["Cz", *(f"{n}L" for n in range(1, 9))], ["Spare"], "what they measure: 1L, 2L"),
        (EEG, ["X1", "X2", "X3", "X4"], "Of unknown kind: X1"),
        (["A1", "A2", "A3", "B1", "D32"], ["EXG1"], "Other sensors: EXG1."),
        (["EMG1", "EMG2"], ["Force", "Gyro X"], "so the EMG channels are used"),
        (["ch1", "ch2"], ["EMG"], "EMG: EMG."),
        (["01", "02", "03", "04"], ["ECG"], "ECG: ECG."),
        (["EXG Channel 0", "EXG Channel 1"], ["Other", "Analog Channel 0"], "sensors: Other, Analog"),
        (["RAW_TP9", "RAW_AF7"], ["Delta_TP9", "HSI_AF7"], "unknown kind: Delta_TP9, HSI_AF7."),
        (["EEG.AF3"], ["EEG.FwBufferSize", "EEG Mark1"], "sensors: EEG.FwBufferSize, Mark1."),
        (["C3", "C4", "C3-A1A2"], ["E1", "E2"], "EOG: E1, E2."),
        (["Cz", "E1", "E2", "E12"], ["ECG"], "ECG: ECG."),
        (["Cz"], ["EMG1", "EMG2"], "EMG: EMG1, EMG2."),
    ],
)
def test_archives_with_little_or_no_known_eeg(tmp_path, names, others, note):
    data = load(write(tmp_path, "npz", [*names, *others]), "epochs")
    assert data.channels == tuple(names)
    assert note in " ".join(data.notes)


def test_a_night_without_known_eeg_is_not_guessed_at(tmp_path):
    write(tmp_path, "edf", ["PTAF", "LOC", "EMG1", "EMG2"])
    (tmp_path / "stages.txt").write_text("W\nN2\n" * 4)
    (tmp_path / "nights.csv").write_text("recording,hypnogram,subject\nsub-1_eeg.edf,stages.txt,a")
    with pytest.raises(InputError, match=r"no good EEG channel.*--channels from: PTAF"):
        load(tmp_path / "nights.csv", "sleep", settings={"epoch_seconds": 1})


def test_only_eeg_and_chosen_channels_enter_the_common_average(tmp_path):
    write(tmp_path, "set", [*EEG, "X", "Spare"])
    for channels in (None, [*EEG, "Spare"]):
        signal = loaded(tmp_path, "set", channels=channels, settings={"common_average": True})[0][0]
        assert_allclose(signal.sum(dim=0), 0, atol=1e-10)


def test_a_model_reads_the_channels_that_it_was_trained_on(tmp_path):
    names = [*EEG, "X", "Spare"]
    paths = [write(tmp_path / "data", "set", names, subject=subject) for subject in (1, 2, 3)]
    options = {"events": "a,b", "window": (0, 1), "channels": names, "verbose": False}
    model = train(tmp_path / "data", task="epochs", model="mdm", out=tmp_path / "model", **options)
    raw = read_recording(paths[0])
    assert (model.channels, raw.get_channel_types()[3:]) == (tuple(names), ["misc", "misc"])
    assert_allclose(model.predict(raw).probabilities, model.predict(paths[0]).probabilities)
    with pytest.raises(InputError, match="are for sleep"):
        model.predict(raw, lights_off=1)


@pytest.mark.parametrize("form", ["edf", "epo.fif"])
def test_a_released_model_says_when_its_common_average_has_changed(tmp_path, form):
    paths = [write(tmp_path / "data", form, [*EEG, "X", "Chin"], subject=subject) for subject in (1, 2, 3)]
    options = {"events": "a,b", "window": (0, 1)} if form == "edf" else {}
    options |= {"task": "epochs", "model": "mdm", "settings": {"common_average": True}, "verbose": False}
    assert train(tmp_path / "data", out=tmp_path / "model", **options).predict(paths[0]).warnings == ()

    described = tmp_path / "model" / "model.json"
    for stored_format, changed in ((1, "X, Chin"), (2, "X")):
        described.write_text(json.dumps(json.loads(described.read_text()) | {"format": stored_format}))
        load_model(tmp_path / "model").save(copy := tmp_path / f"format-{stored_format}")
        (warning,) = load_model(copy).predict(paths[0]).warnings
        assert f"channels are EEG: {changed}. The common average" in warning
        assert load_model(copy).predict(write(copy, form, EEG)).warnings == ()


def test_the_classifier_warns_of_other_sensors_among_the_eeg(tmp_path):
    epochs = mne.read_epochs(write(tmp_path, "epo.fif", [*EEG, "X"]), verbose="error")
    with pytest.warns(UserWarning, match="named as other sensors: X"):
        Classifier("mdm").fit(epochs, epochs.events[:, 2], groups=[0] * 4 + [1] * 4)
