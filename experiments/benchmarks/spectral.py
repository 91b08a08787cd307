"""Time spdnet.geometry beside spd_learn and pyRiemann, in one run, on simulated covariances.

python experiments/benchmarks/spectral.py [--threads N] [--grid]
"""

import argparse
import time
from functools import partial

import torch
from pyriemann.geometry.mean import mean_riemann
from spd_learn.functional import matrix_log

from spdnet.geometry import covariance, logm, mean

HEADLINES = [(9, 32_000, torch.float32), (22, 4_000, torch.float32), (9, 32_000, torch.float64)]
# Larger batches of large matrices only repeat the same ratio, at a cost of minutes.
GRID = [
    (n, count, dtype)
    for dtype in (torch.float32, torch.float64)
    for n in (3, 9, 22, 32, 64)
    for count in (1, 10, 100, 1_000, 100_000)
    if count * n * n <= 10_000_000
]
MEAN_TOLERANCE = 1e-8


def covariances(count, n, dtype):
    generator = torch.Generator().manual_seed(0)
    mixing = torch.eye(n) + torch.randn(n, n, generator=generator) / (2 * n**0.5)
    signals = mixing @ torch.randn(count, n, 3 * n, generator=generator)
    return covariance(signals.to(dtype), "empirical")


def best_seconds(function, budget):
    """The fastest of at least three calls, after one that warms caches."""
    function()
    timings = []
    while len(timings) < 3 or sum(timings) < budget:
        start = time.perf_counter()
        function()
        timings.append(time.perf_counter() - start)
    return min(timings)


def compare(label, ours, theirs, peer, budget):
    own, other = best_seconds(ours, budget), best_seconds(theirs, budget)
    print(f"{label:<46} spdnet {own * 1e3:8.3f} ms   {peer} {other * 1e3:8.3f} ms   {other / own:5.1f}x")


def forward_and_backward(function, matrices, cotangent):
    return torch.autograd.grad(function(matrices), matrices, cotangent)


def compare_logm(n, count, dtype, budget):
    matrices = covariances(count, n, dtype)
    label = f"{count} x {n}x{n} {str(dtype).removeprefix('torch.')}"
    functions = logm, matrix_log.apply
    compare(f"logm, {label}", *(partial(f, matrices) for f in functions), "spd_learn", budget)
    arguments = matrices.clone().requires_grad_(), matrices.flip(0)
    steps = (partial(forward_and_backward, f, *arguments) for f in functions)
    compare(f"logm + backward, {label}", *steps, "spd_learn", budget)


def compare_mean(budget):
    matrices = covariances(10_000, 9, torch.float64)
    ours = partial(mean, matrices, tol=MEAN_TOLERANCE)
    theirs = partial(mean_riemann, matrices.numpy(), tol=MEAN_TOLERANCE)
    torch.testing.assert_close(ours(), torch.from_numpy(theirs()))
    compare("affine-invariant mean, 10000 x 9x9 float64", ours, theirs, "pyRiemann", budget)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--grid", action="store_true", help="time logm over sizes, batches and precisions")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    print(f"{options.threads} thread(s), simulated covariances")
    for cell in GRID if options.grid else HEADLINES:
        compare_logm(*cell, budget=0.01 if options.grid else 0.3)
    if not options.grid:
        compare_mean(budget=0.3)


if __name__ == "__main__":
    main()
