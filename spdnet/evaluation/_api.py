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
from spdnet.training._saved import TrainedModel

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

    Parameters
    ----------
    data
        A corpus's folder, a BIDS tree, an archive or a manifest.
        For sleep, also ``{subject: raw}`` with annotated MNE Raws.
    task
        ``"sleep"``, ``"motor"``, ``"epochs"``, ``"quality"`` or ``"seizure"``.
    models
        Their names, as a list or with commas.
    out
        The run's folder. An unfinished run in it is resumed.
    folds
        How many folds of held-out subjects, or a JSON file that lists them.
    blocks
        Instead, so many folds of blocks within recordings, which hold out no subject.
    channels, runs
        Those to use; by default, the task's choice.
    events, window
        For the epochs task on continuous recordings: where to cut trials, and ``(start, end)`` in seconds.
    band
        ``(low, high)`` in Hz, to which everything is band-passed first.
    seed
        Of the split and of training.
    control
        The name of a control, such as ``"permute-labels"``, to run beside each model.
    settings
        What ``--set`` takes, as in ``{"training.max_passes": 5}``.
    dry_run
        Only check the split, and return what ``splits.json`` would hold.
    fold
        Run this fold alone. The result is empty until ``out`` holds all the others.
    scheduler, mlflow
        The address of a Dask scheduler to run folds on, and of an MLflow store to log to.
    verbose
        Whether to show notes, progress and results.

    Returns
    -------
    dict
        The content of the run's ``metrics.json``.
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
    """Fit one model on all but a validation part, and save it, as ``spdnet train`` does.

    Parameters
    ----------
    data, task, channels, runs, events, window, band, seed, settings, verbose
        As for `cross_validate`.
    model
        Its name.
    out
        The folder to save it in, which `spdnet.training.load_model` opens.
    folds, blocks
        With N, one in N of the subjects or blocks is kept for validation.
    control
        Must be None, as training has no test part.

    Returns
    -------
    TrainedModel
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
    """Do what ``spdnet run`` does with an experiment or a run's ``config.yaml``, and return the metrics."""
    if smoke and download:
        raise InputError("--smoke simulates its own data. Leave out --download.")
    config = _experiment(Path(experiment), data, Path(out), models, settings, smoke)
    replaced = {key: value for key, value in (("seed", seed), ("control", control)) if value is not None}
    config = replace(Config.restore(config.dump() | replaced), growing=config.growing)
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
    """Do what ``spdnet search`` does, and return the content of ``best.json``."""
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
