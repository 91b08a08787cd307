"""One model on one fold: the unit of work that processes share out, and resume."""

from collections.abc import Callable
from dataclasses import replace

from spdnet.evaluation._config import Config
from spdnet.evaluation._display import Display
from spdnet.evaluation._fold import fit, run_fold
from spdnet.evaluation._plan import Plan
from spdnet.evaluation._run_folder import RunFolder
from spdnet.training._learner import FitOptions, State
from spdnet.training._ranks import check_ranks


def check_launch(config: Config) -> None:
    """Refuse now the devices and nodes that the first fit would refuse."""
    for recipe in config.models.values():
        if recipe.training is not None:
            check_ranks(recipe.training.devices, recipe.training.nodes)


def _options(plan: Plan, folder: RunFolder, label: str, progress: Callable[[float], None]) -> FitOptions:
    return FitOptions(plan.config.seed, folder.logs(label), plan.notes, progress)


def finish_fold(
    plan: Plan,
    folder: RunFolder,
    label: str,
    number: int,
    start: State | None,
    progress: Callable[[float], None],
    *,
    wait: bool = True,
) -> bool:
    """See that the fold has its result. Without ``wait``, give false if another process is at it."""
    name = f"fold-{number}"
    with folder.claim(label, name, wait=wait) as checkpoints:
        if checkpoints is None:
            return False
        if folder.read_fold(label, number) is None:
            options = _options(plan, folder, label, progress).for_step(name, number, len(plan.split.folds))
            options = replace(options, progress=progress, checkpoints=checkpoints, stage="")
            folder.write_fold(label, number, run_fold(plan, label, number, options, start))
    return True


def pretrained(plan: Plan, folder: RunFolder, label: str, display: Display) -> State | None:
    """The state that every fold starts from, where the split has one."""
    if plan.split.pretraining is None:
        return None
    with folder.claim(label, "source") as checkpoints:
        state = folder.read_pretrained(label)
        if state is None:
            with display.progress(f"{label}: source corpus") as progress:
                options = _options(plan, folder, label, progress).for_step("source", 0, 1)
                options = replace(options, checkpoints=checkpoints, stage="")
                state = fit(plan.arms[label], plan.split.pretraining, options).learner.state()
            folder.write_pretrained(label, state)
    return state
