import json
from datetime import time
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spdnet import InputError
from spdnet._settings import checked
from spdnet.datasets.corpora._registry import find_corpus
from spdnet.datasets.simulate._signals import write_simulated_edf
from spdnet.datasets.simulate._sleep import simulate_sleep_corpus
from spdnet.datasets.tasks._registry import TASKS
from spdnet.io.recordings._reading import read_signal

SLEEP = TASKS["sleep"]
MASS = ("F3", "F4", "C3", "C4", "T3", "T4", "O1", "O2")
CONVENTIONS = {
    "sleep-edf": (("Fpz-Cz", "Pz-Oz", "EOG horizontal"), 100, 30),
    "mass-ss1": (MASS, 256, None),
    "mass-ss3": (MASS, 256, None),
    "dodh": (("C3-M2", "F3-M2", "F4-M1", "Fp1-M2", "Fp2-M1", "O1-M2", "O2-M1"), 250, None),
    "manifest": (("Fpz-Cz", "Pz-Oz", "EOG horizontal"), 100, 30),
}


@pytest.fixture(scope="module")
def corpora(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpora")
    return {name: SLEEP.simulate(folder, SLEEP.settings(corpus=name), 2) for name in CONVENTIONS}


@pytest.mark.parametrize("name", CONVENTIONS)
def test_each_layout_is_detected_with_its_conventions(corpora, name):
    dataset = SLEEP.load(corpora[name], SLEEP.settings())
    assert (dataset.channels, dataset.sfreq, dataset.resolved["wake_margin"]) == CONVENTIONS[name]
    assert dataset.simulated
    assert len(dataset.subjects) == 2
    for record in dataset.records:
        assert set(record.labels) == {-1, 0, 1, 2, 3, 4}
        signal = record.load()
        assert signal.shape == (len(dataset.channels), 2400 * dataset.sfreq)
        assert 5e-6 < signal.std() < 1e-4
    assert SLEEP.load(corpora[name], SLEEP.settings(wake_margin=0)).resolved == {"wake_margin": 0}


def test_one_corpus_is_chosen_among_several(corpora):
    folder = corpora["dodh"].parent
    with pytest.raises(InputError, match="several corpora: sleep-edf, mass-ss1, mass-ss3, dodh"):
        SLEEP.load(folder, SLEEP.settings())
    first, third = (SLEEP.load(folder, SLEEP.settings(corpus=name)) for name in ("mass-ss1", "MASS-SS3"))
    assert (first.subjects, third.subjects) == (["01-01-0001", "01-01-0002"], ["01-03-0001", "01-03-0002"])
    assert not np.array_equal(first.records[0].labels, third.records[0].labels)
    for data, name, message in [
        (corpora["dodh"], "mass-ss3", "holds dodh, and not mass-ss3"),
        (corpora["manifest"], "dodh", "is a manifest"),
        (folder, "eegmmidb", "Use --task motor"),
    ]:
        with pytest.raises(InputError, match=message):
            SLEEP.load(data, SLEEP.settings(corpus=name))
    with pytest.raises(InputError, match='Did you mean "mass-ss3"'):
        checked(SLEEP.settings, {"corpus": "mass_ss3"})


def test_mass_starts_at_the_floor_of_its_first_onset_with_either_reference(corpora):
    records = SLEEP.load(corpora["mass-ss3"], SLEEP.settings()).records
    for record, reference in zip(records, ("LER", "CLE"), strict=True):
        raw = mne.io.read_raw_edf(record.path, verbose="error")
        scoring = mne.read_annotations(str(record.path).replace("PSG", "Base"))
        first = int(scoring.onset[0] * 256)
        assert first != round(scoring.onset[0] * 256)
        expected = raw.get_data(
            [f"EEG {name}-{reference}" for name in MASS], first, first + 7680 * len(scoring)
        )
        assert_allclose(record.load(), expected, atol=1e-12)
        assert_allclose(read_signal(raw, MASS, 256, record.start, record.stop), expected, atol=1e-12)
        assert record.labels.tolist() == ["W123R".find(text[-1]) for text in scoring.description]


def test_a_measured_clock_rate_becomes_the_nominal_one(tmp_path):
    values = np.sin(np.arange(512 * 40) / 20)
    signal = edfio.EdfSignal(values, 256, label="EEG C3-CLE", physical_dimension="uV")
    path = tmp_path / "01-03-0001 PSG.edf"
    edfio.Edf([signal], data_record_duration=2, starttime=time(23)).write(path)
    content = path.read_bytes()
    path.write_bytes(content[:244] + b"1.999975" + content[252:])
    write_simulated_edf(tmp_path / "01-03-0001 Base.edf", annotations=[(1, 60, "Sleep stage 2")])
    dataset = SLEEP.load(tmp_path, SLEEP.settings(channels=["C3"]))
    assert dataset.sfreq == 256
    expected = np.sin((1 + np.arange(60 * 256) / 256) * 512 / 1.999975 / 20)
    assert_allclose(dataset.records[0].load()[0] * 1e6, expected, atol=5e-3)


@pytest.mark.parametrize(
    ("task", "corpus", "channels"),
    [
        ("sleep", "mass-ss3", ("F4", "EOG Left Horiz", "C4-M1")),
        ("sleep", "dodh", ("O2-M1", "EOG1")),
        ("sleep", None, ("Cz",)),
        ("motor", "eegmmidb", ("C5", "FCz")),
    ],
)
def test_simulating_gives_the_channels_asked_for(tmp_path, task, corpus, channels):
    task = TASKS[task]
    settings = task.settings(corpus=corpus, channels=channels)
    assert task.load(task.simulate(tmp_path, settings, 1), settings).channels == channels


def test_a_real_manifest_is_not_replaced(tmp_path):
    for _ in range(2):
        manifest = simulate_sleep_corpus(tmp_path, corpus="manifest", subjects=1, hours=0.25)
    manifest.write_text("recording,hypnogram,subject\na.edf,b.edf,1\n")
    with pytest.raises(InputError, match="is not simulated"):
        simulate_sleep_corpus(tmp_path, corpus="manifest")


@pytest.mark.parametrize(
    ("name", "count", "endings"),
    [
        ("mass-ss1", 53, (" PSG.edf", " Base.edf")),
        ("mass-ss3", 62, (" PSG.edf", " Base.edf")),
        ("dodh", 25, (".h5",)),
    ],
)
def test_published_folds_test_each_subject_of_the_layout_once(tmp_path, name, count, endings):
    folds = json.loads(
        (Path(__file__).parents[3] / "data/folds" / f"{name.replace('-', '_')}.json").read_text()
    )
    tested = sorted(subject for fold in folds for subject in fold["test"])
    assert len(tested) == count
    assert all(sorted(fold["train"] + fold["validation"] + fold["test"]) == tested for fold in folds)
    for subject in tested:
        for ending in endings:
            (tmp_path / f"{subject}{ending}").touch()
    assert [source.subject for source in find_corpus(tmp_path, "sleep", name).sources] == tested
