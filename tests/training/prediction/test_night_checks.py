"""Labelling nights that are cut, spoilt, or from another laboratory."""

import json
import shutil
from datetime import UTC, datetime

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import cohen_kappa_score
from typer.testing import CliRunner

from spdnet import InputError
from spdnet.cli._app import app
from spdnet.datasets.simulate._sleep import simulate_sleep_corpus
from spdnet.datasets.tasks._sleep_statistics import sleep_statistics
from spdnet.evaluation import train
from spdnet.io import read_hypnogram, read_recording
from spdnet.report import plot_labelling
from spdnet.training import load_model

NAMES = ["Fpz-Cz", "Pz-Oz", "EOG horizontal"]
OTHER_NAMES = ["F4-M1", "O2-M1", "E1-M2"]


@pytest.fixture(scope="module")
def models(sleep_corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("nights")
    for name, model, settings in (
        ("robust", "spdtransnet", {"max_passes": 6, "members": 1}),
        ("classical", "tangent", {}),
        ("fragile", "tangent", {"mask_faults": False, "bands": [None, [0.5, 4], [8, 12], [30, 45]]}),
    ):
        train(sleep_corpus, task="sleep", model=model, out=folder / name, settings=settings, verbose=False)
    return folder


@pytest.fixture(scope="module")
def robust(models):
    return load_model(models / "robust")


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    return simulate_sleep_corpus(tmp_path_factory.mktemp("new"), subjects=2, hours=1, seed=7)


@pytest.fixture(scope="module")
def raw(new):
    return read_recording(new / "SC4001E0-PSG.edf", channels=NAMES)


def changed(raw, change, names=NAMES):
    return mne.io.RawArray(change(raw.get_data()), mne.create_info(names, 100, "eeg"), verbose="error")


def wave(x, hertz, volts):
    return x + volts * np.sin(2 * np.pi * hertz * np.arange(x.shape[1]) / 100)


def loose(x, rows=1):
    x = x.copy()
    x[rows, x.shape[1] // 2 :] = np.random.default_rng(0).normal(0, 2e-4, x.shape[1] // 2)
    return x


SPOILT = {
    "flat": lambda x: x * [[1], [1], [0]],
    "loose": loose,
    "drift": lambda x: wave(x, 0.03, 2e-4),
    "hum": lambda x: wave(x, 40, 2e-5),
    "low-pass": lambda x: mne.filter.filter_data(x, 100, 0.3, 30, h_trans_bandwidth=2, verbose="error"),
}


def signal_warnings(labelling):
    """These small models take a few epochs of N1 for REM, which has a warning of its own."""
    return [each for each in labelling.warnings if "isolated epochs" not in each]


def predict(*arguments):
    result = CliRunner().invoke(app, ["predict", *map(str, arguments)], catch_exceptions=False)
    return result.output


@pytest.mark.parametrize("name", ["robust", "classical", "fragile"])
def test_an_ordinary_night_has_no_warning_unless_its_rem_latency_is_wrong(models, new, name):
    for labelling in load_model(models / name).predict(new, hypnogram=new):
        assert signal_warnings(labelling) == []
        if labelling.warnings:
            scored = sleep_statistics(labelling.reference)
            assert scored["REM_latency_minutes"] - labelling.summary["REM_latency_minutes"] > 30


@pytest.mark.parametrize("fault", SPOILT)
def test_a_fault_is_named_and_changes_few_stages_or_else_is_a_warning(models, robust, raw, fault):
    labelling = robust.predict(changed(raw, SPOILT[fault]))
    assert any(fault in note for note in labelling.notes)
    assert np.mean(np.array(labelling.predicted) == robust.predict(raw).predicted) > 0.7
    fragile = load_model(models / "fragile").predict(changed(raw, SPOILT[fault]))
    assert any(fault in warning for warning in fragile.warnings)


def test_only_a_fragile_model_warns_of_a_part_of_a_night(models, robust, raw):
    nap = changed(raw, lambda x: x[:, : 40 * 3000])
    assert not signal_warnings(robust.predict(nap))
    assert "lasts 20 minutes" in load_model(models / "classical").predict(nap).warnings[0]


def test_a_fragile_model_warns_of_a_full_length_of_one_stage(models, raw):
    awake = changed(raw, lambda x: np.tile(x[:, :12_000], 30))
    assert "varies less than a night's" in load_model(models / "classical").predict(awake).warnings[0]


@pytest.mark.parametrize("stage", ["W", "N3"])
def test_a_recording_of_one_stage_varies_too_little_for_any_model(robust, new, raw, stage):
    rows = np.flatnonzero(np.array(read_hypnogram(new / "SC4001EC-Hypnogram.edf").stages[:120]) == stage)
    part = changed(raw, lambda x: x.reshape(3, -1, 3000)[:, rows].reshape(3, -1))
    assert "varies too little to be whitened" in robust.predict(part).warnings[0]


def test_stray_sleep_by_day_is_a_warning_until_the_lights_leave_it_out(robust, raw):
    epochs, stages = raw.get_data().reshape(3, -1, 3000), np.array(robust.predict(raw).predicted)
    day = np.resize(np.flatnonzero(stages == "W")[:4], 100)
    day[10:12] = np.flatnonzero(stages == "N3")[:2]
    long = changed(raw, lambda _: epochs[:, [*day, *range(120)]].reshape(3, -1))
    assert any("isolated epochs" in each and "0:05:00" in each for each in robust.predict(long).warnings)
    assert not any("0:05:00" in each for each in robust.predict(long, lights_off=3000).warnings)


def with_marks(raw, marks):
    """It starts at 23:50, and lasts an hour."""
    night = changed(raw, np.copy).set_meas_date(datetime(2020, 1, 1, 23, 50, tzinfo=UTC))
    return night.set_annotations(mne.Annotations(list(marks), 0, list(marks.values())))


@pytest.mark.parametrize(
    ("marks", "options", "span"),
    [
        ({}, {"lights_off": "23:55", "lights_on": "0:40:00"}, (300, 3000)),
        ({}, {"lights_off": 310, "lights_on": "2990"}, (300, 3000)),
        (
            {0: "Lights on", 300: "Lights off@@EEG", 900: "Lights On", 990: "LightsOut", 3000: "LIGHT_ON"},
            {},
            (300, 3000),
        ),
        ({300: "Lights off", 900: "Lights on", 990: "Lights off"}, {}, (300, 3600)),
        ({300: "Lights off", 3000: "Lights on"}, {"lights_off": 0}, (0, 3000)),
        ({300: "Slight offset", 3000: "Light onset"}, {}, (0, 3600)),
    ],
)
def test_the_statistics_lie_between_the_lights(robust, raw, marks, options, span):
    labelling = robust.predict(with_marks(raw, marks), **options)
    assert len(labelling.predicted) == 120
    assert (
        sleep_statistics(labelling.predicted[span[0] // 30 : span[1] // 30]).items()
        <= labelling.summary.items()
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lights_off": "23.55"}, "--lights-off is '23.55'. Give a time of day"),
        ({"lights_on": "0650"}, "--lights-on is '0650'. Give a time of day"),
        ({"lights_on": -1}, "--lights-on is -1"),
        ({"lights_off": "22:00"}, "not between 23:50:00 and the end of the Raw at 00:50:00"),
        ({"lights_off": "0:20", "lights_on": "0:10"}, "not between 00:20:00"),
        ({"lights_on": 4000}, "lasts 3600 s"),
        ({"lights_off": 900, "lights_on": 600}, "less than one epoch"),
    ],
)
def test_impossible_lights_are_refused(robust, raw, options, cause):
    with pytest.raises(InputError, match=cause):
        robust.predict(with_marks(raw, {}), **options)


def test_an_annotation_that_leaves_out_the_sleep_is_a_warning(robust, raw):
    night = with_marks(raw, {100: "Lights on"})
    assert "annotations of the lights leave" in signal_warnings(robust.predict(night))[0]
    assert not signal_warnings(robust.predict(night, lights_on=100))


def test_a_time_of_day_needs_the_start_of_the_recording(robust, raw):
    with pytest.raises(InputError, match="does not say when it began"):
        robust.predict(changed(raw, np.copy), lights_off="23:55")


def test_the_command_takes_lights_from_an_option_and_a_table(models, raw, tmp_path):
    with_marks(raw, {}).save(night := tmp_path / "a_raw.fif", verbose="error")
    (tmp_path / "a_events.tsv").write_text("onset\tduration\ttrial_type\n3000\t0\tlights_on\n")
    output = predict(models / "classical", night, "--lights-off", "23:55", "--out", tmp_path / "a.csv")
    assert "lights on (00:40:00, 0:50:00 into the file, from an annotation)" in output
    summary = json.loads((tmp_path / "a-summary.json").read_text())
    assert (summary["lights_off_seconds"], summary["recording_minutes"]) == (300, 45)


def test_a_channel_that_the_file_lacks_is_a_dead_one_with_its_cost(models, robust, raw):
    lacking = robust.predict(raw.copy().drop_channels(raw.ch_names[1]))
    dead = robust.predict(changed(raw, lambda x: x * [[1], [0], [1]]))
    assert_allclose(lacking.probabilities, dead.probabilities, atol=1e-5)
    stored = json.loads((models / "robust" / "model.json").read_text())["background"]["nights"]
    assert f"from {stored['accuracy']:.2f} to {stored['accuracy_without'][1]:.2f}" in lacking.warnings[0]
    assert len(set(stored["accuracy_without"])) > 1
    with pytest.raises(InputError, match='no channel "Pz-Oz"'):
        load_model(models / "classical").predict(raw.copy().drop_channels(raw.ch_names[1]))


def test_the_cost_of_one_channel_is_not_quoted_for_two(robust, raw):
    warnings = signal_warnings(robust.predict(changed(raw, lambda x: x * [[1], [0], [0]])))
    assert ["together may cost much" in each for each in warnings] == [True, True]


def test_a_stretch_that_is_no_sleep_eeg_is_named(robust, raw):
    def spoilt(x):
        x[:, 240_000:] = mne.filter.filter_data(x[:, 240_000:], 100, 6, None, verbose="error")
        return x

    assert "Fpz-Cz from 0:40:00 to 1:00:00" in signal_warnings(robust.predict(changed(raw, spoilt)))[-1]


def test_a_manifest_may_list_unscored_nights(robust, new, tmp_path):
    (tmp_path / "nights.csv").write_text(f"recording,hypnogram,subject\n{new / 'SC4001E0-PSG.edf'},,a")
    assert [each.reference for each in robust.predict(tmp_path / "nights.csv")] == [()]


def test_epochs_without_any_usable_channel_get_no_stage(robust, raw):
    labelling = robust.predict(changed(raw, lambda x: loose(x, slice(None))))
    assert [stage == "?" for stage in labelling.predicted] == [False] * 60 + [True] * 60
    assert any("60 epochs have no usable channel" in warning for warning in labelling.warnings)


def test_what_is_not_sleep_eeg_is_flagged_in_the_terminal_the_summary_and_the_plot(
    models, robust, raw, tmp_path
):
    noise = changed(raw, lambda x: np.random.default_rng(0).normal(0, 1e-5, x.shape))
    noise.save(tmp_path / "noise_raw.fif", verbose="error")
    output = predict(models / "robust", tmp_path / "noise_raw.fif", "--out", tmp_path / "a.csv")
    assert output.splitlines()[-2].startswith("Warning: this recording is unlike the training data")
    assert "unlike" in json.loads((tmp_path / "a-summary.json").read_text())["warnings"][-1]
    assert "unlike" in plot_labelling(robust.predict(noise)).axes[0].texts[0].get_text()


@pytest.mark.parametrize(
    "channels",
    [
        OTHER_NAMES,
        "f4-m1, O2-M1; E1-M2",
        dict(zip(NAMES, OTHER_NAMES, strict=True)),
        "eog horizontal=E1-M2,EEG Fpz-Cz = F4-A1,pz-oz=O2-M1",
    ],
    ids=str,
)
def test_other_channels_stand_in(robust, raw, channels):
    labelling = robust.predict(changed(raw, lambda x: x[::-1], OTHER_NAMES[::-1]), channels=channels)
    assert_allclose(labelling.probabilities, robust.predict(raw).probabilities, atol=1e-5)
    assert any("E1-M2 stands for EOG horizontal" in note for note in labelling.notes)


@pytest.mark.parametrize(
    ("channels", "cause"),
    [
        ("F4-M1", "has 1 for the 3 channels"),
        ("F4-M1=Fpz-Cz", "Put one of those before the sign"),
        ("Fpz-Cz=F4-M1,O2-M1", "mixes pairs"),
        ("Pz-Oz,Fpz-Cz,E1-M2", "in the place of Fpz-Cz"),
        ("Fpz-Cz=F4-M1,Pz-Oz=C3", 'no channel "C3"'),
        ("Fpz-Cz=F4-M1,Pz-Oz=F4-M1", "the same channel"),
        ("Fpz-Cz=", "empty channel name"),
    ],
)
def test_doubtful_stand_ins_are_refused(robust, raw, channels, cause):
    with pytest.raises(InputError, match=cause):
        robust.predict(changed(raw, lambda x: x, OTHER_NAMES), channels=channels)


def test_the_agreement_is_that_of_scikit_learn_and_changes_no_label(robust, new):
    night, hypnogram = new / "SC4001E0-PSG.edf", new / "SC4001EC-Hypnogram.edf"
    labelling = robust.predict(night, hypnogram=hypnogram)
    assert_array_equal(labelling.probabilities, robust.predict(night).probabilities)
    pairs = [
        pair
        for pair in zip(read_hypnogram(hypnogram).stages, labelling.predicted, strict=False)
        if "?" not in pair
    ]
    assert labelling.summary["agreement"]["epochs"] == len(pairs)
    assert labelling.summary["agreement"]["kappa"] == pytest.approx(
        cohen_kappa_score(*zip(*pairs, strict=True))
    )


def test_a_scoring_that_starts_later_is_aligned(robust, new, tmp_path):
    stages = robust.predict(new / "SC4001E0-PSG.edf").predicted
    lines = [f"{30 * place + 4},30,{stage}" for place, stage in enumerate(stages) if 10 <= place < 100]
    (tmp_path / "late.csv").write_text("\n".join(["onset,duration,stage", *lines]))
    labelling = robust.predict(new / "SC4001E0-PSG.edf", hypnogram=tmp_path / "late.csv")
    assert [labelling.summary["agreement"][name] for name in ("epochs", "accuracy")] == [90, 1]
    assert any("4 s off" in note for note in labelling.notes)


def test_a_folder_with_its_hypnograms(models, robust, new, tmp_path):
    output = predict(models / "robust", new, "--hypnogram", new, "--out", tmp_path / "out")
    assert "Median agreement" in output
    for name in ("SC4001E", "SC4011E"):
        alone = robust.predict(new / f"{name}0-PSG.edf", hypnogram=new / f"{name}C-Hypnogram.edf")
        summary = json.loads((tmp_path / "out" / f"{name}0-PSG-summary.json").read_text())
        assert summary["agreement"] == alone.summary["agreement"]


def test_hypnograms_are_paired_by_whole_names(robust, new, tmp_path):
    for name, source in (("night1", "SC4001E"), ("night10", "SC4011E")):
        shutil.copy(new / f"{source}0-PSG.edf", tmp_path / f"{name}.edf")
        shutil.copy(new / f"{source}C-Hypnogram.edf", tmp_path / f"{name}_stages.edf")
    ours, expected = robust.predict(tmp_path, hypnogram=tmp_path), robust.predict(new, hypnogram=new)
    assert [each.reference for each in ours] == [each.reference for each in expected]
    ours[0].save(tmp_path / "night1.csv")
    assert robust.predict(tmp_path, hypnogram=tmp_path)[0].reference == ours[0].reference
    (tmp_path / "night1.txt").write_text("W\n")
    with pytest.raises(InputError, match=r"night1\.edf could be night1\.txt, night1_stages\.edf"):
        robust.predict(tmp_path, hypnogram=tmp_path)


def test_a_damaged_file_costs_no_other_its_result(models, new, tmp_path):
    folder = shutil.copytree(new, tmp_path / "in")
    (folder / "SC4001E0-PSG.edf").write_bytes(b"0       damaged")
    with pytest.raises(InputError, match=r"1 of 2 recordings were not labelled:\n.*SC4001E0"):
        predict(models / "classical", folder, "--out", tmp_path / "out")
    assert (tmp_path / "out" / "SC4011E0-PSG.csv").exists()


@pytest.mark.parametrize("cell", ["F4-M1; O2-M1; E1-M2", "EOG horizontal=E1-M2; Fpz-Cz=F4-M1; Pz-Oz=O2-M1"])
def test_a_manifest_names_each_recordings_channels(sleep_corpus, models, tmp_path, cell):
    lines = ["Recording,Hypnogram,Subject,Channels"]
    for number, path in enumerate(sorted(sleep_corpus.glob("*PSG.edf"))):
        hypnogram = path.with_name(f"{path.name[:7]}C-Hypnogram.edf")
        if number == 1:
            raw = read_recording(path, channels=NAMES[::-1])
            raw.rename_channels(dict(zip(raw.ch_names, OTHER_NAMES[::-1], strict=True)))
            raw.save(path := tmp_path / "SC4011_raw.fif", fmt="double", verbose="error")
        lines.append(f"{path},{hypnogram},SC40{number},{cell * (number == 1)}")
    (manifest := tmp_path / "manifest.csv").write_text("\n".join(lines))
    model = train(manifest, task="sleep", model="tangent", out=tmp_path / "model", verbose=False)
    expected = load_model(models / "classical").predict(sleep_corpus)
    assert model.channels == tuple(NAMES)
    for ours, theirs in zip(model.predict(manifest), expected, strict=True):
        assert_allclose(ours.probabilities, theirs.probabilities, atol=5e-3)
        assert ours.summary["agreement"]["accuracy"] > 0.7


def test_training_names_the_faults_of_its_nights(raw, sleep_corpus, tmp_path):
    lines = ["recording,hypnogram,subject"]
    spoilt = changed(raw, loose).set_meas_date(raw.info["meas_date"])
    spoilt.save(tmp_path / "loose_raw.fif", verbose="error")
    (tmp_path / "loose.txt").write_text("W\nN2\n" * 60)
    lines += ["loose_raw.fif,loose.txt,a"]
    (tmp_path / "manifest.csv").write_text("\n".join(lines))
    train(tmp_path / "manifest.csv", task="sleep", model="mdm", out=tmp_path / "model", verbose=False)
    notes = json.loads((tmp_path / "model" / "model.json").read_text())["notes"]
    assert "loose_raw: Pz-Oz is loose or noisy from 0:30:00 to 1:00:00." in notes


@pytest.mark.long
@pytest.mark.parametrize(("held_out", "least"), [(False, 0.8), (True, 0.65)], ids=["trained on", "held out"])
def test_cuts_and_faults_of_a_real_night(shared_data, tmp_path, held_out, least):
    """Held out, every other 20 minutes are cut from the training file, and only they are scored."""
    data = shared_data / "sleep-edf"
    raw = read_recording(data / "SC4001E0-PSG.edf", channels=NAMES)
    stages = np.array(read_hypnogram(data / "SC4001EC-Hypnogram.edf").stages[:2650])
    epochs, night, scored = raw.get_data().reshape(3, -1, 3000), np.arange(961, 1802), np.ones(2650, bool)
    if held_out:
        scored[night] = night // 40 % 2 == 1
        seen = night[~scored[night]]
        changed(raw, lambda _: epochs[:, seen].reshape(3, -1)).save(tmp_path / "a_raw.fif", verbose="error")
        (tmp_path / "a.txt").write_text("\n".join(stages[seen]))
        (data := tmp_path / "manifest.csv").write_text("recording,hypnogram,subject\na_raw.fif,a.txt,a")
    model = train(data, task="sleep", model="spdtransnet", out=tmp_path / "model", verbose=False)

    def accuracy(rows, change=np.copy):
        labelling = model.predict(changed(raw, lambda _: change(epochs[:, rows].reshape(3, -1))))
        return np.mean((np.array(labelling.predicted) == stages[rows])[scored[rows]]).round(3).item()

    accuracies = {
        "whole night": accuracy(night),
        "first 90 minutes of sleep": accuracy(np.arange(1021, 1201)),
        "first half": accuracy(np.arange(1001, 1381)),
        "10 minutes of N3": accuracy(night[(stages[night] == "N3") & scored[night]][:20]),
        "night without N3": accuracy(night[stages[night] != "N3"]),
        "8 hours awake": accuracy(np.arange(960)),
    } | {name: accuracy(night, change) for name, change in SPOILT.items()}
    print(accuracies)
    assert min(accuracies.values()) >= least, accuracies
