"""A whole run on simulated nights, for someone who has no data yet."""

from pathlib import Path
from typing import Any

from spdnet.datasets._simulate_sleep import simulate_sleep_corpus
from spdnet.evaluation._api import cross_validate
from spdnet.evaluation._display import Display


def run_demo(out: Path) -> dict[str, Any]:
    """Write simulated nights as EDF into ``out/data``, and cross-validate on them into ``out``."""
    data = out / "data"
    Display(verbose=True).say([f"Writing simulated nights of 6 subjects to {data}"])
    simulate_sleep_corpus(data, subjects=6, hours=2)
    return cross_validate(
        data,
        task="sleep",
        models="spdtransnet,fgmdm,mdm",
        folds=3,
        out=out,
        settings={"max_passes": 10, "members": 1},
    )
