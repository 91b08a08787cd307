"""Learning curves, from a run's TensorBoard logs."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import numpy as np

Curves = dict[str, np.ndarray]
"""By tag, ``(2, points)``: passes and values."""
_LENGTH = struct.Struct("<Q4x")  # Each record is a length, its checksum, an event and its checksum.
_CHECKSUM_BYTES = 4


def log_files(folder: Path, model: str) -> list[Path]:
    """One for each fold and member of an ensemble. Pretraining and a source corpus are left out."""
    return sorted(
        file
        for own in folder.glob("logs/*")
        if unquote(own.name) == model
        for file in own.glob("fold-*/**/events.out.tfevents.*")
        if file.parent.name != "pretraining"
    )


def read_curves(file: Path) -> Curves:
    from tensorboard.compat.proto.event_pb2 import Event

    points = defaultdict(list)
    for record in _records(file.read_bytes()):
        event = Event.FromString(record)
        for value in event.summary.value:
            if value.HasField("simple_value"):
                points[value.tag].append((event.step + 1, value.simple_value))
    if "train/loss" not in points:
        return {}
    steps_per_pass = points["train/loss"][0][0]
    return {tag: (np.array(each) / [steps_per_pass, 1]).T for tag, each in points.items()}


def _records(content: bytes) -> Iterator[bytes]:
    """TensorBoard's own reader computes the checksums in Python, which takes most of its time."""
    start = _LENGTH.size
    while start <= len(content):
        stop = start + _LENGTH.unpack_from(content, start - _LENGTH.size)[0]
        if stop > len(content):
            return
        yield content[start:stop]
        start = stop + _CHECKSUM_BYTES + _LENGTH.size
