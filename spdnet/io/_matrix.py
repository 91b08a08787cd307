"""Formats that keep their samples as one matrix, most often in a file beside the header."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np

from spdnet._errors import InputError
from spdnet.io._edf_header import damaged
from spdnet.io._header import Annotation, Header


@dataclass
class MatrixFile:
    header: Header
    files: tuple[Path, ...]
    matrix: Callable[[], np.ndarray]
    """Gives ``(channels, times)``. Mapping on demand holds no file open."""
    gains: Sequence[float]
    events: list[Annotation]

    def samples(self, channel: int, first: int, last: int) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.array(self.matrix()[channel, first:last], np.float64) * self.gains[channel]

    def annotations(self) -> list[Annotation]:
        return self.events


def companion(path: Path, named: str) -> Path:
    """The file in the same folder that a header names, in any letter case, or else one renamed with it."""
    name = PureWindowsPath(named).name
    wanted = (name, path.stem + PureWindowsPath(name).suffix)
    beside = {each.name: each for each in sorted(path.parent.iterdir()) if each != path}
    folded = {key.casefold(): each for key, each in beside.items()}
    for candidate in wanted:
        if (found := beside.get(candidate) or folded.get(candidate.casefold())) and found.is_file():
            return found
    raise InputError(f'{path} needs "{name}", which is not beside it. Copy the files together.')


def count_samples(data: Path, frame_bytes: int, claimed: int | None, sfreq: float) -> int:
    """The samples of each channel in ``data``, which must be as many as its header claims."""
    size = data.stat().st_size
    held, remainder = divmod(size, frame_bytes)
    if claimed is not None and held < claimed:
        raise damaged(
            data,
            f"it is truncated, with {held} of its {claimed} samples ({claimed * frame_bytes - size} bytes "
            f"are missing, or {(claimed - held) / sfreq:g} s)",
        )
    if claimed is not None and size > claimed * frame_bytes:
        raise damaged(data, f"its header announces {claimed * frame_bytes} bytes, but it holds {size}")
    if remainder:
        raise damaged(data, f"it is truncated (at least {frame_bytes - remainder} bytes are missing)")
    if held == 0:
        raise damaged(data, "it holds no samples")
    return held
