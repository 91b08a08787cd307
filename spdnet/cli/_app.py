"""The commands."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Exit, Option, Typer, echo

from spdnet import InputError, __version__
from spdnet.cli import _options as options

app = Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(asked: bool) -> None:
    if asked:
        echo(f"spdnet {__version__}")
        raise Exit


@app.callback()
def _spdnet(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Deep learning on SPD matrices, applied to EEG."""


@app.command()
def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where the data and the run go.")] = Path("spdnet-demo"),
) -> None:
    """Simulate a few nights and compare three models on them."""
    from spdnet.evaluation._demo import run_demo

    run_demo(out)


@app.command()
def cv(
    data: options.Data,
    task: options.Task,
    model: Annotated[
        str, Option(metavar="NAME[,NAME...]", help="Models to compare, such as spdtransnet,fgmdm.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The run folder to write.")],
    folds: options.Folds = None,
    blocks: options.Blocks = None,
    channels: options.Channels = None,
    runs: options.Runs = None,
    band: options.Band = None,
    seed: options.Seed = 0,
    assignments: options.Assignments = None,
) -> None:
    """Compare models on held-out subjects."""
    settings = options.parse_assignments(assignments)
    from spdnet.evaluation import cross_validate

    cross_validate(
        data,
        task=task,
        models=model,
        out=out,
        folds=folds,
        blocks=blocks,
        channels=channels,
        runs=runs,
        band=band,
        seed=seed,
        settings=settings,
    )


def main() -> None:
    """Run the ``spdnet`` command. A refusal is one message and exit status 2."""
    try:
        app(prog_name="spdnet")
    except InputError as error:
        echo(f"Error: {error}", err=True)
        sys.exit(2)
