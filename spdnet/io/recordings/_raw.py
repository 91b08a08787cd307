"""Samples that lie in one array: an MNE Raw, a format read through one, or a matrix beside a header."""

import struct
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING

import numpy as np

from spdnet._errors import InputError
from spdnet.io._channel_kinds import channel_kind, stated_type
from spdnet.io.recordings._header import (
    GAP,
    MOST_ANNOTATIONS,
    SPLICE,
    Annotation,
    Channel,
    Header,
    at_most,
    damage_error,
)

if TYPE_CHECKING:
    import mne

_SPLICES = (SPLICE, "boundary", "New Segment/")


def mne_channels(info: "mne.Info") -> tuple[Channel, ...]:
    """The channels of a Raw or of Epochs."""
    from mne.io.constants import FIFF

    channels, sfreq = [], float(info["sfreq"])
    for entry, sensor in zip(info["chs"], info.get_channel_types(), strict=True):
        label, is_voltage = entry["ch_name"], entry["unit"] == FIFF.FIFF_UNIT_V and sensor != "stim"
        unit, kind = "V" if is_voltage else "", channel_kind(label, is_voltage)
        stated, bad = stated_type(sensor) or "misc", label in info["bads"]
        channels.append(Channel(label, sfreq, unit, kind, is_voltage, bad=bad, stated=stated))
    return tuple(channels)


class RawFile:
    """Times count from the Raw's first sample, also after cropping. The Raw is never changed."""

    def __init__(self, raw: "mne.io.BaseRaw") -> None:
        self._raw = raw
        self.files = tuple(Path(name) for name in raw.filenames if name is not None)
        sfreq, date = float(raw.info["sfreq"]), raw.info["meas_date"]
        path = self.files[0] if self.files else Path("the Raw")
        at_most(path, len(raw.annotations), MOST_ANNOTATIONS, "annotations")
        events = self.annotations()
        self.header = Header(
            path=path,
            channels=mne_channels(raw.info),
            duration=int(raw.n_times) / sfreq,
            start=date.replace(tzinfo=None) + timedelta(seconds=raw.first_time) if date else None,
            dated=date is not None,
            equipment=raw.info["description"] or "",
            gaps=tuple((max(onset, 0.0), onset + length) for onset, length, text in events if text == GAP),
            splices=tuple(onset for onset, _, text in events if text in _SPLICES and onset > 0),
            first_time=float(raw.first_time),
        )

    def samples(self, channel: int, first: int, last: int) -> np.ndarray:
        with refusing_damage(self.header.path):
            values = self._raw.get_data([channel], first, last, verbose="error")[0]
        if np.iscomplexobj(values):
            raise InputError(f"{self.header.path} holds complex numbers. Give the signal as it was recorded.")
        values, sfreq = values.astype(np.float64), self.header.channels[channel].sfreq
        for start, stop in self.header.gaps:
            values[max(round(start * sfreq) - first, 0) : max(round(stop * sfreq) - first, 0)] = np.nan
        return values

    def annotations(self) -> list[Annotation]:
        events, origin = self._raw.annotations, self._raw.first_time
        return [
            Annotation(float(onset - origin), float(duration), str(text))
            for onset, duration, text in zip(events.onset, events.duration, events.description, strict=True)
        ]


def open_fif(path: Path) -> RawFile:
    import mne

    _check_tags(path)
    with refusing_damage(path), warnings.catch_warnings():
        # MNE only warns of a truncated file, and goes on with what there is.
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "Invalid tag")
        return RawFile(mne.io.read_raw_fif(path, on_split_missing="raise", verbose="warning"))


def _check_tags(path: Path) -> None:
    """Each tag of a FIF file states its size and where the next lies, and MNE trusts both."""
    size, position = path.stat().st_size, 0
    with path.open("rb") as file:
        if file.read(4) != b"\0\0\0\x64":
            raise InputError(f"{path} does not begin with a FIF header. Copy or export it again.")
        seen = set()
        while 0 <= position < size:
            file.seek(position)
            length, following = struct.unpack(">8xIi", file.read(16).ljust(16, b"\0"))
            if (end := position + 16 + length) > size:
                raise damage_error(path, f"it is truncated (at least {end - size} bytes are missing)")
            if following in seen:
                raise damage_error(path, "its tags form a loop")
            if following:
                seen.add(following)
            position = following or end


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} asks for more memory than there is. Export a part of it.") from None
    except Exception as error:  # MNE meets a damaged file with errors of every type.
        raise InputError(
            f"{path} cannot be read as a continuous recording: {str(error).rstrip('.') or 'it is damaged'}. "
            "Copy or export it again."
        ) from error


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
        raise damage_error(
            data,
            f"it is truncated, with {held} of its {claimed} samples ({claimed * frame_bytes - size} bytes "
            f"are missing, or {(claimed - held) / sfreq:g} s)",
        )
    if claimed is not None and size > claimed * frame_bytes:
        raise damage_error(data, f"its header announces {claimed * frame_bytes} bytes, but it holds {size}")
    if remainder:
        raise damage_error(data, f"it is truncated (at least {frame_bytes - remainder} bytes are missing)")
    if held == 0:
        raise damage_error(data, "it holds no samples")
    return held
