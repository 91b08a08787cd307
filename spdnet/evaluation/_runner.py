"""Cross-validation: the one path from a configuration to a run folder, for every task and model."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from spdnet.evaluation._config import Config
from spdnet.evaluation._display import Display
from spdnet.evaluation._fold import fit, run_fold
from spdnet.evaluation._plan import Plan, make_plan, outline_plan
from spdnet.evaluation._results import collect_costs, collect_metrics
from spdnet.evaluation._run_folder import RunFolder, describe_splits
from spdnet.training._learner import FitOptions, State


def run(config: Config, out: Path, display: Display) -> dict[str, Any]:
    """Cross-validate every model on the same folds; write the run folder and return its metrics."""
    folder = RunFolder(out, config)
    plan = make_plan(config, display)
    folder.start(plan)
    for label in plan.arms:
        _run_model(plan, folder, label, display)
    numbers = range(len(plan.split.folds))
    results = {label: [folder.read_fold(label, number) for number in numbers] for label in plan.arms}
    metrics = collect_metrics(plan, results)
    folder.write_results(plan.dataset, results, metrics, collect_costs(results))
    display.results(metrics)
    display.say([f"The run is in {out}"])
    return metrics


def dry_run(config: Config, display: Display) -> dict[str, Any]:
    """Check and show the split; fit nothing, and write no run folder."""
    plan = outline_plan(config, display)
    display.split(plan.dataset, plan.split)
    return describe_splits(plan)


def _run_model(plan: Plan, folder: RunFolder, label: str, display: Display) -> None:
    count = len(plan.split.folds)
    options = FitOptions(plan.config.seed, folder.logs(label), plan.notes)
    start = _pretrained(plan, folder, label, options, display)
    with display.progress(f"{label}: {count} folds") as progress:
        for number in range(count):
            own = replace(options, progress=progress).for_step(f"fold-{number}", number, count)
            if not folder.has_fold(label, number):
                folder.write_fold(label, number, run_fold(plan, label, number, own, start))
            own.progress(1)


def _pretrained(
    plan: Plan, folder: RunFolder, label: str, options: FitOptions, display: Display
) -> State | None:
    """The state that every fold starts from, where the split has one."""
    if plan.split.pretraining is None:
        return None
    state = folder.read_pretrained(label)
    if state is None:
        with display.progress(f"{label}: source corpus") as progress:
            own = replace(options, progress=progress).for_step("source", 0, 1)
            state = fit(plan.arms[label], plan.split.pretraining, own).learner.state()
        folder.write_pretrained(label, state)
    return state
