"""The header of EDF, EDF+ and BDF files, checked against the size of the file.

MNE and edfio mend damaged files with at most a warning; this parser refuses them.
"""

import math
import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from spdnet._errors import InputError
from spdnet.io._limits import MOST_CHANNELS, at_most

_BLOCK = 256
_SAMPLE_BYTES = {b"0": 2, b"\xffBIOSEMI": 3}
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


def decode(text: bytes) -> str:
    """The standard asks for ASCII or UTF-8, but recorders also write Latin-1."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Copy or export it again.")


def read_edf_header(path: Path) -> EdfHeader:
    with path.open("rb") as file:
        fixed = file.read(_BLOCK)
        sample_bytes = _SAMPLE_BYTES.get(fixed[:8].rstrip(b" \0"))
        if sample_bytes is None:
            cause = "does not begin with an EDF or BDF header" if fixed else "is empty"
            raise InputError(f"{path} {cause}. Give an EDF, EDF+ or BDF file.")
        if len(fixed) < _BLOCK:
            raise damaged(path, "it is truncated within its header")
        n_signals = _count(path, "number of signals", fixed[252:256], minimum=1)
        at_most(path, n_signals, MOST_CHANNELS, "channels")
        table = file.read(_BLOCK * n_signals)
    if len(table) < _BLOCK * n_signals:
        raise damaged(path, "it is truncated within its header")
    header_bytes = _BLOCK * (n_signals + 1)
    if _count(path, "header size", fixed[184:192], minimum=0) != header_bytes:
        raise damaged(path, f"the size of its header does not fit its {n_signals} signals")

    signals = _parse_signals(path, table, n_signals, sample_bytes)
    record_duration = _number(path, "record duration", fixed[244:252])
    has_samples = not all(signal.is_annotations for signal in signals)
    if has_samples and not 1e-6 <= record_duration <= 1e6:
        raise damaged(path, f"its data records last {record_duration:g} s")
    record_bytes = signals[-1].columns.stop
    claimed = _count(path, "number of records", fixed[236:244], minimum=-1)
    data_bytes = path.stat().st_size - header_bytes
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
        signals.append(EdfSignal(label, unit, *ranges, samples, columns, f"i{sample_bytes}"))
        column = columns.stop
    return tuple(signals)


def count_records(
    path: Path, claimed: int, data_bytes: int, record_bytes: int, seconds: float
) -> tuple[int, tuple[str, ...]]:
    """The number of data records, and any note. A recorder that was never stopped leaves -1 as its claim."""
    held, remainder = divmod(data_bytes, record_bytes)
    if held < claimed:
        raise damaged(
            path,
            f"it is truncated, with {held} of its {claimed} data records "
            f"({claimed * record_bytes - data_bytes} bytes are missing, or {(claimed - held) * seconds:g} s)",
        )
    if held > claimed != -1:
        raise damaged(path, f"its header announces {claimed} data records, but it holds {held}")
    if held == 0:
        raise damaged(path, "it holds no data records")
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
        raise damaged(path, f"its header gives {_text(field)!r} as the {name}")
    return value


def _count(path: Path, name: str, field: bytes, minimum: int) -> int:
    value = _number(path, name, field)
    if value < minimum or not value.is_integer():
        raise damaged(path, f"its header gives {_text(field)!r} as the {name}")
    return int(value)
