"""What every model that reads the samples of trials is given."""

from collections.abc import Mapping
from typing import Any

from spdnet.features._base import TRIAL_SPAN

ALIGNED_TRIALS: dict[str, Any] = {
    "kind": "signal",
    "scope": "subject",
    "span": TRIAL_SPAN,
    "z_score": "offset",  # Scaling each trial by itself would erase a rhythm's rise or fall.
    "align": True,
}


def room_in_signal(family: str, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """Alignment would undo the scaling that ``z_score`` asks for. A mirror image needs all the channels."""
    features, room = chosen.get("features", {}), dict[str, Any]()
    if family == "trials" and "z_score" in features:
        room["features"] = {"align": False}
    if family == "trials" and features.get("picks") is not None:
        room["training"] = {"mirror": False}
    return room
