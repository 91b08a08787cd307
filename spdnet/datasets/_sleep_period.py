"""Scoring a new night, whatever amount of wake surrounds it.

Whitening centres a recording on its own mean. A day of wake moves that mean far from where the training
nights had it, so the statistics are taken from the sleep period, which is found without labels.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from spdnet.datasets._scoring import Classify, Labelled, Scoring, Span
from spdnet.datasets._sleep_statistics import sleep_statistics
from spdnet.io._hypnogram import EPOCH_SECONDS, STAGES

if TYPE_CHECKING:
    from spdnet.features._base import Signal

_NIGHT_SECONDS = 8 * 3600
_LONGER = 1.25  # A recording this many times the usual length holds more than a night.
_DEFAULT_MARGIN_MINUTES = 30.0
_SETTLED = 0.95  # Overlap between two estimates of the period at which the search ends.
_MOST_ROUNDS = 4
_FEWEST_SLEEP_EPOCHS = 20
# N1 is where a model puts drowsy wake, so it is no evidence either way.
_EVIDENCE = np.array([{"W": -0.5, "N1": 0.0}.get(stage, 1.0) for stage in STAGES])


class SleepScoring(Scoring):
    def classify(
        self, signal: "Signal", classify: Classify, settings: Any, typical_seconds: float
    ) -> tuple[np.ndarray, list[str]]:
        whole = (0.0, len(signal.onsets) * EPOCH_SECONDS)
        night = max(typical_seconds, _NIGHT_SECONDS)
        too_long = whole[1] > _LONGER * night
        if settings.wake_margin is None and not too_long:
            return classify(None), []
        margin = 60 * (_DEFAULT_MARGIN_MINUTES if settings.wake_margin is None else settings.wake_margin)
        span = _calmest(signal, night) if too_long else whole
        probabilities = classify(span)
        for _ in range(_MOST_ROUNDS - 1):
            found = _sleep_period(probabilities, margin)
            if found is None or _overlap(found, span) >= _SETTLED:
                break
            span, probabilities = found, classify(found)
        if span == whole:
            return probabilities, []
        return probabilities, [
            f"Whitened on the sleep period, found without labels from {span[0] / 3600:.1f} h to "
            f"{span[1] / 3600:.1f} h. Latency and efficiency count from the start of the file."
        ]

    def summarise(self, labelled: Labelled, settings: Any) -> dict[str, Any]:
        return sleep_statistics(labelled.predicted)


def _calmest(signal: "Signal", seconds: float) -> Span:
    """A first guess: the stretch with the least fast activity, which muscle raises in wake."""
    length, count = round(EPOCH_SECONDS * signal.sfreq), round(seconds / EPOCH_SECONDS)
    starts = np.rint(signal.onsets * signal.sfreq).astype(int)
    power = np.array([np.diff(signal.data[:, start : start + length], n=2).var(axis=1) for start in starts])
    power[power == 0] = np.inf  # A dropout is not calm sleep.
    ranks = np.stack([np.searchsorted(np.sort(channel), channel) for channel in power.T]).sum(axis=0)
    first = int(np.convolve(ranks, np.ones(count), mode="valid").argmin())
    return first * EPOCH_SECONDS, (first + count) * EPOCH_SECONDS


def _sleep_period(probabilities: np.ndarray, margin: float) -> Span | None:
    """The stretch with the most evidence of sleep, so that stray epochs by day do not stretch it."""
    totals = np.concatenate([[0.0], np.cumsum(np.nan_to_num(probabilities) @ _EVIDENCE)])
    last = int((totals - np.minimum.accumulate(totals)).argmax())
    first = int(totals[: last + 1].argmin())
    if last - first < _FEWEST_SLEEP_EPOCHS:
        return None
    end = len(probabilities) * EPOCH_SECONDS
    return max(first * EPOCH_SECONDS - margin, 0.0), min(last * EPOCH_SECONDS + margin, end)


def _overlap(one: Span, other: Span) -> float:
    return (min(one[1], other[1]) - max(one[0], other[0])) / (max(one[1], other[1]) - min(one[0], other[0]))
