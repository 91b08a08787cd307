"""The report that follows a run, and the picture of a prediction."""

from pathlib import Path
from typing import TYPE_CHECKING

from typer import echo

from spdnet._errors import InputError

if TYPE_CHECKING:
    from spdnet.training._labelling import Labelling

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


def report(run: Path) -> None:
    from spdnet.report import write_report

    echo(f"The report is {write_report(run)}")


def report_if_finished(run: Path) -> None:
    """The results are on disk by then, so no fault of the report may make the run count as failed."""
    if (run / "metrics.json").exists():
        try:
            report(run)
        except Exception as error:
            echo(f"The run is complete, but has no new report: {error} Try `spdnet report {run}`.", err=True)


def check_plot(path: Path) -> None:
    from spdnet._files import check_place

    check_place(path)
    if path.suffix.lower() not in _PICTURE_SUFFIXES:
        raise InputError(f"--plot {path} must end in one of {', '.join(_PICTURE_SUFFIXES)}.")


def write_plot(path: Path, labelling: "Labelling", recording: Path, channel: str) -> None:
    from spdnet._files import replacing
    from spdnet.datasets._epochs_files import _FIF
    from spdnet.report import plot_labelling

    stored_trials = recording.suffix.lower() == ".npz" or _FIF.fullmatch(recording.name)
    figure = plot_labelling(labelling) if stored_trials else plot_labelling(labelling, recording, channel)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=150)
    echo(f"Drew {path}")
