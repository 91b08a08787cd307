"""The structure of a MATLAB file, checked first because SciPy's reader can crash on a damaged one."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from spdnet._errors import InputError
from spdnet.io._edf_header import damaged
from spdnet.io._limits import MOST_ANNOTATIONS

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
        raise damaged(path, "its variables are malformed") from None


def _elements(path: Path, content: memoryview) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + 8 <= len(content):
        kind, size = struct.unpack_from("<II", content, position)
        if kind >> 16:  # Up to four bytes share the tag's eight.
            yield kind & 0xFFFF, content[position + 4 : position + 8][: kind >> 16]
            position += 8
            continue
        if (end := position + 8 + size) > len(content):
            raise damaged(path, f"it is truncated (at least {end - len(content)} bytes are missing)")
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
        expected = (3 if form == _SPARSE else 1) + bool(flag & _COMPLEX)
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
