import edfio
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spdnet import InputError
from spdnet.datasets._signals import DefaultChannels, SignalSettings, common_signals
from spdnet.datasets.tasks._registry import TASKS
from spdnet.io import read_recording
from spdnet.io.recordings._reading import open_recording, read_signal

NAMES = ["F7", "T7", "P7", "O1", "C3", "M1", "M2", "X", "Y"]
AT = dict(zip(NAMES, np.random.default_rng(0).normal(0, 1e-5, (9, 20_000)), strict=True))


def difference(pair):
    first, second = pair.split()
    return AT[first] - AT[second]


def montage(channels):
    """A Raw, given each label and the two electrodes that it is truly measured between."""
    info = mne.create_info(list(channels), 100, "eeg")
    return mne.io.RawArray([difference(pair) for pair in channels.values()], info, verbose="error")


@pytest.mark.parametrize(
    ("channels", "name", "truth"),
    [
        *(({label: "C3 M2"}, "C3-M2", "C3 M2") for label in ("EEG C3-A2", "C3_M2", "c3:a2", "C3M2")),
        *(({label: "C3 X"}, "C3", "C3 X") for label in ("c3..", "EEG C3-REF", "C3-LE")),
        ({"EEG T3-T5": "T7 P7"}, "T7-P7", "T7 P7"),
        ({"T3": "T7 X", "T7": "F7 X"}, "t3", "T7 X"),
        ({"C3-M2": "C3 M2", "O1-M2": "O1 M2"}, "C3", "C3 M2"),
        ({"F7-CS2": "F7 X", "T7-CS2": "T7 X"}, "F7-T7", "F7 T7"),
        ({"P7": "P7 X", "01": "O1 X", "-": "X X", ".": "X X"}, "P7-O1", "P7 O1"),
        ({"EEG F7-REF": "F7 X", "EEG T3-REF": "T7 X"}, "F7-T7", "F7 T7"),
        ({"P7-T7": "P7 T7"}, "T7-P7", "T7 P7"),
        ({"F7-T7": "F7 T7", "P7-T7": "P7 T7", "P7-O1": "P7 O1"}, "F7-O1", "F7 O1"),
        ({"T7-P7-0": "T7 P7", "T7-P7-1": "T7 P7"}, "T7-P7", "T7 P7"),
    ],
)
def test_a_name_gives_the_potential_that_it_means(channels, name, truth):
    assert_allclose(read_signal(montage(channels), [name], 100, 0, 200)[0], difference(truth), atol=1e-18)


@pytest.mark.parametrize(
    ("labels", "name", "message"),
    [
        (["C3-M2", "C3-M1"], "C3", 'ambiguous.*"C3-M2", "C3-M1"'),
        (["F3-C3", "C3-P3"], "C3", "ambiguous"),
        (["C3-REF", "C3-LE"], "C3", "ambiguous"),
        (["F7-REF", "T7-LE"], "F7-T7", "has no channel"),
        (["F7", "T7-CS2"], "F7-T7", "has no channel"),
        (["C3", "-", "."], "C3-M2", "It has: C3. Choose"),
        (["A1", "A2", "A3"], "M2", "has no channel"),
        (["01", "02", "03"], "O1", "has no channel"),
    ],
)
def test_what_is_not_certain_is_refused(labels, name, message):
    raw = montage(dict(zip(labels, ["F7 X", "T7 X", "P7 X"], strict=False)))
    with pytest.raises(InputError, match=message):
        read_signal(raw, [name], 100, 0, 1)


def write(path, labels, rows):
    signals = [
        edfio.EdfSignal(row * 1e6, 100, label=label, physical_dimension="uV", physical_range=(-99, 99))
        for label, row in zip(labels, rows, strict=True)
    ]
    edfio.Edf(signals).write(path)
    return path


def test_a_label_that_is_there_twice_must_agree_in_every_sample(tmp_path):
    labels, rows = ["T8-P8", "-", "T8-P8", "-"], np.array([AT["T7"], AT["X"], AT["T7"], AT["Y"]])
    path = write(tmp_path / "a.edf", labels, rows)
    assert read_recording(path).ch_names == ["T8-P8 #1", "T8-P8 #2"]
    assert common_signals(
        [open_recording(path).header], SignalSettings(channels=["t8-p8"]), DefaultChannels()
    ).channels == ("T8-P8",)
    assert_allclose(read_signal(path, ["T8-P8"], 100, 0, 200)[0], AT["T7"], atol=1e-8)
    for sample in (3000, 0):
        rows[2, sample] += 1e-6
        with pytest.raises(InputError, match='could be "T8-P8 #1", "T8-P8 #2"'):
            read_signal(write(path, labels, rows), ["T8-P8"], 100, 0, 200)


def test_montages_mix_in_a_corpus_with_a_note(tmp_path):
    bipolar = write(tmp_path / "a.edf", ["F7-T7"], [difference("F7 T7")])
    referential = write(tmp_path / "b.edf", ["F7-CS2", "T3-CS2"], [difference("F7 X"), difference("T7 X")])
    signals = common_signals(
        [open_recording(path).header for path in (bipolar, referential)],
        SignalSettings(channels=["f7-t7"]),
        DefaultChannels(),
    )
    note = "F7-T7 is derived as (F7-CS2) - (T3-CS2)."
    assert (signals.channels, signals.notes) == (("F7-T7",), (f"In b.edf: {note}",))
    assert_allclose(signals.loader(bipolar, 0, 9)(), signals.loader(referential, 0, 9)(), atol=1e-8)
    task, settings = TASKS["seizure"], TASKS["seizure"].settings()
    (reading,) = task.read([referential], [task.dataset((), (), signals, 5, settings)], settings, True)
    assert reading.notes == (note,)
    with pytest.warns(UserWarning, match="is derived"):
        assert read_recording(referential, channels=["F7-T7"]).ch_names == ["F7-T7"]


def test_trials_are_derived_unless_they_are_cleaned(tmp_path):
    task = TASKS["motor"]
    data = task.simulate(tmp_path, task.settings(), 1)
    parts = task.load(data, task.settings(channels=("C3", "C4"))).records[0].load()
    assert_allclose(
        task.load(data, task.settings(channels=("C3-C4",))).records[0].load()[0], parts[0] - parts[1]
    )
    with pytest.raises(InputError, match='does not store "C3-C4"'):
        task.load(data, task.settings(channels=("C3-C4",), common_average=True))
