"""Writing simulated signals as EDF files that say they are simulated."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import edfio
import numpy as np

from spdnet._errors import InputError
from spdnet.datasets._signals import SIMULATOR
from spdnet.io._header import Annotation
from spdnet.io._recording import open_recording

_START = datetime(2000, 1, 1, 23)


def require_within(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} is {value}, but the simulator needs a value from {low} to {high}.")


def refuse_real_file(path: Path) -> None:
    if path.exists() and SIMULATOR not in open_recording(path).header.equipment:
        raise InputError(f"{path} exists and is not simulated. Simulate into another folder.")


def write_simulated_edf(
    path: Path,
    *,
    signal: np.ndarray | Sequence[np.ndarray] = (),
    channels: Sequence[str] = (),
    sfreq: float = 1,
    annotations: Sequence[Annotation] = (),
) -> None:
    """Write ``(channels, times)`` volts, annotations or both. Only a simulated file is ever replaced."""
    refuse_real_file(path)
    for label in channels:
        if len(label) > 16 or not (label.isascii() and label.isprintable()):
            raise InputError(f'EDF cannot hold the channel name "{label}". Use up to 16 ASCII characters.')
    edf = edfio.Edf(
        [
            edfio.EdfSignal(row.astype(np.float64) * 1e6, sfreq, label=label, physical_dimension="uV")
            for label, row in zip(channels, signal, strict=True)
        ],
        recording=edfio.Recording(startdate=_START.date(), equipment_code=SIMULATOR),
        starttime=_START.time(),
        annotations=[edfio.EdfAnnotation(*annotation) for annotation in annotations] or None,
    )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        edf.write(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another folder.") from error
