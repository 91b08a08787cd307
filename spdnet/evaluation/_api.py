"""The Python face of the commands."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from spdnet._errors import InputError
from spdnet.evaluation._config import Config, read_yaml
from spdnet.evaluation._display import Display
from spdnet.evaluation._runner import run

_Location = str | PathLike[str]


def _listed(items: str | Sequence[Any]) -> list[Any]:
    return (
        [item.strip() for item in items.split(",") if item.strip()] if isinstance(items, str) else list(items)
    )


def cross_validate(
    data: _Location,
    *,
    task: str,
    models: str | Sequence[str],
    out: _Location,
    folds: int | _Location | None = None,
    blocks: int | None = None,
    channels: str | Sequence[str] | None = None,
    runs: str | Sequence[int] | None = None,
    band: tuple[float, float] | None = None,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    verbose: bool = True,
) -> dict[str, Any]:
    """Do what ``spdnet cv`` does, and return the content of the run's ``metrics.json``.

    The arguments are the command's options; ``settings`` is ``--set``, as in ``{"training.max_passes": 5}``.
    """
    names = [name.lower() for name in _listed(models)]
    if not names or len(set(names)) < len(names):
        raise InputError(f"--model must name one model or more, each once, not {models!r}.")
    settings = dict(settings or {})
    size = settings.pop("size", "full")
    chosen = {"channels": channels, "runs": runs}
    config = Config.resolve(
        {
            "data": data,
            "seed": seed,
            "band": band,
            "task": {"name": task.lower()}
            | {key: _listed(items) for key, items in chosen.items() if items is not None},
            "split": {"folds": folds, "blocks": blocks},
            "models": {name: {"size": size} for name in names},
        }
    )
    return run(config.changed(settings or {}), Path(out), Display(verbose))


def rerun(
    config: _Location, *, out: _Location, data: _Location | None = None, verbose: bool = True
) -> dict[str, Any]:
    """Run the ``config.yaml`` of a run folder again, on the same ``data`` unless others are given."""
    values = read_yaml(Path(config))
    try:
        resolved = Config.resolve(values if data is None else values | {"data": data})
    except InputError as error:
        raise InputError(f"{config}: {error}") from None
    return run(resolved, Path(out), Display(verbose))
