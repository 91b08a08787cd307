"""EEGLAB's .set files, with their samples inside or in an .fdt file."""

from pathlib import Path
from typing import Any

import numpy as np

from spdnet._errors import InputError
from spdnet.io._channels import number_copies
from spdnet.io._edf_header import damaged
from spdnet.io._header import Annotation, Header
from spdnet.io._limits import MOST_ANNOTATIONS, MOST_CHANNELS, at_most
from spdnet.io._matlab import check_matlab
from spdnet.io._matrix import MatrixFile, companion, count_samples
from spdnet.io._raw import refusing_damage
from spdnet.io._units import described

_FIELDS = ("EEG", "data", "nbchan", "pnts", "trials", "srate", "chanlocs", "event")


def open_eeglab(path: Path) -> MatrixFile:
    """Values are microvolts, as EEGLAB has them. A boundary event is a splice."""
    from scipy.io import loadmat

    with refusing_damage(path), path.open("rb") as file:
        check_matlab(path)
        content = loadmat(file, simplify_cells=True, variable_names=_FIELDS)
        eeg = content.get("EEG", content)
        count, total, sfreq, data = int(eeg["nbchan"]), int(eeg["pnts"]), float(eeg["srate"]), eeg["data"]
        if (trials := int(eeg.get("trials", 1))) != 1:
            raise InputError(
                f"{path} holds {trials} epochs, and no continuous recording. Give it to --task epochs."
            )
        at_most(path, count, MOST_CHANNELS, "channels")
        labels = [_text(place.get("labels", "")) for place in _rows(eeg.get("chanlocs"))] or [""] * count
        if not (count == len(labels) > 0 and total > 0 and sfreq > 1e-6):
            raise damaged(path, f"it has {len(labels)} names for {count} by {total} samples at {sfreq:g} Hz")
        events = _events(path, _rows(eeg.get("event")), sfreq)
        files: tuple[Path, ...] = (path,)
        if isinstance(data, str):
            files += (companion(path, data),)
            if files[1].suffix.lower() != ".fdt":
                raise InputError(f"{path} keeps its samples in {files[1].name}. Save it with an .fdt file.")
            count_samples(files[1], 4 * count, total, sfreq)
        elif (data := np.atleast_2d(data)).shape != (count, total) or data.dtype.kind not in "iuf":
            raise damaged(path, f"it announces {count} by {total} real numbers, and holds {data.shape}")

    def matrix() -> np.ndarray:
        return np.memmap(files[1], "<f4", "r", 0, (count, total), "F") if len(files) > 1 else data

    labels = number_copies([label or f"channel {number}" for number, label in enumerate(labels, 1)])
    inner = [event for event in events if 0 < event.onset < (total - 1) / sfreq]
    header = Header(
        path=path,
        channels=tuple(described(label, sfreq, "uV") for label in labels),
        duration=total / sfreq,
        start=None,
        dated=False,
        equipment="",
        splices=tuple(event.onset for event in inner if event.text == "boundary"),
    )
    return MatrixFile(header, files, matrix, [1e-6] * count, events)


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
