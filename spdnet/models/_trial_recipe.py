"""The input and the training that the convolutional networks share for trials."""

from typing import Any

TRIAL_FEATURES: dict[str, Any] = {
    "kind": "signal",
    "span": (-1.0, 5.0),
    "z_score": "example",
    "resample": 64.0,  # The lowest round rate that keeps the beta band.
}
TRIAL_TRAINING: dict[str, Any] = {"jitter": 0.35, "noise": 0.35, "drop_channel": 0.15, "mirror": True}


def steps(seconds: float, rate: float, most: int) -> int:
    """``seconds`` as a whole number of steps, from 1 to ``most``."""
    return max(1, min(round(seconds * rate), most))
