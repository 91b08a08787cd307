"""The column that stages come from is named, and an algorithm's stages are not passed off as a person's."""

import json

import pytest

from spdnet.datasets import load
from spdnet.io import read_hypnogram


def scoring(path, **columns):
    """Two epochs. Each column gives the stage of the second."""
    rows = [["onset", *columns], ["0", *["W"] * len(columns)], ["30", *columns.values()]]
    path.write_text("\n".join("\t".join(row) for row in rows))
    return path


def is_algorithm(hypnogram):
    return any("an algorithm's" in note for note in hypnogram.notes)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        *[(name, True) for name in ("stage_ai", "Auto Stage", "Stage (automatic)", "predicted")],
        *[(name, False) for name in ("stage", "trial_type", "stage_main", "stage_auto_corrected")],
    ],
)
def test_a_lone_column_is_named(tmp_path, column, expected):
    hypnogram = read_hypnogram(scoring(tmp_path / "a.tsv", **{column: "N2"}))
    assert f'The stages are those of the column "{column}".' in hypnogram.notes
    assert is_algorithm(hypnogram) == expected


@pytest.mark.parametrize(
    ("machine", "person"),
    [
        ("stage_ai", "stage_hum"),
        ("stage_ai", "stage_expert"),
        ("predicted", "label"),
        ("predicted", "manual stage"),
    ],
)
def test_a_persons_column_is_preferred(tmp_path, machine, person):
    hypnogram = read_hypnogram(scoring(tmp_path / "a.tsv", **{machine: "N1", person: "N2"}))
    assert (hypnogram.stages, is_algorithm(hypnogram)) == (("W", "N2"), False)


@pytest.mark.parametrize(
    ("description", "expected"),
    [
        ("From the vendor's AI-based scoring", True),
        ("Scored automatically, then checked by an expert", False),
    ],
)
def test_a_sidecar_may_say_who_scored(tmp_path, description, expected):
    (tmp_path / "a_events.json").write_text(json.dumps({"stage": {"Description": description}}))
    assert is_algorithm(read_hypnogram(scoring(tmp_path / "a_events.tsv", stage="N2"))) == expected


def test_a_list_under_a_title(tmp_path):
    (tmp_path / "a.txt").write_text("AutoStage\nW\nN2\n")
    assert is_algorithm(read_hypnogram(tmp_path / "a.txt"))


def test_a_corpus_warns_of_the_nights_that_an_algorithm_scored(tmp_path, write_edf):
    lines = ["recording,hypnogram,subject"]
    for name, column in (("a", "stage_ai"), ("b", "stage")):
        write_edf(f"{name}.edf", seconds=60)
        scoring(tmp_path / f"{name}.tsv", **{column: "N2"})
        lines.append(f"{name}.edf,{name}.tsv,{name}")
    (tmp_path / "nights.csv").write_text("\n".join(lines))
    (warning,) = [note for note in load(tmp_path / "nights.csv", "sleep").notes if note.startswith("Warning")]
    assert "the stages of a seem to be an algorithm's" in warning
    assert 'the column "stage_ai"' in warning
