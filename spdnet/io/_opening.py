"""From a path or an MNE Raw to a checked recording."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from spdnet._errors import InputError
from spdnet.io._brainvision import open_brainvision
from spdnet.io._channels import identity, is_dummy, renaming
from spdnet.io._dreem import DreemFile
from spdnet.io._edf import EdfFile
from spdnet.io._eeglab import open_eeglab
from spdnet.io._gdf import GdfFile
from spdnet.io._header import Channel, RecordingFile
from spdnet.io._limits import check_limits
from spdnet.io._raw import RawFile, open_fif
from spdnet.io._units import amplitude, likeliest_unit, spots

if TYPE_CHECKING:
    import mne

PathOrRaw: TypeAlias = "str | Path | mne.io.BaseRaw"

_FORMATS: dict[str, Callable[[Path], RecordingFile]] = {
    ".edf": EdfFile,
    ".bdf": EdfFile,
    ".rec": EdfFile,
    ".gdf": GdfFile,
    ".vhdr": open_brainvision,
    ".set": open_eeglab,
    ".fif": open_fif,
    ".h5": DreemFile,
}
RECORDING_SUFFIXES = tuple(_FORMATS)
_HEADER_OF = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}


def open_recording(source: PathOrRaw) -> RecordingFile:
    """Check a file or an MNE Raw and read its header, with at most a glance at the signal."""
    file = _open_file(Path(source)) if isinstance(source, str | os.PathLike) else _open_raw(source)
    check_limits(file.header)
    for completed in (_with_copies_marked, _with_units_guessed):
        file.header = replace(file.header, channels=tuple(completed(file)))
    return file


def _open_raw(raw: object) -> RecordingFile:
    import mne

    if not isinstance(raw, mne.io.BaseRaw):
        raise InputError(f"A recording is a path or an MNE Raw, not {type(raw).__name__}. Give one of those.")
    return RawFile(raw)


def _open_file(path: Path) -> RecordingFile:
    suffix = path.suffix.lower()
    try:
        if not path.is_file():
            cause = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Give the path of a recording, such as an EDF file.")
        if suffix not in _FORMATS:
            remedy = f"Give its {_HEADER_OF[suffix]} file" if suffix in _HEADER_OF else "Export it as EDF+"
            raise InputError(
                f"{path} is in a format that spdnet does not read (it reads {', '.join(_FORMATS)}). {remedy}."
            )
        return _FORMATS[suffix](path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its path and rights.") from error


def _with_copies_marked(file: RecordingFile) -> list[Channel]:
    """Compare namesakes at a few spots only; what is read of them later is compared in full."""
    header = file.header
    renamed, channels = renaming(header.labels), list(header.channels)
    firsts: dict[tuple[str, ...], int] = {}
    for index, channel in enumerate(channels):
        first = firsts.setdefault(identity(channel.label, renamed), index)
        if first == index or is_dummy(channel.label) or channel.sfreq != channels[first].sfreq:
            continue
        spans = spots(round(header.duration * channel.sfreq))
        with suppress(InputError):  # A channel that cannot be read is refused when it is wanted.
            if all(np.array_equal(file.samples(first, *s), file.samples(index, *s), True) for s in spans):
                channels[index] = replace(channel, copy_of=first)
    return channels


def _with_units_guessed(file: RecordingFile) -> list[Channel]:
    """One unit for all the voltages that state none, so that they keep their sizes relative to each other."""
    header, sizes = file.header, []
    blank = {index: each for index, each in enumerate(header.channels) if each.is_voltage and not each.unit}
    for index, channel in blank.items():
        with suppress(InputError):
            sizes.append(amplitude(partial(file.samples, index), round(header.duration * channel.sfreq)))
    unit = likeliest_unit(sizes)
    return [
        replace(each, guessed_unit=unit) if i in blank else each for i, each in enumerate(header.channels)
    ]
