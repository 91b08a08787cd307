"""Tensors in and out of the compiled programs, with the contracts of their namesakes in ``_reference``.

The threads are our own: numba's pools either abort in a forked process or bring a second OpenMP runtime.
"""

import hashlib
import inspect
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from spdnet.geometry import _checks, _scalar
from spdnet.geometry._kernel import _algebra, _lanes, _precondition, _programs
from spdnet.geometry._kernel._lanes import LANE_BYTES
from spdnet.geometry._scalar import ScalarFunction

# Matrices in one partial sum of a mean. Being fixed, it makes the sum the same on any number of threads.
_PIECE = 128


@cache
def _source_digest() -> str:
    """numba notices changes to a program's own file only, not to the files that are compiled into it."""
    sources = "".join(
        inspect.getsource(module) for module in (_algebra, _checks, _lanes, _precondition, _scalar)
    )
    return hashlib.sha256(sources.encode()).hexdigest()[:12]


@cache
def _compiled(program: Callable[..., bool], dtype: np.dtype) -> Any:
    """Compile ``program`` for one precision and any strides, or load it from the cache on disk."""
    real, integer, number, flag = numba.from_dtype(dtype), numba.intp, numba.float64, numba.boolean
    batch = real[:, :, :]
    signatures: dict[Callable[..., bool], tuple[Any, ...]] = {
        _programs.apply_function: (*[batch] * 4, integer, *[number] * 4, flag),
        _programs.differentiate_function: (*[batch] * 4, integer, number, number, flag),
        _programs.factorise: (batch, batch, number, number),
        _programs.move_and_sum_logs: (
            real[:, :, :, :],
            batch,
            real[:, :],
            integer[:],
            number[:, :, :, ::1],
            integer,
        ),
    }
    signature = (integer, integer, real[::1], *signatures[program])
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    try:
        program.__qualname__ = f"{program.__name__}_{_source_digest()}"
        dispatcher = numba.njit(signature, cache=True, **options)(program)
    except (RuntimeError, OSError):
        # Neither the installation nor the user's cache folder can be written.
        dispatcher = numba.njit(signature, **options)(program)
    return dispatcher


def _run(program: Callable[..., bool], count: int, chunk: int, first: np.ndarray, *arguments: Any) -> bool:
    compiled = _compiled(program, first.dtype)
    size = _programs.scratch_lanes(first.shape[-1]) * LANE_BYTES // first.itemsize

    def task(start: int, stop: int) -> bool:
        return compiled(start, stop, np.empty(size, first.dtype), first, *arguments)

    return run_in_chunks(task, count, chunk)


def _chunk(n: int) -> int:
    """Whole blocks of matrices that take about half a millisecond, long enough to be worth a thread."""
    return 16 * max(1, 80_000 // (n + 2) ** 3)


def _flat(tensor: Tensor, rows: int, columns: int) -> np.ndarray:
    return tensor.numpy(force=True).reshape(-1, rows, columns)


def _refused(results: Tensor, any_refused: bool) -> Tensor | None:
    return results[..., 0, 0].isnan() if any_refused else None


def apply_function(
    matrices: Tensor, function: ScalarFunction, slack: float, is_factor: bool, keep: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    *batch, n, _ = matrices.shape
    results = matrices.new_empty(matrices.shape)
    spectra = matrices.new_empty((*batch, n + 1 if keep else 0))
    bases = matrices.new_empty(matrices.shape if keep else (*batch, 0))
    source = _flat(matrices, n, n)
    outputs = _flat(results, n, n), _flat(spectra, 1, n + 1), _flat(bases, n, n)
    any_refused = _run(
        _programs.apply_function, len(source), _chunk(n), source, *outputs, *function, slack, is_factor
    )
    return results, spectra, bases, _refused(results, any_refused)


def first_derivative(
    direction: Tensor, spectrum: Tensor, basis: Tensor, function: ScalarFunction, adjoint: bool
) -> Tensor:
    n, results = direction.shape[-1], direction.new_empty(direction.shape)
    arrays = _flat(direction, n, n), _flat(spectrum, 1, n + 1), _flat(basis, n, n), _flat(results, n, n)
    options = function.kind, function.exponent, function.absolute, adjoint
    _run(_programs.differentiate_function, len(arrays[0]), 2 * _chunk(n), *arrays, *options)
    return results


def cholesky(matrices: Tensor, shift: float, margin: float) -> tuple[Tensor, Tensor | None]:
    n, factors = matrices.shape[-1], matrices.new_empty(matrices.shape)
    source = _flat(matrices, n, n)
    any_refused = _run(
        _programs.factorise, len(source), 4 * _chunk(n), source, _flat(factors, n, n), shift, margin
    )
    return factors, _refused(factors, any_refused)


def move_and_sum_logs(factors: Tensor, moves: Tensor, weights: Tensor, active: Tensor) -> Tensor:
    n_sets, count, n, _ = factors.shape
    chosen, pieces = np.flatnonzero(active.numpy()), -(-count // _PIECE)
    sums = np.zeros((n_sets, pieces, n, n))
    arrays = factors.numpy().swapaxes(-2, -1), moves.numpy(), weights.numpy(), chosen, sums
    chunk = max(1, _chunk(n) // min(count, _PIECE))
    _run(_programs.move_and_sum_logs, len(chosen) * pieces, chunk, *arrays, _PIECE)
    lower = sums.sum(1)
    return torch.from_numpy(lower + np.tril(lower, -1).swapaxes(-2, -1)).to(factors.dtype)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="spdnet")


if hasattr(os, "register_at_fork"):
    # A child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_in_chunks(task: Callable[[int, int], bool], count: int, chunk: int) -> bool:
    """Call ``task(start, stop)`` over ``range(count)``, and tell whether any call returned true.

    Threads claim chunks as they go, so one that shares its core with a spinning OpenMP thread, or with
    another process, holds nobody up.
    """
    n_threads = min(torch.get_num_threads(), count // chunk)
    if n_threads <= 1:
        return task(0, count)
    starts = iter(range(0, count, chunk))

    def work() -> bool:
        return sum(task(start, min(start + chunk, count)) for start in starts) > 0

    others = [_pool().submit(work) for _ in range(n_threads - 1)]
    try:
        flagged = work()
    finally:
        flags = [other.result() for other in others if not other.cancel()]
    return flagged or any(flags)
