"""Sleep scorings as one stage for each epoch, aligned with their recording."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import NamedTuple

from spdnet._errors import InputError
from spdnet._notes import listed
from spdnet.io.hypnograms._alignment import (
    GRID_TOLERANCE,
    check_passed_over,
    check_unit,
    check_unnamed_times,
    delay_of,
    in_epochs,
    mismatches,
)
from spdnet.io.hypnograms._scorer import PREDICTION_AUTHOR
from spdnet.io.hypnograms._stages import (
    DAY_SECONDS,
    EPOCH_SECONDS,
    NO_STAGE,
    STAGES,
    OtherLength,
    Scored,
    decode_stages,
    is_stage,
    stage_code,
    stages_among,
    stated_coding,
    with_lengths,
)
from spdnet.io.hypnograms._text import read_scoring_json, read_scoring_text
from spdnet.io.hypnograms._xml import read_scoring_xml
from spdnet.io.recordings._header import Annotation, RecordingFile
from spdnet.io.recordings._reading import RECORDING_SUFFIXES, open_recording
from spdnet.io.text._tables import read_text

__all__ = ["EPOCH_SECONDS", "NO_STAGE", "STAGES", "Hypnogram", "read_hypnogram"]

_RECORDINGS = (*RECORDING_SUFFIXES, ".gz", ".hdf5")  # The last two, to be refused with the list of formats.
_MAX_DAYS = 366
_DRIFT_PER_EPOCH = 0.002  # Seconds: some count 30 s in samples of a clock that is slightly off.


@dataclass(frozen=True)
class Hypnogram:
    """The sleep stages of a recording, one for each of its consecutive epochs.

    ``read_hypnogram`` returns one. Epoch ``i`` begins at ``onset + i * epoch_seconds`` seconds. The
    parameters are also the attributes, and cannot be changed.

    Parameters
    ----------
    stages
        One of ``W``, ``N1``, ``N2``, ``N3``, ``REM`` and ``?`` (no stage) for each epoch.
    onset
        When the first epoch begins, in seconds.
    notes
        What was assumed in reading the file, such as the coding, and any mismatch with the recording.
    epoch_seconds
        The length of an epoch, in seconds.

    Examples
    --------
    >>> from spdnet.io import Hypnogram
    >>> hypnogram = Hypnogram(("W", "N1", "N2", "N2"), onset=60.0)
    >>> hypnogram.onset + hypnogram.stages.index("N2") * hypnogram.epoch_seconds
    120.0
    """

    stages: tuple[str, ...]
    onset: float
    notes: tuple[str, ...] = ()
    epoch_seconds: float = EPOCH_SECONDS


def read_hypnogram(
    path: str | Path,
    *,
    recording: str | Path | None = None,
    coding: str | Mapping[int, str] | None = None,
    epoch_seconds: float | None = None,
) -> Hypnogram:
    """Read the sleep stages in a recording's annotations, a text table, or a JSON or XML file.

    Whatever the format, the result has one stage for each epoch. Stages 3 and 4 of Rechtschaffen and Kales
    are both ``N3``. Movement time and stretches without a stage are ``?``.

    Parameters
    ----------
    path
        The file that holds the stages.
    recording
        The file of the recording that was scored. With it, the onset counts from the recording's first
        sample, going by the start times of the two files, and any mismatch between them is noted. Without
        it, the onset counts from the start of the hypnogram's own file.
    coding
        What integer codes mean, where the file does not say: ``"aasm"`` (4 is REM), ``"rk"`` (5 is REM),
        ``"dreem"``, ``"boas"``, or the pairs, as in ``"0=W 1=REM"`` or ``{0: "W", 1: "REM"}``.
    epoch_seconds
        The length of an epoch, from 1 to 300 seconds. Without it that is 30 s, and a file that suggests
        another length is refused.

    Returns
    -------
    Hypnogram
        The stages, the onset of the first epoch, and notes on what was assumed.

    Raises
    ------
    InputError
        If the file holds no stages, has codes whose meaning is not known, or could be read in two ways.

    Examples
    --------
    >>> from pathlib import Path
    >>> from spdnet.io import read_hypnogram
    >>> _ = Path("night.txt").write_text("0 0 1 2 4 5 9")
    >>> read_hypnogram("night.txt", coding="rk").stages
    ('W', 'W', 'N1', 'N2', 'N3', 'REM', '?')
    """
    return read_scoring(path, recording, coding, epoch_seconds).hypnogram


class Scoring(NamedTuple):
    hypnogram: Hypnogram
    algorithm: str
    """What shows that an algorithm gave the stages. Empty if nothing does."""


def read_scoring(
    path: str | Path,
    recording: str | Path | None,
    coding: str | Mapping[int, str] | None,
    epoch_seconds: float | None,
) -> Scoring:
    """As `read_hypnogram`, with what the file says of its scorer."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A hypnogram is read from a path, not {type(path).__name__}. Give its file.")
    if epoch_seconds is not None and not (isinstance(epoch_seconds, Real) and 1 <= epoch_seconds <= 300):
        raise InputError(f"epoch_seconds is {epoch_seconds!r}. Give a number from 1 to 300, such as 20.")
    path, given = Path(path), None if coding is None else stated_coding(coding)
    epoch = float(epoch_seconds or EPOCH_SECONDS)
    scored = _read(path, epoch)
    if not scored.bouts:
        raise InputError(f'{path} has no sleep stages, such as "Sleep stage W". Give the hypnogram file.')
    bouts, notes = decode_stages(scored, given, path)
    bouts.sort()
    notes += scored.notes
    if scored.algorithm:
        notes.append("Its stages seem to be an algorithm's, and not a person's.")
    header = None if recording is None else open_recording(recording).header
    if header is not None and scored.counted:
        check_passed_over(path, scored, epoch, header)
        bouts = in_epochs(path, bouts, epoch_seconds, header, notes)
    elif header is not None:
        check_unit(path, bouts, epoch, header)
    written = [bout.onset for bout in bouts]
    if scored.dated or abs(written[0]) <= GRID_TOLERANCE:
        bouts = _without_cut_start(bouts, epoch, notes)
    stages, onset = _epochs(bouts, epoch, path), bouts[0].onset
    if (skipped := len(stages) - sum(round(bout.duration / epoch) for bout in bouts)) > 0:
        if skipped > len(bouts) > 3 and all(
            one.text != other.text and one.duration == epoch for one, other in pairwise(bouts)
        ):
            raise InputError(
                f"{path} has a row at each change of stage only. Each may last one epoch, "
                "or until the next row. Give each its onset and its whole duration, in seconds."
            )
        notes.append(f"Epochs that it skips have no stage: {skipped}.")
    delay = 0.0
    if header is not None and not (header.path.exists() and path.samefile(header.path)):
        delay = delay_of(path, scored, header, len(stages) * epoch, notes)
    if scored.unnamed_times:
        times, end = [onset + delay for onset in written], header.duration if header else math.inf
        check_unnamed_times(path, times, epoch, end, scored.start is not None and scored.timing != "elapsed")
    if header is not None:
        notes += mismatches(stages, onset + delay, epoch, header.duration)
    return Scoring(Hypnogram(stages, onset + delay, tuple(notes), epoch), scored.algorithm)


def _read(path: Path, epoch: float) -> Scored:
    if path.suffix.lower() in _RECORDINGS:
        return _read_annotated_stages(open_recording(path), epoch)
    text = read_text(path)
    opening = text.lstrip()[:1]
    if opening == "<":
        return read_scoring_xml(path, text, epoch)
    if path.suffix.lower() != ".json":
        return read_scoring_text(path, text, epoch)
    if opening == "{" and (events := path.with_suffix(".tsv")).is_file():
        scored = read_scoring_text(events, read_text(events), epoch)
        scored.notes.append(f"It is a sidecar: the stages are those of {events.name}.")
        return scored
    return read_scoring_json(path, epoch)


def _read_annotated_stages(file: RecordingFile, epoch: float) -> Scored:
    known, events = file.header.notes, file.annotations()
    bouts, notes = stages_among(events, epoch), [note for note in file.header.notes if note not in known]
    if bouts and not any(bout.duration for bout in bouts):
        if file.header.unreadable_annotations:
            raise InputError(
                f"{file.header.path} has an annotation that cannot be read, "
                "and stages that last until the next. Export its scoring again."
            )
        bouts = stages_among(
            [each._replace(duration=epoch) for each in events if stage_code(each.text) is None], epoch
        )
        bouts = [bout._replace(duration=0.0) for bout in bouts]
    if bouts and (
        doubtful := {each.text for each in events if is_stage(each.text)} - {each.text for each in bouts}
    ):
        notes.append(f"Annotations that are not taken for stages: {listed(sorted(doubtful))}.")
    header, bouts = file.header, with_lengths(bouts, epoch, notes)
    algorithm = "the output of spdnet predict" if PREDICTION_AUTHOR in header.equipment else ""
    return Scored(bouts, None, header.start, header.dated, "clock", notes=notes, algorithm=algorithm)


def _without_cut_start(bouts: list[Annotation], epoch: float, notes: list[str]) -> list[Annotation]:
    """A recording that was cropped within an epoch begins with the rest of it."""
    first, *others = bouts
    rest = first.duration % epoch
    if not others or not GRID_TOLERANCE < rest < epoch - GRID_TOLERANCE:
        return bouts
    follows = abs(math.remainder(others[0].onset - first.onset - first.duration, epoch)) <= GRID_TOLERANCE
    # Too little would show no grid, and it takes more to rule out one of 20 s.
    least = epoch if any(bout.duration % 20 for bout in bouts[:-1]) else 3 * epoch
    if not follows or sum(bout.duration for bout in others) <= least:
        return bouts
    notes.append(f"Its first {rest:.4g} s are the end of an epoch, and are left out.")
    if first.duration <= epoch:
        return others
    return [Annotation(first.onset + rest, first.duration - rest, first.text), *others]


def _epochs(scored: list[Annotation], epoch: float, path: Path) -> tuple[str, ...]:
    origin = scored[0].onset  # Follows the drift, so that each onset is judged by the one before it.
    stages: list[str] = []
    for annotation in scored:
        onset, duration, stage = annotation
        begin, end = onset - origin, onset - origin + duration
        if not abs(onset) + abs(duration) <= _MAX_DAYS * DAY_SECONDS:
            raise InputError(f"{path} scores more than {_MAX_DAYS} days. Check its onsets and durations.")
        first, last = round(begin / epoch), int((end + GRID_TOLERANCE) // epoch)
        # The recording may stop within the last epoch, which is then dropped.
        may_be_cut = annotation is scored[-1] and duration > 0 and last > 0
        drift = abs(onset - scored[0].onset - first * epoch) - first * _DRIFT_PER_EPOCH
        if max(abs(begin - first * epoch), drift) > GRID_TOLERANCE or not (
            may_be_cut or (last > first and end - last * epoch <= GRID_TOLERANCE)
        ):
            raise OtherLength(
                f"{path} is not scored in {epoch:g} s epochs: stage {stage} at {onset:g} s lasts "
                f"{duration:g} s.",
                *_shown_lengths(scored, epoch),
            )
        if first < min(last, len(stages)) and stages[-1] != stage:
            raise InputError(f"{path} gives two stages to one epoch near {onset:g} s. Keep one scoring.")
        stages += [NO_STAGE] * (first - len(stages))
        stages += [stage] * (last - len(stages))
        origin = onset - first * epoch
    return tuple(stages)


def _shown_lengths(bouts: list[Annotation], epoch: float) -> list[int]:
    length = math.gcd(*(round(min(bout.duration, 1e9)) for bout in bouts[:-1] or bouts))
    return [each for each in (30, 20, 15, 10, 5, 4) if length and not length % each and each != epoch][:1]
