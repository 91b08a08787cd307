"""Scorings as JSON lists, as Dreem publishes them, and the sidecars of BIDS events."""

import re
from pathlib import Path

from spdnet._errors import InputError
from spdnet.io._header import Annotation
from spdnet.io._stages import CODINGS, EPOCH_SECONDS, Coding, Scored, stage_code, stage_named
from spdnet.io._text import read_json


def read_scoring_json(path: Path) -> Scored:
    content = read_json(path)
    if not isinstance(content, list) or not all(isinstance(item, str | int | float) for item in content):
        raise InputError(f"{path} is not a list of stages. Give one stage for each 30 s, as in [0, 0, 1].")
    bouts = [Annotation(at * EPOCH_SECONDS, EPOCH_SECONDS, str(item)) for at, item in enumerate(content)]
    return Scored(bouts, Coding(CODINGS["dreem"], "of Dreem", assumed=True), timing="none")


def sidecar_coding(events: Path, column: str) -> Coding | None:
    """The ``Levels`` of a column, from the JSON file of the same name."""
    sidecar = events.with_suffix(".json")
    if not column or sidecar == events or not sidecar.is_file():
        return None
    levels = _entry(_entry(read_json(sidecar), column), "levels")
    stages = {}
    for key, meaning in levels.items() if isinstance(levels, dict) else ():
        description = str(_entry(meaning, "description") or meaning)
        stage = stage_named(re.split(r"[(,;]", description)[0])
        if stage and (code := stage_code(key)) is not None:
            stages[code] = stage
    return Coding(stages, "of its sidecar") if stages else None


def _entry(content: object, name: str) -> object:
    items = content.items() if isinstance(content, dict) else ()
    return next((value for key, value in items if key.casefold().replace("_", " ") == name), None)
