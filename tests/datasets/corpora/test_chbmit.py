import csv

import numpy as np
import pytest

from spdnet import InputError
from spdnet.datasets.corpora._chbmit import DOUBLE_BANANA, patient_of, read_summary
from spdnet.datasets.simulate._seizure import write_summary
from spdnet.datasets.simulate._signals import write_simulated_edf
from spdnet.datasets.tasks._registry import TASKS
from spdnet.datasets.tasks._seizure import SeizureSettings
from spdnet.evaluation.splits._folds import SplitSettings
from spdnet.evaluation.splits._protocols import protocol_split

SFREQ, SECONDS = 32, 45
BANANA = [name.upper() for name in DOUBLE_BANANA]
USUAL = [*BANANA, "P7-T7", "T7-FT9", "FT9-FT10", "FT10-T8", "T8-P8"]
ELECTRODES = list(dict.fromkeys("-".join(BANANA).split("-")))
SUMMARY = """File Name: chb09_08.edf
File Start Time: 23:40:01
File End Time: 27:40:01
Number of Seizures in File: 2
Seizure 1 Start Time:  5 seconds
Seizure 1 End Time:   9 seconds
Seizure 1 Start Time: 20 seconds
Seizure 2 End Time: 31 seconds
"""


def voltage(label):
    """Every electrode has its own signal, so any montage of them has one right reading."""
    first, _, second = label.replace("01", "O1").partition("-")
    if first and second:
        return voltage(first) - voltage(second)
    return 3e-5 * np.random.default_rng(list(first.encode())).standard_normal(SECONDS * SFREQ)


def write_case(folder, files, labels=("C3-P3",), unlisted=()):
    case = next(iter(files))[:5]
    for name in (*files, *unlisted):
        signal = [voltage(label) for label in labels]
        write_simulated_edf(folder / case / name, signal=signal, channels=labels, sfreq=SFREQ)
    write_summary(folder / case / f"{case}-summary.txt", files)


def load(folder, **settings):
    return TASKS["seizure"].load(folder, SeizureSettings(**settings))


def test_the_real_summaries_give_the_expected_seizures(shared_data):
    folder = shared_data / "chbmit_summaries"
    summaries = {path.name[:5]: read_summary(path) for path in sorted(folder.glob("*-summary.txt"))}
    found = [
        [case, patient_of(case), name, f"{start:g}", f"{end:g}"]
        for case, files in summaries.items()
        for name, seizures in files.items()
        for start, end in seizures
    ]
    assert (len(summaries), len(found)) == (24, 198)
    assert found == list(csv.reader((folder / "expected.csv").read_text().splitlines()))[1:]
    assert [case for case, files in summaries.items() if all(files.values())] == ["chb24"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_misnumbered_summary_in_any_encoding(tmp_path, encoding, newline):
    path = tmp_path / "summary.txt"
    path.write_bytes((SUMMARY + "Unit: µV\n").replace("\n", newline).encode(encoding))
    assert read_summary(path) == {"chb09_08.edf": ((5, 9), (20, 31))}


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("File: 2", "File: 3", "number of seizures is 3"),
        ("Seizure 2 End Time: 31 seconds", "", "3 start and end times"),
        ("1 End", "1 Start", "out of order"),
        ("31 seconds", "31 minutes", "not understood"),
        ("31 seconds", "19 seconds", "from 20 s to 19 s"),
        ("File Name: chb09_08.edf", "", "not understood"),
        (SUMMARY, 2 * SUMMARY, "repeats"),
        (SUMMARY, "", "no line"),
    ],
)
def test_a_damaged_summary_is_refused(tmp_path, right, wrong, cause):
    (tmp_path / "summary.txt").write_text(SUMMARY.replace(right, wrong))
    with pytest.raises(InputError, match=cause):
        read_summary(tmp_path / "summary.txt")


def test_a_segment_is_positive_if_any_part_is_ictal(tmp_path):
    write_case(tmp_path, {"chb01_01.edf": [(10, 21)], "chb01_02.edf": [(9, 10), (41, 50)]})
    dataset = load(tmp_path)
    assert [record.labels.tolist() for record in dataset.records] == [[0, 1, 1, 0], [1, 0, 0, 0]]
    assert "chb01_02: seizures after the last whole segment are not scored: 1." in dataset.notes
    assert "chb01_02: a seizure runs 5 s past the file's end." in dataset.notes


@pytest.mark.parametrize(("seizures", "cause"), [([(50, 60)], "belong together"), ([], "segment of seizure")])
def test_labels_that_cannot_serve_are_refused(tmp_path, seizures, cause):
    write_case(tmp_path, {"chb01_01.edf": seizures})
    with pytest.raises(InputError, match=cause):
        load(tmp_path)


def test_odd_names_and_unlisted_files(tmp_path):
    write_case(tmp_path, {"chb02_16.edf": [], "chb02_16+.edf": [(1, 2)]}, unlisted=["chb02_17.edf"])
    write_case(tmp_path, {"chb07_18.edf": [], "chb07_19.edf": [(1, 2)]})
    write_case(tmp_path, {"chb17a_03.edf": [(1, 2)], "chb17b_63.edf": []})
    write_case(tmp_path, {"chb24_01.edf": [(1, 2)]}, unlisted=["chb24_02.edf"])
    (tmp_path / "RECORDS-WITH-SEIZURES").write_text("chb07/chb07_18.edf\n")
    (tmp_path / "chb07" / "chb07_19.edf.seizures").write_bytes(b"\0")
    dataset = load(tmp_path)
    ictal = {record.name for record in dataset.records if record.labels.any()}
    others = {record.name for record in dataset.records} - ictal
    assert ictal == {"chb02_16+", "chb07_19", "chb17a_03", "chb24_01"}
    assert others == {"chb02_16", "chb07_18", "chb17b_63", "chb24_02"}
    assert dataset.subjects == ["chb02", "chb07", "chb17", "chb24"]
    assert all(name in " ".join(dataset.notes) for name in ("chb02_17.edf", "chb24_02.edf"))


def test_chb01_and_chb21_never_part(tmp_path):
    for number in (1, 2, 3, 4, 5, 21):
        write_case(tmp_path, {f"chb{number:02d}_01.edf": [(10, 20)]})
    dataset = load(tmp_path)
    for seed in range(5):
        for fold in protocol_split(dataset, SplitSettings(folds=3), seed).folds:
            parts = fold.train, fold.validation, fold.test
            names = [{dataset.records[index].name for index, _ in part} for part in parts]
            assert sum({"chb01_01", "chb21_01"} <= part for part in names) == 1


@pytest.mark.parametrize(
    "labels",
    [
        USUAL,
        USUAL[::-1],
        [*BANANA[:4], "-", *BANANA[4:8], "-", *BANANA[8:], "-"],
        [*BANANA[:4], ".", *BANANA[4:], "."],
        [*USUAL, "ECG", "VNS"],
        [*(f"{name}-CS2" for name in ELECTRODES), "-", "-"],
        [name.replace("O1", "01") for name in ELECTRODES],
    ],
    ids=["T8-P8 twice", "reordered", "dashes", "dots", "ECG and VNS", "against CS2", "referential with 01"],
)
def test_a_montage_that_changes_within_a_case_gives_the_double_banana(tmp_path, labels):
    write_case(tmp_path, {"chb12_27.edf": [(1, 2)], "chb12_06.edf": []}, labels)
    write_simulated_edf(
        tmp_path / "chb12/chb12_06.edf", signal=list(map(voltage, BANANA)), channels=BANANA, sfreq=SFREQ
    )
    dataset = load(tmp_path)
    assert (dataset.channels, len(dataset.channels)) == (DOUBLE_BANANA, 18)
    for record in dataset.records:
        np.testing.assert_allclose(record.load(), list(map(voltage, BANANA)), atol=2e-8)


def test_without_the_double_banana_the_shared_eeg_is_used(tmp_path):
    write_case(tmp_path, {"chb01_01.edf": [(1, 2)]}, ["C3-P3", "T7-FT9", "FZ-CZ", "ECG", "VNS", "-"])
    write_case(tmp_path, {"chb02_01.edf": [(1, 2)]}, ["T7-FT9", "C3-P3", "ECG", "VNS", "-"])
    dataset = load(tmp_path)
    assert dataset.channels == ("C3-P3", "T7-FT9")
    assert "share are used: C3-P3, T7-FT9." in dataset.notes[-1]
