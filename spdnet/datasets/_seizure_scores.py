"""How well seizures are detected: by segment, and by event."""

from collections import defaultdict

import numpy as np

from spdnet._settings import Settings
from spdnet.datasets._events import Tally, joined, overlaps, tally
from spdnet.datasets._metrics import Scores
from spdnet.datasets._predictions import Predictions
from spdnet.datasets._records import Dataset

SEIZURE_SCORES = (
    *("sensitivity", "specificity", "auprc"),
    *("event_sensitivity", "event_precision", "event_f1", "false_alarms_per_day"),
)


def seizure_scores(dataset: Dataset, predictions: Predictions, settings: Settings) -> Scores:
    return _segment_scores(predictions) | _event_scores(dataset, predictions)


def _segment_scores(predictions: Predictions) -> Scores:
    from sklearn.metrics import average_precision_score

    ictal, right = predictions.labels == 1, predictions.predicted == predictions.labels
    shares = {"sensitivity": right[ictal], "specificity": right[~ictal]}
    scores = {name: float(hits.mean()) for name, hits in shares.items() if len(hits)}
    if len(scores) == len(shares):
        scores["auprc"] = float(average_precision_score(ictal, predictions.probabilities[:, 1]))
    return scores


def _event_scores(dataset: Dataset, predictions: Predictions) -> Scores:
    """Counts are summed over a subject's records; a score is the mean over the subjects that have it."""
    tallies = defaultdict(list)
    for index in np.unique(predictions.records):
        record, own = dataset.records[index], predictions.where(predictions.records == index)
        segments = own.onsets[:, None] + [0.0, dataset.duration]
        # A split into blocks tests only a part of the record, and so only some of its seizures.
        examined = np.reshape(record.events, (-1, 2))[overlaps(record.events, segments).any(axis=1)]
        detections = joined(segments[own.predicted == 1].tolist())
        tallies[record.subject].append(tally(examined.tolist(), detections, len(segments) * dataset.duration))
    by_score = defaultdict(list)
    for counts in tallies.values():
        for name, value in Tally(*np.sum(counts, axis=0)).scores().items():
            by_score[name].append(value)
    return {name: float(np.mean(values)) for name, values in by_score.items()}
