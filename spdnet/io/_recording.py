"""Recordings as headers, arrays or MNE objects, whatever their format."""

import math
import os
from collections.abc import Callable, Sequence
from datetime import UTC
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from spdnet._errors import InputError
from spdnet.io._channels import match_channels
from spdnet.io._dreem import DreemFile
from spdnet.io._edf import EdfFile
from spdnet.io._header import Header, RecordingFile
from spdnet.io._raw import RawFile, open_fif
from spdnet.io._resampling import resampled

if TYPE_CHECKING:
    import mne

PathOrRaw: TypeAlias = "str | Path | mne.io.BaseRaw"

_FORMATS: dict[str, Callable[[Path], RecordingFile]] = {
    ".edf": EdfFile,
    ".bdf": EdfFile,
    ".rec": EdfFile,
    ".fif": open_fif,
    ".h5": DreemFile,
}


def open_recording(source: PathOrRaw) -> RecordingFile:
    """Check a file or an MNE Raw and read its header, without loading any signal."""
    if isinstance(source, str | os.PathLike):
        return _open_file(Path(source))
    import mne

    if not isinstance(source, mne.io.BaseRaw):
        raise InputError(
            f"A recording is a path or an MNE Raw, not {type(source).__name__}. Give one of those."
        )
    return RawFile(source)


def _open_file(path: Path) -> RecordingFile:
    try:
        if not path.is_file():
            cause = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Give the path of a recording, such as an EDF file.")
        if path.suffix.lower() not in _FORMATS:
            raise InputError(
                f"{path} is in a format that spdnet does not read (it reads {', '.join(_FORMATS)}). "
                "Export it as EDF+."
            )
        return _FORMATS[path.suffix.lower()](path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its path and rights.") from error


def pick_voltages(header: Header, channels: Sequence[str]) -> list[int]:
    """Indices of the named channels, all of which must be voltages."""
    indices = match_channels(channels, header.labels, header.path.name)
    _require_voltages(header, indices)
    return indices


def read_signal(
    source: PathOrRaw, channels: Sequence[str], sfreq: float, start: float, stop: float
) -> np.ndarray:
    """Read ``start`` to ``stop`` seconds of some channels as ``(channels, times)``, in volts at ``sfreq``."""
    file = open_recording(source)
    if not 0 <= start < stop <= file.header.duration + 0.5 / sfreq:
        raise InputError(
            f"{file.header.path} lasts {file.header.duration:g} s, so {start:g} s to {stop:g} s "
            "cannot be read from it."
        )
    return _read(file, pick_voltages(file.header, channels), sfreq, start, stop)


def read_recording(path: str | Path, *, channels: Sequence[str] | None = None) -> "mne.io.BaseRaw":
    """Read an EDF, EDF+, BDF, FIF or Dreem HDF5 file, with its annotations, as an MNE Raw in volts.

    ``channels`` picks and orders channels by name, in any spelling (``"c3"`` finds ``C3..``); they keep
    the file's labels. The rate is the highest among those picked, and slower ones are resampled to it.
    Channels that are not voltages keep their own unit and have the type ``misc``.

    A file that is damaged, has gaps or gives no unit for its EEG raises :class:`spdnet.InputError`.
    """
    import mne

    file = open_recording(path)
    header = file.header
    if not header.channels:
        raise InputError(f"{path} holds annotations and no signal. Read a hypnogram with read_hypnogram.")
    indices = match_channels(header.labels if channels is None else channels, header.labels, header.path.name)
    picked = [header.channels[index] for index in indices]
    has_units = any(channel.is_voltage for channel in header.channels)
    _require_voltages(header, [i for i in indices if header.channels[i].kind == "eeg" or not has_units])

    sfreq = max(channel.sfreq for channel in picked)
    kinds = [channel.kind if channel.is_voltage else "misc" for channel in picked]
    with mne.use_log_level("error"):
        info = mne.create_info([channel.label for channel in picked], sfreq, kinds)
        raw = mne.io.RawArray(_read(file, indices, sfreq, 0.0, header.duration), info)
        if header.start is not None:
            raw.set_meas_date(header.start.replace(tzinfo=UTC))
        if annotations := file.annotations():
            raw.set_annotations(mne.Annotations(*zip(*annotations, strict=True)), emit_warning=False)
    return raw


def _require_voltages(header: Header, indices: Sequence[int]) -> None:
    for channel in (header.channels[index] for index in indices):
        if not channel.is_voltage:
            unit = f'is in "{channel.unit}"' if channel.unit else "has no unit"
            raise InputError(
                f'Channel "{channel.label}" of {header.path} {unit}, so it cannot be read in volts. '
                "Choose others with --channels, or export it in V, mV or uV."
            )


def _read(file: RecordingFile, indices: Sequence[int], sfreq: float, start: float, stop: float) -> np.ndarray:
    count = round((stop - start) * sfreq)
    first = min(round(start * sfreq), round(file.header.duration * sfreq) - count)
    signal = np.empty((len(indices), count))
    for row, index in zip(signal, indices, strict=True):
        if math.isclose(file.header.channels[index].sfreq, sfreq, rel_tol=1e-9):
            row[:] = file.samples(index, first, first + count)
        else:
            row[:] = resampled(file, index, sfreq, first, count)
    return signal
