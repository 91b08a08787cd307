"""The ``inspect`` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from spdnet.cli import _options as options


def inspect(
    data: options.Data,
    task: Annotated[
        str | None, Option(metavar="NAME", help=f"{options.TASKS}. Default: the one that suits the files.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Where the tables and figures go.")] = None,
    channels: options.Channels = None,
    runs: options.Runs = None,
    export: Annotated[
        bool, Option("--export", help="Also write each subject's cleaned trials as an MNE epochs file.")
    ] = False,
    assignments: options.Assignments = None,
) -> None:
    """Show what the data hold, and what cleaning does to trials."""
    settings = options.parse_assignments(assignments)
    from spdnet.report._inspect import inspect_data

    inspect_data(data, task=task, out=out, channels=channels, runs=runs, export=export, settings=settings)
