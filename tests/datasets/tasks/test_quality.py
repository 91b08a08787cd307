import csv
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from scipy.stats import trim_mean

from spdnet import InputError
from spdnet.datasets.simulate._signals import write_simulated_edf
from spdnet.datasets.tasks._quality import CLASSES, QualitySettings, aggregate, level_scores
from spdnet.datasets.tasks._registry import TASKS
from spdnet.evaluation import _fold, cross_validate, train
from spdnet.metrics._scores import Predictions
from spdnet.training import load_model

BRIEF = {"max_passes": 1}


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    return TASKS["quality"].simulate(tmp_path_factory.mktemp("quality"), QualitySettings(), 4)


def test_aggregations_match_their_definitions():
    logits = 3 * np.random.default_rng(0).standard_normal((20, 3))
    probabilities = softmax(logits, axis=1)
    trimmed = trim_mean(probabilities, 0.1)
    assert_allclose(aggregate(probabilities, "logit"), softmax(logits.mean(axis=0)))
    assert_allclose(aggregate(probabilities, "probability"), probabilities.mean(axis=0))
    assert_allclose(aggregate(probabilities, "trimmed"), trimmed / trimmed.sum())
    assert_allclose(aggregate(probabilities, "vote"), np.eye(3)[logits.argmax(axis=1)].mean(axis=0))


def test_records_and_subjects_take_the_class_of_their_median_window():
    dataset = SimpleNamespace(classes=CLASSES, records=[SimpleNamespace(subject=name) for name in "BAB"])
    records = np.array([2, 2, 2, 0, 0, 0, 0, 0, 1, 1])
    labels = np.array([2, 2, 2, 0, 0, 1, 2, 2, 0, 1])
    probabilities = np.array([[0.1, 0.8, 0.1], [0.1, 0.3, 0.6], [0.0, 0.1, 0.9]])[records]
    predictions = Predictions(records, np.arange(10), labels, probabilities.argmax(axis=1), probabilities)
    scores = level_scores(dataset, predictions, "probability")
    # The records are fair, poor and excellent; A is poor, and B excellent at (0.05, 0.45, 0.5).
    assert scores["record_accuracy"] == pytest.approx(2 / 3)
    assert scores["record_ece"] == pytest.approx((0.2 + 0.6 + 0.1) / 3)
    assert scores["subject_accuracy"] == 0.5
    assert scores["subject_brier"] == pytest.approx((0.81 + 0.09 + 0.36 + 0.05**2 + 0.45**2 + 0.25) / 2)


def test_nothing_fitted_moves_with_the_test_subjects(corpus, tmp_path, monkeypatch):
    folds = tmp_path / "folds.json"
    folds.write_text(json.dumps([{"train": ["S001", "S002"], "validation": ["S003"], "test": ["S004"]}]))
    altered = shutil.copytree(corpus, tmp_path / "altered")
    noise = 3e-4 * np.random.default_rng(0).standard_normal((4, 160 * 30))
    write_simulated_edf(
        altered / "S004/S004R01.edf", signal=noise, channels=["Fp1", "Fp2", "C3", "C4"], sfreq=160
    )
    fits, fit = [], _fold.fit
    monkeypatch.setattr(_fold, "fit", lambda *arguments: fits.append(fit(*arguments)) or fits[-1])
    options = {"task": "quality", "models": "causal-transformer,logistic", "folds": folds, "verbose": False}
    first, second = (
        cross_validate(data, out=tmp_path / f"run-{data.name}", settings=BRIEF, **options)
        for data in (corpus, altered)
    )
    assert first["models"]["logistic"]["pooled"] != second["models"]["logistic"]["pooled"]
    assert "preprocess.centre" in fits[0].learner.state()
    for before, after in zip(fits[:2], fits[2:], strict=True):
        assert before.cuts == after.cuts
        for name, array in before.learner.state().items():
            assert_array_equal(after.learner.state()[name], array)


def test_the_mains_setting_reaches_both_labels_and_features(corpus, tmp_path, monkeypatch):
    fits, fit = [], _fold.fit
    monkeypatch.setattr(_fold, "fit", lambda *arguments: fits.append(fit(*arguments)) or fits[-1])
    for mains in (60, 50):
        options = {"folds": 2, "settings": {"mains": mains}, "verbose": False}
        cross_validate(corpus, task="quality", models="logistic", out=tmp_path / str(mains), **options)
    hum, quiet = (
        fitted.inputs.examples([(0, np.arange(60))], labelled=False)[0].read() for fitted in fits[::2]
    )
    assert hum[:, 4].mean() > quiet[:, 4].mean() + 1
    assert fits[0].inputs.dataset.records[0].scores.mean() < fits[2].inputs.dataset.records[0].scores.mean()


@pytest.mark.parametrize(("name", "settings"), [("logistic", {}), ("causal-transformer", {"max_passes": 25})])
def test_a_saved_model_grades_a_whole_recording(corpus, tmp_path, name, settings):
    train(corpus, task="quality", model=name, out=tmp_path / "model", settings=settings, verbose=False)
    low, high = json.loads((tmp_path / "model/model.json").read_text())["cuts"]
    assert low < high
    dataset = TASKS["quality"].load(corpus, QualitySettings())
    signal = np.tile(dataset.records[0].load(), 2)
    signal[:, 160 * 40 :] += 2e-4 * np.sin(2 * np.pi * np.arange(160 * 100) / 160)
    signal[:, 160 * 130 :] = 0
    write_simulated_edf(tmp_path / "new.edf", signal=signal, channels=dataset.channels, sfreq=160)
    labelling = load_model(tmp_path / "model").predict(tmp_path / "new.edf")
    labelling.save(tmp_path / "grades.csv")
    rows = list(csv.DictReader((tmp_path / "grades.csv").read_text().splitlines()))
    assert [float(row["onset"]) for row in rows] == list(range(139))
    assert {row["predicted"] for row in rows[40:]} == {"poor"} != {row["predicted"] for row in rows[:39]}
    assert labelling.summary["grade"] == "poor"


def test_all_shared_eeg_channels_are_the_default(tmp_path):
    noise = 1e-5 * np.random.default_rng(0).standard_normal((4, 480))
    for name, last in (("S001R01", "Oz.."), ("S002R14", "Pz..")):
        write_simulated_edf(
            tmp_path / f"{name}.edf", signal=noise, channels=["C3..", "ECG", "Fcz.", last], sfreq=160
        )
    dataset = TASKS["quality"].load(tmp_path, QualitySettings())
    assert dataset.channels == ("C3", "FCz")
    assert any("Oz, Pz" in note for note in dataset.notes)


@pytest.mark.parametrize(
    ("settings", "cause"), [({"runs": [9]}, "has runs 1, 2"), ({"sfreq": 100}, "60 Hz mains")]
)
def test_refusals(corpus, settings, cause):
    with pytest.raises(InputError, match=cause):
        TASKS["quality"].load(corpus, QualitySettings(**settings))
