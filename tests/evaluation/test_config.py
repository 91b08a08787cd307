import pytest

from spdnet import InputError
from spdnet.evaluation._config import Config


@pytest.fixture
def config():
    return Config.resolve({"data": "x", "task": {"name": "sleep"}, "models": {"spdtransnet": {}, "mdm": {}}})


def test_a_dump_resolves_to_itself(config):
    assert Config.resolve(config.dump()) == config


def test_a_setting_reaches_every_model_that_has_it_or_the_one_named(config):
    changed = config.changed({"features.estimator": "empirical", "max_passes": 2, "mdm.bands": [[8, 30]]})
    assert {recipe.features.estimator for recipe in changed.models.values()} == {"empirical"}
    assert changed.models["spdtransnet"].training.max_passes == 2
    assert [len(recipe.features.bands) for recipe in changed.models.values()] == [9, 1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"training.max_pases": 2}, 'Did you mean "training.max_passes"'),
        ({"mdm.training.max_passes": 2}, "There is no setting"),
        ({"training.max_passes": 0}, "training.max_passes cannot be 0"),
        ({"split.folds": 3, "split.blocks": 3}, "give one of them"),
    ],
)
def test_no_setting_is_ignored(config, settings, message):
    with pytest.raises(InputError, match=message):
        config.changed(settings)


def test_a_newer_format_is_refused(config):
    with pytest.raises(InputError, match="Upgrade"):
        Config.resolve(config.dump() | {"format": 99})


def test_a_mapping_is_replaced_whole():
    values = {"data": "x", "task": {"name": "motor"}, "models": {"eegnet": {}}}
    assert Config.resolve(values).models["eegnet"].training.max_norms
    assert Config.resolve(values).changed({"max_norms": {}}).models["eegnet"].training.max_norms == {}


def test_a_stored_configuration_takes_nothing_from_todays_presets(config):
    stored = config.dump() | {"versions": {"spdnet": "0.1.0"}}
    del stored["models"]["spdtransnet"]["training"]["members"]
    assert Config.resolve(stored).models["spdtransnet"].training.members == 1


def test_size_reaches_the_models_that_have_one_and_is_refused_without_any():
    values = {"data": "x", "task": {"name": "sleep"}, "models": {"spdtransnet-published": {}, "mdm": {}}}
    config = Config.resolve(values, {"size": "small"})
    assert config.models["spdtransnet-published"].model.side == 8
    assert config.remarks == ("size=small: far smaller than published are spdtransnet-published.",)
    for models, settings in (({"mdm": {}}, {"size": "small"}), ({"mdm": {"size": "small"}}, {})):
        with pytest.raises(InputError, match="no effect on mdm"):
            Config.resolve(values | {"models": models}, settings)
    with pytest.raises(InputError, match="holds every setting"):
        Config.resolve(config.dump() | {"versions": {"spdnet": "0.1.0"}}, {"size": "small"})


def test_stored_trials_lose_the_presets_span_but_not_the_users():
    values = {"data": "x", "task": {"name": "epochs"}, "models": {"mdm": {}}}
    assert Config.resolve(values).models["mdm"].features.span is None
    assert Config.resolve(values, {"span": [0.5, 3.5]}).models["mdm"].features.span == (0.5, 3.5)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("eegnet", {"reference": "training", "z_score": "example"}),
        ("eegnet", {"scope": "subject", "align": False}),
        ("mdm", {"reference": "training", "history": "past"}),
        ("mdm", {"kind": "tokens"}),
    ],
)
def test_a_feature_setting_without_effect_is_refused(model, settings):
    with pytest.raises(InputError, match=r"no effect|cannot be"):
        Config.resolve({"data": "x", "task": {"name": "motor"}, "models": {model: {}}}, settings)


def test_a_model_that_is_added_to_a_stored_configuration_takes_its_preset(config):
    stored = config.dump() | {"versions": {"spdnet": "0.1.0"}}
    stored["models"]["mdm"] = {}
    assert Config.resolve(stored) == config
