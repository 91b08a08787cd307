import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spdnet import InputError
from spdnet._settings import checked
from spdnet.datasets.simulate._eegmmidb import simulate_motor_corpus
from spdnet.datasets.simulate._signals import write_simulated_edf
from spdnet.datasets.tasks._registry import TASKS
from spdnet.evaluation import cross_validate, train
from spdnet.features._cleaning import Cleaning
from spdnet.io import read_recording
from spdnet.io.recordings._header import Channel
from spdnet.training import load_model


def load(folder, **settings):
    return TASKS["motor"].load(folder, checked(TASKS["motor"].settings, settings))


def test_cleaning_equals_mne_and_averages_before_picking(motor_corpus):
    record = load(motor_corpus, channels=["C4"], notch=60, common_average=True, band_pass=(4, 38)).records[0]
    with mne.use_log_level("error"):
        raw = (
            mne.io.read_raw_edf(record.path, preload=True).notch_filter(60).set_eeg_reference().filter(4, 38)
        )
    assert_allclose(record.load(), raw.get_data(["C4.."]), atol=1e-12)


def test_each_step_changes_the_fingerprint(motor_corpus):
    steps = [{}, {"notch": 50}, {"notch": 60}, {"soft_clip": 9}, {"ica": True}, {"ica": True, "ica_seed": 1}]
    assert len({load(motor_corpus, **step).records[0].load.fingerprint() for step in steps}) == len(steps)


@pytest.mark.parametrize("step", ["soft_clip", "hard_clip"])
def test_clipping_bounds_the_signal(motor_corpus, step):
    plain, clipped = (load(motor_corpus, **each).records[0].load() for each in ({}, {step: 20}))
    assert 19e-6 < np.abs(clipped - np.median(plain, axis=1, keepdims=True)).max() < 20.001e-6


@pytest.mark.parametrize(("artefact", "lead"), [("eye", "eog"), ("heart", "ecg")])
def test_ica_removes_an_artefact_and_repeats_itself(artefact, lead):
    rng = np.random.default_rng(0)
    brain = rng.normal(size=(6, 5)) @ rng.laplace(0, 1e-5, (5, 6400))
    pulses = np.convolve(rng.random(6400) < 0.005, np.hanning(15), "same") * 3e-4
    data = np.vstack([brain + rng.uniform(0.3, 1, (6, 1)) * pulses, pulses + rng.normal(0, 1e-6, 6400)])
    channels = [Channel(name, 160, "V", "eeg", True) for name in ("F3", "F4", "C3", "C4", "P3", "P4")]
    channels.append(Channel("lead", 160, "V", lead, True))
    first, second = (Cleaning(ica=artefact).clean(data, channels, 160, 6) for _ in range(2))
    assert_allclose(first, second, atol=1e-15)
    assert (first - brain).std(axis=1).mean() < 0.2 * (data[:6] - brain).std(axis=1).mean()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"notch": 100}, "half the rate"),
        ({"ica": "heart"}, "ECG channel"),
        ({"montage": "nope"}, "no montage"),
        ({"montage": "biosemi16"}, "has no CP3"),
        ({"soft_clip": 1, "hard_clip": 1}, "alternatives"),
    ],
)
def test_impossible_cleaning_is_refused(motor_corpus, settings, message):
    with pytest.raises(InputError, match=message):
        load(motor_corpus, **settings)


def test_a_saved_model_cleans_and_rejects_as_in_training(motor_corpus, tmp_path):
    settings = {"task.common_average": True, "task.peak_to_peak": 500}
    train(motor_corpus, task="motor", model="mdm", out=tmp_path, settings=settings, verbose=False)
    model, raw = load_model(tmp_path), read_recording(motor_corpus / "S001" / "S001R04.edf")
    before = model.predict(raw)
    raw[:, :] = raw.get_data() + np.random.default_rng(0).normal(0, 1e-3, raw.n_times)
    assert_allclose(model.predict(raw).probabilities, before.probabilities, atol=1e-5)
    raw[0, round((before.onsets[2] + 1) * 160)] = 1e-2
    spiked = model.predict(raw)
    assert [index for index, name in enumerate(spiked.predicted) if name == "?"] == [2]
    assert "not scored: 1 of 10" in " ".join(spiked.notes)


def test_cv_handles_and_reports_odd_recordings(tmp_path, capsys):
    data = simulate_motor_corpus(tmp_path / "data", subjects=3, trials=4, channels=["C3", "C4"])
    (data / "S002" / "S002R08.edf").unlink()
    signal = np.random.default_rng(0).normal(0, 1e-5, (2, 128 * 20))
    signal[0, 128 * 10] = 2e-3
    cues = [(1, 4, "T1"), (9, 4, "T1"), (18, 4, "T2")]
    write_simulated_edf(
        data / "S003" / "S003R04.edf", signal=signal, channels=["C3", "C4"], sfreq=128, annotations=cues
    )
    out, settings = tmp_path / "run", {"task.hard_clip": 500}
    cross_validate(data, task="motor", models="mdm", out=out, folds=3, channels="C3,C4", settings=settings)
    shown = capsys.readouterr().out
    stored = "".join(path.read_text("utf-8") for path in out.glob("*.*") if path.suffix in (".json", ".yaml"))
    for note in ("128 Hz to 160 Hz: S003R04", "missing for S002: 8", "runs 2 s past", "not scored: 1 of 3"):
        assert note in shown
        assert note in stored
    rows = [line.split(",") for line in (out / "predictions.csv").read_text().splitlines()[1:]]
    assert len(rows) == 7 * 4 + 2
    assert [float(row[4]) for row in rows if row[3] == "S003R04"] == [1, 18]
