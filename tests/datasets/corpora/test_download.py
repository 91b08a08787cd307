from pathlib import Path
from unittest.mock import patch

import mne
import pytest

from spdnet import InputError
from spdnet.datasets.corpora._registry import find_corpus
from spdnet.datasets.tasks._motor import MotorSettings
from spdnet.datasets.tasks._registry import TASKS
from spdnet.datasets.tasks._sleep import SleepSettings


@pytest.fixture(autouse=True)
def fetched(monkeypatch, tmp_path_factory):
    """MNE's own fetchers run, and only the transfer of each file is replaced."""
    paths = []

    def write(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        paths.append(path)

    monkeypatch.setattr("pooch.retrieve", lambda path, fname, **_: write(Path(path, fname)))
    monkeypatch.setattr("pooch.Pooch.fetch", lambda self, name: write(self.abspath / name))
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path_factory.mktemp("home")))
    return paths


@pytest.mark.parametrize(
    ("corpus", "task", "settings", "recordings", "subjects"),
    [
        ("sleep-edf", "sleep", SleepSettings(corpus="sleep-edf"), 153, 78),
        ("eegmmidb", "motor", MotorSettings(corpus="eegmmidb", runs=[6, 10]), 218, 109),
    ],
)
def test_a_download_is_a_whole_corpus_fetched_once(
    tmp_path, fetched, corpus, task, settings, recordings, subjects
):
    for _ in range(2):
        sources = find_corpus(TASKS[task].download(tmp_path / "new", settings), task, corpus).sources
    assert (len(sources), len({source.subject for source in sources})) == (recordings, subjects)
    assert len(fetched) == len(set(fetched))
    assert not Path(mne.get_config_path()).exists()


@pytest.mark.parametrize(
    ("corpus", "message"),
    [
        ("mass-ss3", "Apply for it"),
        ("dodh", "zenodo.org/records/15900394"),
        (None, "none is named"),
        ("eegmmidb", "--task motor"),
    ],
)
def test_other_corpora_say_what_to_do(tmp_path, corpus, message):
    with pytest.raises(InputError, match=message):
        TASKS["sleep"].download(tmp_path, SleepSettings(corpus=corpus))


def test_a_failed_transfer_is_a_refusal(tmp_path):
    with (
        patch("pooch.retrieve", side_effect=OSError("No route")),
        pytest.raises(InputError, match="No route"),
    ):
        TASKS["sleep"].download(tmp_path, SleepSettings(corpus="sleep-edf"))
