"""Sleep scorings as one stage per 30 s."""

import re
from dataclasses import dataclass
from pathlib import Path

from spdnet._errors import InputError
from spdnet.io._header import Annotation, Header
from spdnet.io._recording import open_recording

EPOCH_SECONDS = 30.0
STAGES = ("W", "N1", "N2", "N3", "REM")
NO_STAGE = "?"

_DAY = 86_400.0
_MAX_DAYS = 366
_GRID_TOLERANCE = 0.05  # Seconds: scoring programs round their onsets to samples.
_DRIFT_PER_EPOCH = 0.002  # Seconds: some count 30 s in samples of a clock that is slightly off.
_NAMES = {
    **{stage.casefold(): stage for stage in STAGES},
    **{"wake": "W", "n4": "N3", "r": "REM", "?": NO_STAGE, "movement time": NO_STAGE},
}
# A bare digit may be any event code, so these count only after the word "stage".
_NUMBERS = {"1": "N1", "2": "N2", "3": "N3", "4": "N3"}
_STAGE_PREFIX = re.compile(r"(?:sleep[ _])?stage[ _]+(.*)")


@dataclass(frozen=True)
class Hypnogram:
    """Consecutive 30 s epochs."""

    stages: tuple[str, ...]
    """One of ``W``, ``N1``, ``N2``, ``N3``, ``REM`` and ``?`` for each epoch."""
    onset: float
    """When the first epoch begins, in seconds."""


def read_hypnogram(path: str | Path, *, recording: str | Path | None = None) -> Hypnogram:
    """Read the sleep stages in an EDF+ or Dreem HDF5 file.

    Stages 3 and 4 of Rechtschaffen and Kales are both ``N3``. Movement time and stretches without a stage
    are ``?``. The onset counts from the start of the file or, given the ``recording`` that was scored,
    from the first sample of that, going by the start times of the two files.
    """
    file = open_recording(path)
    scored = [
        annotation._replace(text=stage)
        for annotation in file.annotations()
        if (stage := _stage(annotation.text, path)) is not None
    ]
    if not scored:
        raise InputError(
            f'{path} has no sleep stages, such as "Sleep stage W", among its annotations. '
            "Give the hypnogram file."
        )
    delay = 0.0 if recording is None else _delay(file.header, open_recording(recording).header)
    return Hypnogram(_epochs(scored, path), scored[0].onset + delay)


def _stage(text: str, path: str | Path) -> str | None:
    name = text.strip().casefold()
    prefixed = _STAGE_PREFIX.fullmatch(name)
    if prefixed is None:
        return _NAMES.get(name)
    stage = _NAMES.get(prefixed[1]) or _NUMBERS.get(prefixed[1])
    if stage is None:
        raise InputError(f'{path} has the unknown stage "{text}". Use W, 1 to 4, N1 to N3, R or ?.')
    return stage


def _epochs(scored: list[Annotation], path: str | Path) -> tuple[str, ...]:
    origin = scored[0].onset  # Follows the drift, so that each onset is judged by the one before it.
    stages: list[str] = []
    for annotation in scored:
        onset, duration, stage = annotation
        begin, end = onset - origin, onset - origin + duration
        if end > _MAX_DAYS * _DAY:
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
        if any(earlier != stage for earlier in stages[first:last]):
            raise InputError(f"{path} gives two stages to one epoch near {onset:g} s. Keep one scoring.")
        stages += [NO_STAGE] * (first - len(stages))
        stages += [stage] * (last - len(stages))
        origin = onset - first * EPOCH_SECONDS
    return tuple(stages)


def _delay(scoring: Header, recording: Header) -> float:
    """Seconds from the start of the recording to the start of the scoring's file."""
    if scoring.path.samefile(recording.path):
        return 0.0
    if scoring.start is None or recording.start is None:
        faulty, other = (scoring, recording) if scoring.start is None else (recording, scoring)
        raise InputError(
            f"{faulty.path} has no valid start time, so it cannot be aligned with {other.path.name}. "
            "Correct the date and time in its header."
        )
    delay = (scoring.start - recording.start).total_seconds()
    if scoring.dated and recording.dated:
        return delay
    # Without dates, take the day that puts the scoring nearest to the recording.
    spare = max(_DAY - recording.duration, 0.0) / 2
    return (delay + spare) % _DAY - spare
