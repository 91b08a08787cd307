"""A setting changes one thing. Where a released one changes more, the run says what."""

import pytest

from spdnet import InputError
from spdnet.datasets.tasks._registry import TASKS
from spdnet.evaluation._api import _configure
from spdnet.evaluation._config import Config
from spdnet.features.kinds._registry import TOKEN_RECIPES
from spdnet.models import SPDTransNet, SPDTransNetPlain
from spdnet.models._spec import Problem
from spdnet.nn import SPDAttention, TriangularLinear


def changed_by(settings, model="spdtransnet", task="motor"):
    """The run's remarks, and the settings that differ from the preset's."""
    before, after = (_configure(".", task, model, settings=each) for each in ({}, settings))
    old, new = before.models[model].dump(), after.models[model].dump()
    sections = "features", "model", "training"
    changed = {
        name: value
        for each in sections
        for name, value in new[each].items()
        if old[each].get(name, ...) != value
    }
    return after.remarks, changed


@pytest.mark.parametrize(
    ("model", "task", "setting"),
    [
        ("spdtransnet", "motor", {"steps": 4}),
        ("spdtransnet", "motor", {"estimator": "oas"}),
        ("spdtransnet", "sleep", {"whitening": "euclid"}),
        ("spdtransnet-plain", "motor", {"whitening": "euclid"}),
        ("spdtransnet-plain", "motor", {"order": "naive"}),
        ("spdtransnet-plain", "motor", {"statistic": "range"}),
        ("spdtransnet-plain", "sleep", {"window": 0.5}),
    ],
    ids=str,
)
def test_a_recipes_own_setting_changes_nothing_else(model, task, setting):
    assert changed_by(setting, model, task) == ((), setting)


@pytest.mark.parametrize("kind", TOKEN_RECIPES)
def test_a_recipe_is_chosen_by_name_and_leaves_the_network_alone(kind):
    preset = _configure(".", "motor", "spdtransnet").models["spdtransnet"]
    config = _configure(".", "motor", "spdtransnet", settings={"features.kind": kind, "beta": 2})
    recipe = config.models["spdtransnet"]
    of_the_preset = {"between_groups": True} if kind == "trial-tokens" else {}
    assert recipe.features == TOKEN_RECIPES[kind](scope="subject", span=(0, 5), beta=2, **of_the_preset)
    assert (recipe.model, recipe.training, config.remarks) == (preset.model, preset.training, ())
    assert Config.restore(config.dump()) == config


def test_a_released_setting_that_changes_others_is_reported():
    (remark,), changed = changed_by({"whitening": "euclid", "members": 2})
    assert changed["kind"] == "augmented-tokens"
    for text in (
        "features.kind=augmented-tokens",
        "features.bands=[null,[8.0,13.0]",
        "model.linear_start=false",
    ):
        assert text in remark
    assert "members" not in remark


def test_the_report_goes_when_the_user_takes_the_setting_over():
    config = _configure(".", "motor", "spdtransnet", settings={"window": 0.5})
    assert "features.max_windows=null" in config.remarks[0]
    assert config.changed({"alpha": 1}).remarks == config.remarks
    assert config.changed({"max_windows": 4}).remarks == ()


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        ("spdtransnet", {"features.kind": "trial-tokens", "whitening": "euclid"}, "no setting"),
        ("spdtransnet", {"features.kind": "online-tokens", "order": "naive"}, "no setting"),
        ("spdtransnet", {"features.kind": "online"}, "online-tokens"),
        ("spdtransnet", {"features.kind": "signal"}, "no recipe of tokens"),
        ("spdtransnet", {"keep_flat": True}, "no effect with kind=trial-tokens"),
        ("spdtransnet-plain", {"history": "past"}, "online-tokens"),
        ("mdm", {"features.kind": "online-tokens"}, "reads only covariances"),
    ],
    ids=str,
)
def test_settings_that_a_recipe_lacks_are_refused(model, settings, words):
    with pytest.raises(InputError, match=words):
        _configure(".", "motor", model, settings=settings)


def test_a_network_takes_a_recipe_by_name():
    sizes = {"n_chans": 3, "n_outputs": 2, "n_times": 200, "sfreq": 100}
    chosen = SPDTransNet(**sizes, features={"kind": "augmented-tokens"})
    assert chosen.front.settings == SPDTransNetPlain(**sizes).front.settings
    assert chosen.settings == SPDTransNet(**sizes).settings


@pytest.mark.parametrize("task", TASKS)
def test_the_plain_model_is_the_published_method_and_nothing_else(task):
    recipe = _configure(".", task, "spdtransnet-plain").models["spdtransnet-plain"]
    features = recipe.features
    assert (features.kind, features.estimator, features.order) == ("augmented-tokens", "oas", "mixed")
    assert (features.whitening, features.statistic) == ("riemann", "psd")
    assert features.bands == (None, (0.5, 4), (4, 8), (8, 12), (12, 22), (22, 30), (30, 45))
    network = SPDTransNetPlain._for_runner(Problem((7, 30, 10), ("a", "b"), 1.0), recipe.model)
    assert network.linear is None
    assert {type(each) for each in network.projections} == {TriangularLinear}
    attention = [each for each in network.modules() if isinstance(each, SPDAttention)]
    assert {each.head_weights for each in attention} == {"simplex"}
