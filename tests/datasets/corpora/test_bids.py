import json
import shutil
import warnings

import edfio
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spdnet import InputError
from spdnet.datasets import load
from spdnet.evaluation import cross_validate
from spdnet.report._inspect import inspect_data

CUT = {"events": "left,right", "window": (0, 2)}
EVENTS = "onset\tduration\ttrial_type\n" + "".join(
    f"{2 + 3 * n}\t0\t{('left', 'right')[n % 2]}\n" for n in range(8)
)


def write(root, name, labels=("C3", "C4", "Cz", "Probe"), seconds=30, **sidecars):
    folder = root.joinpath(*(part for part in name.split("_") if part.startswith(("sub-", "ses-"))), "eeg")
    folder.mkdir(parents=True, exist_ok=True)
    noise = np.random.default_rng(list(name.encode())).normal(0, 20, (len(labels), seconds * 100))
    signals = [
        edfio.EdfSignal(row, 100, label=label, physical_dimension="uV")
        for row, label in zip(noise, labels, strict=True)
    ]
    edfio.Edf(signals).write(folder / f"{name}_eeg.edf")
    for ending, text in sidecars.items():
        (folder / f"{name}_{ending}.tsv").write_text(text)
    return folder


def as_bids(raw, root, **entities):
    mne_bids = pytest.importorskip("mne_bids")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mne_bids.write_raw_bids(
            raw, mne_bids.BIDSPath(root=root, datatype="eeg", **entities), verbose="error"
        )


def test_eegmmidb_gives_the_trials_of_the_motor_task(shared_data, tmp_path):
    (tmp_path / "own").mkdir()
    for path in sorted(shared_data.glob("eegmmidb/**/S00[1-4]R*.edf")):
        if (run := int(path.stem[5:])) in (4, 6, 8, 12):
            raw = mne.io.read_raw_edf(path, verbose="error")
            as_bids(raw, tmp_path / "bids", subject=path.stem[1:4], task="imagery", run=run)
            (folder := tmp_path / f"plain/sub-{path.stem[1:4]}/eeg").mkdir(parents=True, exist_ok=True)
            for place in (tmp_path / "own", folder):
                shutil.copy(path, place)
    motor = load(tmp_path / "own", "motor")
    for folder in ("bids", "plain", "own"):
        options = {"channels": motor.channels, "settings": {"runs": [4, 8, 12]}}
        data = load(tmp_path / folder, "epochs", events="left=T1,right=T2", window=(0, 5), **options)
        assert data.classes == motor.classes
        assert len(data) >= 90
        assert_allclose(data.onsets, motor.onsets)
        for ours, theirs in zip(data.tensors(), motor.tensors(), strict=True):
            assert_array_equal(ours, theirs)


def test_the_night_gives_its_841_epochs(shared_data, tmp_path):
    raw = mne.io.read_raw_edf(shared_data / "sleep-edf/SC4001E0-PSG.edf", verbose="error")
    raw.set_annotations(
        mne.read_annotations(shared_data / "sleep-edf/SC4001EC-Hypnogram.edf"), verbose="error"
    )
    as_bids(raw, tmp_path, subject="00", session="1", task="sleep")
    found = inspect_data(tmp_path, verbose=False)
    assert (found.task, found.channels) == ("sleep", ("Fpz-Cz", "Pz-Oz", "EOG horizontal"))
    assert [found.rows[0][f"n_{stage}"] for stage in found.classes] == [188, 58, 250, 220, 125]


def test_sidecars_are_inherited_and_derivatives_passed_over(tmp_path):
    table = "name\ttype\tstatus\nC3\tEEG\tgood\nC4\tEEG\tn/a\nCz\tEEG\t{}\nProbe\tMISC\tgood\n".format
    (tmp_path / "task-mi_events.tsv").write_text(EVENTS)
    (tmp_path / "task-other_events.tsv").write_text("onset\ttrial_type\n1\tleft\n")
    (tmp_path / "task-mi_channels.tsv").write_text(table("good"))
    write(tmp_path, "sub-01_task-mi_run-1")
    write(tmp_path / "derivatives/clean", "sub-03_task-mi_run-1", events=EVENTS)
    data = load(tmp_path, "epochs", **CUT)
    assert (data.subjects, data.channels, len(data)) == (("sub-01",), ("C3", "C4", "Cz"), 8)
    write(tmp_path, "sub-02_task-mi_run-1", channels=table("BAD"), events=EVENTS.replace("23\t0", "n/a\t0"))
    data = load(tmp_path, "epochs", **CUT)
    assert (data.channels, len(data)) == (("C3", "C4"), 15)
    assert "without an onset are left out: 1" in " ".join(data.notes)


def test_choosing_recordings(tmp_path):
    for name in ("ses-a_task-mi_run-2", "ses-a_task-mi_run-10", "ses-b_task-mi_run-02", "ses-a_task-rest"):
        write(tmp_path, f"sub-01_{name}", events=EVENTS)

    def records(**settings):
        return [
            name[7:-4] for name in dict.fromkeys(load(tmp_path, "epochs", **CUT, settings=settings).records)
        ]

    with pytest.raises(InputError, match=r"task-: mi, rest.*task.bids_task=mi"):
        records()
    assert records(bids_task="MI", sessions="a") == ["ses-a_task-mi_run-2", "ses-a_task-mi_run-10"]
    assert records(bids_task="mi", runs=2) == ["ses-a_task-mi_run-2", "ses-b_task-mi_run-02"]
    write(tmp_path, "sub-01_ses-a_task-rest_acq-band", events=EVENTS)
    with pytest.raises(InputError, match=r"task.acquisition=band"):
        records(bids_task="rest")


def test_a_label_from_the_participants(tmp_path):
    for number in range(1, 6):
        write(tmp_path, f"sub-0{number}_task-rest")
    rows = (
        "participant_id\tAge\tGroup\nsub-05\t5\tn/a\nsub-04\t4\tAD\n3\t3\tad\nsub-02\t2\tCN\nsub-01\t1\tCN\n"
    )
    (tmp_path / "participants.tsv").write_text(rows)
    data = load(tmp_path, "epochs", window=(4, 14), settings={"label": "group"})
    assert (data.classes, data.labels.tolist()) == (("AD", "CN"), [1] * 4 + [0] * 4)
    assert "sub-05" in " ".join(data.notes)
    with pytest.raises(InputError, match="5 values for 5 subjects"):
        load(tmp_path, "epochs", window=(0, 4), settings={"label": "age"})


@pytest.mark.parametrize(
    ("sidecars", "message"),
    [
        ({"events": EVENTS.replace("\t0\t", "000\t0\t")}, "onsets are seconds"),
        ({"events": EVENTS.replace("5\t0", "five\t0")}, 'Line 3 .* "five"'),
        ({"events": EVENTS.replace("trial_type", "hand")}, "task.event_column .* hand"),
        ({"events": EVENTS, "channels": "name\tstatus\nC3\tnoisy\n"}, "good, bad or n/a"),
        (
            {"events": EVENTS.replace("\tleft", '\t"left', 1).replace("11\t0\tright", '11\t0\tright"')},
            "opens a quote",
        ),
    ],
)
def test_faulty_sidecars_are_refused(tmp_path, sidecars, message):
    write(tmp_path, "sub-01_task-mi", **sidecars)
    with pytest.raises(InputError, match=message):
        load(tmp_path, "epochs", **CUT)


def test_seizures_as_szcore_lists_them(tmp_path):
    header, labels = "onset\tduration\teventType\tconfidence\n", ("Fp1-Avg", "T3-Avg", "ECG")
    write(tmp_path, "sub-01_task-sz_run-00", labels, 60, events=header + "0\t60\tbckg\tn/a\n")
    write(
        tmp_path,
        "sub-01_task-sz_run-01",
        labels,
        60,
        events=header + "0\t5\tpreictal\t1\n22\t15\tsz_foc_a\t1\n",
    )
    folder = write(tmp_path, "sub-01_task-sz_run-02", labels, 60)
    data = load(tmp_path, "seizure")
    assert (data.channels, data.labels.tolist()) == (labels[:2], [0] * 8 + [1, 1, 0, 0])
    assert "Seizures are read from the column eventtype of events.tsv." in data.notes
    assert "run-02" in " ".join(data.notes)
    assert "preictal" in " ".join(data.notes)
    (folder / "sub-01_task-sz_run-02_events.tsv").write_text(header + "3\tn/a\tsz\t1\n")
    with pytest.raises(InputError, match="its duration"):
        load(tmp_path, "seizure")


def test_nights_of_20_s_epochs_with_an_inherited_coding(tmp_path):
    stages = "onset\tduration\tstage\n" + "".join(f"{20 * n}\t20\t{n % 2}\n" for n in range(66))
    for name in ("1_ses-1", "1_ses-2", "2_ses-1", "2_ses-2", "3_ses-1"):
        write(
            tmp_path / "bids",
            f"sub-{name}_task-sleep",
            ("C3-M2", "E1-M2", "Abdomen", "X Axis"),
            1320,
            events=stages,
        )
    (tmp_path / "bids/task-sleep_events.json").write_text(
        json.dumps({"stage": {"Levels": {"0": "Wake", "1": "REM"}}})
    )
    with pytest.raises(InputError, match=r"task.epoch_seconds=20"):
        load(tmp_path / "bids", "sleep")
    data = load(tmp_path / "bids", "sleep", settings={"epoch_seconds": 20})
    assert (data.channels, data.n_times, data.labels.tolist()) == (("C3-M2", "E1-M2"), 2000, [0, 4] * 165)
    assert "Abdomen, X Axis" in " ".join(data.notes)
    settings = {"epoch_seconds": 20, "protocol": "sessions"}
    split = cross_validate(
        tmp_path / "bids",
        task="sleep",
        models="mdm",
        out=tmp_path / "run",
        settings=settings,
        dry_run=True,
        verbose=False,
    )
    for session, fold in enumerate(split["folds"], 1):
        tested = {each["record"] for each in fold["test"]}
        assert tested == {f"sub-{number}_ses-{session}_task-sleep_eeg" for number in (1, 2)}
        assert not tested & {each["record"] for each in fold["train"] + fold["validation"]}


def test_what_is_passed_over_is_named(tmp_path):
    for name in ("ses-pre_task-day1", "ses-pre_task-day1_desc-clean", "ses-post_task-day1"):
        write(tmp_path, f"sub-01_{name}", events=EVENTS.replace("23\t0\tright", "23\t0\trigth"))
    (tmp_path / "sub-02/eeg").mkdir(parents=True)
    data = load(tmp_path, "epochs", **CUT, settings={"sessions": "pre"})
    assert set(data.records) == {"sub-01_ses-pre_task-day1_eeg"}
    for name in ("desc-clean", "sub-02", '"rigth" is not taken for right'):
        assert name in " ".join(data.notes)


def test_codes_that_change_their_meaning_are_refused(tmp_path):
    for subject, names in enumerate((("left", "right"), ("rest", "left"))):
        rows = "".join(f"{2 + 3 * n}\t{names[n % 2]}\t{n % 2 + 1}\n" for n in range(8))
        write(tmp_path, f"sub-{subject}", events="onset\ttrial_type\tvalue\n" + rows)
    with pytest.raises(InputError, match=r"code 1 is left .* but rest"):
        load(tmp_path, "epochs", events="1,2", window=(0, 2))


def test_markers_of_a_seizures_start_and_end_are_no_seizures(tmp_path):
    write(tmp_path, "sub-1", events="onset\tduration\ttrial_type\n5\t1\tsz_start\n25\t1\tsz_stop\n")
    with pytest.raises(InputError, match="its duration"):
        load(tmp_path, "seizure")


def test_refusals_give_the_causes_of_lost_trials_and_point_to_other_columns(tmp_path):
    write(tmp_path, "sub-01_task-a", events=EVENTS)
    with pytest.raises(InputError, match="Trials left out for leaving the recording: 8, in sub-01"):
        load(tmp_path, "epochs", events="left,right", window=(0, 60))
    with pytest.raises(InputError, match=r"task\.event_column reads any other column"):
        load(tmp_path, "epochs", events="up,down", window=(0, 2))
