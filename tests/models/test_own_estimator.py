import sys

import numpy as np
import pytest

from spdnet._errors import InputError
from spdnet.evaluation import cross_validate, train
from spdnet.training import load_model

CODE = """
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

pipeline = make_pipeline(Covariances("oas"), TangentSpace(), SVC())
pairs = make_pipeline(Covariances("oas"), TangentSpace(), SVC(decision_function_shape="ovo"))
regression = LinearRegression()
number = 3


def forest(sfreq):
    assert sfreq == 64
    return make_pipeline(Covariances("oas"), TangentSpace(), RandomForestClassifier(5))


def nothing():
    return None
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    (tmp_path / "mine.py").write_text(CODE)
    X, y = np.random.default_rng(0).normal(size=(120, 3, 64)), np.arange(120) % 2
    X[y == 1, 0] = 2 * X[y == 1, 0] + 2 * np.hanning(64)
    np.savez("trials.npz", X=1e-5 * X, y=y, subject=np.arange(120) // 30, sfreq=64)


def scores(model, out="run", **settings):
    options = {"task": "epochs", "folds": 2, "verbose": False}
    return cross_validate("trials.npz", models=model, out=out, settings=settings, **options)["models"][model][
        "pooled"
    ]


@pytest.mark.parametrize("model", ["mine:pipeline", "mine:forest", "sklearn.linear_model:LogisticRegression"])
def test_an_instance_a_function_and_a_class_that_takes_rows(model):
    assert scores(model)["roc_auc"] > 0.9


@pytest.mark.parametrize("classes", [3, 4])
def test_scores_of_pairs_are_not_taken_for_the_classes(classes):
    X, y = np.random.default_rng(0).normal(size=(144, 4, 64)), np.arange(144) % classes
    X[np.arange(144), y] *= 3
    np.savez("trials.npz", X=1e-5 * X, y=y, subject=np.arange(144) // 36, sfreq=64)
    assert scores("mine:pairs")["accuracy"] == 1


def test_arguments_reach_an_instance_and_leave_the_original_alone():
    assert scores("mine:pipeline", arguments={"svc__C": 1e-9})["brier"] == pytest.approx(0.5, abs=1e-3)
    assert sys.modules["mine"].pipeline[-1].C == 1


def test_a_random_estimator_gives_the_same_run_twice():
    assert scores("mine:forest", "one") == scores("mine:forest", "two")


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ("mine:number", {}, "a scikit-learn classifier"),
        ("mine:nothing", {}, "gives a NoneType"),
        ("mine:regression", {}, "no classes"),
        ("mine:forest", {"arguments": {"leaves": 1}}, "cannot be made"),
        ("mine:pipeline", {"arguments": {"svc__C": -1}}, "fails on .examples, channels, times"),
    ],
)
def test_refusals(model, settings, message):
    with pytest.raises(InputError, match=message):
        scores(model, **settings)


def test_it_is_not_saved(tmp_path):
    with pytest.raises(InputError, match="only as a pickle"):
        train("trials.npz", task="epochs", model="mine:pipeline", out="model", verbose=False)
    assert not (tmp_path / "model").exists()


def test_a_saved_model_cannot_name_a_function(tmp_path):
    train("trials.npz", task="epochs", model="mdm", out="model", verbose=False)
    path = tmp_path / "model" / "model.json"
    path.write_text(path.read_text().replace('"mdm"', '"mine:nothing"'))
    with pytest.raises(InputError, match="no model that spdnet saves"):
        load_model("model")
