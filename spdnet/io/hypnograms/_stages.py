"""Sleep stages and their times, as scoring programs and spreadsheets write them."""

import re
import unicodedata
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Literal, NamedTuple

from spdnet._errors import InputError, unknown_name
from spdnet.io.recordings._header import Annotation

EPOCH_SECONDS = 30.0
DAY_SECONDS = 86_400.0
STAGES = ("W", "N1", "N2", "N3", "REM")
NO_STAGE = "?"
_NUMBERS = {"0": "W", "1": "N1", "2": "N2", "3": "N3", "4": "N3"}
_STAGE_PREFIX = re.compile(r"(?:sleep|nrem)?[ _-]?(?:stage|stadium)[ _-]*(?=\d)|(?:sleep[ _-]?)?stage[ _-]+")
_CODE = re.compile(r"([+-]?[0-9]{1,6})(?:[.,]0*(?:e[+-]?0+)?)?", re.IGNORECASE)
_PAIR = re.compile(r"\s*([^:=]{1,40}?)\s*[:=]\s*([^:=]{1,40}?)\s*")

_AASM = dict(enumerate(STAGES))
CODINGS: dict[str, dict[int, str]] = {
    "aasm": _AASM | {-1: NO_STAGE, -2: NO_STAGE},
    "rk": dict(enumerate(("W", "N1", "N2", "N3", "N3", "REM", NO_STAGE))) | {9: NO_STAGE},
    "dreem": _AASM | {-1: NO_STAGE},
    "boas": _AASM | {8: NO_STAGE, -2: NO_STAGE},
}

ANY_DAY = datetime(2000, 1, 1)
"""Stands in where only the time of day is known."""

_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}[./ -]\w{1,9}[./ -]\d{1,4})[ T,-]+)?"
    r"(?P<hours>\d{1,3})(?P<mark>[:.])(?P<minutes>[0-5]\d)(?P=mark)(?P<seconds>[0-5]\d(?:[.,]\d+)?)"
    r" ?(?:(?P<half>[ap])\.?m\.?)?(?:Z|(?(date)[+-]\d\d:\d\d))?",
    re.IGNORECASE | re.ASCII,
)


def _by_spelling(spellings: Mapping[str, str]) -> dict[str, str]:
    return {name: stage for stage, names in spellings.items() for name in names.split("|")}


_NAMES = _by_spelling(
    {
        "W": "w|wake|awake|wakefulness|wach",
        "N1": "n1|nrem1|nonrem1",
        "N2": "n2|nrem2|nonrem2",
        "N3": "n3|n4|nrem3|nrem4|nonrem3|nonrem4",
        "REM": "r|rem",
        NO_STAGE: "?|movementtime|unscored|notscored|nostage|unknownstage|unstaged|notstaged|unscorable",
    }
)
# Among other events, these may be markers that have nothing to do with sleep.
_WEAK_NAMES = _by_spelling(
    {
        "W": "s0|wk",
        "N1": "s1",
        "N2": "s2",
        "N3": "s3|s4|sws|slowwave|3/4",
        "REM": "rapideyemovement",
        NO_STAGE: "m|mt|movement|u|uns|unknown|undefined|art|artefact|artifact|artefakt|bewegung|a|l|"
        "n/a|na|nan|#n/a|#nv|#value!|#div/0!|#ref!|#name?|#num!|#null!",
    }
)
# Domino's artefact and Luna's lights. Each could be a stage instead, unless that stage has another name.
_LETTERS = {"a": ("W", "artefact or awake"), "l": ("N2", "lights on or light sleep")}


class Coding(NamedTuple):
    stages: Mapping[int, str]
    origin: str
    """Completes "the coding ...", as in "of its header"."""
    assumed: bool = False
    """Whether it is merely customary for the format, so that the user's word overrides it."""

    def __str__(self) -> str:
        pairs = ", ".join(f"{code}={stage}" for code, stage in sorted(self.stages.items()))
        return f"the coding {self.origin} ({pairs})"


@dataclass
class Scored:
    """What a file says, before its codes are read and its epochs counted."""

    bouts: list[Annotation]
    """Each with the name or code of a stage, as written."""
    coding: Coding | None = None
    start: datetime | None = None
    """The clock time of onset zero."""
    dated: bool = False
    timing: Literal["clock", "elapsed", "either"] = "elapsed"
    """``clock`` cannot be aligned without start times; ``elapsed`` can; ``either`` is for hh:mm:ss that
    may be one or the other."""
    counted: bool = False
    """Whether it lists one stage for each epoch, and does not say how long that is."""
    notes: list[str] = field(default_factory=list)
    letters: str = ""
    """Those of ``A`` and ``L`` that its format is known to use for no stage."""
    passed_over: list[int] = field(default_factory=list)
    """In a bare list: the lines that were not counted, and may yet be epochs."""
    unnamed_times: bool = False
    """Whether nothing says that its times are beginnings, or in seconds."""
    algorithm: str = ""
    """What shows that an algorithm scored it, if anything does, as in ``the column "stage_ai"``."""


def stage_named(text: str, *, weak: bool = True) -> str | None:
    """The stage that a label names. A bare number names none."""
    name = unicodedata.normalize("NFKC", text).strip().casefold().removesuffix(".")
    prefix = _STAGE_PREFIX.match(name)
    key = re.sub(r"sleep|[\s_-]", "", name[prefix.end() :] if prefix else name)
    if prefix and key in _NUMBERS:
        return _NUMBERS[key]
    return _NAMES.get(key) or (_WEAK_NAMES.get(key) if weak or prefix or "sleep" in name else None)


def claims_stage(text: str) -> bool:
    return _STAGE_PREFIX.match(text.strip().casefold()) is not None


def stage_code(text: str) -> int | None:
    match = _CODE.fullmatch(text.strip().replace("\N{MINUS SIGN}", "-"))
    return int(match[1]) if match else None


def is_stage(text: str) -> bool:
    return stage_named(text) is not None or stage_code(text) is not None


def stages_among(events: Sequence[Annotation], epoch: float = EPOCH_SECONDS) -> list[Annotation]:
    """Drop arousals, markers and the like. A code or weak name counts only if it lasts whole epochs."""
    prefixed = any(claims_stage(text) for text in {event.text for event in events})
    kept = [
        event
        for event in events
        if claims_stage(event.text)
        or stage_named(event.text, weak=False)
        or (not prefixed and is_stage(event.text) and event.duration and not event.duration % epoch)
    ]
    if prefixed:  # Codes and short names are then markers, but for those of no stage.
        taken = {each.text for each in kept}
        names = {each.text for each in events if len(each.text) > 1} - taken
        names = {text for text in names if stage_named(text) == NO_STAGE}
        kept = sorted(
            kept
            + [each for each in events if each.text in names and each.duration and not each.duration % epoch]
        )
    kept = _without_artefacts_over_stages(kept, epoch)
    if prefixed or not kept:
        return kept
    # Cropping cuts the first and the last stage short.
    first, last = min(each.onset for each in kept), max(each.onset + each.duration for each in kept)
    ends = [
        each for each in events if min(abs(each.onset + each.duration - first), abs(each.onset - last)) < 1e-3
    ]
    return kept + [each for each in ends if each.duration > 1 and is_stage(each.text) and each not in kept]


def _without_artefacts_over_stages(bouts: list[Annotation], epoch: float) -> list[Annotation]:
    """Among events, an artefact or a movement may lie within a stage. It then takes the place of none."""
    unstaged = {text for text in {bout.text for bout in bouts} if stage_named(text) == NO_STAGE}
    marks = {text for text in unstaged if stage_named(text, weak=False) is None}
    staged = sorted(bout for bout in bouts if bout.text not in unstaged)

    def is_covered(onset: float) -> bool:
        before = staged[: bisect_right(staged, onset, key=lambda bout: bout.onset)][-1:]
        return any(onset < bout.onset + (bout.duration or epoch) - 1 for bout in before)

    return [bout for bout in bouts if not (bout.text in marks and is_covered(bout.onset))]


def with_lengths(bouts: list[Annotation], epoch: float, notes: list[str]) -> list[Annotation]:
    """Give a length to the stages that only say when they begin."""
    if 2 * sum(bout.duration != 0 for bout in bouts) >= len(bouts):
        return [bout if bout.duration else bout._replace(duration=epoch) for bout in bouts]
    starts = sorted({bout.onset for bout in bouts})
    lengths = {begin: end - begin for begin, end in pairwise(starts)}
    # Where nearly every epoch has a row, a jump is a gap rather than a bout.
    listed = sum(a.text == b.text for a, b in pairwise(bouts)) > len(bouts) / 2
    if listed and 2 * sum(abs(step - epoch) <= 0.5 for step in lengths.values()) > len(lengths):
        lengths = {}
    if any(length > 1.5 * epoch for length in lengths.values()):
        notes.append("It gives no durations, so its last stage is taken to last one epoch.")
    return [bout._replace(duration=bout.duration or lengths.get(bout.onset, epoch)) for bout in bouts]


def legend(text: str) -> list[tuple[int, str]]:
    """The pairs in text such as ``0: Wake, 1: N1`` or ``W=0 N1=1``."""
    pairs = []
    for part in re.split(r"[,;\t\n|()#]", text):
        # A heading may come before the first pair, and spaces alone may part the pairs.
        several = re.findall(r"(?<![^\s:])(?=([^\s:=]{1,40}) ?= ?([^\s:=]{1,40}))", part)
        if len(several) < 2:
            several = re.findall(r"(?<!\S)(-?\d{1,6}) ?: ?([^\s:=]{1,40})", part)
        if len(several) < 2:
            whole = _PAIR.fullmatch(part[-100:]) or _PAIR.fullmatch(part[-100:].partition(":")[2])
            several = [whole.groups()] if whole else []
        for left, right in several:
            for number, name in ((left, right), (right, left)):
                if (code := stage_code(number)) is not None and (stage := stage_named(name)):
                    pairs.append((code, stage))
    return pairs


def stated_coding(coding: str | Mapping[int, str]) -> Coding:
    """From a name in ``CODINGS``, text such as ``0=W,1=REM``, or a mapping."""
    if isinstance(coding, Mapping):
        coding = ",".join(f"{code}={stage}" for code, stage in coding.items())
    text = str(coding).strip()
    if text.casefold() in CODINGS:
        return Coding(CODINGS[text.casefold()], text.casefold())
    count = len(re.findall("[:=]", text))
    if not count:
        raise InputError(f"{unknown_name('coding', text, CODINGS)} Or spell it out: 0=W 1=REM 2=N1 ...")
    if len(stages := dict(legend(text))) != count:
        raise InputError(f'The coding "{text}" must give each code one stage, as in 0=W 1=REM 2=N1 9=?.')
    return Coding(stages, "given")


def decode_stages(scored: Scored, given: Coding | None, path: Path) -> tuple[list[Annotation], list[str]]:
    """The bouts with one of ``STAGES`` or ``NO_STAGE`` as their text, and a note on the coding."""
    stages, codes = {}, {}
    for text in dict.fromkeys(bout.text for bout in scored.bouts):
        if (code := stage_code(text)) is not None:
            codes[text] = code
        elif stage := stage_named(text):
            stages[text] = stage
        else:
            raise InputError(
                f'{path} has the unknown stage "{text[:60]}". Use W, S1 to S4, N1 to N3, R or ?.'
            )
    notes = []
    for text in stages:
        rival, meanings = _LETTERS.get(text.strip().casefold(), ("", ""))
        if rival and rival not in stages.values() and text.strip().upper() not in scored.letters:
            raise InputError(f'{path} has the stage "{text}", which may be {meanings}. Write ? or {rival}.')
        if rival:
            notes.append(f'"{text}" is taken for no stage.')
    if codes:
        coding = _choose(set(codes.values()), set(stages.values()), scored.coding, given, path)
        stages |= {text: coding.stages[code] for text, code in codes.items()}
        notes.append(f"Codes are {'assumed to follow' if coding.assumed else 'read by'} {coding}.")
    elif given:
        notes.append("The stages are named, so the coding given does not apply.")
    return [bout._replace(text=stages[bout.text]) for bout in scored.bouts], notes


def _choose(codes: set[int], named: set[str], own: Coding | None, given: Coding | None, path: Path) -> Coding:
    remedy = (
        "State the coding (coding=, a manifest's column coding, or --set task.coding=...): "
        "aasm if 4 is REM, rk if 5 is, or spelled out as in 0=W 1=REM 2=N1."
    )
    coding = given or own
    # In "W 1 2 3 4 R", the numbers can only be those of the stages.
    if coding is None and codes <= {1, 2, 3, 4} and ("REM" in named or ("W" in named and 4 not in codes)):
        coding = Coding({code: _NUMBERS[str(code)] for code in range(1, 5)}, "of stage numbers", assumed=True)
    if coding is None:
        listed = ", ".join(map(str, sorted(codes)[:12]))
        raise InputError(f"{path} has the codes {listed}, whose meaning differs between corpora. {remedy}")
    if misfits := codes - coding.stages.keys():
        raise InputError(f"{path} has the code {min(misfits)}, which does not fit {coding}. {remedy}")
    if given and own and not own.assumed:
        for code in sorted(codes & own.stages.keys()):
            if own.stages[code] != given.stages[code]:
                raise InputError(
                    f"In {path}, {code} is {own.stages[code]} by the coding {own.origin}, but "
                    f"{given.stages[code]} by the coding {given.origin}. Correct one, or give none."
                )
    return coding


class OtherLength(InputError):
    """Made from the cause and the likely lengths, as the remedy for a saved model is another."""

    def __str__(self) -> str:
        lengths = " or ".join(f"{seconds:g}" for seconds in self.args[1:]) or "SECONDS"
        return (
            f"{self.args[0]} State the length that was scored, with --set task.epoch_seconds={lengths} "
            "(in Python, epoch_seconds=), or give each stage its onset and duration."
        )


def require_epoch_length(seconds: float, epoch: float, path: Path) -> None:
    if seconds != epoch:
        raise OtherLength(f"{path} is scored in epochs of {seconds:g} s, and not of {epoch:g} s.", seconds)


class Clock(NamedTuple):
    seconds: float
    """From midnight."""
    day: datetime | None
    """Known from ISO dates only, as 01/02/2024 is ambiguous."""
    certain: bool
    """Whether a date, AM or PM shows that it is not an elapsed time."""

    @property
    def moment(self) -> datetime:
        return (self.day or ANY_DAY) + timedelta(seconds=self.seconds)


def clock(text: str) -> Clock | None:
    match = _CLOCK.fullmatch(text)
    if match is None:
        return None
    hours, day = int(match["hours"]), None
    if match["half"]:
        hours %= 12
        if match["half"].lower() == "p":
            hours += 12
    if re.fullmatch(r"(19|20)\d\d-\d\d-\d\d", match["date"] or ""):
        with suppress(ValueError):
            day = datetime.fromisoformat(match["date"])
    seconds = 3600 * hours + 60 * int(match["minutes"]) + float(match["seconds"].replace(",", "."))
    return Clock(seconds, day, bool(match["date"] or match["half"]))


def interval(earlier: Clock, later: Clock) -> float | None:
    """Seconds between neighbouring rows, across midnight. None where a 12-hour clock may have turned."""
    if earlier.day and later.day:
        return (later.moment - earlier.moment).total_seconds()
    step = (later.seconds - earlier.seconds + 3600) % DAY_SECONDS - 3600
    return step if step <= DAY_SECONDS / 2 else None
