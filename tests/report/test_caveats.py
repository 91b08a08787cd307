"""What changes the meaning of a score stands beside it: in the terminal, the report and its captions."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from spdnet._notes import Caution
from spdnet.datasets.simulate._eegmmidb import simulate_motor_corpus
from spdnet.evaluation import cross_validate
from spdnet.evaluation._api import _configure
from spdnet.evaluation.splits._protocols import with_transfer
from spdnet.features._choosing import features_from
from spdnet.metrics._choices import linear_only_remark
from spdnet.report import write_report
from spdnet.report._page import _caveats
from spdnet.report._run import read_run
from spdnet.training.learners._estimator import EstimatorLearner

CHOICES = {"weight of lines": 1.0, "penalty of lines": 4.0, "share of lines, 10 Hz": 0.5, "transformer": 0.0}


def captions(folder):
    return dict(re.findall(r"\\caption\{(.+?)\. (.*)\}", (folder / "tables.tex").read_text("utf-8")))


def top_of_report(folder):
    return write_report(folder).read_text("utf-8").partition("<nav>")[0]


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("caveats")
    return simulate_motor_corpus(folder, subjects=4, trials=8, channels=["C3", "C4", "Fp1"])


def motor_run(corpus, out, **options):
    settings = {"mdm.bands": [None], "tangent.C": 1}
    options |= {"channels": "C3,C4", "folds": 2, "settings": settings}
    return cross_validate(corpus, task="motor", models="mdm,tangent", out=out, **options)


def test_the_reader_learns_that_one_model_reads_the_eyes(corpus, tmp_path, capsys):
    metrics = motor_run(corpus, tmp_path)
    words = "below 4 Hz, are read by mdm but not by tangent"
    assert words in metrics["warnings"][0]
    assert [each["frequencies"] for each in metrics["models"].values()] == [[[0, 80]], [[8, 30]]]
    after_the_table = capsys.readouterr().out.partition("(chance)")[2]
    assert words in after_the_table
    top = top_of_report(tmp_path)
    assert words in top
    found = captions(tmp_path)
    assert all(words in found[title] for title in ("Comparison", "Paired tests", "By subject"))
    assert words not in found["Folds"]
    for text in (after_the_table, top, found["Comparison"], found["Paired tests"]):
        assert text.count("mdm 0-80 Hz; tangent 8-30 Hz") == 1
    assert "add -{}-band 8 30" in found["Paired tests"]
    assert re.search(
        "mdm minus tangent .* different frequencies", (tmp_path / "tables.md").read_text("utf-8")
    )


def test_the_advised_band_gives_the_models_the_same_frequencies(corpus, tmp_path):
    assert motor_run(corpus, tmp_path, band=(8, 30), verbose=False)["warnings"] == []
    assert "different frequencies" not in write_report(tmp_path).read_text("utf-8")


def test_the_probe_of_a_control_is_no_model_that_reads_other_frequencies(corpus, tmp_path):
    options = {"channels": "C3,C4", "folds": 2, "control": "eyes-only", "verbose": False}
    cross_validate(corpus, task="motor", models="mdm", out=tmp_path, **options)
    assert "different frequencies" not in top_of_report(tmp_path)


@pytest.mark.parametrize(
    ("settings", "passband", "expected"),
    [
        ({"kind": "covariances", "bands": [(20, 90), (1, 4), (3, 8)]}, None, [(1, 8), (20, 64)]),
        ({"kind": "trial-tokens"}, (2, 20), [(2, 20)]),
        ({"kind": "signal", "resample": 48}, None, [(0, 24)]),
        ({"kind": "signal", "band": (4, 38)}, (8, 45), [(8, 38)]),
        ({"kind": "spectrograms", "covariances": False}, None, [(0, 45)]),
        ({"kind": "potentials"}, None, [(0, 2)]),
    ],
)
def test_features_state_their_frequencies(settings, passband, expected):
    assert features_from(settings).frequencies(128, passband) == expected


@pytest.mark.parametrize("at_chance", [True, False])
def test_chance_and_an_unused_transformer_are_said(tmp_path, monkeypatch, capsys, at_chance):
    monkeypatch.setattr(EstimatorLearner, "choices", lambda self: CHOICES)
    X, y = np.random.default_rng(0).normal(0, 1e-5, (160, 2, 64)), np.arange(160) % 2
    X[y == 1, 0] *= 1 if at_chance else 2
    np.savez(tmp_path / "d.npz", X=X, y=y, subject=np.arange(160) // 40, sfreq=64)
    out = tmp_path / "run"
    metrics = cross_validate(tmp_path / "d.npz", task="epochs", models="mdm", folds=2, out=out)
    terminal, top = capsys.readouterr().out, top_of_report(out)
    for text in (" ".join(metrics["models"]["mdm"]["remarks"]), terminal, top, captions(out)["Comparison"]):
        assert "The score is that of the linear classifier alone" in text
        assert ("The score is at chance" in text) == at_chance
    for text in (terminal, (out / "tables.md").read_text("utf-8")):
        assert ("lines, 10 Hz" in text) != at_chance

    (out / "metrics.json").write_text(json.dumps(metrics | {"warnings": ["Warning: one of many."] * 500}))
    *kept, last = _caveats(read_run(out))
    assert 50 < len(kept) < 100
    assert "More warnings" in last


def test_a_transformer_that_some_folds_kept():
    assert "In 1 of 2 folds" in linear_only_remark([{"transformer": 0.0}, {"transformer": 0.25}])
    assert linear_only_remark([{"transformer": 0.25}]) is linear_only_remark([{}]) is None


def test_a_warning_about_the_source_of_a_transfer_stays_a_warning(corpus):
    config = _configure(corpus, "motor", "mdm", channels="C3,C4")
    config = config.restore(config.dump() | {"transfer": {"kind": "direct"}})
    target = config.task.load(corpus, config.task_settings)
    dataset, _ = with_transfer(config, replace(target, notes=(Caution("a doubt."), "A fact.")), target)
    assert dataset.notes[-2:] == (Caution("Source corpus: a doubt."), "Source corpus: A fact.")
