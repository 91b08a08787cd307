"""Time spdnet.nn beside spd_learn on simulated covariances, and its start-up. Prints Markdown.

python experiments/benchmarks/layers.py [--threads N [N ...]] [--only steps|start-up]
"""

import argparse
import statistics
import subprocess
import sys
import time

import torch
from spd_learn import modules as peer
from torch import nn

from spdnet.geometry import covariance
from spdnet.models.spd._spdnet import SPDNet, SPDNetSettings

CHANNELS, BATCH, CLASSES = 22, 256, 4
# The peer's batch norm always takes one Karcher step from the arithmetic mean.
BATCH_NORMS = {
    "arithmetic (the model's default)": {},
    "riemann, to convergence": {"reference": "riemann"},
    "none": {"batch_norm": False},
}
START_UP = """
import time, torch
marks = [time.perf_counter()]
from spdnet.nn import BiMap, LogEig, ReEig
marks.append(time.perf_counter())
matrices = torch.eye(22).repeat(256, 1, 1)
LogEig()(matrices)
marks.append(time.perf_counter())
LogEig()(ReEig()(BiMap(22, 16)(matrices)))
marks.append(time.perf_counter())
print(marks[1] - marks[0], marks[2] - marks[1], marks[3] - marks[1])
"""
START_UP_STAGES = (
    "`import spdnet.nn`, after `import torch`",
    "First call of LogEig",
    "That, then building and calling BiMap, ReEig, LogEig (imports geoopt)",
)


def training_step(network, matrices, labels):
    optimiser = torch.optim.AdamW(network.parameters())

    def step():
        optimiser.zero_grad()
        nn.functional.cross_entropy(network(matrices), labels).backward()
        optimiser.step()

    return step


def median_seconds(steps, rounds=18):
    """The median time of each step. They take turns, so that a busy machine slows them alike."""
    timings = [[] for _ in steps]
    for _ in range(rounds):
        for step, record in zip(steps, timings, strict=True):
            start = time.perf_counter()
            step()
            record.append(time.perf_counter() - start)
    return [statistics.median(record[3:]) for record in timings]


def compare_steps(side, batch_norm):
    torch.manual_seed(0)
    mixing = torch.eye(CHANNELS) + torch.randn(CHANNELS, CHANNELS) / (2 * CHANNELS**0.5)
    matrices = covariance(mixing @ torch.randn(BATCH, CHANNELS, 3 * CHANNELS), "empirical")
    labels = torch.randint(CLASSES, (BATCH,))
    ours = SPDNet._on_features(
        (1, CHANNELS, CHANNELS), CLASSES, SPDNetSettings(sides=(side,), **BATCH_NORMS[batch_norm])
    )
    ours_normalises = BATCH_NORMS[batch_norm].get("batch_norm", True)
    theirs = nn.Sequential(
        peer.BiMap(CHANNELS, side),
        peer.SPDBatchNormMeanVar(side) if ours_normalises else nn.Identity(),
        peer.ReEig(),
        peer.LogEig(),
        nn.Linear(side * (side + 1) // 2, CLASSES),
    )
    return median_seconds(
        [training_step(ours, matrices[:, None], labels), training_step(theirs, matrices, labels)]
    )


def print_steps(thread_counts):
    print(f"An AdamW step at {CHANNELS} channels and batch {BATCH}, in float32, on simulated covariances.\n")
    print(
        "| Threads | BiMap to | Batch norm | spdnet, ms | spd_learn, ms | Ratio |\n|---|---|---|---|---|---|"
    )
    for threads in thread_counts:
        torch.set_num_threads(threads)
        for side in (16, 22):
            for batch_norm in BATCH_NORMS:
                own, other = compare_steps(side, batch_norm)
                cells = threads, side, batch_norm, f"{own * 1e3:.1f}", f"{other * 1e3:.1f}"
                print("|", " | ".join(map(str, cells)), f"| {other / own:.1f}x |")
    print()


def print_start_up():
    command = [sys.executable, "-c", START_UP]
    runs = [subprocess.run(command, capture_output=True, check=True).stdout.split() for _ in range(3)]
    print("| In a new process, with the kernel cached | Seconds, median of 3 |\n|---|---|")
    for stage, seconds in zip(START_UP_STAGES, zip(*runs, strict=True), strict=True):
        print(f"| {stage} | {statistics.median(map(float, seconds)):.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--only", choices=["steps", "start-up"])
    options = parser.parse_args()
    if options.only != "start-up":
        print_steps(options.threads)
    if options.only != "steps":
        print_start_up()


if __name__ == "__main__":
    main()
