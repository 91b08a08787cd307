import subprocess
import sys
from types import ModuleType

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spdnet import InputError
from spdnet.datasets.tasks._registry import TASKS
from spdnet.evaluation import cross_validate, train
from spdnet.models._registry import model_spec
from spdnet.models._spec import Problem
from spdnet.training import load_model
from spdnet.training._recipe import Recipe

SOURCE = """
from torch import nn

calls = []

def function(**arguments):
    calls.append(arguments)

class Plain:
    __init__ = staticmethod(function)

class Net(nn.Sequential):
    def __init__(self, n_chans, n_outputs, width=4):
        super().__init__(nn.Conv1d(n_chans, width, 9, 8), nn.ELU(), nn.Flatten(), nn.LazyLinear(n_outputs))

class Open(Net):
    def __init__(self, **given):
        super().__init__(given["n_chans"], given["n_outputs"])
        self.given = given

class Swapped(Net):
    def forward(self, x):
        return super().forward(x).T

class Pair(Net):
    def forward(self, x):
        return super().forward(x), x

class Fixed(Net):
    def __init__(self):
        super().__init__(22, 2)

class Empty(nn.Flatten):
    pass
"""
PROBLEM = Problem((3, 100), ("left", "right"), 50.0)


@pytest.fixture(autouse=True)
def folder_with_networks(tmp_path, monkeypatch):
    (tmp_path / "my_nets.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("my_nets", None)


def built(name, family="trials", **arguments):
    recipe = Recipe.resolve(name, family, {"model": {"arguments": arguments}})
    recipe.check(PROBLEM)
    return model_spec(name).build(PROBLEM, recipe.model).network


@pytest.mark.parametrize("family", [*sorted({task.family for task in TASKS.values()}), "another"])
def test_the_class_gets_the_arguments_that_it_accepts(family):
    assert built("my_nets:Net", family, width=7)[0].weight.shape == (7, 3, 9)
    sizes = {"n_chans": 3, "n_outputs": 2, "n_times": 100, "sfreq": 50.0}
    assert built("my_nets:Open", family, depth=2).given == sizes | {"depth": 2}


@pytest.mark.parametrize("name", ["Plain", "calls"])
def test_what_is_no_module_is_never_called(name):
    with pytest.raises(InputError, match="not a subclass"):
        built(f"my_nets:{name}")
    assert sys.modules["my_nets"].calls == []


def test_a_function_is_never_given_the_arguments_of_a_configuration():
    recipe = Recipe.resolve("my_nets:function", "trials", {"model": {"arguments": {"command": "any"}}})
    with pytest.raises(InputError, match="cannot be made"):
        recipe.check(Problem((2, 64), ("a", "b"), 64.0))
    assert sys.modules["my_nets"].calls == [{}]


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("my_nets:", {}, "not of the form"),
        ("./my_nets.py:Net", {}, "not of the form"),
        ("no_such_nets:Net", {}, "No module named 'no_such_nets'"),
        ("my_nets:net", {}, 'has no "net"'),
        ("my_nets:Net", {"depth": 2}, "unexpected keyword argument 'depth'"),
        ("my_nets:Net", {"n_chans": 2}, "comes from the data"),
        ("my_nets:Swapped", {}, r"returns shape \(2, 3\).*= \(3, 2\)"),
        ("my_nets:Pair", {}, "returns a tuple"),
        ("my_nets:Fixed", {}, r"fails on .* \(3, 3, 100\)"),
        ("my_nets:Empty", {}, "no parameters"),
    ],
)
def test_faults_are_explained(name, arguments, message):
    with pytest.raises(InputError, match=message):
        built(name, **arguments)


def test_a_new_process_predicts_with_the_saved_model(motor_corpus):
    settings = {"max_passes": 1, "model.arguments": {"width": 2}}
    model = train(
        motor_corpus, task="motor", model="my_nets:Net", out="own", settings=settings, verbose=False
    )
    recording = next(motor_corpus.rglob("*.edf"))
    expected = model.predict(recording).probabilities
    assert_allclose(load_model("own").predict(recording).probabilities, expected)
    # -P keeps the folder off the path, as the installed command does.
    command = [sys.executable, "-P", "-m", "spdnet", "predict", "own", recording, "--out", "own.csv"]
    subprocess.run(command, capture_output=True, check=True)
    assert_allclose(np.loadtxt("own.csv", delimiter=",", skiprows=1, usecols=(3, 4)), expected, atol=1e-3)


EDITED = {"task": "motor", "models": "my_nets:Net", "folds": 2, "runs": [4], "verbose": False}
EDITED |= {"settings": {"max_passes": 1}}


@pytest.mark.parametrize("file", ["my_nets.py", "my_parts/__init__.py", "my_parts/sizes.py"])
def test_an_edited_network_does_not_get_the_old_scores(motor_corpus, tmp_path, file):
    (tmp_path / "my_parts").mkdir()
    (tmp_path / "my_parts/__init__.py").write_text("from . import sizes\n")
    (tmp_path / "my_parts/sizes.py").write_text("WIDTH = 4\n")
    (tmp_path / "my_nets.py").write_text(SOURCE + "\ndef later():\n    import my_parts\n")
    first, text = cross_validate(motor_corpus, out="run", **EDITED), (tmp_path / file).read_text()
    (tmp_path / file).write_text(text + "# A comment changes nothing.\n")
    assert cross_validate(motor_corpus, out="run", **EDITED) == first
    (tmp_path / file).write_text(text + "DEPTH = 2\n")
    with pytest.raises(InputError, match="changed since Python imported it"):
        cross_validate(motor_corpus, out="other", **EDITED)
    del sys.modules["my_nets"]
    with pytest.raises(InputError, match="before the code or the weights of its model my_nets:Net"):
        cross_validate(motor_corpus, out="run", **EDITED)


def test_a_network_without_a_file_is_known_by_its_instructions(monkeypatch):
    def digest(source):
        notebook = ModuleType("notebook")
        exec(source, vars(notebook))
        monkeypatch.setitem(sys.modules, "notebook", notebook)
        return Recipe.resolve("notebook:Net", "trials", {}).digest

    assert digest(SOURCE) == digest("\n" + SOURCE)
    assert len({digest(SOURCE.replace(*edit)) for edit in [("", ""), ("ELU", "ReLU"), ("=4", "=5")]}) == 3


def test_a_saved_model_says_that_its_network_was_edited(motor_corpus, tmp_path):
    options, run = {"settings": {"max_passes": 1}, "verbose": False}, motor_corpus / "S001/S001R04.edf"
    assert (
        train(motor_corpus, task="motor", model="my_nets:Net", out="m", **options).predict(run).warnings == ()
    )
    (tmp_path / "my_nets.py").write_text(SOURCE.replace("nn.ELU()", "nn.Tanh()"))
    del sys.modules["my_nets"]
    assert "has changed since the model was trained" in load_model("m").predict(run).warnings[0]
