import csv
from types import SimpleNamespace

import numpy as np
import pytest

from spdnet import InputError
from spdnet.datasets.simulate._eegmmidb import simulate_motor_corpus
from spdnet.evaluation import cross_validate
from spdnet.evaluation.controls import _verdicts
from spdnet.evaluation.controls._arms import (
    DecoupledInputs,
    PermutedLabels,
    ShuffledSequences,
    ShuffledWindows,
)
from spdnet.metrics._scores import decide, fit_threshold
from spdnet.training._examples import Examples
from spdnet.training.learners._estimator import EstimatorLearner


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    return simulate_motor_corpus(
        tmp_path_factory.mktemp("controls"), subjects=6, channels=["C3", "C4", "Fp1"]
    )


def run(corpus, out, control, model="tangent", **options):
    options = {"channels": "C3,C4", "folds": 6, "verbose": False} | options
    if model == "tangent":
        options["settings"] = {"C": 1}
    return cross_validate(corpus, task="motor", models=model, out=out, control=control, **options)


@pytest.mark.parametrize("control", ["permute-labels", "decouple-inputs"])
def test_breaking_the_link_between_input_and_label_gives_chance(corpus, tmp_path, control):
    assert run(corpus, tmp_path / "plain", None)["models"]["tangent"]["pooled"]["accuracy"] > 0.7
    metrics = run(corpus, tmp_path / "control", control)
    assert metrics["models"]["tangent"]["pooled"]["accuracy"] < 0.62
    assert not metrics["verdicts"]["tangent"]["flagged"]


def test_a_leak_is_flagged(corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(PermutedLabels, "training", lambda self, part, seed: part)
    assert run(corpus, tmp_path, "permute-labels")["verdicts"]["tangent"]["flagged"]


def test_innocent_eyes_are_not_flagged(corpus, tmp_path):
    metrics = run(corpus, tmp_path, "eyes-only")
    assert list(metrics["models"]) == ["tangent", "eyes-only", "tangent: eyes-only"]
    assert [verdict["flagged"] for verdict in metrics["verdicts"].values()] == [False, False]


def test_a_rhythm_near_the_eyes_is_found_by_the_users_own_model(tmp_path):
    X, y = np.random.default_rng(0).normal(0, 1e-5, (240, 3, 128)), np.arange(240) % 2
    X[y == 1, 0] += 1e-5 * np.sin(2 * np.pi * 20 * np.arange(128) / 128)
    names = ["Fp1", "Fp2", "C3"]
    np.savez(tmp_path / "d.npz", X=X, y=y, subject=np.arange(240) // 40, sfreq=128, ch_names=names)
    options = {"task": "epochs", "models": "mdm", "control": "eyes-only", "verbose": False}
    metrics = cross_validate(tmp_path / "d.npz", out=tmp_path / "run", channels="C3", band=(8, 30), **options)
    assert metrics["models"]["mdm"]["pooled"]["accuracy"] < 0.6
    assert metrics["verdicts"]["mdm: eyes-only"]["flagged"]


def test_eyes_only_flags_the_real_motor_task(shared_data, tmp_path):
    verdict = run(shared_data / "eegmmidb", tmp_path, "eyes-only", "mdm", folds=3)["verdicts"]["eyes-only"]
    assert verdict["flagged"]
    assert verdict["balanced_accuracy"] > 0.75


@pytest.mark.parametrize("folds", [2, 10])
def test_one_subjects_verdict_does_not_depend_on_the_number_of_folds(tmp_path, folds):
    X, y = np.random.default_rng(0).normal(0, 1e-5, (120, 2, 64)), np.arange(120) % 2
    X[y == 1, 0, 32:] += 4e-6
    np.savez(tmp_path / "d.npz", X=X, y=y, subject=0 * y, sfreq=64, ch_names=["Fp1", "C3"])
    options = {"task": "epochs", "models": "mdm", "settings": {"protocol": "within"}, "verbose": False}
    metrics = cross_validate(
        tmp_path / "d.npz", out=tmp_path / "run", folds=folds, control="eyes-only", **options
    )
    assert metrics["verdicts"]["eyes-only"]["flagged"]


def test_ablation_gives_what_leaving_the_channel_out_gives(corpus, tmp_path):
    metrics = run(corpus, tmp_path / "all", "ablate-channels", "mdm", channels="C3,C4,Fp1", folds=2)
    expected = run(corpus, tmp_path / "two", None, "mdm", folds=2, settings={"mirror": False})["models"][
        "mdm"
    ]["pooled"]
    assert metrics["models"]["mdm: without Fp1"]["pooled"] == pytest.approx(expected)
    assert list(metrics["verdicts"]) == [f"mdm: without {name}" for name in ("C3", "C4", "Fp1")]


def test_identity_is_flagged_where_it_exists(sleep_corpus, tmp_path, monkeypatch):
    def flagged(name):
        options = {"control": "subject-id", "settings": {"recentre": False}, "verbose": False}
        metrics = cross_validate(sleep_corpus, task="sleep", models="mdm", out=tmp_path / name, **options)
        return metrics["verdicts"]["mdm"]["flagged"]

    assert flagged("own mixing")
    random = np.random.default_rng(0)
    monkeypatch.setattr(_verdicts, "_summaries", lambda examples, axis: random.random((len(examples), 20)))
    assert not flagged("noise")


def test_shuffling_time_changes_what_a_model_with_context_predicts(sleep_corpus, tmp_path):
    options = {"control": "shuffle-time", "settings": {"max_passes": 1, "members": 1}, "verbose": False}
    metrics = cross_validate(sleep_corpus, task="sleep", models="spdtransnet", out=tmp_path, **options)
    plain, shuffled = (scores["pooled"] for scores in metrics["models"].values())
    assert plain["brier"] != shuffled["brier"]
    change = shuffled["balanced_accuracy"] - plain["balanced_accuracy"]
    assert metrics["verdicts"]["spdtransnet: shuffled"]["change"] == pytest.approx(change)


def test_predictions_of_shuffled_sequences_return_to_their_places():
    echo = SimpleNamespace(predict_proba=lambda part: np.concatenate([each.read() for each in part]))
    part = [Examples(np.arange(40), rows, rows, "x") for rows in (np.arange(15), np.arange(15, 40))]
    assert ShuffledSequences().predict(echo, part).tolist() == list(range(40))


def test_disturbances_move_what_they_say():
    features = np.arange(200.0).reshape(40, 5)
    part = [Examples(features, rows, rows, "x") for rows in (np.arange(20), np.arange(20, 40))]

    def seen(disturbance):
        disturbed = disturbance.training(part, 0)
        return np.concatenate([each.read() for each in disturbed]), np.concatenate(
            [each.labels for each in disturbed]
        )

    inputs, labels = seen(DecoupledInputs())
    assert labels.tolist() == sorted(inputs[:, 0] // 5) != (inputs[:, 0] // 5).tolist()
    inputs, labels = seen(ShuffledSequences())
    assert labels.tolist() == (inputs[:, 0] // 5).tolist() != list(range(40))
    inputs, labels = seen(ShuffledWindows(0))
    assert (np.sort(inputs) == features).all()
    assert len(np.unique(inputs % 5, axis=0)) > 10


def test_a_control_without_meaning_is_refused(corpus, tmp_path):
    with pytest.raises(InputError, match="sees no time"):
        run(corpus, tmp_path, "shuffle-time")


def test_a_dry_run_shows_the_real_split_and_writes_nothing(corpus, tmp_path, capsys):
    splits = run(corpus, tmp_path / "run", None, dry_run=True, verbose=True)
    assert "no subject, record or file is in two parts" in capsys.readouterr().out
    assert not (tmp_path / "run").exists()
    run(corpus, tmp_path / "run", None)
    rows = csv.DictReader((tmp_path / "run/predictions.csv").read_text().splitlines())
    planned = {
        (str(number), span["record"]) for number, fold in enumerate(splits["folds"]) for span in fold["test"]
    }
    assert planned == {(row["fold"], row["record"]) for row in rows}


def test_predicting_one_class_gives_a_warning(corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(
        EstimatorLearner, "predict_proba", lambda self, part: np.tile([0.9, 0.1], (sum(map(len, part)), 1))
    )
    assert 'one class only, "left"' in run(corpus, tmp_path, None, folds=2)["warnings"][0]


def test_the_threshold_finds_a_rare_class_that_never_reaches_a_half():
    labels = (np.arange(3000) < 10).astype(int)
    positive = np.where(labels, 0.2, 0.01) + np.random.default_rng(0).uniform(0, 0.05, 3000)
    probabilities = np.stack([1 - positive, positive], axis=1)
    assert (decide(probabilities, fit_threshold(labels, probabilities)) == labels).all()
    assert fit_threshold(labels, np.eye(2)[labels]) == 0.5


@pytest.mark.parametrize(("band", "advised"), [(None, True), ((8, 30), False)])
def test_eyes_only_is_advised_where_slow_potentials_remain(corpus, tmp_path, band, advised):
    notes = run(corpus, tmp_path, None, band=band)["notes"]
    assert any("--control eyes-only" in note for note in notes) == advised
