from pathlib import Path

import mne
import numpy as np
import pytest

from spdnet import InputError
from spdnet.datasets._subjects import Doubt, subjects_by_path
from spdnet.datasets.tasks._registry import TASKS


def paths(text):
    return [Path(f"{name}-epo.fif") for name in text.split(", ")]


@pytest.mark.parametrize(
    ("names", "subjects"),
    [
        ("sub-01/run1, sub-01/run2, sub-02/run1", "sub-01 sub-01 sub-02"),
        ("sub-ab/ses-1/eeg/x, sub-ab/ses-2/eeg/y, sub-cd/ses-1/eeg/x", "sub-ab sub-ab sub-cd"),
        ("happy/task-a_sub-01, sad/task-a_sub-01, sad/SUB-1_x, sad/sub-2", "sub-01 sub-01 sub-01 sub-2"),
        ("Subject 1/a, Subject 1/b, Subject 10/a", "Subject_1 Subject_1 Subject_10"),
        ("ada/run1, ada/run2, bob/run1", "ada ada bob"),
        ("ada/session 1/rest, ada/session 2/rest, bob/session 1/rest", "ada ada bob"),
        ("ada/yes, ada/no, bob/yes, bob/no", "ada ada bob bob"),
        ("yes/ada, no/ada, yes/bob", "ada ada bob"),
        ("day1/S01, day2/S01, day1/S02", "S01 S01 S02"),
        ("01/block_1, 01/block_2, 02/block_1", "01 01 02"),
        ("P01/faces, P01/houses, P02/faces", "P01 P01 P02"),
        ("P01/P01_1, P01/P01_2, P02/P02_1", "P01 P01 P02"),
        ("patients/P01, patients/P02, controls/C01", "P01 P02 C01"),
        ("patient01, patient02, control01", "patient01 patient02 control01"),
        ("A01T, A01E, A02T", "A01 A01 A02"),
        ("S001R04, S001R08, S002R04", "S001 S001 S002"),
        ("S01_t1, s1_t2, S02_t1", "S01 S01 S02"),
        ("ada_day1, ada_day2, bob_day1", "ada ada bob"),
        ("run1_S01, run2_S01, run1_S02", "S01 S01 S02"),
        ("oddball_S01, oddball_S02", "S01 S02"),
        ("2024-01-05_ada, 2024-02-11_ada, 20240105_bob", "ada ada bob"),
        ("ada_smith, bob_jones", "ada bob"),
        ("NDAR12AB3, NDAR12CD4", "NDAR12AB3 NDAR12CD4"),
        ("S01_run1, S01_run2", "S01 S01"),
        ("S01pre, S01post, S02pre", "S01 S01 S02"),
        ("s01s1, s01s2, s02s1, s02s2", "s01 s01 s02 s02"),
        ("sub-01run1, sub-01run2, sub-02run1", "sub-01 sub-01 sub-02"),
        ("sub-01a, sub-01b, sub-02a", "sub-01 sub-01 sub-02"),
        ("annaHappy, annaSad, bobHappy, bobSad", "anna anna bob bob"),
        ("sub-pd-01, sub-pd-02, sub-hc-01", "sub-pd-01 sub-pd-02 sub-hc-01"),
        ("AD_01, AD_02, CN_01", "AD_01 AD_02 CN_01"),
        ("01_1, 01_2, 02_1, 03_1", "01 01 02 03"),
        ("A01_faces, A01_houses, A02_faces, A03_faces", "A01 A01 A02 A03"),
    ],
)
def test_paths_that_leave_no_doubt(names, subjects):
    found = subjects_by_path(Path("data"), paths(names), ["yes", "no", "1"])
    assert [name.replace(" ", "_") for name in found] == subjects.split()


@pytest.mark.parametrize(
    "names",
    [
        "run1, run2, run3",
        "session1/run1, session2/run1",
        "yes, no",
        "sub-01/sub-02_run1, sub-03/sub-03_run1",
        "happy/ada, sad/ada, happy/bob, sad/bob",
        "ada/s1, ada/s2, bob/s1, bob/s2",
        "P01/S1, P01/S2, P02/S1",
        "ada1, ada2, bob1, bob2",
        "ada_1, ada_2, bob_1",
        "1_ada, 2_ada, 1_bob",
        "V1/01, V2/01, V1/02, V2/02",
        "T1/anna, T2/anna, T1/bob",
        "exp1_anna, exp2_anna, exp1_bob",
        "JD1, JD2, AB1",
        "müller1, müller2, meier1",
        "patients/sub-01, controls/sub-01",
        "S01/run1, S02/run1, run3",
    ],
)
def test_paths_that_do(names):
    with pytest.raises(Doubt):
        subjects_by_path(Path("data"), paths(names), ["yes", "no"])


def test_the_data_folder_may_be_the_subjects():
    assert subjects_by_path(Path("study/sub-03"), paths("faces, houses")) == ["sub-03"] * 2


def subjects_of(folder, people, **settings):
    """``people`` gives the ``his_id`` of each file."""
    for name, person in people.items():
        X = np.random.default_rng(0).normal(0, 1e-5, (2, 1, 32))
        events, info = np.array([[0, 0, 1], [1, 0, 2]]), mne.create_info(["C3"], 64, "eeg")
        info["subject_info"] = person and {"his_id": person}
        (folder / name).parent.mkdir(exist_ok=True)
        mne.EpochsArray(X, info, events, verbose="error").save(
            folder / f"{name}-epo.fif", overwrite=True, verbose="error"
        )
    records = TASKS["epochs"].load(folder, TASKS["epochs"].settings(**settings)).records
    return {record.name.removesuffix("-epo"): record.subject for record in records}


@pytest.mark.parametrize(
    ("people", "subjects"),
    [
        ({"run1": "ada", "run2": "Ada", "run3": "bob"}, "ada ada bob"),
        ({"S01_run1": "ada", "S01_run2": None, "S02_run1": None}, "ada ada S02"),
        ({"sub-1/a": "0", "sub-2/a": "0"}, "sub-1 sub-2"),
        ({"sub-1/a": "default", "sub-2/a": "default"}, "sub-1 sub-2"),
        ({"P300_run1": "ada", "P300_run2": "bob"}, "ada bob"),
        ({"faces": "ada", "houses": "ada"}, "ada ada"),
    ],
)
def test_what_a_file_says_of_itself(tmp_path, people, subjects):
    found = subjects_of(tmp_path, people)
    assert [found[name] for name in people] == subjects.split()


def test_a_code_for_each_recording_does_not_part_a_subject(tmp_path):
    people = {"sub-1/run1": "r17", "sub-1/run2": "r18", "sub-2/run1": "r19"}
    with pytest.raises(InputError, match=r"in doubt.*seem to be of sub-1.*task\.subject=folder"):
        subjects_of(tmp_path, people)
    assert list(subjects_of(tmp_path, people, subject="folder").values()) == ["sub-1", "sub-1", "sub-2"]


def test_the_user_settles_a_doubt(tmp_path):
    people = dict.fromkeys(["happy/ada", "happy/bob", "sad/ada"])
    with pytest.raises(InputError, match="may be happy or ada"):
        subjects_of(tmp_path, people)
    assert sorted(subjects_of(tmp_path, people, subject="/([a-z]+)-").values()) == ["ada", "ada", "bob"]
    assert len(set(subjects_of(tmp_path, people, subject="file").values())) == 3
    with pytest.raises(InputError, match="finds no subject in happy/ada"):
        subjects_of(tmp_path, people, subject="(P[0-9]+)")
