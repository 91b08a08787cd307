import contextlib
import random

import pytest

from spdnet import InputError
from spdnet.cli._options import parse_assignments
from spdnet.evaluation._experiment import load_experiment
from spdnet.evaluation.splits._folds import read_folds
from spdnet.io.text._yaml import dump_yaml, parse_value

EXPERIMENT = """title: Étude
task: {name: sleep, coding: {0: W, 1: REM}}
split:
  folds: 10
  validation: 0.25
models:
  tangent: {model: {C: 1e-3}}
published:
  tangent: {f1_N1: 0.5}
"""
FOLDS = '{"folds": [{"fold": 1, "train": ["007", "Zoé"], "test": ["S004"]}]}'
SUBJECTS = ["007", "Zoé", "S004", "01", "1"]
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))


@pytest.fixture
def write(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "file").write_text(text, encoding=encoding)
        return tmp_path / "file"

    return write


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((text, text) for text in ("007", "010", "no", "on", "1:30", "2024-01-02", "1,000", "0x10", "none")),
        *(("1e-3", 0.001), ("0,25", 0.25), ("-12", -12), ("FALSE", False), ("None", None), ("'12'", "12")),
        ("[007, 8]", ["007", 8]),
        ("{a: &a {x: 1, y: 2}, b: {<<: *a, y: 3}}", {"a": {"x": 1, "y": 2}, "b": {"x": 1, "y": 3}}),
    ],
)
def test_values_mean_what_they_say(text, value):
    assert repr(parse_assignments([f"key={text}"])["key"]) == repr(value)


def test_what_is_written_is_read_back():
    values = {"texts": ["1e3", "0,5", "None", "no", "007", "08", "12", "tRue", ""], "others": [1e-5, 3, None]}
    assert parse_value(dump_yaml(values), "dump") == values


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_untidy_experiment_is_the_clean_one(write, tmp_path, encoding):
    clean = load_experiment(write(EXPERIMENT), tmp_path)
    untidy = EXPERIMENT.replace("10", "010").replace("0.25", "0,25").replace("C:", "c:")
    for word in ("task", "name", "sleep", "folds", "model", "tangent"):
        untidy = untidy.replace(word, word.upper())
    assert load_experiment(write(untidy, encoding), tmp_path, ["Tangent"]) == clean
    assert (clean.split.folds, clean.models["tangent"].model.C) == (10, 0.001)
    assert clean.task_settings.coding == "0=W 1=REM"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EXPERIMENT + "seed: 1\nseed: 2\n", 'Line 11 .* "seed" a second time'),
        (EXPERIMENT + "Title: b\n", '"title" twice'),
        (EXPERIMENT + "sead: 1\n", 'Did you mean "seed"'),
        (EXPERIMENT.replace("validation", "validaton"), 'Did you mean "split.validation"'),
        ("task: {name: sleep}\nmodels: [mdm]\n", "models cannot be"),
        ("seed: !!int x", "tag"),
        ("a: &a [*a]", "aliases"),
        ("- a", "not a configuration"),
        pytest.param(BOMB, "aliases", id="bomb"),
        pytest.param("[" * 5000, "nested", id="deep"),
        pytest.param("#" * 300_000, "too large", id="large"),
    ],
)
def test_refused_experiments(write, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_experiment(write(text), tmp_path, settings={"size": "full"})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("subject", ["7", "007", '" 007"'])
def test_untidy_folds_are_the_clean_ones(write, encoding, subject):
    text = "// By hand\n" + FOLDS.upper().replace('"007"', subject).replace('"]', '",]')
    assert read_folds(write(text, encoding), SUBJECTS) == [{"train": ["007", "Zoé"], "test": ["S004"]}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FOLDS.replace('"007"', "1"), "may be 01 or 1"),
        (FOLDS.replace('"S004"', '"zoé"'), "leaks: subject Zoé"),
        (FOLDS.replace('"S004"', "7"), "leaks: subject 007"),
        (FOLDS.replace("train", "trian"), 'Did you mean "train"'),
        (FOLDS.replace("train", "test"), '"test" twice'),
        pytest.param("[" * 5000, "nested", id="deep"),
    ],
)
def test_refused_folds(write, text, message):
    with pytest.raises(InputError, match=message):
        read_folds(write(text), SUBJECTS)


@pytest.mark.parametrize("text", [EXPERIMENT, FOLDS], ids=["experiment", "folds"])
def test_damage_gives_a_result_or_a_refusal(write, tmp_path, text):
    draw = random.Random(0)
    pieces = [*"\n\t ,:\"'#-[]{}&*!?|\\0", "null", "1e999", "<<: ", "[]", "{}", ": ", ""]
    for _ in range(300):
        at = draw.randrange(len(text))
        path = write(text[:at] + draw.choice(pieces) + text[at + draw.randrange(8) :])
        with contextlib.suppress(InputError):
            assert read_folds(path, SUBJECTS) if text is FOLDS else load_experiment(path, tmp_path).models
