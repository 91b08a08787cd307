import pytest

from spdnet import InputError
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
