"""From a path or an MNE Raw to checked signals, whatever the format, and what a user should know of them."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from datetime import UTC
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from spdnet._errors import InputError
from spdnet._notes import listed
from spdnet.io._bids import with_sidecar
from spdnet.io._channels import ambiguous, identity, is_dummy, renaming
from spdnet.io.recordings._brainvision import open_brainvision
from spdnet.io.recordings._derivations import Pick, pick_channels, stored_indices
from spdnet.io.recordings._dreem import DreemFile
from spdnet.io.recordings._edf import EdfFile
from spdnet.io.recordings._eeglab import open_eeglab
from spdnet.io.recordings._gdf import GdfFile
from spdnet.io.recordings._header import (
    GAP,
    MOST_GAPS,
    SPLICE,
    Annotation,
    Channel,
    Header,
    RecordingFile,
    allocate,
    amplitude,
    as_chosen,
    at_most,
    check_limits,
    implausible,
    likeliest_unit,
    spots,
    volts,
    with_kinds,
)
from spdnet.io.recordings._raw import RawFile, open_fif
from spdnet.io.recordings._resampling import read_resampled, runs

if TYPE_CHECKING:
    import mne

PathOrRaw: TypeAlias = "str | Path | mne.io.BaseRaw"
_HEADER_OF = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}

_FORMATS: dict[str, Callable[[Path], RecordingFile]] = {
    ".edf": EdfFile,
    ".bdf": EdfFile,
    ".rec": EdfFile,
    ".gdf": GdfFile,
    ".vhdr": open_brainvision,
    ".set": open_eeglab,
    ".fif": open_fif,
    ".h5": DreemFile,
}
RECORDING_SUFFIXES = tuple(_FORMATS)


def open_recording(source: PathOrRaw) -> RecordingFile:
    """Check a file or an MNE Raw and read its header, with at most a glance at the signal."""
    file = _open_file(Path(source)) if isinstance(source, str | os.PathLike) else _open_raw(source)
    check_limits(file.header)
    if isinstance(source, str | os.PathLike):
        file.header, tables = with_sidecar(file.header, Path(source))
        file.files += tables
    else:
        file.header = with_kinds(file.header)
    for completed in (_with_copies_marked, _with_units_guessed):
        file.header = replace(file.header, channels=tuple(completed(file)))
    return file


def holds_signals(path: Path) -> bool:
    """A damaged file counts, so that it is refused by name."""
    try:
        return path.suffix.lower() in RECORDING_SUFFIXES and bool(open_recording(path).header.channels)
    except InputError:
        return True


def _open_raw(raw: object) -> RecordingFile:
    import mne

    if not isinstance(raw, mne.io.BaseRaw):
        raise InputError(f"A recording is a path or an MNE Raw, not {type(raw).__name__}. Give one of those.")
    return RawFile(raw)


def _open_file(path: Path) -> RecordingFile:
    suffix = path.suffix.lower()
    try:
        if not path.is_file():
            cause = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Give the path of a recording, such as an EDF file.")
        if suffix not in _FORMATS:
            remedy = f"Give its {_HEADER_OF[suffix]} file" if suffix in _HEADER_OF else "Export it as EDF+"
            raise InputError(
                f"{path} is in a format that spdnet does not read (it reads {', '.join(_FORMATS)}). {remedy}."
            )
        return _FORMATS[suffix](path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its path and rights.") from error


def _with_copies_marked(file: RecordingFile) -> list[Channel]:
    """Compare namesakes at a few spots only; what is read of them later is compared in full."""
    header = file.header
    renamed, channels = renaming(header.labels), list(header.channels)
    firsts: dict[tuple[str, ...], int] = {}
    for index, channel in enumerate(channels):
        first = firsts.setdefault(identity(channel.label, renamed), index)
        if first == index or is_dummy(channel.label) or channel.sfreq != channels[first].sfreq:
            continue
        spans = spots(round(header.duration * channel.sfreq))
        with suppress(InputError):  # A channel that cannot be read is refused when it is wanted.
            if all(np.array_equal(file.samples(first, *s), file.samples(index, *s), True) for s in spans):
                channels[index] = replace(channel, copy_of=first)
    return channels


def _with_units_guessed(file: RecordingFile) -> list[Channel]:
    """One unit for all the voltages that state none, so that they keep their sizes relative to each other."""
    header, sizes = file.header, []
    blank = {index: each for index, each in enumerate(header.channels) if each.is_voltage and not each.unit}
    for index, channel in blank.items():
        with suppress(InputError):
            sizes.append(amplitude(partial(file.samples, index), round(header.duration * channel.sfreq)))
    unit = likeliest_unit(sizes)
    return [
        replace(each, guessed_unit=unit) if i in blank else each for i, each in enumerate(header.channels)
    ]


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
    """Read a recording as an MNE Raw in volts.

    Every command reads recordings in this way, so use it to see the signal as spdnet does. The rate is the
    highest among the channels picked, and slower ones are resampled to it. Channels that are not voltages
    keep their own unit and have the type ``misc``, but one with ``EEG`` in its label is refused. The type of
    every other channel is the file's own, or else follows from its name.

    The Raw has the file's annotations, and three kinds more: ``BAD_ACQ_SKIP`` over a gap, which keeps its
    time and holds zeros; ``BAD boundary`` where the file joins separate stretches; and ``BAD_NAN`` over
    samples that are not numbers.

    Parameters
    ----------
    path
        A file in EDF, EDF+, BDF, GDF, BrainVision (give the ``.vhdr``), EEGLAB, FIF or Dreem HDF5 format.
    channels
        The names of the channels to read, in the order wanted; by default, all. Any spelling will do
        (``"c3"`` finds ``C3..``), and the channels keep the file's labels. A bipolar channel such as
        ``"F7-T7"`` is derived if its parts are there.

    Returns
    -------
    mne.io.BaseRaw
        The recording, in memory. Its ``get_data()`` has the shape ``(channels, times)``.

    Raises
    ------
    InputError
        If the file is missing or damaged, or a name fits no channel or several.

    Warns
    -----
    UserWarning
        If a unit is blank or implausible, or a channel was derived or substituted.

    Examples
    --------
    >>> from spdnet.datasets import simulate_motor_corpus
    >>> from spdnet.io import read_recording
    >>> folder = simulate_motor_corpus("motor", subjects=1, runs=[4], trials=2)
    >>> raw = read_recording(folder / "S001" / "S001R04.edf", channels=["c4", "c3"])
    >>> raw.ch_names, raw.info["sfreq"], raw.get_data().shape
    (['C4..', 'C3..'], 160.0, (2, 2720))
    """
    import mne

    file = open_recording(path)
    header = file.header
    labels = [label for label in header.labels if not is_dummy(label)]
    if not labels:
        raise InputError(f"{path} holds annotations and no signal. Read a hypnogram with read_hypnogram.")
    picks = pick_channels(header, labels if channels is None else channels)
    picked = [pick.channel if channels is None else as_chosen(pick.channel) for pick in picks]
    _require_voltages(header, [channel for channel in picked if channel.kind == "eeg"])

    sfreq = max(channel.sfreq for channel in picked)
    signal = _read(file, picks, sfreq, 0.0, header.duration)
    annotations = file.annotations()
    annotations = annotations + _marks(header, annotations, signal, [channel.sfreq for channel in picked])
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(signal, _mne_info(picked, sfreq))
        if header.start is not None:
            raw.set_meas_date(header.start.replace(tzinfo=UTC))
        if inside := _within(annotations, header.duration):
            raw.set_annotations(mne.Annotations(*zip(*inside, strict=True)), emit_warning=False)
    notes = reading_notes(file.header, picks) + amplitude_notes(file, picks)
    if not any(channel.is_voltage for channel in header.channels):
        notes.append("No channel has a unit of voltage, so the values are left as they are stored.")
    for note in notes:
        warnings.warn(f"{header.path.name}: {note}", stacklevel=2)
    return raw


def _mne_info(channels: Sequence[Channel], sfreq: float) -> "mne.Info":
    import mne
    from mne.io.constants import FIFF

    types = [each.kind if each.is_voltage and each.kind != "unknown" else "misc" for each in channels]
    info = mne.create_info([channel.label for channel in channels], sfreq, types)
    info["bads"] = [channel.label for channel in channels if channel.bad]
    for entry, channel in zip(info["chs"], channels, strict=True):
        if channel.is_voltage:  # MNE gives the type misc no unit, and no model could then read it.
            entry["unit"] = FIFF.FIFF_UNIT_V
    return info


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
        return read_resampled(file, index, sfreq, first, count)

    def fill(row: np.ndarray, pick: Pick) -> None:
        for one, other in pick.copies:
            if not np.array_equal(stored(one), stored(other), equal_nan=True):
                candidates = [header.labels[one], header.labels[other]]
                raise ambiguous(pick.channel.label, candidates, header.path.name)
        (index, weight), *others = [(i, s * volts(header.channels[i].guessed_unit)) for i, s in pick.terms]
        with np.errstate(invalid="ignore"):
            np.multiply(stored(index), weight, out=row)
            for index, weight in others:
                row += weight * stored(index)

    signal = allocate(header.path, (len(picks), count))
    # EDF is mapped anew for each read, so two channels can be read at once.
    with ThreadPoolExecutor(2 if isinstance(file, EdfFile) else 1) as pool:
        list(pool.map(fill, signal, picks))
    return signal


def reading_notes(header: Header, picks: Sequence[Pick]) -> list[str]:
    """Where the values may not be what the header says, or the channels not those that were named."""
    notes = list(header.notes)
    if made := "; ".join(pick.note for pick in picks if pick.note):
        notes.append(f"{made}.")
    parts = [header.channels[index] for index in _stored_indices(picks)]
    if guessed := [part for part in parts if part.guessed_unit]:
        notes.append(
            f"No unit is given for {listed(part.label for part in guessed)}; {guessed[0].guessed_unit} is "
            "assumed, from the size of the values."
        )
    return notes


def bad_notes(channels: Sequence[Channel]) -> list[str]:
    bad = [channel.label for channel in channels if channel.bad]
    return [f"Marked as bad, and read as missing: {listed(bad)}."] if bad else []


def missing_notes(header: Header, picks: Sequence[Pick]) -> list[str]:
    notes = bad_notes([header.channels[index] for index in _stored_indices(picks)])
    if header.gaps:
        seconds = sum(stop - start for start, stop in header.gaps)
        notes.append(f"Gaps, which keep their time and count as missing: {len(header.gaps)} ({seconds:g} s).")
    if header.splices:
        notes.append(
            f"Splices, where the file joins separate stretches: {len(header.splices)}. Its time runs on "
            "across them, so the labels must count time in the same way."
        )
    return notes


def amplitude_notes(file: RecordingFile, picks: Sequence[Pick]) -> list[str]:
    header = file.header
    parts = {
        i: part for i in _stored_indices(picks) if (part := header.channels[i]).kind == "eeg" and not part.bad
    }
    sizes = [
        amplitude(partial(file.samples, index), round(header.duration * part.sfreq))
        * volts(part.guessed_unit)
        for index, part in parts.items()
    ]
    return implausible([part.label for part in parts.values()], sizes)


def _stored_indices(picks: Sequence[Pick]) -> list[int]:
    return list(dict.fromkeys(index for pick in picks for index, _ in pick.terms))
