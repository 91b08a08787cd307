"""EEGLAB's .set files, with their samples inside or in an .fdt file.

Their MATLAB structure is checked first, because SciPy's reader can crash on a damaged one.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from spdnet._errors import InputError
from spdnet.io._channel_kinds import stated_type
from spdnet.io._channels import number_copies
from spdnet.io.recordings._header import (
    MOST_ANNOTATIONS,
    MOST_CHANNELS,
    Annotation,
    Header,
    at_most,
    damage_error,
    describe_channel,
)
from spdnet.io.recordings._raw import MatrixFile, companion, count_samples, refusing_damage

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _SPARSE = 1, 2, 5
_OBJECTS = (3, 16, 17)
_COMPLEX = 0x800
_MOST_NESTING = 64
_MOST_BYTES = 2**31  # Of one variable, in these versions of the format.


def check_matlab(path: Path) -> None:
    content = memoryview(path.read_bytes())
    if content[124:_HEADER] != b"\0\1IM":
        raise InputError(
            f"{path} is not a MATLAB file of version 6 or 7; version 7.3 is not read. "
            "Save it from EEGLAB again, with its option for the 7.3 format off."
        )
    try:
        for kind, body in _elements(path, content[_HEADER:]):
            if kind == _COMPRESSED:
                ((kind, body),) = _elements(
                    path, memoryview(zlib.decompressobj().decompress(body, _MOST_BYTES))
                )
            _check_matrix(path, kind, body, 0)
    except InputError:
        raise
    except (ValueError, struct.error, zlib.error):
        raise damage_error(path, "its variables are malformed") from None


def _elements(path: Path, content: memoryview) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + 8 <= len(content):
        kind, size = struct.unpack_from("<II", content, position)
        if kind >> 16:  # Up to four bytes share the tag's eight.
            yield kind & 0xFFFF, content[position + 4 : position + 8][: kind >> 16]
            position += 8
            continue
        if (end := position + 8 + size) > len(content):
            raise damage_error(path, f"it is truncated (at least {end - len(content)} bytes are missing)")
        yield kind, content[position + 8 : end]
        position = end if kind == _COMPRESSED else end + -size % 8


def _check_matrix(path: Path, kind: int, body: memoryview, depth: int) -> None:
    if kind != _MATRIX or depth > _MOST_NESTING:
        raise ValueError
    if not body:
        return
    (_, flags), (_, shape), _, *parts = _elements(path, body)
    flag, _ = struct.unpack("<II", flags)
    form = flag & 0xFF
    if form in _OBJECTS:
        return
    count = math.prod(struct.unpack(f"<{len(shape) // 4}I", shape))
    if form not in (_CELL, _STRUCT):
        expected = 3 if form == _SPARSE else 1
        if flag & _COMPLEX:
            expected += 1  # The imaginary part.
        if len(parts) != expected or any(kind not in _NUMBERS for kind, _ in parts):
            raise ValueError
        if form != _SPARSE and count > max(len(parts[0][1]), MOST_ANNOTATIONS):
            raise ValueError
        return
    fields = 1
    if form == _STRUCT:
        (_, width), (_, names), *parts = parts
        fields = len(names) // max(int.from_bytes(width, "little"), 1)
    if len(parts) != count * fields or count > max(len(parts), MOST_ANNOTATIONS):
        raise ValueError
    for part in parts:
        _check_matrix(path, *part, depth + 1)


def open_eeglab(path: Path) -> MatrixFile:
    """Values are microvolts, as EEGLAB has them. A boundary event is a splice."""
    eeg = _fields(path, "data", "nbchan", "pnts", "trials", "srate", "chanlocs", "event")
    with refusing_damage(path):
        count, total, sfreq, data = int(eeg["nbchan"]), int(eeg["pnts"]), float(eeg["srate"]), eeg["data"]
        if (trials := int(eeg.get("trials", 1))) != 1:
            raise InputError(
                f"{path} holds {trials} epochs, and no continuous recording. Give it to --task epochs, "
                "without --events."
            )
        at_most(path, count, MOST_CHANNELS, "channels")
        labels = [_text(place.get("labels", "")) for place in _rows(eeg.get("chanlocs"))] or [""] * count
        types = _stated_types(eeg) or [""] * count
        if not (count == len(labels) > 0 and total > 0 and sfreq > 1e-6):
            raise damage_error(
                path, f"it has {len(labels)} names for {count} by {total} samples at {sfreq:g} Hz"
            )
        events = _events(path, _rows(eeg.get("event")), sfreq)
        files: tuple[Path, ...] = (path,)
        if isinstance(data, str):
            files += (companion(path, data),)
            if files[1].suffix.lower() != ".fdt":
                raise InputError(f"{path} keeps its samples in {files[1].name}. Save it with an .fdt file.")
            count_samples(files[1], 4 * count, total, sfreq)
        elif (data := np.atleast_2d(data)).shape != (count, total) or data.dtype.kind not in "iuf":
            raise damage_error(path, f"it announces {count} by {total} real numbers, and holds {data.shape}")

    def matrix() -> np.ndarray:
        return np.memmap(files[1], "<f4", "r", 0, (count, total), "F") if len(files) > 1 else data

    labels = number_copies([label or f"channel {number}" for number, label in enumerate(labels, 1)])
    inner = [event for event in events if 0 < event.onset < (total - 1) / sfreq]
    header = Header(
        path=path,
        channels=tuple(map(describe_channel, labels, [sfreq] * count, ["uV"] * count, types)),
        duration=total / sfreq,
        start=None,
        dated=False,
        equipment="",
        splices=tuple(event.onset for event in inner if event.text == "boundary"),
    )
    return MatrixFile(header, files, matrix, [1e-6] * count, events)


def _fields(path: Path, *names: str) -> dict[str, Any]:
    from scipy.io import loadmat

    with refusing_damage(path), path.open("rb") as file:
        check_matlab(path)
        content = loadmat(file, simplify_cells=True, variable_names=("EEG", *names))
    return content.get("EEG", content)


def _stated_types(eeg: dict[str, Any]) -> list[str]:
    return [stated_type(_text(place.get("type", ""))) for place in _rows(eeg.get("chanlocs"))]


def channel_types(path: Path) -> list[str]:
    """The type that the file states for each channel. Empty for a file that only MNE can read."""
    try:
        return _stated_types(_fields(path, "chanlocs"))
    except (AttributeError, TypeError, ValueError, InputError):
        return []


def is_continuous(path: Path) -> bool:
    """False, too, for a file that cannot be read."""
    try:
        return int(_fields(path, "trials").get("trials", 1)) == 1
    except (AttributeError, TypeError, ValueError, InputError):
        return False


def locking_events(path: Path) -> list[str]:
    """For each epoch, the event at latency 0, without the responses and neighbours that it also holds."""
    eeg, names = _fields(path, "epoch", "srate"), []
    for number, epoch in enumerate(_rows(eeg["epoch"]), 1):
        kinds = [str(kind) for kind in np.atleast_1d(np.array(epoch["eventtype"], object))]
        samples = np.abs(np.atleast_1d(epoch.get("eventlatency", np.nan)).astype(float)) * eeg["srate"] / 1000
        if len(kinds) > 1 or samples.min() > 1:
            if len(samples) != len(kinds) or not samples.min() <= 1:
                raise InputError(
                    f"Epoch {number} of {path} has the events {', '.join(kinds)}, and none at latency 0 to "
                    "give its class. Cut it again, or delete the other events."
                )
            kinds = [kind for kind, each in zip(kinds, samples, strict=True) if each < samples.min() + 0.5]
        names.append("/".join(dict.fromkeys(kind for kind in kinds if kind != "boundary")) or "boundary")
    return names


def _events(path: Path, rows: list[dict[str, Any]], sfreq: float) -> list[Annotation]:
    at_most(path, len(rows), MOST_ANNOTATIONS, "annotations")
    events = []
    for row in rows:
        text, latency, length = _text(row["type"]), _number(row["latency"]), _number(row.get("duration", ()))
        if np.isfinite(latency):
            # The duration of a boundary is that of what was cut out, which is not in the file.
            seconds = length / sfreq if 0 < length < np.inf and text != "boundary" else 0.0
            events.append(Annotation((latency - 1) / sfreq, seconds, text))
    return sorted(events, key=lambda event: event.onset)


def _rows(structs: Any) -> list[dict[str, Any]]:
    return [structs] if isinstance(structs, dict) else [] if structs is None else list(structs)


def _number(value: Any) -> float:
    return float(value) if np.size(value) else np.nan


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip() if np.size(value) else ""
