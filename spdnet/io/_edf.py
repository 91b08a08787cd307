"""Samples and annotations of EDF, EDF+ and BDF files, read by channel and span."""

import re
from datetime import timedelta
from pathlib import Path

import numpy as np

from spdnet._errors import InputError
from spdnet.io._channels import channel_kind, number_copies
from spdnet.io._edf_header import damaged, decode, read_edf_header
from spdnet.io._header import Annotation, Channel, Header

# Case-folded, which turns the micro sign into the Greek letter.
_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "\N{GREEK SMALL LETTER MU}v": 1e-6, "nv": 1e-9}
_TIMED_LIST = re.compile(rb"([+-]\d{1,10}(?:\.\d*)?)(?:\x15(\d{1,10}(?:\.\d*)?))?\x14(.*)\x14", re.DOTALL)


class EdfFile:
    """Opening reads the header and the time stamps that prove the file continuous, and no samples."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.files: tuple[Path, ...] = (path,)
        self._edf = edf = read_edf_header(path)
        self._signals = [signal for signal in edf.signals if not signal.is_annotations]
        self._annotation_columns = [signal.columns for signal in edf.signals if signal.is_annotations]
        # EDF+ counts time from the whole second in the header, which the first sample may follow.
        self._delay = self._record_onset(self._records(), 0) if self._signals else 0.0
        self._refuse_gaps()
        labels = number_copies([signal.label for signal in self._signals])
        channels = []
        for label, signal in zip(labels, self._signals, strict=True):
            is_voltage = signal.unit.casefold() in _VOLTS
            sfreq = round(signal.samples_per_record / edf.record_duration, 9)
            channels.append(Channel(label, sfreq, signal.unit, channel_kind(label, is_voltage), is_voltage))
        self.header = Header(
            path=path,
            channels=tuple(channels),
            duration=edf.n_records * edf.record_duration,
            start=edf.start + timedelta(seconds=self._delay) if edf.start else None,
            dated=not edf.recording.startswith("Startdate X"),
            equipment=edf.recording,
        )

    def samples(self, channel: int, first: int, last: int) -> np.ndarray:
        """Samples ``first:last`` of a channel at its own rate, in volts if it is a voltage."""
        signal = self._signals[channel]
        (low, high), (digital_low, digital_high) = signal.physical_range, signal.digital_range
        if low == high or digital_low >= digital_high:
            raise InputError(
                f'Channel "{signal.label}" of {self._path} has an empty range in the header, so its scale is '
                "unknown. Leave it out with --channels."
            )
        per_record = signal.samples_per_record
        stored = np.ascontiguousarray(
            self._records()[first // per_record : -(-last // per_record), signal.columns]
        )
        digital = stored.view("<i2").ravel() if self._edf.sample_bytes == 2 else _int24(stored)
        skip = first % per_record
        unit = _VOLTS.get(signal.unit.casefold(), 1.0)
        gain = (high - low) / (digital_high - digital_low)
        values = digital[skip : skip + last - first] * (gain * unit)
        values += (low - digital_low * gain) * unit
        return values

    def annotations(self) -> list[Annotation]:
        records = self._records()
        found = [
            Annotation(onset - self._delay, duration, text)
            for columns in self._annotation_columns
            for stored in records[:, columns]
            for onset, duration, texts in self._timed_lists(stored)
            for text in texts
            if text
        ]
        return sorted(found, key=lambda annotation: annotation.onset)

    def _records(self) -> np.ndarray:
        """The data as ``(records, bytes)``; only what is indexed leaves the disk."""
        edf = self._edf
        shape = (edf.n_records, edf.record_bytes)
        return np.asarray(np.memmap(self._path, np.uint8, "r", edf.header_bytes, shape))

    def _timed_lists(self, stored: np.ndarray) -> list[tuple[float, float, list[str]]]:
        lists = []
        for entry in filter(None, stored.tobytes().rstrip(b"\0").split(b"\0")):
            match = _TIMED_LIST.fullmatch(entry)
            if match is None:
                raise damaged(self._path, f"{entry[:40]!r} is not an EDF+ annotation")
            lists.append((float(match[1]), float(match[2] or 0), decode(match[3]).split("\x14")))
        return lists

    def _record_onset(self, records: np.ndarray, index: int) -> float:
        columns = self._annotation_columns
        lists = self._timed_lists(records[index, columns[0]]) if columns else []
        if lists and lists[0][2][0] == "":
            return lists[0][0]
        if self._edf.discontinuous:
            raise damaged(self._path, f"it is discontinuous, and data record {index + 1} has no time stamp")
        return index * self._edf.record_duration + (self._record_onset(records, 0) if index else 0.0)

    def _refuse_gaps(self) -> None:
        if not self._signals:
            return
        edf, records = self._edf, self._records()
        if edf.discontinuous:
            indices = range(edf.n_records)
            tolerance = edf.record_duration / max(signal.samples_per_record for signal in self._signals) / 2
        else:  # A gap in a file that claims to have none still shows in its last stamp.
            indices = range(edf.n_records - 1, edf.n_records)
            tolerance = edf.record_duration / 2
        for index in indices:
            onset, expected = self._record_onset(records, index) - self._delay, index * edf.record_duration
            if abs(onset - expected) > tolerance:
                raise InputError(
                    f"{self._path} has gaps (EDF+D): data record {index + 1} starts at {onset:g} s instead "
                    f"of {expected:g} s. Export each continuous part as a file of its own."
                )


def _int24(stored: np.ndarray) -> np.ndarray:
    padded = np.zeros((stored.size // 3, 4), np.uint8)
    padded[:, 1:] = stored.reshape(-1, 3)
    return padded.view("<i4").ravel() >> 8  # The shift extends the sign.
