"""The statistics of a night's stages, and whether a few isolated epochs decide them."""

from collections.abc import Sequence

import numpy as np

from spdnet._notes import Caution, elapsed_time, listed
from spdnet.io.hypnograms._stages import EPOCH_SECONDS, NO_STAGE, STAGES

_NEARBY_MINUTES = 15
# An epoch is isolated if no more minutes than these are like it nearby. Experts score bouts of REM that last
# 2 minutes. Just after sleep onset more is asked of REM, as models often take N1 for it.
_ISOLATED_SLEEP, _ISOLATED_STAGE, _ISOLATED_EARLY_REM = 5.0, 1.5, 5.0
_NOTABLE_MINUTES = 30
_FRAGILE = {
    "sleep_latency_minutes": "the sleep latency",
    "N3_latency_minutes": "the N3 latency",
    "REM_latency_minutes": "the REM latency",
    "wake_after_onset_minutes": "the wake after sleep onset",
}


def sleep_statistics(stages: Sequence[str], epoch: float = EPOCH_SECONDS) -> dict[str, float | None]:
    """Sleep begins with its first epoch of any stage. What never happens has the latency ``None``."""
    hypnogram, each = np.array(stages), epoch / 60
    asleep = np.flatnonzero(np.isin(hypnogram, STAGES[1:]))
    period = hypnogram[asleep[0] : asleep[-1] + 1] if len(asleep) else hypnogram[:0]

    def after_onset(stage: str) -> float | None:
        return each * int(np.argmax(period == stage)) if stage in period else None

    def minutes(part: np.ndarray, stage: str) -> float:
        return each * int(np.sum(part == stage))

    return {
        "recording_minutes": each * len(hypnogram),
        "sleep_period_minutes": each * len(period),
        "total_sleep_minutes": each * len(asleep),
        "sleep_efficiency": len(asleep) / max(int(np.sum(hypnogram != NO_STAGE)), 1),
        "sleep_latency_minutes": each * int(asleep[0]) if len(asleep) else None,
        "N3_latency_minutes": after_onset("N3"),
        "REM_latency_minutes": after_onset("REM"),
        "wake_after_onset_minutes": minutes(period, "W"),
        **{f"{stage}_minutes": minutes(hypnogram, stage) for stage in STAGES},
        "unscored_minutes": minutes(hypnogram, NO_STAGE),
    }


def isolated_epoch_cautions(stages: Sequence[str], onsets: np.ndarray, epoch: float) -> list[Caution]:
    """A latency hangs on one epoch, so the statistics are computed again without the isolated ones."""
    hypnogram = np.array(stages, dtype=object)
    without = _without_isolated_epochs(hypnogram, epoch)
    reported, robust = (sleep_statistics(each.tolist(), epoch) for each in (hypnogram, without))
    changed = [key for key in _FRAGILE if _differ(reported[key], robust[key])]
    if not changed:
        return []
    # Only the epochs outside the sleep period, or before a stage's first bout, move a statistic far.
    deciding = (hypnogram != without) & ~_from_first_to_last(np.isin(without, STAGES[1:]))
    for stage in ("N3", "REM"):
        if f"{stage}_latency_minutes" in changed:
            deciding |= (hypnogram == stage) & (np.cumsum(without == stage) == 0)
    if not deciding.any():  # Many naps within the sleep period add up to change the wake in it.
        deciding = (hypnogram != without) & (without == "W")
    changes = "; ".join(
        f"{_FRAGILE[key]} would be {_in_minutes(robust[key])} instead of {_in_minutes(reported[key])}"
        for key in changed
    )
    return [
        Caution(
            "a few isolated epochs decide some sleep statistics. They lie at "
            f"{listed(map(elapsed_time, onsets[deciding]), 4)} from the start of the file. Without them, "
            f"{changes}. Check those epochs. If they lie outside the time in bed, give --lights-off and "
            "--lights-on."
        )
    ]


def _without_isolated_epochs(hypnogram: np.ndarray, epoch: float) -> np.ndarray:
    """Isolated sleep becomes wake, and isolated N3 or REM within sleep becomes N2."""
    result = hypnogram.copy()
    result[_isolated(np.isin(result, STAGES[1:]), _ISOLATED_SLEEP, epoch)] = "W"
    minutes_asleep = np.cumsum(np.isin(result, STAGES[1:])) * epoch / 60
    rem_limits = np.where(minutes_asleep <= _NEARBY_MINUTES, _ISOLATED_EARLY_REM, _ISOLATED_STAGE)
    result[_isolated(result == "REM", rem_limits, epoch)] = "N2"
    result[_isolated(result == "N3", _ISOLATED_STAGE, epoch)] = "N2"
    return result


def _isolated(chosen: np.ndarray, most_minutes: float | np.ndarray, epoch: float) -> np.ndarray:
    """Those of the ``chosen`` epochs near which the chosen ones last at most ``most_minutes``."""
    reach = round(_NEARBY_MINUTES * 60 / epoch)
    nearby = np.convolve(np.pad(chosen, reach), np.ones(2 * reach + 1), mode="valid")
    are_few = 3 * nearby <= len(chosen)  # In a very short file, a few minutes are most of it.
    return chosen & are_few & (nearby * epoch / 60 <= most_minutes)


def _from_first_to_last(chosen: np.ndarray) -> np.ndarray:
    return (np.cumsum(chosen) > 0) & (np.cumsum(chosen[::-1])[::-1] > 0)


def _differ(one: float | None, other: float | None) -> bool:
    if one is None or other is None:
        return one != other
    return abs(one - other) > _NOTABLE_MINUTES


def _in_minutes(minutes: float | None) -> str:
    return "undefined" if minutes is None else f"{minutes:.0f} min"
