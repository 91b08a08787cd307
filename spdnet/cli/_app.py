"""The commands."""

import atexit
import gc
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer, echo

from spdnet import __version__
from spdnet._errors import InputError, within_memory
from spdnet._notes import wrapped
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
    """Deep learning on SPD matrices, applied to EEG.

    The tasks are sleep (stages), motor (imagery), quality (of the signal), seizure (detection) and epochs
    (your own trials). Begin with `spdnet demo`.
    """


@app.command()
def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where the data and the run go.")] = Path("spdnet-demo"),
) -> None:
    """Simulate a few nights and compare three models on them."""
    from spdnet.evaluation._api import run_demo

    run_demo(out)
    _report_if_finished(out)


@app.command()
def cv(
    data: options.Data,
    task: options.Task,
    model: Annotated[
        str,
        Option(
            metavar="NAME[,NAME...]",
            help="Models to compare, such as spdtransnet,fgmdm. Your own network is module:Class.",
        ),
    ],
    out: options.RunFolder,
    folds: options.Folds = None,
    blocks: options.Blocks = None,
    channels: options.Channels = None,
    runs: options.Runs = None,
    events: options.Events = None,
    window: options.Window = None,
    band: options.Band = None,
    seed: options.Seed = 0,
    control: options.Control = None,
    dry_run: options.DryRun = False,
    fold: options.Fold = None,
    scheduler: options.Scheduler = None,
    mlflow: options.Mlflow = None,
    skip_unreadable: options.SkipUnreadable = False,
    assignments: options.Assignments = None,
) -> None:
    """Compare models on held-out subjects."""
    settings = options.parse_assignments(assignments, skip_unreadable)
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
        events=events,
        window=window,
        band=band,
        seed=seed,
        control=control,
        dry_run=dry_run,
        fold=fold,
        scheduler=scheduler,
        mlflow=mlflow,
        settings=settings,
    )
    if not dry_run:
        _report_if_finished(out)


@app.command()
def train(
    data: options.Data,
    task: options.Task,
    model: Annotated[
        str, Option(metavar="NAME", help="The model, such as spdtransnet, or your own module:Class.")
    ],
    out: Annotated[Path, Option(metavar="MODEL_DIR", help="The folder to save it in.")],
    folds: Annotated[
        str | None,
        Option(metavar="N|FILE.json", help="Validate on one subject in N, or as the file's first fold does."),
    ] = None,
    blocks: Annotated[int | None, Option(metavar="N", help="Validate on one 20-minute block in N.")] = None,
    channels: options.Channels = None,
    runs: options.Runs = None,
    events: options.Events = None,
    window: options.Window = None,
    band: options.Band = None,
    seed: options.Seed = 0,
    skip_unreadable: options.SkipUnreadable = False,
    assignments: options.Assignments = None,
) -> None:
    """Fit one model on all the data, and save it."""
    settings = options.parse_assignments(assignments, skip_unreadable)
    from spdnet import evaluation

    evaluation.train(
        data,
        task=task,
        model=model,
        out=out,
        folds=folds,
        blocks=blocks,
        channels=channels,
        runs=runs,
        events=events,
        window=window,
        band=band,
        seed=seed,
        settings=settings,
    )


@app.command()
def predict(
    model: options.Model,
    recordings: Annotated[
        list[Path],
        Argument(
            metavar="RECORDING...", help="Recordings or files of trials, a folder of them, or a manifest."
        ),
    ],
    out: Annotated[
        Path,
        Option(
            metavar="FILE|DIR",
            help="FILE.csv with probabilities, or FILE.edf with annotations; for several, a folder.",
        ),
    ],
    plot: Annotated[
        Path | None,
        Option(metavar="FILE.png", help="Also draw the labels over a spectrogram, as PNG, SVG or PDF."),
    ] = None,
    same_subject: Annotated[
        bool, Option("--same-subject", help="All the recordings are one subject's, whatever their names.")
    ] = False,
    channels: Annotated[
        str | None,
        Option(metavar="MODEL=FILE,...", help="Which channel of the files stands for which of the model's."),
    ] = None,
    hypnogram: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE|DIR", help="Report the agreement with this scoring: one for each, or their folder."
        ),
    ] = None,
    coding: Annotated[
        str | None,
        Option(metavar="NAME", help="What the hypnograms' integer codes mean, such as aasm or rk."),
    ] = None,
    events: Annotated[
        str | None,
        Option(metavar="A,B,...", help="Cut trials at these events, and not at those of training."),
    ] = None,
) -> None:
    """Label new recordings with a saved model."""
    from spdnet.cli._predict import predict_files

    predict_files(model, recordings, out, plot, same_subject, channels, hypnogram or [], coding, events)


@app.command()
def run(
    experiment: options.Experiment,
    out: options.RunFolder,
    data: options.DataOption = None,
    model: Annotated[
        str, Option(metavar="NAME[,NAME...]", help="Run only these of the experiment's models.")
    ] = "",
    seed: Annotated[int | None, Option(metavar="N", help="Replaces the experiment's seed.")] = None,
    smoke: options.Smoke = False,
    download: Annotated[bool, Option("--download", help="First fetch an open corpus into --data.")] = False,
    control: options.Control = None,
    dry_run: options.DryRun = False,
    fold: options.Fold = None,
    scheduler: options.Scheduler = None,
    mlflow: options.Mlflow = None,
    skip_unreadable: options.SkipUnreadable = False,
    assignments: options.Assignments = None,
) -> None:
    """Run an experiment, and print ours beside the published."""
    settings = options.parse_assignments(assignments, skip_unreadable)
    from spdnet.evaluation import run_experiment

    run_experiment(
        experiment,
        out=out,
        data=data,
        models=model,
        settings=settings,
        seed=seed,
        smoke=smoke,
        download=download,
        control=control,
        dry_run=dry_run,
        fold=fold,
        scheduler=scheduler,
        mlflow=mlflow,
    )
    if not dry_run:
        _report_if_finished(out)


@app.command()
def report(run: Annotated[Path, Argument(metavar="RUN", help="The folder of a finished run.")]) -> None:
    """Write a run's report.html, and its tables as Markdown and LaTeX."""
    from spdnet.report import write_report

    echo(f"The report is {write_report(run)}")


@app.command()
def search(
    experiment: options.Experiment,
    out: Annotated[Path, Option(metavar="DIR", help="Holds the study; the same command resumes it.")],
    data: options.DataOption = None,
    model: Annotated[
        str | None, Option(metavar="NAME", help="Which of the experiment's models to tune.")
    ] = None,
    trials: Annotated[int | None, Option(metavar="N", help="How many trials the study should reach.")] = None,
    smoke: options.Smoke = False,
    assignments: options.Assignments = None,
) -> None:
    """Tune a model on one fold's validation subjects."""
    settings = options.parse_assignments(assignments)
    from spdnet import evaluation

    evaluation.search(
        experiment, out=out, data=data, model=model, settings=settings, trials=trials, smoke=smoke
    )


@app.command()
def inspect(
    data: options.Data,
    task: Annotated[
        str | None, Option(metavar="NAME", help=f"{options.TASKS}. Default: the one that suits the files.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Where the tables and figures go.")] = None,
    channels: options.Channels = None,
    runs: options.Runs = None,
    events: options.Events = None,
    window: options.Window = None,
    export: Annotated[
        bool, Option("--export", help="Also write each subject's cleaned trials as an MNE epochs file.")
    ] = False,
    assignments: options.Assignments = None,
) -> None:
    """Show what the data hold, and what cleaning does to trials."""
    settings = options.parse_assignments(assignments)
    from spdnet.report._inspect import inspect_data

    inspect_data(
        data,
        task=task,
        out=out,
        channels=channels,
        runs=runs,
        events=events,
        window=window,
        export=export,
        settings=settings,
    )


@app.command()
def explain(
    model: options.Model,
    data: options.Data,
    out: Annotated[Path, Option(metavar="DIR", help="Where the figures go.")],
    subjects: Annotated[int, Option(metavar="N", help="How many of the subjects to use.")] = 4,
) -> None:
    """Draw what a saved model relies on."""
    from spdnet.report import explain as draw

    echo(f"Drew {', '.join(draw(model, data, out=out, subjects=subjects))} in {out}")


@app.command()
def cache(
    keep: Annotated[
        float | None,
        Option(
            metavar="GB", min=0, help="Delete what was used longest ago, down to so much. Not during a run."
        ),
    ] = None,
) -> None:
    """Show the feature cache, or prune it."""
    from spdnet.features._cache import cache_folder, entry_sizes, prune

    if keep is not None:
        deleted = prune(keep * 1e9)
        echo(f"Deleted {len(deleted)} entries, {sum(deleted) / 1e9:.2f} GB.")
    sizes = entry_sizes()
    echo(f"{cache_folder()} holds {len(sizes)} entries, {sum(sizes.values()) / 1e9:.2f} GB.")


def _from_interrupt(error: BaseException | None) -> bool:
    """Libraries wrap Ctrl-C in errors of their own, above all during an import."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or _from_interrupt(error.__context__))


def main() -> None:
    """Run the ``spdnet`` command. A refusal is one message and exit status 2."""
    atexit.register(gc.freeze)  # Or the exit would search all of torch's objects for cycles.
    try:
        with within_memory():
            app(prog_name="spdnet")
    except InputError as error:
        echo(wrapped(f"Error: {error}", sys.stderr), err=True)
        sys.exit(2)
    except BaseException as error:
        if not _from_interrupt(error):
            raise
        echo("Interrupted. The same command goes on from what was saved.", err=True)
        sys.exit(130)


def _report_if_finished(run: Path) -> None:
    """The results are on disk by then, so no fault of the report may make the run count as failed."""
    if (run / "metrics.json").exists():
        try:
            report(run)
        except Exception as error:
            echo(f"The run is complete, but has no new report: {error} Try `spdnet report {run}`.", err=True)
