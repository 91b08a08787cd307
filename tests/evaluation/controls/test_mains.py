import re

import numpy as np
import pytest

from spdnet import Classifier, InputError, with_groups
from spdnet.evaluation import cross_validate, train
from spdnet.evaluation.controls import _mains

SUBJECTS = np.arange(96) // 8
OF_SUBJECTS, OF_TRIALS = SUBJECTS % 2, np.arange(96) % 2
# One band that holds the hum, which makes a quick model that is fooled by it.
QUICK = {"task": "epochs", "settings": {"bands": [None]}, "verbose": False}


def trials(y, hum=1.0, mains=50, sfreq=160):
    """Noise, with more hum in the class 1."""
    random, times = np.random.default_rng(0), np.arange(sfreq) / sfreq
    waves = np.sin(2 * np.pi * mains * times + random.uniform(0, 7, (len(y), 1, 1)))
    return 1e-5 * (random.normal(size=(len(y), 2, sfreq)) + np.where(y, hum, 0.1)[:, None, None] * waves)


def archive(folder, X, y, sfreq=160):
    np.savez(folder / "d.npz", X=X, y=y, subject=SUBJECTS, sfreq=sfreq)
    return folder / "d.npz"


def run(data, out, **options):
    return cross_validate(data, models="mdm", folds=3, out=out, **QUICK | options)


def mains_warnings(metrics):
    return [warning for warning in metrics["warnings"] if "mains" in warning]


@pytest.mark.parametrize("mains", [50, 60])
def test_hum_that_goes_with_a_diagnosis_is_named_and_the_remedy_works(tmp_path, mains):
    data = archive(tmp_path, trials(OF_SUBJECTS, mains=mains), OF_SUBJECTS)
    fooled = run(data, tmp_path / "fooled")
    assert fooled["models"]["mdm"]["pooled"]["accuracy"] > 0.9
    (warning,) = mains_warnings(fooled)
    assert f"hum at {mains} Hz" in warning
    band = tuple(map(float, re.search(r"--band (\S+) (\d+)", warning).groups()))
    mended = run(data, tmp_path / "mended", band=band)
    assert mended["models"]["mdm"]["at_chance"]
    assert not mains_warnings(mended)


@pytest.mark.parametrize(
    ("hum", "band", "words"), [(1, (1, 45), "45 Hz only weakens"), (10, (1, 20), "before you cut them")]
)
def test_a_filter_that_leaves_hum_does_not_end_the_warning(tmp_path, hum, band, words):
    data = archive(tmp_path, trials(OF_SUBJECTS, hum), OF_SUBJECTS)
    assert words in mains_warnings(run(data, tmp_path / "run", band=band))[0]


def test_a_louder_class_with_the_same_hum_is_not_taken_for_hum(tmp_path):
    X = trials(np.ones(96)) * (1 + OF_SUBJECTS)[:, None, None]
    X[SUBJECTS == 3, 0] = 0.0
    assert not mains_warnings(run(archive(tmp_path, X, OF_SUBJECTS), tmp_path / "run"))


def test_hum_that_goes_with_a_subjects_files_is_named(tmp_path):
    import mne

    X, info = trials(OF_TRIALS), mne.create_info(["C3", "C4"], 160, "eeg")
    for subject in range(3):
        for label, name in enumerate(("rest", "task")):
            own = X[(subject == SUBJECTS) & (label == OF_TRIALS)]
            events = np.column_stack([160 * np.arange(4), [0] * 4, [label + 1] * 4])
            epochs = mne.EpochsArray(own, info, events, event_id={name: label + 1}, verbose="error")
            epochs.save(tmp_path / f"sub-{subject}_task-{name}_epo.fif", verbose="error")
    assert mains_warnings(run(tmp_path, tmp_path / "run"))


def test_training_and_the_classifier_warn_too(tmp_path):
    X = trials(OF_SUBJECTS)
    train(archive(tmp_path, X, OF_SUBJECTS), model="mdm", out=tmp_path / "model", **QUICK)
    assert "Warning: the mains hum" in (tmp_path / "model" / "model.json").read_text()
    with pytest.warns(UserWarning, match="mains hum at 50 Hz"):
        Classifier("mdm", sfreq=160, settings=QUICK["settings"]).fit(with_groups(X, SUBJECTS), OF_SUBJECTS)


@pytest.mark.parametrize(("y", "sfreq"), [(OF_TRIALS, 160), (OF_SUBJECTS, 100)])
def test_nothing_is_measured_for_labels_of_trials_or_at_a_low_rate(tmp_path, monkeypatch, y, sfreq):
    monkeypatch.setattr(_mains, "_powers", pytest.fail)
    assert not mains_warnings(run(archive(tmp_path, trials(y, sfreq=sfreq), y, sfreq), tmp_path / "run"))


@pytest.mark.parametrize(
    ("humming", "band", "outcome"),
    [(OF_TRIALS, None, "flagged"), (OF_SUBJECTS, None, "clear"), (OF_TRIALS, (1, 25), "clear")],
)
def test_the_control_tests_any_labels(tmp_path, humming, band, outcome):
    data = archive(tmp_path, trials(humming), OF_TRIALS)
    verdict = run(data, tmp_path / "run", control="mains-only", band=band)["verdicts"]["mains-only"]
    assert verdict["outcome"] == outcome
    assert ("--band" in verdict["verdict"]) == (outcome == "flagged")


def test_the_control_is_refused_where_the_rate_cannot_hold_hum(tmp_path):
    data = archive(tmp_path, trials(OF_TRIALS, sfreq=100), OF_TRIALS, 100)
    with pytest.raises(InputError, match="at least 102 Hz"):
        run(data, tmp_path / "run", control="mains-only")
