"""What users stored with format 1 must open in every later version. Never regenerate these fixtures.

They were made from simulated data: `train` with spdtransnet (shrunk) and fgmdm, and one `cv` run.
"""

import json
import shutil
from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spdnet import InputError
from spdnet.evaluation._experiment import load_experiment
from spdnet.evaluation.execution._run_folder import RunFolder
from spdnet.report import write_report
from spdnet.training import load_model

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"


def recording():
    """From a formula, so that neither the simulator nor a random generator can change it."""
    times = np.arange(24_000) / 100
    rates = np.arange(1, 181).reshape(3, 60, 1) * 7.3 % 44 + 0.6
    waves = (
        np.sin(2 * np.pi * rates * times + rates**2) * (1.2 + np.sin(rates * times / 300)) / np.sqrt(rates)
    )
    info = mne.create_info(["Fpz-Cz", "Pz-Oz", "EOG horizontal"], 100, "eeg")
    return mne.io.RawArray(1e-5 * waves.sum(axis=1), info, verbose="error")


@pytest.mark.parametrize("name", ["spdtransnet", "fgmdm"])
def test_a_stored_model_predicts_what_it_did(name):
    expected = json.loads((FIXTURES / "probabilities.json").read_text())[name]
    assert np.ptp(expected, axis=0).max() > 0.01
    assert_allclose(load_model(FIXTURES / name).predict(recording()).probabilities, expected, atol=1e-3)


def test_a_stored_run_opens_whole(tmp_path):
    run = shutil.copytree(FIXTURES / "run", tmp_path / "run")
    config = load_experiment(run / "config.yaml", None)
    assert config.models["spdtransnet"].model.side == 3
    for label, scores in json.loads((run / "metrics.json").read_text())["models"].items():
        tested = RunFolder(run, config, pytest.fail).read_fold(label, 0).predictions["test"]
        assert np.mean(tested.predicted == tested.labels) == pytest.approx(scores["folds"][0]["accuracy"])
    assert "spdtransnet" in write_report(run).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("metrics.json", '"format": 1', '"format": 2'), ("config.yaml", "format: 1", "format: 99")],
)
def test_a_newer_run_is_refused(tmp_path, name, old, new):
    run = shutil.copytree(FIXTURES / "run", tmp_path / "run")
    (run / name).write_text((run / name).read_text().replace(old, new))
    with pytest.raises(InputError, match="Upgrade spdnet"):
        write_report(run) if name == "metrics.json" else load_experiment(run / name, None)
