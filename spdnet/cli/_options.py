"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from spdnet._errors import InputError

Data = Annotated[
    Path,
    Argument(
        metavar="DATA", help="A published corpus, a BIDS tree, a manifest CSV, recordings or epochs files."
    ),
]
Model = Annotated[Path, Argument(metavar="MODEL_DIR", help="A folder that `spdnet train` wrote.")]
RunFolder = Annotated[Path, Option(metavar="DIR", help="The run folder to write.")]
DataOption = Annotated[
    Path | None, Option("--data", metavar="DATA", help="Where the experiment's corpus lies.")
]
Experiment = Annotated[
    Path, Argument(metavar="EXPERIMENT.yaml", help="An experiment, or a run's config.yaml.")
]
Smoke = Annotated[
    bool, Option("--smoke", help="Shrink it, and run on simulated data, only to see that it runs.")
]
TASKS = "sleep, motor, quality, seizure or epochs"
Task = Annotated[str, Option(metavar="NAME", help=f"{TASKS}.")]
Channels = Annotated[
    str | None, Option(metavar="A,B,...", help="Channels to use. Default: the corpus's usual ones.")
]
Runs = Annotated[
    str | None, Option(metavar="4,8,12", help="Runs to use. Default: 4,8,12 for motor, else all.")
]
Events = Annotated[
    str | None,
    Option(metavar="A,B,...", help="For epochs: cut trials at these events. Rename one as in left=T1."),
]
Window = Annotated[
    tuple[float, float] | None, Option(metavar="START END", help="A trial's seconds, from its event.")
]
Band = Annotated[
    tuple[float, float] | None, Option(metavar="LO HI", help="Band-pass everything first, in Hz.")
]
Control = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="A validity control: permute-labels, decouple-inputs, shuffle-time, subject-id, ablate-channels "
        "or eyes-only.",
    ),
]
SkipUnreadable = Annotated[
    bool, Option("--skip-unreadable", help="Leave out, with a note, recordings that cannot be read.")
]
DryRun = Annotated[bool, Option("--dry-run", help="Print and check the splits; fit nothing.")]
Fold = Annotated[
    int | None, Option(metavar="K", help="Run only this fold, from 0, into a folder that all folds share.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run the folds on this Dask scheduler's workers.")
]
Mlflow = Annotated[
    str | None, Option(metavar="URI", help="Log the finished run to this MLflow server or folder.")
]
Seed = Annotated[int, Option(metavar="N", help="Seeds the folds and the training.")]
Folds = Annotated[
    str | None,
    Option(metavar="N|FILE.json", help="Folds of held-out subjects: a count or a file. Default: 5."),
]
Blocks = Annotated[
    int | None,
    Option(metavar="N", help="N folds of interleaved 20-minute blocks instead. Not subject-held-out."),
]
Assignments = Annotated[
    list[str] | None,
    Option(
        "--set", metavar="KEY=VALUE", help="Change a setting, as in training.max_passes=5. May be repeated."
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
