"""Digests of the content of files."""

import hashlib
from functools import cache
from pathlib import Path

from spdnet._errors import InputError


def file_digest(path: Path) -> str:
    """SHA-256 of a file, which a process reads once for as long as its size and time stay the same."""
    try:
        status = path.stat()
        return _digest(path.resolve(), status.st_size, status.st_mtime_ns)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its path and rights.") from error


@cache
def _digest(path: Path, size: int, modified: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
