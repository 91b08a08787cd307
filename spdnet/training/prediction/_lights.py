"""The times of lights off and lights on, between which a night's statistics are computed."""

import math
import re
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from numbers import Real
from typing import Self

from spdnet._errors import InputError
from spdnet._notes import Caution, elapsed_time
from spdnet.io._events import marks_of
from spdnet.io.hypnograms._stages import DAY_SECONDS, STAGES
from spdnet.io.recordings._header import Header, RecordingFile
from spdnet.io.recordings._reading import PathOrRaw, open_recording
from spdnet.training.prediction._labelling import Labelling

_TIME_OF_DAY = re.compile(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::([0-5][0-9]))?")
# Neither 23.30 nor 0650 is taken for seconds, as each may be meant as a time of day.
_SECONDS = re.compile(r"0|[1-9][0-9]*")
_LIGHTS = r"(?<![a-z])(?:lights?|licht)[\W_]*"
_OFF = re.compile(rf"{_LIGHTS}(?:off|out|aus)(?![a-z])", re.IGNORECASE)
_ON = re.compile(rf"{_LIGHTS}(?:on|an)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Lights:
    """What the caller has said. Each is a time of day, or seconds from the start of the recording."""

    off: time | float | None = None
    on: time | float | None = None

    @classmethod
    def given(cls, off: object, on: object) -> Self:
        return cls(_parse(off, "--lights-off"), _parse(on, "--lights-on"))


@dataclass(frozen=True)
class TimeInBed:
    """In seconds from the start of one recording. A time that is not known is None."""

    off: float | None
    on: float | None
    notes: tuple[str, ...]
    from_annotations: bool = False
    """Whether either time was found in the file, and not given."""

    def part_of(self, labelling: Labelling) -> Labelling:
        """The epochs whose middle lies between the two times."""
        middles = labelling.onsets + labelling.duration / 2
        inside = (middles >= (self.off or 0.0)) & (middles < (self.on or math.inf))
        return replace(
            labelling, onsets=labelling.onsets[inside], probabilities=labelling.probabilities[inside]
        )

    def cautions(self, labelling: Labelling) -> list[Caution]:
        """An annotation of the lights may belong to something else, such as a test before the night."""
        whole, in_bed = _sleep_minutes(labelling), _sleep_minutes(self.part_of(labelling))
        if not self.from_annotations or in_bed >= whole / 2:
            return []
        return [
            Caution(
                f"the annotations of the lights leave {whole - in_bed:.0f} of the {whole:.0f} minutes of "
                "sleep out of the statistics. If they do not mark the time in bed, give --lights-off and "
                "--lights-on."
            )
        ]

    def summary(self) -> dict[str, float]:
        times = {"lights_off_seconds": self.off, "lights_on_seconds": self.on}
        return {name: round(seconds, 3) for name, seconds in times.items() if seconds is not None}


def time_in_bed(source: PathOrRaw, lights: Lights, epoch: float) -> TimeInBed:
    """The caller's times. One that is not given is the first lights off or the last lights on in the file."""
    file = open_recording(source)
    header, notes = file.header, []
    off = _in_recording(lights.off, "--lights-off", header, after=0.0)
    on = _in_recording(lights.on, "--lights-on", header, after=off or 0.0)
    last = epoch * (header.duration // epoch)  # The end of the last whole epoch.
    end = last if on is None else min(on, last)
    if lights != Lights() and (off or 0.0) + epoch > end:
        raise InputError(
            f"In {header.path}, less than one epoch lies between lights off at {elapsed_time(off or 0.0)} "
            f"and lights on at {elapsed_time(end)} from its start. Check --lights-off and --lights-on."
        )
    try:
        offs, ons = _annotated_times(file) if None in (off, on) else ([], [])
    except InputError as error:  # The stages need no annotation, so they are still given.
        offs, ons = [], []
        notes.append(f"The annotations were not searched for the times of the lights: {error}")
    if off is None:
        off = min((each for each in offs if each + epoch <= end), default=None)
    if on is None:
        on = _final_lights_on(offs, ons, earliest=(off or 0.0) + epoch)

    if off is None and on is None:
        notes.append(
            "The sleep statistics cover the whole file, as the time in bed is not known. "
            "Give it with --lights-off and --lights-on."
        )
        return TimeInBed(None, None, tuple(notes))
    first = _in_words("lights off", off, lights.off, header) or "the start of the file"
    second = _in_words("lights on", on, lights.on, header) or "the end of the file"
    notes.append(f"The sleep statistics count from {first} to {second}.")
    from_annotations = (off is not None and lights.off is None) or (on is not None and lights.on is None)
    return TimeInBed(off, on, tuple(notes), from_annotations)


def _sleep_minutes(labelling: Labelling) -> float:
    return sum(stage in STAGES[1:] for stage in labelling.predicted) * labelling.duration / 60


def _parse(given: object, option: str) -> time | float | None:
    if given is None:
        return None
    if isinstance(given, Real) and not isinstance(given, bool) and 0 <= float(given) < math.inf:
        return float(given)
    text = given.strip() if isinstance(given, str) else ""
    if match := _TIME_OF_DAY.fullmatch(text):
        return time(int(match[1]), int(match[2]), int(match[3] or 0))
    if _SECONDS.fullmatch(text):
        return float(text)
    raise InputError(
        f"{option} is {given!r}. Give a time of day on the 24-hour clock, as in 23:05 or 23:05:30, or whole "
        "seconds from the start of the recording, as in 1800."
    )


def _in_recording(given: time | float | None, option: str, header: Header, after: float) -> float | None:
    """Seconds from the start. A time of day means its first occurrence from ``after`` seconds on."""
    if given is None:
        return None
    if not isinstance(given, time):
        if given > header.duration:
            raise InputError(
                f"{option} is {given:g} s, and {header.path} lasts {header.duration:g} s. Give a time within "
                "the recording."
            )
        return given
    if header.start is None:
        raise InputError(
            f"{header.path} does not say when it began, so {option} {given} cannot be found in it. Give "
            "seconds from the start of the recording."
        )
    start = header.start.replace(microsecond=0)
    seconds = (datetime.combine(start.date(), given) - start).total_seconds()
    seconds = after + (seconds - after) % DAY_SECONDS
    if seconds > header.duration:
        raise InputError(
            f"{option} is {given}, which is not between {_time_of_day(start, after)} and the end of "
            f"{header.path} at {_time_of_day(start, header.duration)}. Give a time between those, or leave "
            f"{option} out."
        )
    return seconds


def _annotated_times(file: RecordingFile) -> tuple[list[float], list[float]]:
    """When the lights went off, and when they went on, by the annotations or an ``events.tsv``."""
    marks = [mark for mark in marks_of(file) if 0 <= mark.onset <= file.header.duration]
    return (
        [mark.onset for mark in marks if _OFF.search(mark.text)],
        [mark.onset for mark in marks if _ON.search(mark.text)],
    )


def _final_lights_on(offs: list[float], ons: list[float], earliest: float) -> float | None:
    """The last lights on. If the lights go off again after it, it was only a break in the night."""
    last = max(ons, default=-math.inf)
    return last if last >= max([earliest, *offs]) else None


def _in_words(name: str, seconds: float | None, given: time | float | None, header: Header) -> str:
    if seconds is None:
        return ""
    when = f"{elapsed_time(seconds)} into the file"
    if header.start is not None:
        when = f"{_time_of_day(header.start, seconds)}, {when}"
    return f"{name} ({when}, {'from an annotation' if given is None else 'as given'})"


def _time_of_day(start: datetime, seconds: float) -> str:
    return f"{start + timedelta(seconds=seconds):%H:%M:%S}"
