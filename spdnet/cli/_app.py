"""The commands."""

import atexit
import gc
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer, echo

from spdnet import __version__
from spdnet._errors import InputError, within_memory
from spdnet._notes import wrap_for_terminal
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
    out: Annotated[
        Path, Option(metavar="DIR", help="The folder for the simulated data and the results.")
    ] = Path("spdnet-demo"),
) -> None:
    """Simulate a few nights and compare three models on them.

    It needs no data. It writes simulated sleep of six subjects, cross-validates spdtransnet, fgmdm and mdm,
    and writes a report. The scores show that spdnet works here, not how it does on real EEG.
    """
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
            help="The models to compare, such as spdtransnet,fgmdm. Name one of your own as module:Class.",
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
    """Compare models on held-out subjects.

    The subjects are dealt into folds. For each fold, every model is fitted on the other subjects and scored
    on that fold's. The scores are printed, and written to the run folder with the predictions and a report.
    After an interruption, the same command goes on from what was saved.
    """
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
    out: Annotated[
        Path, Option(metavar="MODEL_DIR", help="The folder to save the model in. It must hold no model yet.")
    ],
    folds: Annotated[
        str | None,
        Option(
            metavar="N|FILE.json",
            help="Keep one subject in N for validation, or the validation subjects of the file's first fold.",
        ),
    ] = None,
    blocks: Annotated[
        int | None, Option(metavar="N", help="Instead, keep one 20-minute block in N for validation.")
    ] = None,
    channels: options.Channels = None,
    runs: options.Runs = None,
    events: options.Events = None,
    window: options.Window = None,
    band: options.Band = None,
    seed: options.Seed = 0,
    skip_unreadable: options.SkipUnreadable = False,
    assignments: options.Assignments = None,
) -> None:
    """Fit one model on all the data, and save it.

    Nothing is kept for testing, but a part is set aside for validation, on which a network stops early. Use
    `spdnet cv` first to choose the model, and `spdnet predict` afterwards to label new recordings with it.
    """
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
            metavar="RECORDING...",
            help="What to label: recordings or files of trials, a folder of them, or a CSV file that lists "
            "nights (a manifest).",
        ),
    ],
    out: Annotated[
        Path,
        Option(
            metavar="FILE|DIR",
            help="Where the labels go: FILE.csv for a table with probabilities, or FILE.edf for EDF+ "
            "annotations. For several recordings, give a folder.",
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
        Option(
            metavar="MODEL=FILE,...",
            help="Which channel of the files stands for which of the model's, as in Fpz-Cz=F4-M1 with the "
            "model's first. A plain list gives all of them in the model's order.",
        ),
    ] = None,
    hypnogram: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE|DIR",
            help="For sleep: report how well the labels agree with this scoring. Give it once for each "
            "recording, or give the folder that holds the scorings.",
        ),
    ] = None,
    coding: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="What the hypnograms' integer codes mean, such as aasm (4 is REM) or rk (5 is REM).",
        ),
    ] = None,
    events: Annotated[
        str | None,
        Option(
            metavar="A,B,...",
            help="For the epochs task: cut trials at these events, and not at those of training.",
        ),
    ] = None,
    lights_off: Annotated[
        str | None,
        Option(
            metavar="TIME",
            help="For sleep: the statistics begin here. Give a time of day, as in 23:05, or seconds from the "
            "start of the recording. By default, an annotation such as Lights off is used.",
        ),
    ] = None,
    lights_on: Annotated[
        str | None,
        Option(metavar="TIME", help="For sleep: the statistics end here. Give it as for --lights-off."),
    ] = None,
) -> None:
    """Label new recordings with a saved model.

    Channels are found by name, and resampled and cleaned as in training. Beside each file of labels goes a
    summary in JSON, such as the sleep statistics of a night. Reasons to distrust the labels are printed last.
    For trials, give all of a subject's recordings in one command.
    """
    from spdnet.cli._predict import predict_files

    predict_files(
        model,
        recordings,
        out,
        plot,
        same_subject,
        channels,
        hypnogram or [],
        coding,
        events,
        lights_off,
        lights_on,
    )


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
    download: Annotated[
        bool, Option("--download", help="First fetch the corpus into --data, if it is Sleep-EDF or eegmmidb.")
    ] = False,
    control: options.Control = None,
    dry_run: options.DryRun = False,
    fold: options.Fold = None,
    scheduler: options.Scheduler = None,
    mlflow: options.Mlflow = None,
    skip_unreadable: options.SkipUnreadable = False,
    assignments: options.Assignments = None,
) -> None:
    """Run the comparison that a YAML file describes.

    The file names the task, the split and the models with their settings. If it holds published figures,
    they are printed beside the results. Give the config.yaml of an earlier run to repeat that run.
    """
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
    """Write a run's report.html, and its tables as Markdown and LaTeX.

    The commands demo, cv and run do this when they finish. Only the run folder is read, so the data need not
    be at hand.
    """
    from spdnet.report import write_report

    echo(f"The report is {write_report(run)}")


@app.command()
def search(
    experiment: options.Experiment,
    out: Annotated[
        Path,
        Option(metavar="DIR", help="The folder for the trials and best.json. A search in it is resumed."),
    ],
    data: options.DataOption = None,
    model: Annotated[
        str | None, Option(metavar="NAME", help="Which of the experiment's models to tune.")
    ] = None,
    trials: Annotated[
        int | None,
        Option(metavar="N", help="How many trials the search should reach, counting earlier ones."),
    ] = None,
    smoke: options.Smoke = False,
    assignments: options.Assignments = None,
) -> None:
    """Tune a model on one fold's validation subjects.

    The experiment's search section lists the settings to try. Each choice of them is one trial of the search.
    The best is printed as --set options, and written to best.json. This needs the extra "search".
    """
    settings = options.parse_assignments(assignments)
    from spdnet import evaluation

    evaluation.search(
        experiment, out=out, data=data, model=model, settings=settings, trials=trials, smoke=smoke
    )


@app.command()
def inspect(
    data: options.Data,
    task: Annotated[
        str | None,
        Option(metavar="NAME", help=f"The task: {options.TASKS}. Default: the one that suits the files."),
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="A folder for the tables and figures. Without it, none is written."),
    ] = None,
    channels: options.Channels = None,
    runs: options.Runs = None,
    events: options.Events = None,
    window: options.Window = None,
    export: Annotated[
        bool,
        Option(
            "--export", help="Also write each subject's cleaned trials into --out, as an MNE epochs file."
        ),
    ] = False,
    assignments: options.Assignments = None,
) -> None:
    """Show what the data hold, and what cleaning does to trials.

    It prints the subjects, channels, rate and examples of each class, and fits nothing. For trials it also
    measures each subject's signal, and flags those who stand out. Try it first on any new data.
    """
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
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the figures and importance.json.")],
    subjects: Annotated[
        int, Option(metavar="N", help="How many of the subjects to use, from the first on.")
    ] = 4,
) -> None:
    """Draw what a saved model relies on.

    The figures show the classes' mean covariances, the importance of each band and channel and, for networks
    that have such layers, maps of attention or Grad-CAM++. Give labelled data that the model was not trained
    on.
    """
    from spdnet.report import explain as draw

    echo(f"Drew {', '.join(draw(model, data, out=out, subjects=subjects))} in {out}")


@app.command()
def cache(
    keep: Annotated[
        float | None,
        Option(
            metavar="GB",
            min=0,
            help="Delete the features that were used longest ago, until at most so many gigabytes are left. "
            "Do not do this during a run.",
        ),
    ] = None,
) -> None:
    """Show the feature cache, or prune it.

    Features are computed once and kept on disk, in ~/.cache/spdnet or in the folder that the environment
    variable SPDNET_CACHE names. What is deleted is computed again when it is needed.
    """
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
    """Run the ``spdnet`` command, with the arguments in ``sys.argv``.

    This is what the installed program and ``python -m spdnet`` call. It ends by exiting, so in a script use
    the functions of ``spdnet.evaluation``, ``spdnet.training`` and ``spdnet.report`` instead.

    Raises
    ------
    SystemExit
        With status 0 after success, 2 after a refusal, which is one message on standard error, and 130 after
        Ctrl-C.

    Examples
    --------
    >>> from contextlib import suppress
    >>> from unittest.mock import patch
    >>> from spdnet.cli import main
    >>> with patch("sys.argv", ["spdnet", "--version"]), suppress(SystemExit):
    ...     main()
    spdnet ...
    """
    atexit.register(gc.freeze)  # Or the exit would search all of torch's objects for cycles.
    try:
        with within_memory():
            app(prog_name="spdnet")
    except InputError as error:
        echo(wrap_for_terminal(f"Error: {error}", sys.stderr), err=True)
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
