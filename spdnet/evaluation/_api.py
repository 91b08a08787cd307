"""The Python face of the commands."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from spdnet._errors import InputError
from spdnet._files import replacing, write_csv
from spdnet.evaluation._config import Config
from spdnet.evaluation._display import Display
from spdnet.evaluation._experiment import as_smoke_test, load_experiment
from spdnet.evaluation._runner import dry_run as check_only
from spdnet.evaluation._runner import run
from spdnet.evaluation._search import search_model
from spdnet.evaluation._train import train_model
from spdnet.features._cache import cache_folder, cache_key
from spdnet.io.text._yaml import lower_keys, read_yaml
from spdnet.training._ranks import join_torchrun
from spdnet.training.prediction._trained_model import TrainedModel

_Location = str | PathLike[str]
_Data = _Location | Mapping[str, Any]
"""A path; or, for sleep, each subject's MNE Raws with their stages as annotations."""
_Names = str | Sequence[str]


def as_list(items: str | Sequence[Any]) -> list[Any]:
    return (
        [item.strip() for item in items.split(",") if item.strip()] if isinstance(items, str) else list(items)
    )


def task_options(task: str, channels: Any, runs: Any, events: Any, window: Any) -> dict[str, Any]:
    """The task's settings that have arguments of their own."""
    if task.lower() != "epochs" and (events is not None or window is not None):
        raise InputError(f"--events and --window are for --task epochs, not {task}. Leave them out.")
    lists = {
        key: as_list(items) for key, items in (("channels", channels), ("runs", runs)) if items is not None
    }
    return lists | {
        key: value for key, value in (("events", events), ("window", window)) if value is not None
    }


def _configure(
    data: _Data,
    task: str,
    models: _Names,
    folds: int | _Location | None = None,
    blocks: int | None = None,
    channels: _Names | None = None,
    runs: str | Sequence[int] | None = None,
    events: str | Sequence[str | int] | None = None,
    window: tuple[float, float] | None = None,
    band: tuple[float, float] | None = None,
    seed: int = 0,
    control: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Config:
    join_torchrun()
    names = [name if ":" in name else name.lower() for name in as_list(models)]
    if not names or len(set(names)) < len(names):
        raise InputError(f"--model must name one model or more, each once, not {models!r}.")
    chosen = task_options(task, channels, runs, events, window)
    values: dict[str, Any] = {
        "data": as_manifest(data) if isinstance(data, Mapping) else data,
        "seed": seed,
        "band": band,
        "control": control and control.lower(),
        "task": {"name": task.lower(), **chosen},
        "split": {"folds": folds, "blocks": blocks},
        "models": {name: {} for name in names},
    }
    return Config.resolve(values, settings)


def _run(config: Config, out: Path, display: Display, dry_run: bool, **how: Any) -> dict[str, Any]:
    if not dry_run:
        return run(config, out, display, **how)
    if given := [name for name, value in how.items() if value is not None]:
        raise InputError(f"--dry-run fits nothing. Leave out --{given[0]}.")
    return check_only(config, display)


def cross_validate(
    data: _Data,
    *,
    task: str,
    models: _Names,
    out: _Location,
    folds: int | _Location | None = None,
    blocks: int | None = None,
    channels: _Names | None = None,
    runs: str | Sequence[int] | None = None,
    events: str | Sequence[str | int] | None = None,
    window: tuple[float, float] | None = None,
    band: tuple[float, float] | None = None,
    seed: int = 0,
    control: str | None = None,
    settings: Mapping[str, Any] | None = None,
    dry_run: bool = False,
    fold: int | None = None,
    scheduler: str | None = None,
    mlflow: str | None = None,
    verbose: bool = True,
) -> dict[str, Any]:
    """Compare models on held-out subjects, as ``spdnet cv`` does.

    The subjects are dealt into folds. For each fold, every model is fitted on the other subjects and scored
    on that fold's, so all models meet the same splits. The settings, splits, predictions and scores are
    written to the run's folder. Call ``spdnet.report.write_report`` afterwards for a report of them.

    Parameters
    ----------
    data
        The folder of a published corpus, a BIDS tree, a manifest CSV, recordings, or files of trials. For
        sleep it may also be ``{subject: raw}`` or ``{subject: [raw, ...]}``, where each MNE Raw has its
        stages as annotations.
    task
        ``"sleep"``, ``"motor"``, ``"epochs"``, ``"quality"`` or ``"seizure"``.
    models
        The names of the models, as a list or with commas. One of your own is ``"module:Class"``.
    out
        The run's folder. An unfinished run in it is resumed, and one with other settings is refused.
    folds
        The number of folds, or a JSON file that lists their subjects. By default there are 5, or one for each
        subject if there are fewer.
    blocks
        Instead, so many folds of interleaved 20-minute blocks of the recordings. These hold out no subject.
    channels
        The channels to use, as a list or with commas. By default, the task chooses.
    runs
        The numbers of the motor runs to use or, in a BIDS tree, those after ``run-`` in the file names.
    events
        For the epochs task on continuous recordings, the events at which to cut trials. Each is a class,
        which ``"left=T1"`` renames.
    window
        ``(start, end)`` of each of those trials, in seconds from its event.
    band
        ``(low, high)`` in Hz, to which everything is band-passed first.
    seed
        Seeds the split and the training.
    control
        A check of whether the scores can be trusted: ``"permute-labels"``, ``"decouple-inputs"``,
        ``"shuffle-time"``, ``"subject-id"``, ``"ablate-channels"``, ``"eyes-only"`` or ``"mains-only"``.
        Under the first two, the run's scores are those of the control; the others add to the models' own.
    settings
        What ``--set`` takes, as in ``{"training.max_passes": 5}``.
    dry_run
        Whether only to check the split. Nothing is fitted, and the result is what ``splits.json`` would hold.
    fold
        The one fold to fit, counted from 0. The result is empty until ``out`` holds all the others.
    scheduler
        The address of a Dask scheduler, whose workers fit the folds.
    mlflow
        The URI or folder of an MLflow store, to which the finished run is logged.
    verbose
        Whether to print notes, progress and results.

    Returns
    -------
    dict
        The content of the run's ``metrics.json``. ``["models"][name]`` has the scores of a model: ``pooled``
        over all test examples, their ``mean`` and ``std`` over the ``folds``, and those of the ``subjects``.
        ``["headline"]`` names the leading score, and ``["notes"]`` and ``["warnings"]`` say what a reader of
        the scores must know. Read the warnings first: they change what the scores mean. So do a model's
        ``remarks``, which say that it is at chance, or that its score is that of its linear classifier.

    Examples
    --------
    >>> import numpy as np
    >>> from spdnet.datasets import simulate_oddball
    >>> from spdnet.evaluation import cross_validate
    >>> np.savez("trials.npz", **simulate_oddball(subjects=3, trials=24))
    >>> metrics = cross_validate("trials.npz", task="epochs", models="mdm", out="run", verbose=False)
    >>> metrics["split"], metrics["headline"]
    ('3 folds of held-out subjects', 'balanced_accuracy')
    >>> 0 <= metrics["models"]["mdm"]["pooled"]["balanced_accuracy"] <= 1
    True
    """
    config = _configure(
        data, task, models, folds, blocks, channels, runs, events, window, band, seed, control, settings
    )
    return _run(config, Path(out), Display(verbose), dry_run, fold=fold, scheduler=scheduler, mlflow=mlflow)


def train(
    data: _Data,
    *,
    task: str,
    model: str,
    out: _Location,
    folds: int | _Location | None = None,
    blocks: int | None = None,
    channels: _Names | None = None,
    runs: str | Sequence[int] | None = None,
    events: str | Sequence[str | int] | None = None,
    window: tuple[float, float] | None = None,
    band: tuple[float, float] | None = None,
    seed: int = 0,
    control: str | None = None,
    settings: Mapping[str, Any] | None = None,
    verbose: bool = True,
) -> TrainedModel:
    """Fit one model and save it, as ``spdnet train`` does.

    Use it once ``cross_validate`` has shown which model suits your data. Nothing is kept for testing. A
    validation part is set aside, on which a network stops early: some of the subjects or, if there is only
    one, some of their blocks or trials. A classical model is fitted on that part too, unless the task chooses
    a threshold there.

    Parameters
    ----------
    data, task, channels, runs, events, window, band, seed, settings, verbose
        As for ``cross_validate``.
    model
        The name of the model, or ``"module:Class"`` for a network of your own.
    out
        The folder to save it in, which ``spdnet.training.load_model`` opens. An unfinished training in it is
        resumed, and a finished model is never replaced.
    folds
        With a number N, one subject in N is kept for validation. With a JSON file of folds, the validation
        subjects of its first fold are.
    blocks
        Instead, with a number N, one 20-minute block in N is kept for validation.
    control
        Must be None, as training has no test part.

    Returns
    -------
    TrainedModel
        The model that was saved, ready to ``predict``.

    Examples
    --------
    >>> import numpy as np
    >>> from spdnet.datasets import simulate_oddball
    >>> from spdnet.evaluation import train
    >>> np.savez("trials.npz", **simulate_oddball(subjects=3, trials=24))
    >>> model = train("trials.npz", task="epochs", model="mdm", out="model", verbose=False)
    >>> np.savez("new.npz", **simulate_oddball(subjects=1, trials=16, seed=1))
    >>> model.predict("new.npz").probabilities.shape
    (16, 2)
    """
    config = _configure(
        data, task, model, folds, blocks, channels, runs, events, window, band, seed, control, settings
    )
    return train_model(config, Path(out), Display(verbose))


def _experiment(
    path: Path,
    data: _Location | None,
    out: Path,
    models: _Names,
    settings: Mapping[str, Any] | None,
    smoke: bool,
) -> Config:
    join_torchrun()
    if not smoke:
        return load_experiment(path, None if data is None else Path(data), as_list(models), settings)
    if data is not None:
        raise InputError("--smoke simulates its own data. Leave out --data.")
    return as_smoke_test(load_experiment(path, out, as_list(models), settings), out / "data")


def run_experiment(
    experiment: _Location,
    *,
    out: _Location,
    data: _Location | None = None,
    models: _Names = (),
    settings: Mapping[str, Any] | None = None,
    seed: int | None = None,
    smoke: bool = False,
    download: bool = False,
    control: str | None = None,
    dry_run: bool = False,
    fold: int | None = None,
    scheduler: str | None = None,
    mlflow: str | None = None,
    verbose: bool = True,
) -> dict[str, Any]:
    """Run the cross-validation that a YAML file describes, as ``spdnet run`` does.

    An experiment names the task, the split and the models with their settings, and may hold published figures
    to show beside the results. Use it to rerun a published table, to compare several variants of one model,
    or to repeat an earlier run.

    Parameters
    ----------
    experiment
        The experiment's file, or the ``config.yaml`` of a run. Paths in it are relative to it.
    out
        The run's folder. An unfinished run in it is resumed.
    data
        Where the corpus lies. It replaces any place that the file gives.
    models
        The labels of those of the file's models to run, as a list or with commas; by default, all.
    settings
        Changes to the file's settings, as in ``{"training.max_passes": 5}``.
    seed
        Replaces the file's seed.
    smoke
        Whether to shrink the models and use simulated data, only to see that the experiment runs. Leave out
        ``data`` then.
    download
        Whether first to fetch the corpus into ``data``. That is possible for Sleep-EDF and eegmmidb.
    control, dry_run, fold, scheduler, mlflow, verbose
        As for ``cross_validate``.

    Returns
    -------
    dict
        The content of the run's ``metrics.json``, as ``cross_validate`` returns it.

    Examples
    --------
    >>> from pathlib import Path
    >>> from spdnet.datasets import simulate_motor_corpus
    >>> from spdnet.evaluation import run_experiment
    >>> data = simulate_motor_corpus("motor", subjects=3, trials=4)
    >>> _ = Path("experiment.yaml").write_text('''
    ... task: {name: motor}
    ... models: {oas: {name: mdm}, empirical: {name: mdm, features: {estimator: empirical}}}
    ... ''')
    >>> list(run_experiment("experiment.yaml", data=data, out="run", verbose=False)["models"])
    ['oas', 'empirical']
    """
    if smoke and download:
        raise InputError("--smoke simulates its own data. Leave out --download.")
    config = _experiment(Path(experiment), data, Path(out), models, settings, smoke)
    given = {"seed": seed, "control": control and control.lower()}
    replaced = {key: value for key, value in given.items() if value is not None}
    config = replace(Config.restore(config.dump() | replaced), choices=config.choices)
    if download:
        config.task.download(config.data, config.task_settings)
    return _run(config, Path(out), Display(verbose), dry_run, fold=fold, scheduler=scheduler, mlflow=mlflow)


def search(
    experiment: _Location,
    *,
    out: _Location,
    data: _Location | None = None,
    model: str | None = None,
    settings: Mapping[str, Any] | None = None,
    trials: int | None = None,
    smoke: bool = False,
    verbose: bool = True,
) -> dict[str, Any]:
    """Look for a model's best settings, as ``spdnet search`` does.

    Optuna, which comes with the extra ``search``, draws settings from the experiment's ``search.space``. Each
    such trial is fitted on the training subjects of one fold, and judged by the task's leading score on that
    fold's validation subjects. No model reads the fold's test subjects.

    Parameters
    ----------
    experiment
        An experiment's YAML file that has a ``search`` section.
    out
        The folder for ``study.db`` and ``best.json``. A search that is in it is resumed.
    data
        Where the corpus lies. It replaces any place that the file gives.
    model
        The label of the model to tune. By default it is the one that the ``search`` section names, or the
        file's only one.
    settings
        Changes to the file's settings that hold for every trial, as in ``{"training.max_passes": 5}``.
    trials
        How many trials the search should reach, counting earlier ones. It replaces ``search.trials``.
    smoke
        Whether to make two trials of a shrunken model on simulated data, only to see that the search runs.
    verbose
        Whether to print notes, progress and each trial's score.

    Returns
    -------
    dict
        The content of ``best.json``. ``["settings"]`` has the best settings, in the form that
        ``cross_validate`` takes, and ``["validation"]`` their score.

    Examples
    --------
    >>> from pathlib import Path
    >>> from spdnet.datasets import simulate_motor_corpus
    >>> from spdnet.evaluation import search
    >>> data = simulate_motor_corpus("motor", subjects=3, trials=4)
    >>> _ = Path("experiment.yaml").write_text('''
    ... {task: {name: motor}, models: {mdm: {}}, search: {space: {features.estimator: [oas, empirical]}}}
    ... ''')
    >>> best = search("experiment.yaml", data=data, out="study", trials=2, verbose=False)
    >>> best["trials"], list(best["settings"])
    (2, ['features.estimator'])
    """
    values = read_yaml(Path(experiment)).get("search")
    if not isinstance(values, dict):
        raise InputError(f"{experiment} has no search section. docs/experiments.md shows one.")
    values = lower_keys(values, f"The search section of {experiment}")
    named = values.pop("model", ())
    config = _experiment(Path(experiment), data, Path(out), [model] if model else named, settings, smoke)
    values |= ({"fold": 0, "trials": 2} if smoke else {}) | ({} if trials is None else {"trials": trials})
    return search_model(config, values, Path(out), Display(verbose))


def as_manifest(raws_by_subject: Mapping[str, Any]) -> Path:
    """Write annotated Raws into the cache with a manifest, so that the run can be resumed and repeated."""
    import mne

    nights = [
        (str(subject), raw)
        for subject, raws in raws_by_subject.items()
        for raw in (raws if isinstance(raws, list | tuple) else [raws])
    ]
    if not nights or not all(isinstance(raw, mne.io.BaseRaw) for _, raw in nights):
        raise InputError("data must be a path, or map each subject to an MNE Raw or a list of them.")
    folder = cache_folder() / f"raws-{cache_key([(subject, _identity(raw)) for subject, raw in nights])}"
    manifest = folder / "manifest.csv"
    if not manifest.exists():
        rows = [[f"night-{number}_raw.fif", "", subject] for number, (subject, _) in enumerate(nights)]
        for (name, _, _), (_, raw) in zip(rows, nights, strict=True):
            with replacing(folder / name) as temporary:
                raw.save(temporary, verbose="error")
        write_csv(manifest, ["recording", "hypnogram", "subject"], rows)
    return manifest


def _identity(raw: Any) -> list[Any]:
    digest, marks = hashlib.sha256(), raw.annotations
    for index in range(len(raw.ch_names)):
        digest.update(raw.get_data(picks=[index]).tobytes())
    layout = [raw.ch_names, raw.get_channel_types(), raw.info["bads"], raw.info["sfreq"], raw.first_time]
    return [digest.hexdigest(), layout, marks.onset, marks.duration, marks.description]


def run_demo(out: Path) -> dict[str, Any]:
    """Write simulated nights as EDF into ``out/data``, and cross-validate on them into ``out``."""
    from spdnet.datasets.simulate._sleep import simulate_sleep_corpus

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
