"""What the publishers' archives hold beside the corpus that is meant, and the published folds."""

import json
import random
import shutil
from pathlib import Path

import h5py
import pytest

from spdnet import InputError
from spdnet.datasets import load
from spdnet.datasets.corpora._registry import find_corpus
from spdnet.datasets.simulate._sleep import simulate_sleep_corpus
from spdnet.evaluation import cross_validate
from spdnet.evaluation._experiment import load_experiment

ROOT = Path(__file__).parents[3]


def test_the_two_studies_of_sleep_edf(tmp_path):
    simulate_sleep_corpus(tmp_path, subjects=2, hours=0.25)
    for path in tmp_path.glob("SC401*"):
        path.rename(path.with_name("ST7" + path.name[3:]))
    assert any(note.startswith("Warning: two studies") for note in load(tmp_path, "sleep").notes)
    config = load_experiment(ROOT / "experiments/sleep-edf.yaml", tmp_path, [], None)
    assert config.task.load(tmp_path, config.task_settings).subjects == ["SC400"]
    assert load(tmp_path, "sleep", settings={"corpus": "sleep-edf-temazepam"}).subjects == ("ST701",)


def test_dodo_is_not_taken_for_dodh(tmp_path):
    simulate_sleep_corpus(tmp_path, corpus="dodh", subjects=3, hours=0.25, sfreq=50)
    healthy, by_folder, by_montage = sorted(tmp_path.glob("*.h5"))
    (tmp_path / "dodo").mkdir()
    shutil.move(by_folder, tmp_path / "dodo")
    with h5py.File(by_montage, "r+") as file:
        file.move("signals/eeg/C3_M2", "signals/eeg/O1_M2")
        file.attrs["description"] = json.dumps([{"path": "signals/eeg/O1_M2", "fs": 50}])
    with pytest.raises(InputError, match="several corpora: dodh, dodo"):
        find_corpus(tmp_path, "sleep")
    assert [each.name for each in find_corpus(tmp_path, "sleep", "dodh").sources] == [healthy.stem]


def test_the_ranking_of_dodh_is_the_one_under_which_a_seeded_shuffle_gives_its_folds():
    draw, order = random.Random(42), (ROOT / "data/folds/dodh-ranking.txt").read_text().split()
    draw.shuffle(order)
    for subject, fold in zip(order, json.loads((ROOT / "data/folds/dodh.json").read_text()), strict=True):
        rest = [other for other in order if other != subject]
        draw.shuffle(rest)
        assert (fold["test"], fold["validation"]) == ([subject], sorted(rest[-4:]))


def test_the_folds_of_dodh_follow_the_record_ids(tmp_path):
    simulate_sleep_corpus(tmp_path / "data", corpus="dodh", subjects=25, hours=0.25, sfreq=20)
    paths = sorted((tmp_path / "data").glob("*.h5"))
    for rank, path in enumerate(reversed(paths)):
        with h5py.File(path, "r+") as file:
            file.attrs["record_id"] = f"id{rank:02}"
    options = {"folds": ROOT / "data/folds/dodh.json", "dry_run": True, "verbose": False}
    split = cross_validate(tmp_path / "data", task="sleep", models="mdm", out=tmp_path / "run", **options)
    assert [fold["test"][0]["subject"] for fold in split["folds"][:3]] == [
        paths[24 - rank].stem for rank in (16, 12, 9)
    ]


def test_the_motor_folds_test_each_of_103_subjects_once():
    folds = json.loads((ROOT / "data/folds/eegmmidb_5fold.json").read_text())
    tested = sorted(int(name[1:]) for fold in folds for name in fold["test"])
    assert tested == sorted(set(range(1, 110)) - {38, 88, 89, 92, 100, 104})
