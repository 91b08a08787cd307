"""The same signal twice: as a recording, as trials, and before and after cleaning."""

from pathlib import Path

import mne
import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

from spdnet import InputError
from spdnet.datasets import load
from spdnet.datasets._records import Dataset, Record
from spdnet.datasets._screening import find_copies
from spdnet.datasets._signals import InMemory
from spdnet.datasets._trials import laid_out, trial_onsets
from spdnet.evaluation import cross_validate, train
from spdnet.evaluation.splits._folds import SplitSettings, training_split
from spdnet.evaluation.splits._guard import check_signals
from spdnet.evaluation.splits._protocols import protocol_split

RATE = 100


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(0, 1e-5, shape)


def dataset(signals, subjects="abc"):
    """Of continuous signals ``(channels, times)``, or of stored trials ``(trials, channels, times)``."""
    records, stored = [], signals[0].ndim == 3
    duration = signals[0].shape[2] / RATE if stored else 30.0
    for number, (signal, subject) in enumerate(zip(signals, subjects, strict=False)):
        if stored:
            (onsets, stop), signal = trial_onsets(len(signal), signal.shape[2], RATE), laid_out(signal, RATE)
        else:
            stop = signal.shape[1] / RATE
            onsets = duration * np.arange(stop // duration)
        name, labels = f"file{number}", np.arange(len(onsets)) % 2
        records.append(
            Record(name, subject, Path(name), InMemory(signal), 0, stop, onsets, labels, number, session=name)
        )
    return Dataset(tuple(records), ("x", "y"), (), RATE, duration, not stored, separate_trials=stored)


def warnings_of(data, **settings):
    return [note.text for note in check_signals(data, protocol_split(data, SplitSettings(**settings), 0))]


def test_only_shared_samples_make_a_copy_of_a_recording():
    one, other = noise(0, 2, 2, 100_000)
    with pytest.raises(InputError, match=r"file0 \(subject a\) and file2 \(subject c\) .*same recording"):
        find_copies(dataset([one[:, :70_000], other, 5 - np.round(one[:, 40_001:] * 2e7)]))
    with pytest.raises(InputError, match="same recording of subject a"):
        find_copies(dataset([one, one[:, 777:]], "aa"))
    spikes = 2e-4 * (np.random.default_rng(1).random(100_000) < 0.005) * np.linspace(1, 9, 100_000)
    for signals in (
        [np.zeros_like(one), np.zeros_like(one), np.full_like(one, np.nan)],
        [one, np.hstack([one[:, :10_000], other])],  # The same calibration, then different nights.
        [one + spikes, other + spikes],  # The same stimulator.
    ):
        assert not find_copies(dataset(signals)).count


def test_recordings_that_overlap_in_part_may_not_be_parted():
    night = noise(0, 1, 600_000)
    data = dataset([night[:, :330_000], night[:, 270_000:], *noise(1, 2, 1, 9000)], "aabc")
    (warning,) = warnings_of(data)
    assert warning.startswith("20 of the 226 examples repeat others")
    with pytest.raises(InputError, match=r"leaks: the example at \d+ s of file\d .* its copy"):
        warnings_of(data, protocol="sessions")


def test_a_recording_that_repeats_itself_is_not_split_into_blocks():
    with pytest.raises(InputError, match="120 examples repeat others"):
        warnings_of(dataset([np.tile(noise(0, 1, 120_000), 4)]), blocks=2)


@pytest.mark.parametrize(
    "settings",
    [
        {"protocol": "within"},
        {"protocol": "calibrated"},
        {"protocol": "fine-tuned"},
        {"protocol": "sessions"},
        {"protocol": "runs", "run_pairs": [[[0], [1]]]},
    ],
    ids=lambda settings: settings["protocol"],
)
def test_copied_trials_may_cross_no_boundary(settings):
    trials = noise(0, 4, 30, 3, 50)
    assert warnings_of(dataset(trials, "aabc"), **settings) == []
    trials[1, 20:] = 3 * trials[0, 9::-1] + 1e-4
    data = dataset(trials, "aabc")
    assert warnings_of(data)[0].startswith("10 of the 120 examples repeat others")
    with pytest.raises(InputError, match=r"leaks: trial \d+ of file\d .* its copy"):
        warnings_of(data, **settings)


def test_training_does_not_validate_on_copies():
    data = dataset([np.repeat(noise(0, 20, 2, 50), 2, axis=0)])
    with pytest.raises(InputError, match="is in the validation part"):
        check_signals(data, training_split(data, SplitSettings(), 0))


def test_trials_under_two_subjects_are_refused_unless_they_are_very_few():
    trials = noise(0, 3, 100, 1, 50)
    trials[2, 0] = trials[0, 0]
    assert "trial 1 of file0 and trial 1 of file2" in warnings_of(dataset(trials))[0]
    trials[2, 40:60] = trials[0, 70:90]
    with pytest.raises(InputError, match="Different subjects have the same trials"):
        find_copies(dataset(trials))


@pytest.mark.parametrize("subjects", ["aab", "abc"])
def test_a_cleaned_version_is_a_copy(subjects):
    trials = noise(0, 2, 30, 6, 200)
    cleaned = sosfiltfilt(butter(4, (4, 30), "bandpass", fs=RATE, output="sos"), trials[0, 4:])
    component = np.linalg.qr(noise(1, 6, 1))[0]
    cleaned -= component @ component.T @ cleaned
    cleaned -= cleaned.mean(axis=1, keepdims=True)
    with pytest.raises(InputError, match=r"file1.* and file0.* hold the same recording"):
        find_copies(dataset([trials[0], cleaned, trials[1]], subjects))


@pytest.mark.parametrize("artefact", ["mains", "pulse", "heartbeat", "flat"])
def test_a_common_artefact_makes_no_copies(artefact):
    trials, gains = noise(0, 4, 60, 3, 100), np.array([[1], [2], [-1]])
    if artefact == "mains":
        trials += 1e-2 * gains * np.sin(2 * np.pi * 0.4 * np.arange(100))
    elif artefact == "pulse":
        trials[..., 50:51] += 1e-2 * gains
    elif artefact == "heartbeat":
        moments = np.random.default_rng(1).integers(100, size=(4, 60, 1, 1))
        trials += 1e-3 * gains * (np.arange(100) == moments)
    else:
        trials[:, :40] = 0
    assert warnings_of(dataset(trials, "aabc"), protocol="within") == []


def test_blocks_that_repeat_a_sequence_of_stimuli_are_no_copies():
    responses = 0.5 * np.array([[1], [-1], [1], [-1]]) * noise(1, 32, 1, 100)
    assert warnings_of(dataset(responses + noise(0, 4, 32, 4, 100) * 0.65, "aabc")) == []


def test_short_trials_are_searched_without_reading_them_again(monkeypatch):
    data = dataset(np.round(noise(0, 6, 80, 8, 52) * 3e5), "abcdef")
    find_copies(data)
    monkeypatch.setattr(InMemory, "__call__", None)
    assert not find_copies(data).count


def test_sliding_windows_are_named_where_a_split_parts_them():
    windows = np.stack([noise(0, 3, 2, 2000)[..., start : start + 100] for start in range(0, 1900, 50)], 1)
    windows = np.random.default_rng(0).permutation(windows - windows.mean(axis=3, keepdims=True), axis=1)
    data = dataset(windows.astype(np.float32))
    assert warnings_of(data) == []
    assert "scored trials overlap a trial" in warnings_of(data, protocol="within")[0]


def save_epochs(path, trials):
    events = np.column_stack([np.arange(len(trials)), np.zeros(len(trials)), np.arange(len(trials)) % 2 + 1])
    info = mne.create_info(["C3", "C4"], RATE, "eeg")
    mne.EpochsArray(trials, info, events.astype(int), verbose="error").save(path, verbose="error")


def test_one_version_of_a_pipelines_epochs_is_read(tmp_path):
    trials = noise(0, 20, 2, 100)
    for step, count in (("", 20), ("_proc-ica", 20), ("_proc-clean", 18)):
        save_epochs(tmp_path / f"sub-1_task-a{step}_epo.fif", trials[:count])
    for seed, condition in enumerate(("faces", "houses"), 1):
        save_epochs(tmp_path / f"sub-2_task-a_desc-{condition}_epo.fif", noise(seed, 4, 2, 100))
    data = load(tmp_path, "epochs")
    assert len(data) == 18 + 8
    assert "sub-1_task-a_epo.fif (for sub-1_task-a_proc-clean_epo.fif)" in " ".join(data.notes)
    save_epochs(tmp_path / "sub-1_final_epo.fif", trials[2:])
    with pytest.raises(InputError, match=r"sub-1_final_epo\.fif.* same recording of subject sub-1"):
        load(tmp_path, "epochs")


def test_every_command_looks_for_copies(tmp_path):
    X = np.tile(noise(0, 3, 10, 2, 50), (1, 2, 1, 1)).reshape(60, 2, 50)
    np.savez(
        data := tmp_path / "trials.npz", X=X, y=np.arange(60) % 2, subject=np.arange(60) // 20, sfreq=RATE
    )
    warning = "Warning: 30 of the 60 examples repeat others"
    assert warning in " ".join(load(data, "epochs").notes)
    options = {"task": "epochs", "verbose": False}
    assert warning in " ".join(train(data, model="mdm", out=tmp_path / "model", **options)._description.notes)
    with pytest.raises(InputError, match="its copy"):
        cross_validate(data, models="mdm", out=tmp_path / "run", settings={"protocol": "within"}, **options)
