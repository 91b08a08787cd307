"""EDF, EDF+ and BDF: the header, checked against the size of the file, then samples and annotations.

MNE and edfio mend damaged files with at most a warning; this parser refuses those whose signal is in doubt.
"""

import math
import re
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from spdnet._errors import InputError
from spdnet.io._channel_kinds import stated_type
from spdnet.io._channels import number_copies
from spdnet.io.recordings._header import (
    MOST_ANNOTATIONS,
    MOST_CHANNELS,
    MOST_GAPS,
    MOST_HOURS,
    Annotation,
    Header,
    at_most,
    damage_error,
    decode,
    describe_channel,
    volts,
)

_BLOCK = 256
_FEWEST_TO_DOUBT = 30
_SAMPLE_BYTES = {b"0": 2, b"\xffBIOSEMI": 3}

_SECONDS = rb"\d{1,10}(?:[.,]\d*)?"
_TIMED_LIST = re.compile(rb"([+-]%s)(?:\x15(%s))?\x14(.*)\x14" % (_SECONDS, _SECONDS), re.DOTALL)
# Nihon Kohden leaves out the zero byte after a record's time stamp.
_NEXT_LIST = rb"(?=[+-]%s(?:\x15%s)?\x14[^\x14])" % (_SECONDS, _SECONDS)
_RUNS_ON, _UNMARKED_END = (
    re.compile(rb"(?:[^\x14]*\x14|(?s:.*)(?=\x14[+-]\d+[.\x15]))\x14" + _NEXT_LIST),
    re.compile(rb"(?<=\x14)" + _NEXT_LIST),
)
_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "filters": 80,
    "samples per record": 8,
}


@dataclass(frozen=True)
class EdfSignal:
    label: str
    unit: str
    physical_range: tuple[float, float]
    digital_range: tuple[float, float]
    samples_per_record: int
    columns: slice
    """Its bytes within a data record."""
    dtype: str
    """As NumPy names it, or ``i3`` for 24 bits."""
    transducer: str = ""

    @property
    def stated(self) -> str:
        """EDF has no field for a channel's type, but some recorders write it in that of the transducer."""
        # Several words, such as "ECG electrode", name the product, which may as well record EEG.
        stated = stated_type(self.transducer) if self.transducer.isalpha() else ""
        return stated if stated in ("eog", "emg", "ecg") else ""

    @property
    def is_annotations(self) -> bool:
        return self.label in ("EDF Annotations", "BDF Annotations")


@dataclass(frozen=True)
class EdfHeader:
    signals: tuple[EdfSignal, ...]
    header_bytes: int
    record_bytes: int
    n_records: int
    record_duration: float
    discontinuous: bool
    start: datetime | None
    recording: str
    notes: tuple[str, ...]


def read_edf_header(path: Path) -> EdfHeader:
    with path.open("rb") as file:
        fixed = file.read(_BLOCK)
        sample_bytes = _SAMPLE_BYTES.get(fixed[:8].rstrip(b" \0"))
        if sample_bytes is None:
            cause = "does not begin with an EDF or BDF header" if fixed else "is empty"
            raise InputError(f"{path} {cause}. Give an EDF, EDF+ or BDF file.")
        if len(fixed) < _BLOCK:
            raise damage_error(path, "it is truncated within its header")
        n_signals = _count(path, "number of signals", fixed[252:256], minimum=1)
        at_most(path, n_signals, MOST_CHANNELS, "channels")
        table = file.read(_BLOCK * n_signals)
    if len(table) < _BLOCK * n_signals:
        raise damage_error(path, "it is truncated within its header")
    header_bytes = _BLOCK * (n_signals + 1)
    if _count(path, "header size", fixed[184:192], minimum=0) != header_bytes:
        raise damage_error(path, f"the size of its header does not fit its {n_signals} signals")

    signals = _parse_signals(path, table, n_signals, sample_bytes)
    record_duration = _number(path, "record duration", fixed[244:252])
    has_samples = not all(signal.is_annotations for signal in signals)
    if has_samples and not 1e-6 <= record_duration <= 1e6:
        raise damage_error(path, f"its data records last {record_duration:g} s")
    record_bytes = signals[-1].columns.stop
    claimed = _count(path, "number of records", fixed[236:244], minimum=-1)
    data_bytes = path.stat().st_size - header_bytes
    if -1 < claimed < data_bytes // record_bytes:
        _check_surplus(path, claimed, header_bytes, data_bytes, signals)
    n_records, notes = count_records(path, claimed, data_bytes, record_bytes, record_duration)
    return EdfHeader(
        signals=signals,
        header_bytes=header_bytes,
        record_bytes=record_bytes,
        n_records=n_records,
        record_duration=record_duration,
        discontinuous=fixed[192:197] in (b"EDF+D", b"BDF+D"),
        start=_parse_start(fixed[168:176], fixed[176:184]),
        recording=_text(fixed[88:168]),
        notes=notes,
    )


def _parse_signals(path: Path, table: bytes, n_signals: int, sample_bytes: int) -> tuple[EdfSignal, ...]:
    signals = []
    column = 0
    for index in range(n_signals):
        fields, position = {}, 0
        for name, width in _SIGNAL_FIELDS.items():
            fields[name] = table[position + index * width : position + (index + 1) * width]
            position += n_signals * width
        label = _text(fields["label"]) or f"channel {index + 1}"
        low, high, digital_low, digital_high = (
            _number(path, f'{name} of "{label}"', fields[name])
            for name in ("physical minimum", "physical maximum", "digital minimum", "digital maximum")
        )
        samples = _count(path, f'samples per record of "{label}"', fields["samples per record"], minimum=1)
        columns = slice(column, column + samples * sample_bytes)
        unit, ranges = _text(fields["unit"]), ((low, high), (digital_low, digital_high))
        dtype, transducer = f"i{sample_bytes}", _text(fields["transducer"])
        signals.append(EdfSignal(label, unit, *ranges, samples, columns, dtype, transducer))
        column = columns.stop
    return tuple(signals)


def _check_surplus(
    path: Path, claimed: int, header_bytes: int, data_bytes: int, signals: tuple[EdfSignal, ...]
) -> None:
    """More data than announced are a stale count, unless they show another fault."""
    record_bytes = signals[-1].columns.stop
    held, remainder = divmod(data_bytes, record_bytes)
    with path.open("rb") as file:
        file.seek(header_bytes + claimed * record_bytes)
        if file.read(8) in (b"0       ", b"\xffBIOSEMI"):
            raise InputError(f"{path} holds a second file after its {claimed} data records. Part the two.")
        for stamps in [signal.columns.start for signal in signals if signal.is_annotations][:1]:
            file.seek(header_bytes + (held - 1) * record_bytes + stamps)
            if re.match(rb"[+-]%s\x14\x14" % _SECONDS, file.read(32)):
                return
    # Among many records it is no chance that there are just twice as many, or 1.5 times, as in BDF.
    is_multiple = claimed >= _FEWEST_TO_DOUBT and not 2 * held % claimed
    if is_multiple or (remainder and claimed > 1 and not data_bytes % (2 * claimed)):
        raise damage_error(
            path,
            f"its header announces {claimed} data records of {record_bytes} bytes, and its size suggests "
            f"that they have {data_bytes // claimed}",
        )


def count_records(
    path: Path, claimed: int, data_bytes: int, record_bytes: int, seconds: float
) -> tuple[int, tuple[str, ...]]:
    """The number of data records, and any note. A recorder that was never stopped leaves -1 as its claim."""
    held, remainder = divmod(data_bytes, record_bytes)
    if held < claimed:
        raise damage_error(
            path,
            f"it is truncated, with {held} of its {claimed} data records "
            f"({claimed * record_bytes - data_bytes} bytes are missing, or {(claimed - held) * seconds:g} s)",
        )
    if held == 0:
        raise damage_error(path, "it holds no data records")
    if held > claimed != -1:
        return held, (f"Its header announces {claimed} data records, but it holds {held}. All are read.",)
    note = (
        f"It was never closed, and its last data record, {record_bytes - remainder} bytes short, is left out."
    )
    return held, (note,) if remainder and claimed == -1 else ()


def _parse_start(date: bytes, time: bytes) -> datetime | None:
    try:
        day, month, year, hour, minute, second = map(int, re.findall(rb"\d+", date + b" " + time))
        return datetime(year % 100 + (1900 if year % 100 >= 85 else 2000), month, day, hour, minute, second)
    except (OverflowError, ValueError):
        return None


def _text(field: bytes) -> str:
    return decode(field).strip(" \0")


def _number(path: Path, name: str, field: bytes) -> float:
    try:
        value = float(_text(field).replace(",", "."))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e30:
        raise damage_error(path, f"its header gives {_text(field)!r} as the {name}")
    return value


def _count(path: Path, name: str, field: bytes, minimum: int) -> int:
    value = _number(path, name, field)
    if value < minimum or not value.is_integer():
        raise damage_error(path, f"its header gives {_text(field)!r} as the {name}")
    return int(value)


class EdfFile:
    """Opening reads the header and the time stamps that place the data records, and no samples."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.files: tuple[Path, ...] = (path,)
        self._edf = edf = read_edf_header(path)
        self._malformed: dict[bytes, None] = {}
        self._runs_on = False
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
            channels=tuple(
                describe_channel(label, rate, signal.unit, signal.stated)
                for label, rate, signal in zip(labels, rates, self._signals, strict=True)
            ),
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
        notes = []
        if self._runs_on:
            notes.append("Its annotations run on from the time stamps; each is read at its own time.")
        if self._malformed:
            count, first = len(self._malformed), decode(next(iter(self._malformed))[:40])
            notes.append(f"Annotations that cannot be read are left out: {count}, such as {first!r}.")
        self.header = replace(
            self.header,
            notes=tuple(dict.fromkeys([*self.header.notes, *notes])),
            unreadable_annotations=len(self._malformed),
        )
        return sorted(found, key=lambda annotation: annotation.onset)

    def _records(self) -> np.ndarray:
        """The data as ``(records, bytes)``; only what is indexed leaves the disk."""
        edf = self._edf
        shape = (edf.n_records, edf.record_bytes)
        return np.asarray(np.memmap(self._path, np.uint8, "r", edf.header_bytes, shape))

    def _timed_lists(self, stored: np.ndarray) -> list[tuple[float, float, list[str]]]:
        lists = []
        for entry in filter(None, stored.tobytes().rstrip(b"\0").split(b"\0")):
            runs_on = _RUNS_ON.match(entry) is not None
            self._runs_on |= runs_on
            for part in _UNMARKED_END.split(entry) if runs_on else [entry]:
                if match := _TIMED_LIST.fullmatch(part):
                    onset, duration = (
                        float(each.replace(b",", b".")) for each in (match[1], match[2] or b"0")
                    )
                    lists.append((onset, duration, decode(match[3]).split("\x14")))
                elif self._signals:
                    self._malformed[part] = None
                else:
                    raise damage_error(self._path, f"{part[:40]!r} is not an EDF+ annotation")
        return lists

    def _record_onset(self, records: np.ndarray, index: int) -> float:
        columns = self._annotation_columns
        lists = self._timed_lists(records[index, columns[0]]) if columns else []
        if lists and lists[0][2][0] == "":
            return lists[0][0]
        if self._edf.discontinuous:
            raise damage_error(
                self._path, f"it is discontinuous, and data record {index + 1} has no time stamp"
            )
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
                raise damage_error(self._path, cause)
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
