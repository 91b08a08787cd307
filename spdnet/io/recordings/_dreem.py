"""The HDF5 files of the Dreem Open Datasets, which hold a night and its scoring."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spdnet._errors import InputError
from spdnet.io._channels import number_copies, standard_name
from spdnet.io.recordings._header import Annotation, Channel, Header, damage_error

if TYPE_CHECKING:
    import h5py

STAGE_CODES = {-1: "?", 0: "W", 1: "N1", 2: "N2", 3: "N3", 4: "REM"}
DERIVED = {"O1-M2": ("Fp1-M2", "Fp1-O1"), "O2-M1": ("Fp2-M1", "Fp2-O2")}
"""Channels that are not stored, each the first of its two parts minus the second."""

_EPOCH_SECONDS = 30.0
_VOLTAGE_GROUPS = ("eeg", "eog", "emg", "ecg")
_MOST_COMPRESSION = 2000  # Deflate cannot pass about 1000.


class DreemFile:
    """The signals that the file's ``description`` lists, in microvolts, and those in ``DERIVED``."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.files: tuple[Path, ...] = (path,)
        with self._open() as file:
            described = self._signal_locations(file)
            durations = [len(self._array(file, location)) / sfreq for location, sfreq in described]
            equipment = _text(file.attrs.get("equipment", ""))
            self.record_id = _text(file.attrs.get("record_id", ""))
        if min(durations) == 0 or max(durations) - min(durations) > 1:
            raise damage_error(path, f"its signals last from {min(durations):g} s to {max(durations):g} s")
        self._parts: list[tuple[str, ...]] = [(location,) for location, _ in described]
        labels = number_copies([location.rpartition("/")[2] for location, _ in described])
        channels = [_channel(label, *signal) for label, signal in zip(labels, described, strict=True)]
        stored = {standard_name(label): signal for label, signal in zip(labels, described, strict=True)}
        self.stored = frozenset(stored)
        for name, parts in DERIVED.items():
            if name not in stored and all(part in stored for part in parts):
                (first, sfreq), (second, other_sfreq) = (stored[part] for part in parts)
                if sfreq == other_sfreq:
                    channels.append(_channel(name, first, sfreq))
                    self._parts.append((first, second))
        self.header = Header(path, tuple(channels), min(durations), None, False, equipment)

    def samples(self, channel: int, first: int, last: int) -> np.ndarray:
        with self._open() as file:
            values, *subtracted = (
                self._array(file, part)[first:last].astype(np.float64) for part in self._parts[channel]
            )
        with np.errstate(invalid="ignore"):
            values -= sum(subtracted)
        return values * 1e-6 if self.header.channels[channel].is_voltage else values

    def annotations(self) -> list[Annotation]:
        with self._open() as file:
            codes = self._array(file, "hypnogram")[:].tolist() if "hypnogram" in list(file) else []
        for code in codes:
            if code not in STAGE_CODES:
                raise InputError(
                    f"{self._path} has the stage code {code}, which is not one of Dreem's. "
                    "Use -1 for unscored, 0 for wake, 1 to 3 for N1 to N3, and 4 for REM."
                )
        return [
            Annotation(index * _EPOCH_SECONDS, _EPOCH_SECONDS, f"Sleep stage {STAGE_CODES[code]}")
            for index, code in enumerate(codes)
        ]

    @contextmanager
    def _open(self) -> Iterator["h5py.File"]:
        import h5py

        try:
            # Locks fail on many cluster file systems, and reading needs none.
            with h5py.File(self._path, "r", locking=False) as file:
                yield file
        except InputError:
            raise
        except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"{self._path} cannot be read as HDF5: {error}. Copy it again.") from error

    def _signal_locations(self, file: "h5py.File") -> list[tuple[str, float]]:
        """Where each signal lies, and its rate."""
        try:
            entries = json.loads(_text(file.attrs["description"]))
            signals = [(entry["path"].strip("/"), float(entry["fs"])) for entry in entries]
        except (AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError):
            signals = []
        if not signals or not all(0 < sfreq <= 1e6 for _, sfreq in signals):
            raise InputError(
                f'{self._path} has no "description" attribute that gives the path and rate of each signal. '
                "Give a file of the Dreem Open Datasets, or export it as EDF+."
            )
        return signals

    def _array(self, file: "h5py.File", location: str) -> "h5py.Dataset":
        """Go down one name at a time, as HDF5 would follow a link into any other file on the machine."""
        import h5py

        elsewhere = InputError(
            f'{self._path} keeps "{location}" behind a link or in another file, which spdnet does not '
            "follow. Give a file that holds its own data."
        )
        node = file
        for name in location.split("/"):
            link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
            if link is None:
                raise damage_error(self._path, f'it has no "{location}"')
            if not isinstance(link, h5py.HardLink):
                raise elsewhere
            node = node[name]
        if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external):
            raise elsewhere
        if not isinstance(node, h5py.Dataset) or node.ndim != 1 or node.dtype.kind not in "iuf":
            raise damage_error(self._path, f'"{location}" is not a row of numbers')
        if node.nbytes > _MOST_COMPRESSION * node.id.get_storage_size():
            raise damage_error(self._path, f'"{location}" announces {len(node)} values that it does not hold')
        return node


def _channel(label: str, location: str, sfreq: float) -> Channel:
    kind = next((group for group in _VOLTAGE_GROUPS if group in location.lower().split("/")), "misc")
    if kind == "misc":
        return Channel(label, sfreq, "", kind, is_voltage=False, stated=kind)
    return Channel(label, sfreq, "uV", kind, is_voltage=True, stated=kind)


def _text(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)
