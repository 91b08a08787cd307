"""What every model that reads the samples of trials is given."""

from typing import Any

from spdnet.features._base import TRIAL_SPAN

ALIGNED_TRIALS: dict[str, Any] = {
    "kind": "signal",
    "scope": "subject",
    "span": TRIAL_SPAN,
    "z_score": "offset",  # Scaling each trial by itself would erase a rhythm's rise or fall.
    "align": True,
}

ALIGNED_RHYTHMS = ALIGNED_TRIALS | {"band": (4, 38), "resample": 80.0, "upsample": False}
"""For networks of covariances, in which slow drifts would outweigh the rhythms. The rate holds the band."""
