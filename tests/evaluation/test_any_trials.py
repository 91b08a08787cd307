"""The default for trials on kinds of data that it was not made for, and what the results then say."""

import json

import numpy as np
import pytest

from spdnet._errors import InputError
from spdnet.datasets.simulate._evoked import simulate_oddball
from spdnet.evaluation import cross_validate, train
from spdnet.evaluation._api import _configure
from spdnet.models._registry import MODELS, model_spec
from spdnet.report import write_report
from spdnet.training import load_model

QUIET = {"task": "epochs", "verbose": False}


@pytest.fixture(scope="module")
def oddball(tmp_path_factory):
    folder = tmp_path_factory.mktemp("oddball")
    np.savez(folder / "trials.npz", **simulate_oddball(6, 160, microvolts=20))
    cross_validate(
        folder / "trials.npz", models="spdtransnet,xdawn,tangent", folds=2, out=folder / "run", **QUIET
    )
    return folder


def test_an_evoked_response_is_read_as_well_as_by_xdawn(oddball):
    metrics = json.loads((oddball / "run" / "metrics.json").read_text())
    areas = {name: each["pooled"]["roc_auc"] for name, each in metrics["models"].items()}
    assert areas["spdtransnet"] >= max(areas["xdawn"], areas["tangent"], 0.8)
    assert metrics["simulated"]
    assert all(fold["weight of waveform"] > 0.3 for fold in metrics["models"]["spdtransnet"]["choices"])


def test_a_rare_class_changes_the_headline_and_chance_is_shown(oddball):
    metrics = json.loads((oddball / "run" / "metrics.json").read_text())
    assert metrics["headline"] == "balanced_accuracy"
    assert [metrics["chance"][name] for name in ("accuracy", "balanced_accuracy", "roc_auc")] == [
        0.875,
        0.5,
        0.5,
    ]
    write_report(oddball / "run")
    tables = (oddball / "run" / "tables.md").read_text()
    assert all(text in tables for text in ("chance", "0.875", "ROC AUC", "What was chosen", "waveform"))


@pytest.mark.parametrize("model", ["spdtransnet", "xdawn", "tsmnet"])
def test_a_saved_model_labels_a_new_person(oddball, tmp_path, model):
    from sklearn.metrics import roc_auc_score

    train(oddball / "trials.npz", model=model, out=tmp_path / "model", **QUIET)
    new = simulate_oddball(1, 160, microvolts=30, seed=1)
    np.savez(tmp_path / "new.npz", **new)
    found = load_model(tmp_path / "model").predict(tmp_path / "new.npz").probabilities
    assert roc_auc_score(new["y"] == "target", found[:, 1]) > 0.7


@pytest.mark.parametrize(("sfreq", "view"), [(0.5, "correlations"), (64, "covariances")])
def test_a_class_that_lies_between_the_groups_of_channels(tmp_path, sfreq, view):
    random, y = np.random.default_rng(0), np.arange(160) % 2
    X, shared = random.normal(size=(160, 26, 64)), random.normal(size=(160, 1, 64))
    X[:, :3] += shared
    X[:, -3:] += shared * (2 * y - 1)[:, None, None]  # The other group follows the first, or opposes it.
    np.savez(tmp_path / "x.npz", X=1e-5 * X, y=y, subject=np.arange(160) // 32, sfreq=sfreq)

    def scores(name, **settings):
        arguments = {"folds": 2, "out": tmp_path / name, "settings": {"max_passes": 1, **settings}}
        return cross_validate(tmp_path / "x.npz", models="spdtransnet", **arguments, **QUIET)["models"]

    found = scores("default")["spdtransnet"]
    assert found["pooled"]["accuracy"] > 0.95
    assert all(fold[f"weight of {view}"] > 0.3 for fold in found["choices"])
    assert scores("apart", between_groups=False)["spdtransnet"]["pooled"]["accuracy"] < 0.65


@pytest.mark.parametrize("model", ["spdtransnet", "tangent", "csp", "spdnet", "tensorcspnet"])
def test_a_signal_with_no_room_for_a_band_is_read_unfiltered(tmp_path, model):
    random, y = np.random.default_rng(0), np.arange(120) % 2
    X = random.normal(size=(120, 4, 60))
    X[y == 1, 0] += X[y == 1, 1]
    np.savez(tmp_path / "x.npz", X=1e-5 * X, y=y, subject=np.arange(120) // 24, sfreq=0.5)
    train(tmp_path / "x.npz", model=model, out=tmp_path / "model", **QUIET)
    assert "No band fits" in (tmp_path / "model" / "model.json").read_text()
    found = load_model(tmp_path / "model").predict(tmp_path / "x.npz").probabilities
    assert np.mean(found.argmax(axis=1) == y) > 0.9


def test_shuffling_time_leaves_the_matrices_of_the_whole_trial(tmp_path):
    random, y = np.random.default_rng(0), np.arange(96) % 2
    X, shared = random.normal(size=(96, 25, 64)), random.normal(size=(96, 1, 64))
    X[:, :2] += shared
    X[:, -2:] += shared * (2 * y - 1)[:, None, None]  # It is the same throughout the trial.
    np.savez(tmp_path / "x.npz", X=1e-5 * X, y=y, subject=np.arange(96) // 24, sfreq=64)
    settings = {"max_passes": 1, "features.bands": [None, (8, 20)]}
    arguments = {"models": "spdtransnet", "folds": 2, "out": tmp_path / "run", "settings": settings}
    metrics = cross_validate(tmp_path / "x.npz", control="shuffle-time", **arguments, **QUIET)
    assert metrics["verdicts"]["spdtransnet: shuffled"]["change"] > -0.03


def loud_class(path, samples, sfreq):
    X, y = np.random.default_rng(0).normal(size=(48, 3, samples)), np.arange(48) % 2
    X[y == 1, 0] *= 3
    np.savez(path, X=1e-5 * X, y=y, subject=np.arange(48) // 12, sfreq=sfreq)
    return path


@pytest.mark.parametrize(("model", "samples"), [("spdtransnet", 7), ("spdtransnet-plain", 21)])
def test_a_window_without_samples_is_refused_with_one_that_works(tmp_path, model, samples):
    data = loud_class(tmp_path / "x.npz", samples, 0.5)
    with pytest.raises(InputError, match=r"Set features\.window to 4 or more"):
        train(data, model=model, out=tmp_path / "refused", **QUIET)
    train(data, model=model, out=tmp_path / "model", settings={"window": 4, "max_passes": 1}, **QUIET)


def test_slow_potentials_take_every_sample_of_a_slower_signal(tmp_path):
    data = loud_class(tmp_path / "x.npz", 8, 0.5)
    train(data, model="slow-potentials", out=tmp_path / "model", **QUIET)


@pytest.mark.parametrize(("sfreq", "warnings"), [(0.5, 0), (128, 1)])
def test_bands_that_a_fast_signal_lacks_are_a_warning(tmp_path, sfreq, warnings):
    arguments = {"models": "mdm", "folds": 2, "out": tmp_path / "run", "settings": {"bands": [(70, 90)]}}
    found = cross_validate(loud_class(tmp_path / "x.npz", 64, sfreq), **arguments, **QUIET)["warnings"]
    assert ["none of the model's bands fits" in each for each in found] == [True] * warnings


def test_between_groups_is_refused_for_other_tokens(tmp_path):
    data, settings = loud_class(tmp_path / "x.npz", 64, 64), {"statistic": "psd", "between_groups": True}
    with pytest.raises(InputError, match="between_groups has no effect"):
        train(data, model="spdtransnet", out=tmp_path / "model", settings=settings, **QUIET)


def test_flicker_rates_half_a_hertz_apart(tmp_path):
    random, y = np.random.default_rng(0), np.arange(240) % 3
    phases = 2 * np.pi * ((9.25 + y / 2)[:, None] * np.arange(400) / 100 + random.random((240, 1)))
    X = random.normal(size=(240, 2, 400)) + 0.4 * np.sin(phases)[:, None]
    np.savez(tmp_path / "x.npz", X=1e-5 * X, y=y, subject=np.arange(240) // 48, sfreq=100)
    metrics = cross_validate(tmp_path / "x.npz", models="spdtransnet", folds=2, out=tmp_path / "run", **QUIET)
    assert metrics["headline"] == "accuracy"
    assert metrics["models"]["spdtransnet"]["pooled"]["accuracy"] > 0.9


def test_every_preset_reads_the_same_span_with_mirror_images():
    names = [name for name in MODELS if "trials" in model_spec(name).presets and name != "slow-potentials"]
    names += ["torch.nn:Linear", "sklearn.svm:SVC"]
    recipes = _configure(".", "motor", names).models.values()
    assert {(recipe.features.span, recipe.fitting.mirror) for recipe in recipes} == {((0, 5), True)}
    recipes = _configure(".", "motor", names, settings={"mirror": False}).models.values()
    assert not any(recipe.fitting.mirror for recipe in recipes)


@pytest.mark.parametrize(
    ("settings", "warnings"),
    [
        ({}, []),
        ({"mdm.span": [1, 2]}, ["the span that they read: csp 0 to 5 s; mdm 1 to 2 s."]),
        ({"csp.mirror": False}, ["mirror images: csp without; mdm with."]),
    ],
)
def test_the_results_say_how_models_differ(motor_corpus, tmp_path, settings, warnings):
    options = {"task": "motor", "folds": 2, "out": tmp_path, "verbose": False}
    found = cross_validate(motor_corpus, models="csp,mdm", settings=settings, **options)["warnings"]
    assert [each.partition("differ in ")[2] for each in found if "like for like" in each] == warnings


@pytest.mark.parametrize("settings", [{}, {"align": False}])
def test_tsmnet_refuses_labels_that_belong_to_subjects(tmp_path, settings):
    subject = np.arange(80) // 10
    X = 1e-5 * np.random.default_rng(0).normal(size=(80, 2, 64))
    np.savez(tmp_path / "x.npz", X=X, y=subject % 2, subject=subject, sfreq=64)
    with pytest.raises(InputError, match="centres each subject"):
        cross_validate(
            tmp_path / "x.npz", models="tsmnet", folds=2, settings=settings, out=tmp_path / "run", **QUIET
        )


@pytest.mark.parametrize("model", ["spdtransnet", "causal-transformer"])
@pytest.mark.parametrize(
    "settings",
    [
        {"statistic": "psd"},
        {"statistic": "none"},
        {"statistic": "mean", "steps": 2, "baseline": 0.5},
        {"order": "inverse"},
        {"whitening": "euclid"},
        {"history": "past"},
        {"window": 0.125, "estimator": "oas", "isometric": False, "steps": 2},
        {"standardise": True, "jitter": 0.5, "test_shifts": [0, 0.5]},
    ],
    ids=lambda settings: " ".join(settings),
)
def test_settings_of_the_first_release_still_apply(motor_corpus, tmp_path, model, settings):
    options = {"task": "motor", "model": model, "out": tmp_path, "verbose": False}
    train(motor_corpus, settings=settings | {"max_passes": 1, "members": 1}, **options)
    recipe = json.loads((tmp_path / "model.json").read_text())["recipe"]
    assert (recipe["features"] | recipe["training"]).items() >= settings.items()


@pytest.mark.parametrize(
    "settings", [{"merged_windows": 4}, {"pooled_tokens": 60}, {"band_projections": False}]
)
def test_so_do_those_that_count_tokens(motor_corpus, tmp_path, settings):
    options = {"task": "motor", "model": "spdtransnet", "out": tmp_path, "verbose": False}
    train(motor_corpus, settings=settings | {"max_passes": 1}, **options)
    assert json.loads((tmp_path / "model.json").read_text())["recipe"]["model"].items() >= settings.items()
