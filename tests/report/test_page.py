import csv
import json
import sys
from html.parser import HTMLParser

import pytest

from spdnet import InputError
from spdnet.cli import main
from spdnet.report import write_report
from spdnet.report._page import _banners
from spdnet.report._run import read_run
from spdnet.report._tables import Table


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text.strip())


def spdnet(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["spdnet", *map(str, arguments)])
    with pytest.raises(SystemExit) as stop:
        main()
    return stop.value.code


@pytest.fixture(scope="module")
def page(finished_run):
    return Page(write_report(finished_run))


def test_the_page_needs_nothing_beside_itself(page):
    assert sum(link.startswith("data:image/") for link in page.links) == 8
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert not page.tags & {"script", "link", "iframe", "object"}
    assert not any(word in text for text in page.texts for word in ("url(", "@import"))


def test_the_page_gives_the_runs_scores_and_their_origin(page, finished_run):
    for scores in json.loads((finished_run / "metrics.json").read_text())["models"].values():
        for part in (scores["pooled"], *scores["subjects"].values()):
            assert f"{part['macro_f1']:.3f}" in page.texts
    assert "Simulated data." in page.texts
    assert "Not subject-held-out." not in page.texts
    assert not any("expert" in text.lower() for text in page.texts)


def test_awkward_names_stay_text(page, finished_run, awkward_names):
    assert set(awkward_names) <= set(page.texts)
    assert "b" not in page.tags
    with (finished_run / "predictions.csv").open() as table:
        assert {row["subject"] for row in csv.DictReader(table)} == {"<b>x</b>", "'=1+1", "$x_$"}
    markdown, latex = ((finished_run / name).read_text("utf-8") for name in ("tables.md", "tables.tex"))
    assert all(f"\n| {name} |" in markdown for name in (r"\<b\>x\</b\>", "=1+1", r"\$x\_\$"))
    assert all(f"\n{name}" in latex for name in (r"\textless{}b\textgreater{}x", r"\$x\_\$ &"))
    assert latex.count("Measured on simulated data") == latex.count(r"\begin{table}")


def test_no_cell_breaks_out_of_its_table():
    table = Table("T", "95%", ["a", "b"], [["[x]|y\nz", r"\input{f} & 1"]])
    assert table.markdown("").splitlines()[-1] == r"| \[x\]\|y z | \\input{f} \& 1 |"
    assert r"{[}x{]}\textbar{}y z & \textbackslash{}input\{f\} \& 1 \\" in table.latex("").splitlines()


def test_caveats_verdicts_and_published_figures_are_shown(run_copy):
    changes = {
        "smoke": True,
        "subject_held_out": False,
        "control": "permute-labels",
        "verdicts": {"mdm": {"flagged": True, "verdict": "Suspect a leak."}},
        "warnings": ["Warning: one class only."],
        "published": {"mdm": {"macro_f1": [0.8124, 0.0329]}, "absent": {"kappa": 0.7}},
        "sequential": False,
    }
    path = run_copy / "metrics.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    banners = {f"{heading}." for heading, _ in _banners(read_run(run_copy))}
    assert len(banners) == 4
    shown = {"Suspect a leak.", "Warning: one class only.", "0.8124 ± 0.0329", "not run"}
    assert banners | shown <= set(Page(write_report(run_copy)).texts)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("metrics.json", lambda text: text[:50]),
        ("metrics.json", lambda text: text.replace('"format": 1', '"format": 2')),
        ("costs.json", None),
        ("predictions.csv", lambda text: text[:-40]),
        ("predictions.csv", lambda text: "".join(text.splitlines(keepends=True)[:-7])),
        ("predictions.csv", lambda text: text.replace("p_W,p_N1", "p_N1,p_W")),
    ],
)
def test_a_damaged_run_is_refused(run_copy, name, damage):
    path = run_copy / name
    if damage is None:
        path.unlink()
    else:
        path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=name):
        write_report(run_copy)


def test_a_run_ends_with_its_report_and_survives_a_fault_in_it(sleep_corpus, tmp_path, monkeypatch, capsys):
    command = "cv", sleep_corpus, "--task", "sleep", "--model", "mdm", "--blocks", 2, "--out", tmp_path
    report = tmp_path / "report.html"
    assert spdnet(monkeypatch, *command, "--fold", 0) == 0
    assert "report" not in "".join(capsys.readouterr()).replace(str(tmp_path), "")
    with monkeypatch.context() as patch:
        patch.setattr("spdnet.report._page.jackknife", lambda run: 1 / 0)
        assert spdnet(monkeypatch, *command) == 0
    assert f"spdnet report {tmp_path}" in capsys.readouterr().err
    assert spdnet(monkeypatch, *command, "--dry-run") == 0
    assert not report.exists()
    assert spdnet(monkeypatch, *command) == 0
    assert str(report) in capsys.readouterr().out
    assert "Not subject-held-out." in Page(report).texts
    assert spdnet(monkeypatch, "report", tmp_path / "absent") == 2


def test_predict_draws_a_picture(sleep_corpus, tmp_path, monkeypatch):
    model, table = tmp_path / "model", tmp_path / "night.csv"
    assert (
        spdnet(monkeypatch, "train", sleep_corpus, "--task", "sleep", "--model", "mdm", "--out", model) == 0
    )
    command = "predict", model, min(sleep_corpus.rglob("*-PSG.edf")), "--out", table, "--plot"
    assert spdnet(monkeypatch, *command, tmp_path / "night.edf") == 2
    assert not table.exists()
    assert spdnet(monkeypatch, *command, tmp_path / "night.png") == 0
    assert (tmp_path / "night.png").read_bytes().startswith(b"\x89PNG")
