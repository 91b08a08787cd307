"""Recordings as headers, arrays or MNE objects, whatever their format."""

import math
from collections.abc import Callable, Sequence
from datetime import UTC
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from spdnet._errors import InputError
from spdnet.io._channels import match_channels
from spdnet.io._edf import EdfFile
from spdnet.io._header import Annotation, Header

if TYPE_CHECKING:
    import mne


class RecordingFile(Protocol):
    """What each format provides."""

    header: Header

    def samples(self, channel: int, first: int, last: int) -> np.ndarray: ...

    def annotations(self) -> list[Annotation]: ...


_FORMATS: dict[str, Callable[[Path], RecordingFile]] = {".edf": EdfFile, ".bdf": EdfFile, ".rec": EdfFile}


def open_recording(path: str | Path) -> RecordingFile:
    """Check a file and read its header, without loading any signal."""
    path = Path(path)
    try:
        if not path.is_file():
            cause = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Give the path of an EDF, EDF+ or BDF file.")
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


def read_signal(path: Path, channels: Sequence[str], sfreq: float, start: float, stop: float) -> np.ndarray:
    """Read ``start`` to ``stop`` seconds of some channels as ``(channels, times)``, in volts at ``sfreq``."""
    file = open_recording(path)
    if not 0 <= start < stop <= file.header.duration + 0.5 / sfreq:
        raise InputError(
            f"{path} lasts {file.header.duration:g} s, so {start:g} s to {stop:g} s cannot be read from it."
        )
    return _read(file, pick_voltages(file.header, channels), sfreq, start, stop)


def read_recording(path: str | Path, *, channels: Sequence[str] | None = None) -> "mne.io.BaseRaw":
    """Read an EDF, EDF+ or BDF file, with its annotations, as an MNE Raw in volts.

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
            row[:] = _resampled(file, index, sfreq, first, count)
    return signal


def _resampled(file: RecordingFile, index: int, sfreq: float, first: int, count: int) -> np.ndarray:
    """Samples ``first:first + count`` of a channel as if all of it had been resampled to ``sfreq``."""
    from scipy.signal import resample_poly

    channel = file.header.channels[index]
    total = round(file.header.duration * channel.sfreq)
    if not channel.is_voltage:  # Filtering would invent event codes, so hold each value.
        held = (np.arange(first, first + count) * channel.sfreq / sfreq).astype(np.intp)
        return file.samples(index, 0, total)[held]

    up, down = Fraction(sfreq / channel.sfreq).limit_denominator(100_000).as_integer_ratio()
    # The two grids meet every `down` samples in and `up` samples out: read whole such blocks, and
    # enough more on each side to cover SciPy's filter.
    margin = math.ceil(10 / min(up, down))
    first_block = max(first // up - margin, 0)
    last_block = math.ceil((first + count) / up) + margin
    values = file.samples(index, first_block * down, min(last_block * down, total))
    offset = values.mean()  # The filter would turn the offset of a DC amplifier into ripple.
    resampled = resample_poly(values - offset, up, down, padtype="edge") + offset
    return resampled[first - first_block * up :][:count]
