"""Subjects who are one person."""

import json

import numpy as np
import pytest

from spdnet import InputError
from spdnet._notes import Caution
from spdnet._settings import checked
from spdnet.datasets._signals import SignalSettings
from spdnet.datasets.persons._joining import find_persons
from spdnet.datasets.tasks._registry import TASKS


def persons(root, subjects, **settings):
    files = {subject: [root / subject / "eeg" / "recording.edf"] for subject in subjects.split(", ")}
    return find_persons(files, root, checked(SignalSettings, settings, "task."))


def names(root, subjects, **settings):
    return ", ".join(persons(root, subjects, **settings).names.values())


@pytest.mark.parametrize(
    ("subjects", "expected"),
    [
        ("sub-01_ses-1, sub-01_ses-2, sub-02_ses-1", "sub-01, sub-01, sub-02"),
        ("SUB-01-SES-A, sub-1.ses-B, sub-02", "SUB-01, SUB-01, sub-02"),
        ("sub-01ses1run1, sub-01ses2run1, sub-ada_Night 2", "sub-01, sub-01, sub-ada"),
        ("sub-01_pre, sub-01_post, sub-01_2024-01-05", "sub-01, sub-01, sub-01"),
        ("S01, S01_day2, day1_S02, day2_S02, S03_day1", "S01, S01, S02, S02, S03_day1"),
        ("sub-01_V1, sub-01_V2, sub-02_V1", "sub-01_V1, sub-01_V1, sub-02_V1"),
        ("S01_sessionA, S01_sessionB, S02_pretest, S02_month6", "S01, S01, S02, S02"),
        ("sub-chb01, sub-chb02, sub-chb21", "sub-chb01, sub-chb02, sub-chb01"),
        ("CHB_17a, CHB_17b, chb18", "CHB_17a, CHB_17a, chb18"),
        ("sub-SC4001, sub-SC4002, sub-SC4011, ST7001", "sub-SC4001, sub-SC4001, sub-SC4011, ST7001"),
    ],
)
def test_names_that_show_one_person(tmp_path, subjects, expected):
    assert names(tmp_path, subjects) == expected
    assert persons(tmp_path, subjects).notes[0].startswith("Joined into one subject")


@pytest.mark.parametrize(
    "subjects",
    [
        "sub-01, sub-21, sub-NDARAA075AMK, sub-NDARAA075BCD",
        "sub-pd_01, sub-pd_02, sub-hc_01, sub-hc_02",
        "sub-01_PD, sub-01_HC, sub-02_PD",
        "sub-rome-1, sub-rome-2, sub-rome-3, sub-oslo-1",
        "sub-rome-1, sub-rome-2, sub-oslo-1, sub-oslo-2",
        "sub-01_ASD, sub-01_TD, sub-02_ASD, sub-02_TD",
        "P1, P2, control_01, patient_01, control_02, patient_02, pilot_1, pilot_2",
        "S1_1, S1_2, S1_3, S2_1, S2_2",
        "01-03-0001, 01-03-0002, 01-03-0003",
        "Lee_Ann, Lee_Bo, Kim_Jo, Kim_Al, Roy_Di, Fox_Ed, Day_Lu, Ito_Yu",
        "007, 7, night1, night2, sub-day1, sub-day2",
        "hc_pre_01, hc_pre_02, P_20240105, P_20240106",
    ],
)
def test_names_of_different_people(tmp_path, subjects):
    assert names(tmp_path, subjects) == subjects
    assert persons(tmp_path, subjects).notes == ()


@pytest.mark.parametrize(
    "subjects",
    [
        "sub-01a, sub-01b, sub-02a",
        "sub-01-001, sub-01-002, sub-01-003",
        "sub-01on, sub-01off, sub-02on, sub-02off",
        "sub-pd_01_V1, sub-pd_01_V2, sub-hc_01_V1",
        "S01_V1, S01_V2, S02_V1",
        "S01, S02, S03a, S03b",
        "ada_1, ada_2, bob_1, bob_2, eve_1",
    ],
)
def test_names_in_doubt_get_a_warning_until_the_user_says(tmp_path, subjects):
    assert names(tmp_path, subjects) == subjects
    (note,) = persons(tmp_path, subjects).notes
    assert isinstance(note, Caution)
    assert persons(tmp_path, subjects, person_column="participant_id").notes == ()


def test_a_corpus_is_known_by_its_title_or_its_files(tmp_path):
    files = {"a": [tmp_path / "chb01_03.edf"], "b": [tmp_path / "chb21_19.edf"]}
    assert find_persons(files, tmp_path, SignalSettings()).members() == [["a", "b"]]
    archive = {subject: [tmp_path / "chb01.npz"] for subject in "ab"}
    assert find_persons(archive, tmp_path, SignalSettings()).members() == [["a"], ["b"]]
    (tmp_path / "dataset_description.json").write_text('{"Name": "CHB-MIT Scalp EEG"}')
    assert names(tmp_path, "sub-01, sub-02, sub-21") == "sub-01, sub-02, sub-01"


def write_table(root, column, values):
    rows = "".join(f"sub-0{number}\t30\t{value}\n" for number, value in enumerate(values.split(), 1))
    (root / "participants.tsv").write_text(f"participant_id\tage\t{column}\n{rows}")


FOUR = "sub-01, sub-02, sub-03, sub-04"


@pytest.mark.parametrize(
    ("column", "values", "count"),
    [
        ("pid", "7 7.0 n/a n/a", 3),
        ("Patient ID", "a A b c", 3),
        ("person", "ada ada bob eve", 3),
        ("patient", "yes yes no no", 4),
        ("BDSPPatientID", "5 5 6 7", 3),
        ("MRN", "5 5 6 7", 3),
        ("patient_code", "PD PD HC HC", 4),
        ("matched_subject_id", "5 5 6 6", 4),
        ("family_id", "1 1 2 3", 4),
    ],
)
def test_a_column_is_found_by_its_name(tmp_path, column, values, count):
    write_table(tmp_path, column, values)
    assert len(persons(tmp_path, FOUR).members()) == count
    assert len(persons(tmp_path, FOUR, person_column="participant_id").members()) == 4


@pytest.mark.parametrize(("other", "is_in_doubt"), [("sex", False), ("group", True)])
def test_a_guess_must_agree_with_the_other_columns(tmp_path, other, is_in_doubt):
    rows = "".join(f"sub-0{row + 1}\t{row % 2}\t{'AB'[row // 2]}\n" for row in range(4))
    (tmp_path / "participants.tsv").write_text(f"participant_id\tsubject_id\t{other}\n{rows}")
    assert names(tmp_path, FOUR) == FOUR
    (note,) = persons(tmp_path, FOUR).notes
    assert isinstance(note, Caution) == is_in_doubt
    assert len(persons(tmp_path, FOUR, person_column="subject_id").members()) == 2


def test_the_scorer_is_not_the_person(tmp_path):
    write_table(tmp_path, "rater", "1 1 2 2")
    entry = {"Description": "ID of the person who scored the night"}
    (tmp_path / "participants.json").write_text(json.dumps({"rater": entry}))
    assert names(tmp_path, FOUR) == FOUR


def test_a_column_is_named_by_the_user_or_described(tmp_path):
    write_table(tmp_path, "Who", "1 2 1 n/a")
    assert names(tmp_path, FOUR) == FOUR
    assert names(tmp_path, FOUR, person_column="who") == "sub-01, sub-02, sub-01, sub-04"
    assert 'having no "who": sub-04' in persons(tmp_path, FOUR, person_column="who").notes[0]
    (tmp_path / "participants.json").write_text(json.dumps({"Who": {"Description": "Identifies the person"}}))
    assert names(tmp_path, FOUR) == "sub-01, sub-02, sub-01, sub-04"
    derived = tmp_path / "derivatives" / "clean"
    assert names(derived, FOUR) == "sub-01, sub-02, sub-01, sub-04"


@pytest.mark.parametrize("groups", ["sub-01,SUB-2,04", [1, 2, 4], [["sub-04", "sub-02"], "sub-01,sub-02"]])
def test_the_user_joins_subjects(tmp_path, groups):
    assert names(tmp_path, FOUR, same_person=groups) == "sub-01, sub-01, sub-03, sub-01"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"same_person": "sub-01,sub-09"}, '"sub-09", who is no subject'),
        ({"same_person": "sub-01"}, "at least two subjects"),
        ({"person_column": "pdi"}, "one of: participant_id, age, pid"),
        ({"person_column": "pid"}, "no value for any subject"),
    ],
)
def test_refusals(tmp_path, settings, message):
    write_table(tmp_path, "pid", "n/a n/a")
    with pytest.raises(InputError, match=message):
        persons(tmp_path, FOUR, **settings)


@pytest.mark.parametrize("name", TASKS)
def test_every_task_joins_subjects(tmp_path, name):
    task = TASKS[name]
    data = task.simulate(tmp_path, task.settings(), 2)
    first, second = task.load(data, task.settings()).subjects
    dataset = task.load(data, task.settings(same_person=[first, second]))
    assert dataset.subjects == [first]
    assert len({record.session for record in dataset.records}) > 1


def test_the_sessions_of_an_archive_stay_apart(tmp_path):
    subjects = np.repeat(["ada_ses-1", "ada_ses-2", "bob"], 4)
    X = np.random.default_rng(0).normal(size=(12, 1, 32))
    np.savez(tmp_path / "trials.npz", X=X, y=np.arange(12) % 2, subject=subjects, sfreq=64)
    records = TASKS["epochs"].load(tmp_path / "trials.npz", TASKS["epochs"].settings()).records
    assert [(each.subject, each.session) for each in records] == [("ada", "1"), ("ada", "2"), ("bob", None)]
