import json
import subprocess
import sys

import pytest

from spdnet.cli import main


def spdnet(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "spdnet", *map(str, arguments)], capture_output=True, text=True
    )


def test_the_demo_learns_quietly_and_says_that_it_is_simulated(tmp_path):
    result = spdnet("demo", "--out", tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert "measured on simulated data" in result.stdout
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert all(0.4 < scores["pooled"]["macro_f1"] < 0.98 for scores in metrics["models"].values())


def test_blocks_are_declared_wherever_results_are(sleep_corpus, tmp_path):
    result = spdnet(
        "cv",
        sleep_corpus,
        "--task",
        "sleep",
        "--model",
        "mdm",
        "--blocks",
        3,
        "--band",
        1,
        30,
        "--out",
        tmp_path,
    )
    assert "30-45 Hz band is left out" in result.stdout
    files = [(tmp_path / name).read_text() for name in ("metrics.json", "config.yaml", "splits.json")]
    assert all("not subject-held-out" in text for text in (result.stdout, *files))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--model", "fgmd"], 'Did you mean "fgmdm"'),
        (["--model", "spdtransnet-published"], "is for sleep"),
        (["--task", "moter"], 'Did you mean "motor"'),
        (["--channels", "C3,Q9"], 'no channel "Q9"'),
        (["--folds", "9"], "does not suit 4 subjects"),
        (["--folds", "1"], "at least 2 folds"),
        (["--folds", "absent.json"], "absent.json"),
        (["--blocks", "3"], "Use --folds"),
        (["--band", "30", "8"], "low < high"),
        (["--band", "8", "100"], "half the rate"),
        (["--set", "max_passes"], "KEY=VALUE"),
        (["--out", f"{__file__}/run"], "is a file, not a folder"),
    ],
)
def test_a_refusal_is_one_message_and_status_2(motor_corpus, tmp_path, options, message, monkeypatch, capsys):
    arguments = ["cv", str(motor_corpus), "--task", "motor", "--model", "mdm", "--out", str(tmp_path / "run")]
    monkeypatch.setattr(sys, "argv", ["spdnet", *arguments, *options])
    with pytest.raises(SystemExit, match="2"):
        main()
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "run").exists()
