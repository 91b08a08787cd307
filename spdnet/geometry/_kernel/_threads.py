"""Share a loop among as many threads as ``torch.set_num_threads`` allows.

numba's own thread pools either abort in a forked process or bring a second OpenMP runtime.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import torch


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
