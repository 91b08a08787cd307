"""A release's settings for tokens must give the tokens and the training that they gave.

Release 3a7833c wrote tokens.json by running this file as a script. Never regenerate it. It holds each
combination below that the release accepted, with a few weighted sums of the tokens of a frozen signal.
"""

import json
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from spdnet import InputError, models
from spdnet.evaluation._api import _configure
from spdnet.evaluation._config import Config
from spdnet.features import CovarianceTokens, covariance_tokens
from spdnet.features._base import Signal

STORED = Path(__file__).parents[1] / "fixtures" / "format-2" / "tokens.json"
ONE_AT_A_TIME = [
    {},
    *({"order": order} for order in ("mixed", "naive", "inverse", "tangent")),
    *({"statistic": name} for name in ("psd", "mean", "potential", "range", "zeros", "none")),
    *({"whitening": name} for name in ("riemann", "euclid", "none")),
    *({"history": name} for name in ("all", "past", "none")),
    *({"window": 0.5}, {"max_windows": 2}, {"steps": 2}, {"baseline": 0.5}, {"alpha": 3.0}, {"beta": 2.0}),
    *({"estimator": "oas"}, {"estimator": "empirical"}, {"isometric": False}, {"keep_flat": True}),
    *({"relative_floor": 0.3}, {"absolute_floor": 0.5}, {"bands": [None, [8, 30]]}),
]
TOGETHER = [
    *(
        {"order": order, "statistic": name}
        for order, name in product(("mixed", "inverse", "tangent"), ("psd", "mean", "potential", "none"))
    ),
    *(
        {"order": "inverse", "statistic": name, "history": history}
        for name, history in product(("potential", "zeros", "none"), ("past", "none"))
    ),
    {"order": "inverse", "statistic": "potential", "whitening": "euclid", "steps": 2},
    {"order": "inverse", "statistic": "potential", "whitening": "none", "baseline": 0.5},
    {"order": "tangent", "statistic": "potential", "steps": 3, "beta": 2.0, "estimator": "oas"},
    {"order": "naive", "statistic": "psd", "whitening": "euclid", "bands": [[4, 8]], "window": 1.0},
    {"order": "mixed", "statistic": "psd", "linear_start": True, "members": 2},
    {"statistic": "mean", "steps": 2, "baseline": 0.5},
]
RUNS = [
    *(f"{task} spdtransnet" for task in ("sleep", "motor", "epochs", "seizure")),
    *(f"{task} causal-transformer" for task in ("sleep", "motor")),
    *(f"sleep spdtransnet-{name}" for name in ("published", "preliminary")),
]
CALLS = ["covariance_tokens", "CovarianceTokens", "SPDTransNet", "SPDTransNet published", "CausalTransformer"]


def trials():
    random = np.random.RandomState(0)
    noise = random.standard_normal((12, 3, 1000)) * np.exp(0.5 * random.standard_normal((12, 3, 1)))
    return 1e-5 * (noise + 0.5 * noise[:, ::-1] + 0.1 * noise.cumsum(axis=-1))


def digest(tokens):
    """The shape, and sums that change when any entry does."""
    tokens = np.asarray(tokens, float)
    weights = np.random.RandomState(1).standard_normal((3, tokens.size)) / np.sqrt(tokens.size)
    return [*tokens.shape, *(weights @ tokens.ravel()).round(5).tolist()]


def from_a_call(call, settings):
    x = trials()[..., :200]
    if call == "covariance_tokens":
        return digest(covariance_tokens(x, 100, **settings))
    if call == "CovarianceTokens":
        layer = CovarianceTokens(3, 200, 100, **settings)
    elif call == "SPDTransNet published":
        layer = models.SPDTransNet(3, 2, 200, 100, size="published", features=settings, side=3).front
    else:
        layer = getattr(models, call)(3, 2, 200, 100, features=settings).front
    return digest(layer.double()(torch.from_numpy(x)))


def from_a_recipe(recipe):
    features = recipe.features.for_duration(10.0)
    (stored,) = features.extract([Signal(np.hstack(list(trials())), 100.0, 10.0 * np.arange(12), 10.0)])
    return digest(features.reader(stored, 100.0, None)[np.arange(12)])


def configured(run, settings):
    return _configure(".", *run.split(), settings=settings)


def differences(values, preset):
    return {
        section: {key: value for key, value in values[section].items() if value != preset[section][key]}
        for section in ("features", "model", "training")
    }


@pytest.fixture(scope="module")
def released():
    return json.loads(STORED.read_text())


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_call_gives_the_tokens_that_it_gave(released, call):
    assert len(released[call]) > 20
    for case in released[call]:
        assert_allclose(from_a_call(call, case["settings"]), case["tokens"], atol=1e-3, err_msg=str(case))


def never_ran(run, features):
    """The release took these settings, but refused them once it had read the recordings."""
    task = run.split()[0]
    is_online = features["history"] != "all"
    is_for_sleep = (features["order"], features["statistic"]) == ("tangent", "psd")
    return (is_online and task in ("sleep", "seizure")) or (is_for_sleep and task != "sleep")


@pytest.mark.parametrize("run", RUNS)
def test_settings_and_stored_recipes_mean_what_they_meant(released, run):
    stored, (_, label) = released[f"{run} configuration"], run.split()
    preset = stored["models"][label]
    assert len(released[run]) > 20
    for case in released[run]:
        if never_ran(run, preset["features"] | case["recipe"]["features"]):
            continue
        entry = preset | {section: preset[section] | changes for section, changes in case["recipe"].items()}
        recipe = Config.restore(stored | {"models": {label: entry}}).models[label]
        assert_allclose(from_a_recipe(recipe), case["tokens"], atol=1e-3, err_msg=str(case))
        today = configured(run, case["settings"]).models[label]
        if today.features.kind == "trial-tokens":
            # The presets have since gained this, which changes no token of 24 channels or fewer.
            today = today.changed({"features": {"between_groups": False}})
        assert today == recipe, case


def accepted(describe):
    cases = []
    for settings in ONE_AT_A_TIME + TOGETHER:
        try:
            cases.append({"settings": settings, **describe(settings)})
        except (InputError, RuntimeError):
            continue
    return cases


def describe_run(run, settings):
    label = run.split()[1]
    preset, recipe = (configured(run, each).models[label] for each in ({}, settings))
    return {"recipe": differences(recipe.dump(), preset.dump()), "tokens": from_a_recipe(recipe)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = {call: accepted(lambda each, call=call: {"tokens": from_a_call(call, each)}) for call in CALLS}
    for run in RUNS:
        found[f"{run} configuration"] = configured(run, {}).dump() | {"data": "data"}
        found[run] = accepted(lambda each, run=run: describe_run(run, each))
    lines = [f"{json.dumps(name)}: {json.dumps(cases)}" for name, cases in found.items()]
    STORED.write_text("{" + ",\n".join(lines).replace('}, {"settings"', '},\n{"settings"') + "}\n")
