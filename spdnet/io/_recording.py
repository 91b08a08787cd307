"""Recordings as arrays or MNE objects, whatever their format."""

import math
import warnings
from collections.abc import Sequence
from datetime import UTC
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spdnet._errors import InputError
from spdnet.io._channels import ambiguous, is_dummy
from spdnet.io._derivations import Pick, pick_channels, stored_indices
from spdnet.io._dropouts import runs
from spdnet.io._header import GAP, SPLICE, Annotation, Channel, Header, RecordingFile
from spdnet.io._limits import MOST_GAPS, allocate, at_most
from spdnet.io._opening import PathOrRaw, open_recording
from spdnet.io._remarks import amplitude_notes, reading_notes
from spdnet.io._resampling import resampled
from spdnet.io._units import volts

if TYPE_CHECKING:
    import mne


def pick_voltages(header: Header, channels: Sequence[str]) -> list[Pick]:
    """The named channels, stored or derived, all of which must be voltages."""
    picks = pick_channels(header, channels)
    _require_voltages(header, [pick.channel for pick in picks])
    return picks


def stored_voltages(header: Header, channels: Sequence[str]) -> list[int]:
    """Indices of the named channels, none of which may need deriving."""
    return stored_indices(header, pick_voltages(header, channels))


def read_signal(
    source: PathOrRaw, channels: Sequence[str], sfreq: float, start: float, stop: float
) -> np.ndarray:
    """Read ``start`` to ``stop`` seconds of some channels as ``(channels, times)``, in volts at ``sfreq``.

    Gaps, and channels that the recording marks as bad, are NaN.
    """
    file = open_recording(source)
    if not 0 <= start < stop <= file.header.duration + 0.5 / sfreq:
        raise InputError(
            f"{file.header.path} lasts {file.header.duration:g} s, so {start:g} s to {stop:g} s "
            "cannot be read from it."
        )
    picks = pick_voltages(file.header, channels)
    signal = _read(file, picks, sfreq, start, stop)
    signal[[pick.channel.bad for pick in picks]] = np.nan
    return signal


def read_recording(path: str | Path, *, channels: Sequence[str] | None = None) -> "mne.io.BaseRaw":
    """Read EDF, EDF+, BDF, GDF, BrainVision, EEGLAB, FIF or Dreem HDF5 as an MNE Raw in volts.

    ``channels`` picks and orders channels by name, in any spelling (``"c3"`` finds ``C3..``); they keep
    the file's labels, and a bipolar one is derived if its parts are there. The rate is the highest among
    those picked, and slower ones are resampled to it. Channels that are not voltages keep their own unit
    and have the type ``misc``.

    The Raw has the file's annotations, and three kinds more: ``BAD_ACQ_SKIP`` over a gap, which keeps its
    time and holds zeros; ``BAD boundary`` where the file joins separate stretches; and ``BAD_NAN``.

    A blank or implausible unit, and a derived or substituted channel, give a warning. A damaged file
    raises :class:`spdnet.InputError`.
    """
    import mne

    file = open_recording(path)
    header = file.header
    labels = [label for label in header.labels if not is_dummy(label)]
    if not labels:
        raise InputError(f"{path} holds annotations and no signal. Read a hypnogram with read_hypnogram.")
    picks = pick_channels(header, labels if channels is None else channels)
    picked = [pick.channel for pick in picks]
    _require_voltages(header, [channel for channel in picked if channel.kind == "eeg"])

    sfreq = max(channel.sfreq for channel in picked)
    signal = _read(file, picks, sfreq, 0.0, header.duration)
    annotations = file.annotations()
    annotations = annotations + _marks(header, annotations, signal, [channel.sfreq for channel in picked])
    kinds = [channel.kind if channel.is_voltage else "misc" for channel in picked]
    with mne.use_log_level("error"):
        info = mne.create_info([channel.label for channel in picked], sfreq, kinds)
        info["bads"] = [channel.label for channel in picked if channel.bad]
        raw = mne.io.RawArray(signal, info)
        if header.start is not None:
            raw.set_meas_date(header.start.replace(tzinfo=UTC))
        if inside := _within(annotations, header.duration):
            raw.set_annotations(mne.Annotations(*zip(*inside, strict=True)), emit_warning=False)
    notes = reading_notes(header, picks) + amplitude_notes(file, picks)
    if not any(channel.is_voltage for channel in header.channels):
        notes.append("No channel has a unit of voltage, so the values are left as they are stored.")
    for note in notes:
        warnings.warn(f"{header.path.name}: {note}", stacklevel=2)
    return raw


def _marks(header: Header, own: list[Annotation], signal: np.ndarray, rates: list[float]) -> list[Annotation]:
    """Annotations over what is missing. Writes zeros into the gaps of ``signal``."""
    sfreq, lost = max(rates), np.zeros(signal.shape[1], bool)
    for row, rate in zip(signal, rates, strict=True):
        for start, stop in header.gaps:  # A slower channel's gap may reach one of its samples further.
            gap = row[max(int((start - 1 / rate) * sfreq), 0) : math.ceil((stop + 1 / rate) * sfreq)]
            gap[np.isnan(gap)] = 0.0
        lost |= ~np.isfinite(row)
    stretches = runs(lost) / sfreq
    at_most(header.path, len(stretches), MOST_GAPS, "stretches that are not numbers")
    marks = [Annotation(start, stop - start, GAP) for start, stop in header.gaps]
    marks += [Annotation(onset, 0.0, SPLICE) for onset in header.splices]
    marks += [Annotation(start, stop - start, "BAD_NAN") for start, stop in stretches.tolist()]
    present = {(annotation.onset, annotation.text) for annotation in own}
    return [mark for mark in marks if (mark.onset, mark.text) not in present]


def _within(annotations: list[Annotation], duration: float) -> list[Annotation]:
    """MNE turns times into dates, which far ones overflow."""
    return [
        Annotation(max(onset, 0.0), min(length + min(onset, 0.0), duration), text)
        for onset, length, text in annotations
        if onset <= duration and onset + length >= 0
    ]


def _require_voltages(header: Header, channels: Sequence[Channel]) -> None:
    for channel in channels:
        if not channel.is_voltage:
            unit = f'is in "{channel.unit}"' if channel.unit else "has no unit"
            raise InputError(
                f'Channel "{channel.label}" of {header.path} {unit}, so it cannot be read in volts. '
                "Choose others with --channels, or export it in V, mV or uV."
            )


def _read(file: RecordingFile, picks: Sequence[Pick], sfreq: float, start: float, stop: float) -> np.ndarray:
    header = file.header
    count = round((stop - start) * sfreq)
    first = min(round(start * sfreq), round(header.duration * sfreq) - count)

    def stored(index: int) -> np.ndarray:
        if math.isclose(header.channels[index].sfreq, sfreq, rel_tol=1e-9):
            return file.samples(index, first, first + count)
        return resampled(file, index, sfreq, first, count)

    signal = allocate(header.path, (len(picks), count))
    for row, pick in zip(signal, picks, strict=True):
        for one, other in pick.copies:
            if not np.array_equal(stored(one), stored(other), equal_nan=True):
                candidates = [header.labels[one], header.labels[other]]
                raise ambiguous(pick.channel.label, candidates, header.path.name)
        (index, weight), *others = [(i, s * volts(header.channels[i].guessed_unit)) for i, s in pick.terms]
        with np.errstate(invalid="ignore"):
            np.multiply(stored(index), weight, out=row)
            for index, weight in others:
                row += weight * stored(index)
    return signal
