import shutil
from dataclasses import replace

import edfio
import numpy as np
import pytest
from typer.testing import CliRunner

from spdnet import InputError
from spdnet.cli._app import app
from spdnet.datasets._screening import find_copies, screen_signals
from spdnet.datasets.tasks._registry import TASKS
from spdnet.datasets.tasks._sleep import SleepSettings
from spdnet.io import read_recording


@pytest.fixture
def corpus(sleep_corpus, tmp_path):
    return shutil.copytree(sleep_corpus, tmp_path / "corpus")


def dry_run(corpus, *options):
    arguments = ["cv", corpus, "--task", "sleep", "--model", "mdm", "--out", corpus / "run", "--dry-run"]
    return CliRunner().invoke(app, [*map(str, arguments), *options], catch_exceptions=False).output


@pytest.mark.parametrize("name", ["sleep", "motor", "quality", "seizure"])
def test_every_unreadable_file_is_named_or_skipped(tmp_path, name):
    task = TASKS[name]
    data = task.simulate(tmp_path, task.settings(), 3)
    records = task.load(data, task.settings()).records
    damaged = {records[0].path, records[-1].path}
    for path in damaged:
        path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="--skip-unreadable") as refusal:
        task.load(data, task.settings())
    dataset = task.load(data, task.settings(skip_unreadable=True))
    assert {record.path for record in dataset.records} == {record.path for record in records} - damaged
    for path in damaged:
        assert str(path) in str(refusal.value)
        assert any(f"Skipped as unreadable: {path}" in note for note in dataset.notes)


def test_the_flag_skips_a_file_whose_samples_cannot_be_read(corpus):
    path = corpus / "SC4011E0-PSG.edf"
    content = bytearray(path.read_bytes())
    count = int(content[252:256])
    content[256 + 104 * count : 256 + 120 * count] = b"1       " * 2 * count
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"1 of 3 recordings.*\n.*SC4011E0-PSG.edf has an empty range"):
        dry_run(corpus, "--blocks", "3")
    assert "Records: 2" in dry_run(corpus, "--blocks", "3", "--skip-unreadable")


def test_a_night_saved_again_under_another_name_is_a_leak(corpus):
    assert not find_copies(TASKS["sleep"].load(corpus, SleepSettings())).count
    raw = read_recording(corpus / "SC4001E0-PSG.edf").crop(77, 3077, include_tmax=False)
    signals = [
        edfio.EdfSignal(row * 1e3, raw.info["sfreq"], label=label, physical_dimension="mV")
        for label, row in zip(raw.ch_names, raw.get_data(), strict=True)
    ]
    start = edfio.read_edf(corpus / "SC4021E0-PSG.edf", lazy_load_data=False).starttime
    edfio.Edf(signals, starttime=start).write(corpus / "SC4021E0-PSG.edf")
    with pytest.raises(InputError, match=r"SC4001E0-PSG.edf .*SC4021E0-PSG.edf .*the same recording"):
        dry_run(corpus, "--folds", "3")


def test_an_implausible_unit_is_noted(corpus):
    path = corpus / "SC4011E0-PSG.edf"
    path.write_bytes(path.read_bytes().replace(b"uV      ", b"mV      ", 1))
    dataset = replace(TASKS["sleep"].load(corpus, SleepSettings()), notes=())
    (note,) = screen_signals(dataset, lambda share: None).notes
    assert note.startswith("SC4011: The unit of Fpz-Cz is implausible")


def test_epochs_in_a_gap_are_not_scored_and_later_ones_keep_their_signal(corpus):
    before = TASKS["sleep"].load(corpus, SleepSettings()).records[0]
    signal, edf = before.load(), edfio.read_edf(before.path, lazy_load_data=False)
    edf.add_annotations([edfio.EdfAnnotation(0, None, "start")])
    edf.update_data_record_duration(30)
    content = edf.to_bytes().replace(b"EDF+C", b"EDF+D", 1)
    head = int(content[184:192])
    records = np.frombuffer(content[head:], np.uint8).reshape(edf.num_data_records, -1)
    kept = np.delete(records, [60, 61, 62], axis=0)
    before.path.write_bytes(content[:236] + b"%-8d" % len(kept) + content[244:head] + kept.tobytes())
    dataset = screen_signals(TASKS["sleep"].load(corpus, SleepSettings()), lambda share: None)
    after = dataset.records[0]
    assert after.onsets[after.labels != before.labels].tolist() == [1800, 1830, 1860]
    assert np.array_equal(after.load()[:, -3000:], signal[:, -3000:])
    assert any("Gaps" in note and "(90 s)" in note for note in dataset.notes)
