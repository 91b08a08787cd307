import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spdnet import InputError
from spdnet.datasets.simulate._eegmmidb import simulate_motor_corpus
from spdnet.datasets.simulate._signals import write_simulated_edf
from spdnet.datasets.tasks._registry import TASKS


def load(folder, **settings):
    return TASKS["motor"].load(folder, TASKS["motor"].settings(**settings))


def test_the_real_corpus(shared_data):
    dataset = load(shared_data / "eegmmidb")
    assert (len(dataset.subjects), dataset.classes, dataset.simulated) == (18, ("left", "right"), False)
    assert dataset.channels == ("C3", "C4", "Cz", "CP3", "CP4", "FC3", "FC4", "FCz")
    assert sum(len(record.labels) for record in dataset.records) == 810


def test_real_trials_equal_mne(shared_data):
    dataset = load(shared_data / "eegmmidb" / "S001", runs=(6, 4), channels=("fcz", "C3"))
    assert dataset.channels == ("FCz", "C3")
    for record, names in zip(dataset.records, [("left", "right"), ("fists", "feet")], strict=True):
        raw = mne.io.read_raw_edf(record.path, verbose="error")
        events, _ = mne.events_from_annotations(raw, {"T1": 0, "T2": 1}, verbose="error")
        assert_allclose(record.onsets * 160, events[:, 0], atol=0.5)
        assert [dataset.classes[label] for label in record.labels] == [names[code] for code in events[:, 2]]
        assert_allclose(record.load(), raw.get_data(["Fcz.", "C3.."]), atol=1e-12)


def test_oddities_are_handled_and_noted(tmp_path):
    simulate_motor_corpus(tmp_path, subjects=2, trials=2)
    (tmp_path / "S002" / "S002R08.edf").unlink()
    signal = np.random.default_rng(0).normal(0, 1e-5, (1, 1280))
    cues = [(1, 4, "T1"), (8, 4, "T2"), (15, 4, "T1")]
    write_simulated_edf(tmp_path / "s003r04.EDF", signal=signal, channels=["C3"], sfreq=128, annotations=cues)
    dataset = load(tmp_path, channels=["C3"])
    assert dataset.records[-1].load().shape == (1, 1600)
    assert list(dataset.records[-1].onsets) == [1, 8]
    for note in ["128 Hz to 160 Hz: s003r04", "for S002: 8.", "runs 2 s past", "are left out: 1"]:
        assert note in " ".join(dataset.notes)


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        ((1, 4), "Run 1 is a baseline"),
        ((15,), "Run 15 does not exist"),
        ((4, 4), "twice"),
        ((3,), "It has runs 4, 8, 12"),
        ((4, 6), "no trial of fists or feet"),
    ],
)
def test_wrong_runs_are_refused(tmp_path, runs, message):
    with pytest.raises(InputError, match=message):
        load(simulate_motor_corpus(tmp_path, subjects=1, trials=2), runs=runs)
