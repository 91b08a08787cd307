"""Locks between the processes that share a folder. The system releases those of a killed process."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from spdnet._files import writing


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[bool]:
    """Hold the lock at ``path``. Without ``wait``, give false if another process has it."""
    lock = FileLock(path)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(blocking=wait)
            held = True
        except Timeout:
            held = False
    try:
        yield held
    finally:
        lock.release()
