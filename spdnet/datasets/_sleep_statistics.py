"""The usual summary of a hypnogram."""

from collections.abc import Sequence

import numpy as np

from spdnet.io._hypnogram import EPOCH_SECONDS, NO_STAGE, STAGES

_MINUTES = EPOCH_SECONDS / 60


def sleep_statistics(stages: Sequence[str]) -> dict[str, float | None]:
    """Sleep begins with its first epoch of any stage. What never happens has the latency ``None``."""
    hypnogram = np.array(stages)
    asleep = np.flatnonzero(np.isin(hypnogram, STAGES[1:]))
    period = hypnogram[asleep[0] : asleep[-1] + 1] if len(asleep) else hypnogram[:0]

    def after_onset(stage: str) -> float | None:
        return _MINUTES * int(np.argmax(period == stage)) if stage in period else None

    def minutes(part: np.ndarray, stage: str) -> float:
        return _MINUTES * int(np.sum(part == stage))

    return {
        "recording_minutes": _MINUTES * len(hypnogram),
        "sleep_period_minutes": _MINUTES * len(period),
        "total_sleep_minutes": _MINUTES * len(asleep),
        "sleep_efficiency": len(asleep) / max(int(np.sum(hypnogram != NO_STAGE)), 1),
        "sleep_latency_minutes": _MINUTES * int(asleep[0]) if len(asleep) else None,
        "N3_latency_minutes": after_onset("N3"),
        "REM_latency_minutes": after_onset("REM"),
        "wake_after_onset_minutes": minutes(period, "W"),
        **{f"{stage}_minutes": minutes(hypnogram, stage) for stage in STAGES},
        "unscored_minutes": minutes(hypnogram, NO_STAGE),
    }
