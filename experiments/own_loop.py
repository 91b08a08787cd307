"""The loop of docs/networks.md beside the runner, on the same folds of an archive of trials.

python experiments/own_loop.py ARCHIVE.npz
"""

import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from spdnet.evaluation import cross_validate

PAGE = Path(__file__).parents[1] / "docs" / "networks.md"
FOLDS, SEEDS = 4, range(3)


def own_loop(archive, seed):
    """The page's own code, with another file, seed and fold."""
    loop, scores = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[1], []
    for fold in range(FOLDS):
        code = loop
        for old, new in {
            '"trials.npz"': repr(archive),
            "manual_seed(0)": f"manual_seed({seed})",
            "splits(folds=4)[0]": f"splits({FOLDS}, {seed})[{fold}]",
        }.items():
            assert old in code, old
            code = code.replace(old, new)
        exec(code, {"print": scores.append})
    return np.mean(scores)


def runner(archive, seed):
    with TemporaryDirectory() as out:
        options = {"folds": FOLDS, "seed": seed, "verbose": False}
        metrics = cross_validate(archive, task="epochs", models="spdtransnet", out=out, **options)
    return metrics["models"]["spdtransnet"]["mean"]["balanced_accuracy"]


if __name__ == "__main__":
    for name, score in ("own loop", own_loop), ("runner", runner):
        scores = [score(sys.argv[1], seed) for seed in SEEDS]
        print(f"{name}: balanced accuracy {np.mean(scores):.3f} (seeds: {np.round(scores, 3).tolist()})")
