"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from spdnet._errors import InputError

Data = Annotated[
    Path,
    Argument(
        metavar="DATA",
        help="The labelled EEG: the folder of a published corpus, a BIDS tree, a CSV file that lists nights "
        "(a manifest), recordings, or files of trials.",
    ),
]
Model = Annotated[Path, Argument(metavar="MODEL_DIR", help="A folder that `spdnet train` wrote.")]
RunFolder = Annotated[
    Path,
    Option(
        metavar="DIR",
        help="The run folder, which gets the settings, predictions, scores and report. An unfinished run in "
        "it is resumed.",
    ),
]
DataOption = Annotated[
    Path | None,
    Option(
        "--data",
        metavar="DATA",
        help="Where the experiment's corpus lies. It replaces any place that the file gives.",
    ),
]
Experiment = Annotated[
    Path,
    Argument(
        metavar="EXPERIMENT.yaml",
        help="A YAML file that names the task, the split and the models, such as a run's config.yaml.",
    ),
]
Smoke = Annotated[
    bool,
    Option("--smoke", help="Shrink the models and use simulated data, only to see that the experiment runs."),
]
TASKS = "sleep, motor, quality, seizure or epochs"
Task = Annotated[str, Option(metavar="NAME", help=f"What to classify: {TASKS} (your own trials).")]
Channels = Annotated[
    str | None,
    Option(metavar="A,B,...", help="The channels to use, as in C3,Cz,C4. Default: the corpus's usual ones."),
]
Runs = Annotated[
    str | None,
    Option(
        metavar="4,8,12",
        help="Which of each subject's numbered recordings to use: motor runs of eegmmidb, or the numbers "
        "after run- in a BIDS tree. Default: 4,8,12 for motor, else all.",
    ),
]
Events = Annotated[
    str | None,
    Option(
        metavar="A,B,...",
        help="For the epochs task: cut trials from continuous recordings at these events. Each is a class, "
        "which you can rename as in left=T1.",
    ),
]
Window = Annotated[
    tuple[float, float] | None,
    Option(
        metavar="START END",
        help="For the epochs task: where a trial starts and ends, in seconds from its event.",
    ),
]
Band = Annotated[
    tuple[float, float] | None,
    Option(metavar="LO HI", help="First band-pass every signal between these frequencies, in Hz."),
]
Control = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Check whether the scores can be trusted, with one of these controls: permute-labels, "
        "decouple-inputs, shuffle-time, subject-id, ablate-channels, eyes-only or mains-only.",
    ),
]
SkipUnreadable = Annotated[
    bool, Option("--skip-unreadable", help="Leave out, with a note, recordings that cannot be read.")
]
DryRun = Annotated[
    bool, Option("--dry-run", help="Print and check the splits, and estimate memory and time. Fit nothing.")
]
Fold = Annotated[
    int | None,
    Option(
        metavar="K",
        help="Fit only this fold, counted from 0, as one job of several that share the same --out.",
    ),
]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Fit the folds on the workers of the Dask scheduler at this address."),
]
Mlflow = Annotated[
    str | None, Option(metavar="URI", help="Log the finished run to this MLflow server or folder.")
]
Seed = Annotated[
    int, Option(metavar="N", help="The seed of the random numbers that split the data and train the models.")
]
Folds = Annotated[
    str | None,
    Option(
        metavar="N|FILE.json",
        help="The number of folds of held-out subjects, or a JSON file that lists their subjects. "
        "Default: 5, or one for each subject if there are fewer.",
    ),
]
Blocks = Annotated[
    int | None,
    Option(
        metavar="N",
        help="Instead of --folds, make N folds of interleaved 20-minute blocks. No subject is held out, so "
        "the scores overstate how a model does on a new person.",
    ),
]
Assignments = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a setting, as in training.max_passes=5 or task.sfreq=100. The value is read as YAML. "
        "May be repeated.",
    ),
]


def parse_assignments(assignments: list[str] | None, skip_unreadable: bool = False) -> dict[str, Any]:
    from spdnet.io.text._yaml import parse_value  # Loads NumPy, which --help should not wait for.

    settings: dict[str, Any] = {"task.skip_unreadable": True} if skip_unreadable else {}
    for assignment in assignments or []:
        key, equals, value = assignment.partition("=")
        if not equals or not value.strip():
            raise InputError(f'--set takes KEY=VALUE, as in training.max_passes=5, not "{assignment}".')
        settings[key.strip()] = parse_value(value, f"--set {key}")
    return settings
