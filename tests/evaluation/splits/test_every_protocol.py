"""Every protocol on every layout of input, on noise in which nothing carries over from person to person."""

from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import get_args

import edfio
import mne
import numpy as np
import pytest

from spdnet import InputError
from spdnet.evaluation._api import _configure
from spdnet.evaluation._display import Display
from spdnet.evaluation._fold import fit
from spdnet.evaluation._plan import outline_plan, with_features
from spdnet.evaluation.splits._folds import SplitSettings
from spdnet.evaluation.splits._guard import check_split
from spdnet.evaluation.splits._protocols import protocol_split
from spdnet.training.loop._options import FitOptions

PEOPLE, TRIALS, RATE = 6, 12, 64
CHANNELS = ["C3", "C4", "Cz", "Pz"]
OTHER_PROTOCOLS = {
    "calibrated": {"protocol": "calibrated"},
    "fine-tuned": {"protocol": "fine-tuned"},
    "within": {"protocol": "within"},
    "runs": {"protocol": "runs", "run_pairs": [[[4], [8]]]},
    "sessions": {"protocol": "sessions"},
    "blocks": {"blocks": 2},
}
CUT = {"events": "a,b", "window": (0, 1)}

# The task, its settings, the seconds of an example, and the path of a person's first or second visit.
# There, n numbers the visits of all the people, and chb is a case of CHB-MIT.
LAYOUTS = {
    "bids": ("epochs", CUT, 1, "sub-{p}/ses-{v}/eeg/sub-{p}_ses-{v}_run-{run}_eeg.edf"),
    "session in the folder's name": ("epochs", CUT, 1, "sub-{p}_ses-{v}/eeg/sub-{p}_ses-{v}_eeg.edf"),
    "column of persons": ("epochs", CUT, 1, "sub-{n}/eeg/sub-{n}_run-{run}_eeg.edf"),
    "plain recordings": ("epochs", CUT, 1, "day{v}/P{p}_run{run}.edf"),
    "epochs": ("epochs", {}, 1, "sub-{p}_ses-{v}/trials-epo.fif"),
    "epochs with a column of persons": ("epochs", {}, 1, "sub-{n}_epo.fif"),
    "archive": ("epochs", {}, 1, "S{p}_visit{v}"),
    "eegmmidb": ("motor", {"runs": [4, 8], "channels": CHANNELS}, 5, "S00{p}R0{run}.edf"),
    "nights in bids": ("sleep", {"epoch_seconds": 4}, 4, "sub-{n}/eeg/sub-{n}_task-sleep_eeg.edf"),
    "manifest": ("sleep", {"epoch_seconds": 4}, 4, "P{p}_night{v}.edf"),
    "seizures in bids": ("seizure", {"segment": 2}, 2, "sub-chb{chb}/eeg/sub-chb{chb}_run-{run}_eeg.edf"),
}
EVENTS = {
    "epochs": "ab",
    "motor": ("T1", "T2"),
    "sleep": ("Sleep stage 2", "Sleep stage R"),
    "seizure": ("bckg", "sz"),
}


def visits(labels_of, seconds):
    """Each visit's names, trials and labels.

    The class is the sign of the correlation in a pair of channels, and each person has another pair.
    """
    random = np.random.default_rng(0)
    for person, (first, second) in enumerate(combinations(range(4), 2), 1):
        mixing = np.stack([np.eye(4)] * 2)
        mixing[:, first, second] = mixing[:, second, first] = (0.3, -0.3)
        for visit in (1, 2):
            labels = random.permutation(TRIALS) % 2 if labels_of == "trials" else np.full(TRIALS, person % 2)
            names = {"p": person, "v": visit, "run": 4 * visit, "n": 2 * person + visit}
            names["chb"] = "21" if (person, visit) == (1, 2) else f"{person:02}"
            yield names, mixing[labels] @ random.normal(0, 20, (TRIALS, 4, seconds * RATE)), labels


def write(layout, labels_of):
    """The data, and the person of each record, by a part of its name."""
    task, _, seconds, pattern = LAYOUTS[layout]
    everything = [(pattern.format(**names), names, *rest) for names, *rest in visits(labels_of, seconds)]
    root, persons = (
        Path("data"),
        {str(Path(name).with_suffix("")): names["p"] for name, names, *_ in everything},
    )
    root.mkdir()
    if "{n}" in pattern:
        rows = "".join(f"sub-{names['n']}\t{names['p']}\n" for _, names, *_ in everything)
        (root / "participants.tsv").write_text(f"participant_id\tpid\n{rows}")
    if layout == "archive":
        subjects, _, trials, labels = zip(*everything, strict=True)
        X, y = 1e-6 * np.concatenate(trials), np.concatenate(labels)
        np.savez(root / "trials.npz", X=X, y=y, subject=np.repeat(subjects, TRIALS), sfreq=RATE)
        return root, persons
    for name, _, trials, labels in everything:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        if name.endswith(".fif"):
            events = np.column_stack([np.arange(TRIALS), 0 * labels, labels + 1])
            info = mne.create_info(CHANNELS, RATE, "eeg")
            mne.EpochsArray(1e-6 * trials, info, events, verbose="error").save(root / name, verbose="error")
        else:
            signals = [
                edfio.EdfSignal(row, RATE, label=label, physical_dimension="uV")
                for label, row in zip(CHANNELS, np.hstack(list(trials)), strict=True)
            ]
            marks = [
                edfio.EdfAnnotation(seconds * row, seconds, EVENTS[task][label])
                for row, label in enumerate(labels)
            ]
            edfio.Edf(signals, annotations=marks).write(root / name)
    if layout != "manifest":
        return root, persons
    rows = "".join(f"{name},,{Path(name).stem}\n" for name, *_ in everything)
    (root / "nights.csv").write_text(f"recording,hypnogram,subject\n{rows}")
    return root / "nights.csv", persons


def people_in(part, dataset, persons):
    records = [dataset.records[index] for index, _ in part]
    names = [record.share or str(record.path.with_suffix("")) for record in records]
    return {person for key, person in persons.items() if any(name.endswith(key) for name in names)}


@pytest.mark.parametrize("labels_of", ["trials", "people"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_score_is_at_chance_or_refused_or_marked(layout, labels_of, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (data, persons), (task, own, *_) = write(layout, labels_of), LAYOUTS[layout]
    own = {f"task.{name}": value for name, value in own.items()}
    config = _configure(data, task, "mdm", folds=3, settings=own)
    plan = with_features(outline_plan(config, Display(False)), Display(False))
    dataset, right = plan.dataset, []
    for fold in plan.split.folds:
        parts = [people_in(part, dataset, persons) for part in fold]
        assert sorted(person for part in parts for person in part) == [*range(1, PEOPLE + 1)]
        predictions = fit(plan.arms["mdm"], fold, FitOptions(0)).predict(fold.test)
        right += (predictions.predicted == predictions.labels).tolist()
    assert np.mean(right) < 0.65

    accepted = set()
    for name, settings in OTHER_PROTOCOLS.items():
        with suppress(InputError):
            split = protocol_split(dataset, SplitSettings(**settings), 0)
            check_split(dataset, split)
            accepted.add(name)
            assert not split.subject_held_out
            assert any(note.startswith("NOT subject-held-out") for note in split.notes)
    if dataset.sequential:
        assert "blocks" in accepted
    elif labels_of == "trials":
        assert accepted >= {"calibrated", "fine-tuned", "within"}
    else:
        assert not accepted


def test_no_protocol_is_left_out():
    assert {"subjects", *OTHER_PROTOCOLS} >= set(get_args(SplitSettings.model_fields["protocol"].annotation))
