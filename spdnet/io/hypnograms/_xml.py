"""Scorings in the XML of the NSRR, of Compumedics Profusion and of Philips Sleepware."""

from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from spdnet._errors import InputError
from spdnet.io.hypnograms._stages import (
    CODINGS,
    NO_STAGE,
    Coding,
    Scored,
    claims_stage,
    clock,
    require_epoch_length,
    stage_code,
    stage_named,
    with_lengths,
)
from spdnet.io.recordings._header import Annotation
from spdnet.io.text._numbers import number
from spdnet.io.text._tables import MAX_LINES, MAX_NESTING


def read_scoring_xml(path: Path, text: str, epoch: float) -> Scored:
    root = _parse(path, text)
    if _text(root, ".//epochlength"):
        require_epoch_length(_number(path, root, ".//epochlength"), epoch, path)
    for staging in ("userstaging", "machinestaging"):
        stages = root.findall(f".//{staging}//stage[@type]")
        if any(stage_named(stage.get("type", "")) != NO_STAGE for stage in stages):
            return _philips(path, root, stages, epoch, by_machine=staging == "machinestaging")
    if listed := root.findall(".//sleepstages/sleepstage"):
        bouts = [
            Annotation(index * epoch, epoch, _text(stage, ".") or NO_STAGE)
            for index, stage in enumerate(listed)
        ]
        return Scored(bouts, Coding(CODINGS["rk"], "of Profusion", assumed=True), counted=True)

    scored = Scored([], Coding(CODINGS["rk"], "of the NSRR", assumed=True))
    for event in root.iter("scoredevent"):
        name, _, code = _text(event, "eventconcept").partition("|")
        named = stage_named(name, weak=stage_code(code) is not None)
        if name.casefold() == "recording start time":
            start = clock(_text(event, "clocktime"))
            if start and start.seconds:  # All zeros stand for a time that was removed.
                scored.start = start.moment
        elif named or claims_stage(name) or _text(event, "eventtype").casefold().startswith("stages"):
            onset, duration = _number(path, event, "start"), _number(path, event, "duration")
            scored.bouts.append(Annotation(onset, duration, named or code or name))
    return scored


def _philips(path: Path, root: Element, stages: list[Element], epoch: float, by_machine: bool) -> Scored:
    """Each stage lasts until the next, and the last until the session ends."""
    scored = Scored([])
    if by_machine:
        scored.notes.append("It holds no scorer's stages, so the machine's are read.")
        scored.algorithm = "MachineStaging"
    for stage in stages:
        if (onset := number(stage.get("start", ""))) is None:
            raise InputError(f"{path} has a Stage without a Start in seconds. Export it again.")
        scored.bouts.append(Annotation(onset, 0.0, stage.get("type", "")))
    sessions = root.findall(".//session")
    if sessions and (start := clock(_text(sessions[0], "recordingstart"))):
        scored.start, scored.dated = start.moment, start.day is not None
    end = number(_text(sessions[0], "duration")) if len(sessions) == 1 else None
    known = end is not None and end > scored.bouts[-1].onset
    scored.bouts = with_lengths(scored.bouts, epoch, [] if known else scored.notes)
    if end is not None and known:
        scored.bouts[-1] = scored.bouts[-1]._replace(duration=end - scored.bouts[-1].onset)
    return scored


def _text(element: Element, child: str) -> str:
    return " ".join((element.findtext(child) or "").split())


def _number(path: Path, element: Element, child: str) -> float:
    text = _text(element, child)
    if (value := number(text)) is None:
        raise InputError(f'{path} has "{text[:40]}" for a {child.lstrip("./")}. Give it in seconds.')
    return value


def _parse(path: Path, text: str) -> Element:
    """The tree, with tags in lower case. Entities can only be declared in a DTD, so none is allowed."""
    builder, parser = TreeBuilder(), expat.ParserCreate()
    depth = count = 0

    def doctype(name: str, system: str | None, public: str | None, has_subset: int) -> None:
        if system or public or has_subset:
            raise InputError(f"{path} has a DTD, which may define entities. Delete its <!DOCTYPE ...>.")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, count
        depth, count = depth + 1, count + 1
        if depth > MAX_NESTING or count > MAX_LINES:
            raise InputError(
                f"{path} has over {MAX_NESTING} levels or {MAX_LINES:,} elements. Give the hypnogram file."
            )
        builder.start(tag.rpartition(":")[2].casefold(), {k.casefold(): v for k, v in attributes.items()})

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag.rpartition(":")[2].casefold())

    parser.StartDoctypeDeclHandler, parser.CharacterDataHandler = doctype, builder.data
    parser.StartElementHandler, parser.EndElementHandler = start, end
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise InputError(f"{path} is not valid XML: {error}. Export it again.") from None
    return builder.close()
