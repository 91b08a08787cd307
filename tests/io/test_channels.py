import pytest

from spdnet import InputError
from spdnet.io._channel_kinds import kind_by_name
from spdnet.io._channels import match_channels, standard_name

LABELS = ["C3..", "Fcz.", "EEG Fpz-Cz", "EOG horizontal", "T8-P8 #1", "T8-P8 #2"]


@pytest.mark.parametrize(
    ("label", "name"),
    [("Fcz.", "FCz"), ("FP1", "Fp1"), ("EEG FPZ-CZ", "Fpz-Cz"), ("c3_m2", "C3-M2"), ("EOG left", "EOG left")],
)
def test_standard_spelling(label, name):
    assert standard_name(label) == name


def test_names_match_across_spellings_in_the_order_asked():
    wanted = ["eog HORIZONTAL", "fpz-cz", "EEG C3", "FCz", "T8-P8 #2"]
    assert match_channels(wanted, LABELS, "a.edf") == [3, 2, 0, 1, 5]


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        (["Cz"], 'a.edf has no channel "Cz". It has: C3, FCz, Fpz-Cz, EOG horizontal'),
        (["C3", "c3."], "same channel"),
        (["T8-P8"], 'ambiguous.*"T8-P8 #1", "T8-P8 #2"'),
        ([], "one or more names"),
        ("C3", "one or more names"),
    ],
)
def test_refusals(wanted, message):
    with pytest.raises(InputError, match=message):
        match_channels(wanted, LABELS, "a.edf")


@pytest.mark.parametrize(
    "label", ["C3-M2", "EEG(sec)", "C3A2", "PSG_F3", "FCC3h", "01-M2", "E1-M2", "LOC", "EOG(L)", "M1"]
)
def test_labels_that_show_eeg_or_eog(label):
    assert kind_by_name(label) in ("eeg", "eog")


@pytest.mark.parametrize(
    "label",
    [
        "Abdomen",
        "Left Leg",
        "Voltage (battery",
        "PHONO",
        "Chin1-M2",
        "ECG1-A2",
        "1-F",
        "X Axis",
        "RIP Sum",
        "DC03",
        "EEG EKG1-REF",
        "EEG PHOTIC-REF",
        "EEG1_Off",
        "C3 Impedance",
    ],
)
def test_labels_that_do_not(label):
    assert kind_by_name(label) not in ("eeg", "eog")


def test_the_prefix_eog_is_passed_over_before_an_eye_electrode():
    labels = ["E1-M2", "EOG ROC-A1", "EEG Fp1-M2", "EOG Fp1-M2"]
    assert match_channels(["EOG E1-M2", "ROC-M1", "Fp1-M2"], labels, "") == [0, 1, 2]
    assert [standard_name(each) for each in ("EOG E1-M2", "EOG horizontal")] == ["E1-M2", "EOG horizontal"]
