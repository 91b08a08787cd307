"""Whether a scoring is an algorithm's, as far as its file says so."""

import re

PREDICTION_AUTHOR = "spdnet-predict"
"""The equipment that the EDF files of ``predict`` name in their header."""

_ALGORITHM = re.compile(r"ai|ml|auto\w*|algo\w*|machine|model|classifier|pred|predict\w*|yasa|usleep")
_PERSON = re.compile(
    r"hum|humans?|experts?|manual\w*|visual\w*|techs?|technicians?|technologists?|corrected|reviewed|edited"
)


def names_an_algorithm(text: str) -> bool:
    """For a column's name, such as ``stage_ai``, or its description. A person's correction outweighs it."""
    return any(map(_ALGORITHM.fullmatch, _words(text))) and not names_a_person(text)


def names_a_person(text: str) -> bool:
    return any(map(_PERSON.fullmatch, _words(text)))


def _words(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:1000])
    return re.findall(r"[a-z]+", spaced.casefold())
