import csv
import shutil

import pytest

from spdnet.evaluation import cross_validate

AWKWARD = ("<b>x</b>", "=1+1", "$x_$")


@pytest.fixture(scope="session")
def awkward_names():
    return AWKWARD


@pytest.fixture(scope="session")
def finished_run(sleep_corpus, tmp_path_factory):
    """Three simulated nights, whose subjects' names are markup, a formula and broken mathematics."""
    folder = tmp_path_factory.mktemp("report")
    nights = zip(
        *(sorted(sleep_corpus.rglob(f"*-{kind}.edf")) for kind in ("PSG", "Hypnogram")), AWKWARD, strict=True
    )
    with (folder / "nights.csv").open("w", newline="") as manifest:
        csv.writer(manifest).writerows([("recording", "hypnogram", "subject"), *nights])
    cross_validate(
        folder / "nights.csv",
        task="sleep",
        models="mdm,spdtransnet",
        channels="Fpz-Cz,Pz-Oz",
        folds=3,
        out=folder / "run",
        settings={"members": 1, "max_passes": 2},
        verbose=False,
    )
    return folder / "run"


@pytest.fixture
def run_copy(finished_run, tmp_path):
    return shutil.copytree(finished_run, tmp_path / "run")
