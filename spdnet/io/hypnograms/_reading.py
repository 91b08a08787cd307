"""Sleep scorings as one stage per 30 s, aligned with their recording."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from spdnet._errors import InputError
from spdnet.io.hypnograms._stages import (
    ANY_DAY,
    DAY_SECONDS,
    EPOCH_SECONDS,
    NO_STAGE,
    STAGES,
    Scored,
    decoded,
    stages_among,
    stated_coding,
)
from spdnet.io.hypnograms._text import read_scoring_json, read_scoring_text
from spdnet.io.hypnograms._xml import read_scoring_xml
from spdnet.io.recordings._header import Annotation, Header
from spdnet.io.recordings._reading import RECORDING_SUFFIXES, open_recording
from spdnet.io.text._tables import read_text

__all__ = ["EPOCH_SECONDS", "NO_STAGE", "STAGES", "Hypnogram", "read_hypnogram"]

_RECORDINGS = (*RECORDING_SUFFIXES, ".gz", ".hdf5")  # The last two, to be refused with the list of formats.
_MAX_DAYS = 366
_GRID_TOLERANCE = 0.05  # Seconds: scoring programs round their onsets to samples.
_DRIFT_PER_EPOCH = 0.002  # Seconds: some count 30 s in samples of a clock that is slightly off.
_OTHER_EPOCH_SECONDS = (1, 2, 4, 5, 10, 15, 20)


@dataclass(frozen=True)
class Hypnogram:
    """Consecutive 30 s epochs."""

    stages: tuple[str, ...]
    """One of ``W``, ``N1``, ``N2``, ``N3``, ``REM`` and ``?`` for each epoch."""
    onset: float
    """When the first epoch begins, in seconds."""
    notes: tuple[str, ...] = ()
    """What was assumed, such as the coding, and any mismatch with the recording."""


def read_hypnogram(
    path: str | Path, *, recording: str | Path | None = None, coding: str | Mapping[int, str] | None = None
) -> Hypnogram:
    """Read the sleep stages in a recording's annotations, a text table, or a JSON or XML file.

    Stages 3 and 4 of Rechtschaffen and Kales are both ``N3``. Movement time and stretches without a stage
    are ``?``. The onset counts from the start of the file or, given the ``recording`` that was scored,
    from the first sample of that, going by the start times of the two files.

    ``coding`` says what integer codes mean where the file does not: ``"aasm"`` (4 is REM), ``"rk"``
    (5 is REM), ``"dreem"``, ``"boas"``, or the pairs, as in ``"0=W 1=REM"`` or ``{0: "W", 1: "REM"}``.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A hypnogram is read from a path, not {type(path).__name__}. Give its file.")
    path, given = Path(path), None if coding is None else stated_coding(coding)
    scored = _read(path)
    if not scored.bouts:
        raise InputError(f'{path} has no sleep stages, such as "Sleep stage W". Give the hypnogram file.')
    bouts, notes = decoded(scored, given, path)
    bouts.sort()
    stages, onset = _epochs(bouts, path), bouts[0].onset
    notes += scored.notes
    if (skipped := len(stages) - sum(round(bout.duration / EPOCH_SECONDS) for bout in bouts)) > 0:
        notes.append(f"Epochs that it skips have no stage: {skipped}.")
    if recording is not None:
        header, length = open_recording(recording).header, len(stages) * EPOCH_SECONDS
        if not (header.path.exists() and path.samefile(header.path)):
            onset += _delay(path, scored, header, length, notes)
        if scored.timing == "none":
            _check_epoch_length(path, len(stages), header)
        notes += _mismatches(stages, onset, header.duration)
    return Hypnogram(stages, onset, tuple(notes))


def _read(path: Path) -> Scored:
    if path.suffix.lower() in _RECORDINGS:
        file = open_recording(path)
        return Scored(stages_among(file.annotations()), None, file.header.start, file.header.dated, "clock")
    text = read_text(path)
    opening = text.lstrip()[:1]
    if opening == "<":
        return read_scoring_xml(path, text)
    if path.suffix.lower() != ".json":
        return read_scoring_text(path, text)
    if opening == "{" and (events := path.with_suffix(".tsv")).is_file():
        scored = read_scoring_text(events, read_text(events))
        scored.notes.append(f"It is a sidecar: the stages are those of {events.name}.")
        return scored
    return read_scoring_json(path)


def _epochs(scored: list[Annotation], path: Path) -> tuple[str, ...]:
    origin = scored[0].onset  # Follows the drift, so that each onset is judged by the one before it.
    stages: list[str] = []
    for annotation in scored:
        onset, duration, stage = annotation
        begin, end = onset - origin, onset - origin + duration
        if not abs(onset) + abs(duration) <= _MAX_DAYS * DAY_SECONDS:
            raise InputError(f"{path} scores more than {_MAX_DAYS} days. Check its onsets and durations.")
        first, last = round(begin / EPOCH_SECONDS), int((end + _GRID_TOLERANCE) // EPOCH_SECONDS)
        # The recording may stop within the last epoch, which is then dropped.
        may_be_cut = annotation is scored[-1] and duration > 0 and last > 0
        drift = abs(onset - scored[0].onset - first * EPOCH_SECONDS) - first * _DRIFT_PER_EPOCH
        if max(abs(begin - first * EPOCH_SECONDS), drift) > _GRID_TOLERANCE or not (
            may_be_cut or (last > first and end - last * EPOCH_SECONDS <= _GRID_TOLERANCE)
        ):
            raise InputError(
                f"{path} is not scored in 30 s epochs: stage {stage} at {onset:g} s lasts {duration:g} s. "
                "Export it with 30 s epochs and their durations."
            )
        if first < min(last, len(stages)) and stages[-1] != stage:
            raise InputError(f"{path} gives two stages to one epoch near {onset:g} s. Keep one scoring.")
        stages += [NO_STAGE] * (first - len(stages))
        stages += [stage] * (last - len(stages))
        origin = onset - first * EPOCH_SECONDS
    return tuple(stages)


def _delay(path: Path, scored: Scored, recording: Header, length: float, notes: list[str]) -> float:
    """Seconds from the start of the recording to onset zero of the scoring."""
    if scored.start is None or recording.start is None:
        if scored.timing in ("elapsed", "none") or (scored.timing == "either" and scored.start == ANY_DAY):
            notes.append("With no start time to go by, it is taken to count from the recording's start.")
            return 0.0
        faulty, other = (path, recording.path) if scored.start is None else (recording.path, path)
        raise InputError(
            f"{faulty} has no valid start time, so it cannot be aligned with {other.name}. "
            "Correct the date and time in its header."
        )
    delay = (scored.start - recording.start).total_seconds()
    if not (scored.dated and recording.dated):
        # Without dates, take the day that puts the scoring nearest to the recording.
        spare = max(DAY_SECONDS - recording.duration, 0.0) / 2
        delay = (delay + spare) % DAY_SECONDS - spare
    if scored.timing == "either" and _is_elapsed(path, scored.start, delay, length, recording.duration):
        notes.append("Its times are taken as elapsed since the start of the recording.")
        return (scored.start - ANY_DAY).total_seconds()
    if delay:
        notes.append(
            f"By the clock, it starts {abs(delay):g} s {'after' if delay > 0 else 'before'} the signal."
        )
    return delay


def _is_elapsed(path: Path, start: datetime, delay: float, length: float, duration: float) -> bool:
    """Whether times such as 00:06:00 fit the recording as elapsed times, and not as times of day."""
    elapsed = (start - ANY_DAY).total_seconds()
    by_clock, by_elapsed = (
        max(min(onset + length, duration) - max(onset, 0), 0) for onset in (delay, elapsed)
    )
    if elapsed == delay or not by_elapsed:
        return False
    if (
        by_clock > by_elapsed + EPOCH_SECONDS
        or min(abs(delay), abs(delay + length - duration)) < EPOCH_SECONDS
    ):
        return False
    if by_clock < by_elapsed / 2 or abs(elapsed + length - duration) < EPOCH_SECONDS:
        return True
    raise InputError(
        f"{path} begins at {start:%H:%M:%S}, which fits the recording both as a time of day and as an "
        'elapsed time. Call that column "clock" or "elapsed".'
    )


def _check_epoch_length(path: Path, count: int, recording: Header) -> None:
    """A bare list does not say how long its epochs are, but the recording can."""
    for seconds in _OTHER_EPOCH_SECONDS:
        if count >= 100 and abs(count * seconds - recording.duration) <= seconds:
            raise InputError(
                f"{path} has {count} stages, one for each {seconds} s of {recording.path.name}. "
                "Export it with 30 s epochs."
            )


def _mismatches(stages: tuple[str, ...], onset: float, duration: float) -> list[str]:
    onsets = (onset + index * EPOCH_SECONDS + 1e-6 for index in range(len(stages)))
    inside = [0 <= each <= duration - EPOCH_SECONDS + _GRID_TOLERANCE for each in onsets]
    notes = []
    if lost := sum(stage != NO_STAGE and not kept for stage, kept in zip(stages, inside, strict=True)):
        notes.append(f"In a run, scored epochs that lie outside the signal are left out: {lost}.")
    if (uncovered := duration - EPOCH_SECONDS * sum(inside)) >= 2 * EPOCH_SECONDS:
        notes.append(f"{uncovered / 60:.0f} minutes of signal lie outside the hypnogram.")
    return notes
