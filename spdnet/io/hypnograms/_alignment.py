"""Placing a scoring on its recording, and what the recording's length tells of how to read it."""

from datetime import datetime
from itertools import pairwise
from pathlib import Path

from spdnet._errors import InputError
from spdnet._notes import listed
from spdnet.io.hypnograms._stages import (
    ANY_DAY,
    DAY_SECONDS,
    EPOCH_SECONDS,
    NO_STAGE,
    Scored,
    either_end,
    length_remedy,
)
from spdnet.io.recordings._header import Annotation, Header

GRID_TOLERANCE = 0.05  # Seconds: scoring programs round their onsets to samples.
_STEPS = (1, 2, 4, 5, 10, 15, 20, 30, 60)
_LEAST_COVER = 0.7
_FEWEST_TO_JUDGE, _FEWEST_TO_MATCH = 20, 100


def delay_of(path: Path, scored: Scored, recording: Header, length: float, notes: list[str]) -> float:
    """Seconds from the start of the recording to onset zero of the scoring."""
    if scored.start is None or recording.start is None:
        if scored.timing == "elapsed" or (scored.timing == "either" and scored.start == ANY_DAY):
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


def in_epochs(
    path: Path, bouts: list[Annotation], stated: float | None, recording: Header
) -> list[Annotation]:
    """A bare list does not say how long its epochs are, but the recording can.

    Where their length is ``stated``, a list that repeats each stage in finer steps is brought to it.
    """
    epoch, duration = stated or EPOCH_SECONDS, recording.duration
    count = round((bouts[-1].onset + bouts[-1].duration) / epoch)
    too_long = count >= _FEWEST_TO_JUDGE and count * epoch > 1.02 * duration + 3 * epoch
    for step in sorted(set(_STEPS) - {epoch}, key=lambda step: abs(count * step - duration)):
        matches = count >= _FEWEST_TO_MATCH and abs(count * step - duration) <= 2 * step
        fits = too_long and _LEAST_COVER * duration <= count * step <= 1.02 * duration + epoch
        if stated and (matches or fits) and (merged := _merged(bouts, epoch, step)):
            return merged
        if matches or (fits and not stated):
            raise InputError(
                f"{path} has {count} stages, and {recording.path.name} lasts {duration:g} s. "
                "That may be one for "
                f"each {step} s, or one for each {epoch:g} s, which would last {count * epoch:g} s. "
                "Give it a "
                f"column onset, or {length_remedy(step)}."
            )
    return bouts


def _merged(bouts: list[Annotation], epoch: float, step: int) -> list[Annotation]:
    if epoch % step or bouts[0].onset or len(bouts) != round(bouts[-1].onset / epoch) + 1:
        return []
    each = round(epoch / step)
    pages = [{bout.text for bout in bouts[at : at + each]} for at in range(0, len(bouts) - each + 1, each)]
    if any(len(page) > 1 for page in pages) or len(set.union(set(), *pages)) < 2:
        return []
    return [Annotation(number * epoch, epoch, page.pop()) for number, page in enumerate(pages)]


def check_passed_over(path: Path, scored: Scored, epoch: float, recording: Header) -> None:
    """Refuse a list that fills the recording only if its blank lines and titles are epochs."""
    count, lines = len(scored.bouts), scored.passed_over
    if (
        lines
        and count < recording.duration // epoch
        and abs(count + len(lines) - recording.duration / epoch) < 1
    ):
        raise InputError(
            f"{path} has {count} stages, and fills {recording.path.name} only if these lines are epochs too: "
            f"{listed(map(str, lines))}. Write ? on them, or delete them if they are not."
        )


def check_unnamed_times(
    path: Path, bouts: list[Annotation], delay: float, epoch: float, recording: Header
) -> None:
    """Refuse times that fit the recording better as ends, or in another unit."""
    times, duration = [bout.onset + delay for bout in bouts], recording.duration
    if len(times) < 2:
        return
    listed_each = 2 * sum(abs(b - a - epoch) < 0.5 for a, b in pairwise(times)) > len(times)
    starts_late = abs(times[0] - epoch) < GRID_TOLERANCE if listed_each else times[0] >= epoch
    at_the_end = duration - epoch + GRID_TOLERANCE < times[-1] <= duration + epoch
    if starts_late and at_the_end and bouts[-1].text != NO_STAGE:
        raise either_end(path, times[0])


def check_unit(path: Path, bouts: list[Annotation], epoch: float, recording: Header) -> None:
    if len(bouts) < 2 or bouts[-1].onset < 2 * recording.duration:
        return
    for name, size in (("milliseconds", 1000.0), *(("samples", each.sfreq) for each in recording.channels)):
        if size > 2 and not any((bout.onset - bouts[0].onset) % (epoch * size) for bout in bouts):
            raise InputError(
                f"The times in {path} reach {bouts[-1].onset:g}, and {recording.path.name} lasts "
                f"{recording.duration:g} s. They may be seconds or {name}. Give them in seconds."
            )


def mismatches(stages: tuple[str, ...], onset: float, epoch: float, duration: float) -> list[str]:
    onsets = (onset + index * epoch + 1e-6 for index in range(len(stages)))
    inside = [0 <= each <= duration - epoch + GRID_TOLERANCE for each in onsets]
    notes = []
    if lost := sum(stage != NO_STAGE and not kept for stage, kept in zip(stages, inside, strict=True)):
        notes.append(f"In a run, scored epochs that lie outside the signal are left out: {lost}.")
    if (uncovered := duration - epoch * sum(inside)) >= 2 * epoch:
        notes.append(f"{uncovered / 60:.0f} minutes of signal lie outside the hypnogram.")
    return notes
