"""Samples and annotations of EDF, EDF+ and BDF files, read by channel and span."""

import re
from datetime import timedelta
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from spdnet._errors import InputError
from spdnet.io._channels import number_copies
from spdnet.io._edf_header import EdfSignal, damaged, decode, read_edf_header
from spdnet.io._header import Annotation, Header
from spdnet.io._limits import MOST_ANNOTATIONS, MOST_GAPS, MOST_HOURS, at_most
from spdnet.io._units import described, volts

_TIMED_LIST = re.compile(rb"([+-]\d{1,10}(?:\.\d*)?)(?:\x15(\d{1,10}(?:\.\d*)?))?\x14(.*)\x14", re.DOTALL)


class EdfFile:
    """Opening reads the header and the time stamps that place the data records, and no samples."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.files: tuple[Path, ...] = (path,)
        self._edf = edf = read_edf_header(path)
        self._signals = [signal for signal in edf.signals if not signal.is_annotations]
        self._annotation_columns = [signal.columns for signal in edf.signals if signal.is_annotations]
        # EDF+ counts time from the whole second in the header, which the first sample may follow.
        self._delay = self._record_onset(self._records(), 0) if self._signals else 0.0
        self._stretches = self._find_stretches()
        spans = [(onset, onset + len(rows) * edf.record_duration) for onset, rows in self._stretches]
        labels = number_copies([signal.label for signal in self._signals])
        rates = [round(signal.samples_per_record / edf.record_duration, 9) for signal in self._signals]
        self.header = Header(
            path=path,
            channels=tuple(map(described, labels, rates, [signal.unit for signal in self._signals])),
            duration=spans[-1][1],
            start=edf.start + timedelta(seconds=self._delay) if edf.start else None,
            dated=not edf.recording.startswith("Startdate X"),
            equipment=edf.recording,
            gaps=tuple((before[1], after[0]) for before, after in pairwise(spans)),
            notes=edf.notes,
        )

    def samples(self, channel: int, first: int, last: int) -> np.ndarray:
        signal, records = self._signals[channel], self._records()
        if len(self._stretches) == 1:
            return record_samples(self._path, records, signal, first, last)
        values = np.full(last - first, np.nan)
        for onset, rows in self._stretches:
            origin = round(onset * self.header.channels[channel].sfreq)
            start, stop = max(first, origin), min(last, origin + len(rows) * signal.samples_per_record)
            if start < stop:
                values[start - first : stop - first] = record_samples(
                    self._path, records[rows.start : rows.stop], signal, start - origin, stop - origin
                )
        return values

    def annotations(self) -> list[Annotation]:
        records = self._records()
        stream = (
            Annotation(onset - self._delay, duration, text)
            for columns in self._annotation_columns
            for stored in records[:, columns]
            for onset, duration, texts in self._timed_lists(stored)
            for text in texts
            if text
        )
        found = list(islice(stream, MOST_ANNOTATIONS + 1))
        at_most(self._path, len(found), MOST_ANNOTATIONS, "or more annotations")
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

    def _find_stretches(self) -> list[tuple[float, range]]:
        """The onset and the data records of each continuous stretch."""
        edf, records = self._edf, self._records()
        seconds, count = edf.record_duration, edf.n_records
        if not self._signals:
            return [(0.0, range(count))]
        at_most(self._path, count * seconds / 3600, MOST_HOURS, "hours")
        # A gap in a file that claims to have none still shows in its last stamp.
        lag = self._record_onset(records, count - 1) - self._delay - (count - 1) * seconds
        if not edf.discontinuous and abs(lag) <= seconds / 2:
            return [(0.0, range(count))]
        tolerance = max(seconds / max(signal.samples_per_record for signal in self._signals) / 2, 1e-3)
        onsets, firsts = [0.0], [0]
        for index in range(1, count):
            onset = self._record_onset(records, index) - self._delay
            expected = onsets[-1] + (index - firsts[-1]) * seconds
            if onset < expected - tolerance:
                cause = (
                    f"data record {index + 1} starts at {onset:g} s, before the last ends at {expected:g} s"
                )
                raise damaged(self._path, cause)
            if onset > expected + tolerance:
                at_most(self._path, len(onsets), MOST_GAPS, "or more gaps")
                onsets.append(onset)
                firsts.append(index)
        return list(zip(onsets, map(range, firsts, [*firsts[1:], count]), strict=True))


def record_samples(path: Path, records: np.ndarray, signal: EdfSignal, first: int, last: int) -> np.ndarray:
    """Samples ``first:last`` of a signal in ``(records, bytes)``, in volts if its unit is a voltage."""
    (low, high), (digital_low, digital_high) = signal.physical_range, signal.digital_range
    if not (0 < abs(high - low) < 1e40 and 1e-30 < digital_high - digital_low < 1e40):
        raise InputError(
            f'Channel "{signal.label}" of {path} has an empty range in the header, so its scale is '
            "unknown. Leave it out with --channels."
        )
    per_record = signal.samples_per_record
    stored = np.ascontiguousarray(records[first // per_record : -(-last // per_record), signal.columns])
    digital = _int24(stored) if signal.dtype == "i3" else stored.view(f"<{signal.dtype}").ravel()
    skip, unit = first % per_record, volts(signal.unit)
    gain = (high - low) / (digital_high - digital_low)
    with np.errstate(invalid="ignore", over="ignore"):
        values = np.multiply(digital[skip : skip + last - first], gain * unit, dtype=np.float64)
        values += (low - digital_low * gain) * unit
    return values


def _int24(stored: np.ndarray) -> np.ndarray:
    padded = np.zeros((stored.size // 3, 4), np.uint8)
    padded[:, 1:] = stored.reshape(-1, 3)
    return padded.view("<i4").ravel() >> 8  # The shift extends the sign.
