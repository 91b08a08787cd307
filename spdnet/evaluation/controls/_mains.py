"""Whether mains hum alone predicts the labels, as when the classes were recorded in different rooms.

Hum is measured as the height of the line at 50 or 60 Hz over the neighbouring frequencies. A difference in
overall amplitude, or in muscle activity, leaves that height unchanged, and so is not taken for hum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import sosfreqz

from spdnet._notes import Caution, Note
from spdnet.datasets._records import UNSCORED, Dataset, Record, Selection, deal_subjects
from spdnet.datasets.tasks._epochs import EpochsSettings
from spdnet.evaluation._config import Config
from spdnet.evaluation.controls._statistics import Verdict, against_chance, chance_level, independent_units
from spdnet.evaluation.splits._folds import Fold, Split
from spdnet.features._bands import Band
from spdnet.features._cache import cache_key, fetch, store
from spdnet.features._filters import design
from spdnet.features._mains import mains_powers, measurable_mains
from spdnet.metrics._class_mix import subjects_tell_classes
from spdnet.metrics._scores import Predictions

MAINS_ONLY = "mains-only"
_VISIBLE = 1.5  # The height of a line over its neighbours, or the depth of a notch, as a ratio of powers.
_NEGLIGIBLE_SHARE = 1e-3  # Of the power from 8 to 30 Hz.
_MOST_SHARE_PER_SECOND = 10.0  # With more hum, the ends of a stored trial hold some 3 % of its power.
_LOWER_EDGE, _UPPER_EDGES = 0.5, (40, 35, 30, 25, 20, 15, 10)  # In Hz, of the band that is advised.
_FOLDS = 5


class _Hum(NamedTuple):
    heights: list[np.ndarray]
    """For each record, ``(examples, channels * frequencies)``: the logarithm of the line's height."""
    shares: dict[int, float]
    """For each mains frequency that the data have, its power as a share of that from 8 to 30 Hz."""
    frequency: int
    """The one of those in which the classes differ most."""


def mains_notes(config: Config, dataset: Dataset, split: Split, *, cached: bool) -> list[Note]:
    """A warning if the labels belong to subjects or to recordings, and the hum predicts them."""
    if config.control == MAINS_ONLY or not _labels_belong_to_recordings(dataset):
        return []
    hum = _find_hum(config, dataset, cached=cached)
    if hum is None:
        return []
    verdict = _test_hum(hum, config, dataset, split)
    if verdict is None or not verdict["flagged"]:
        return []
    return [
        Caution(
            f"the mains hum at {hum.frequency} Hz alone predicts the labels, with a balanced accuracy of "
            f"{verdict['balanced_accuracy']:.2f} where chance is {verdict['chance']:.2f}. So a model may "
            f"learn how each class was recorded, and not how the classes differ. "
            f"{_remedy(hum, config, dataset)}."
        )
    ]


def mains_verdict(config: Config, dataset: Dataset, split: Split) -> Verdict:
    """The result of the control."""
    hum = _find_hum(config, dataset, cached=True)
    if hum is None:
        text = "The signal, as it is filtered, has no mains hum that could give the label away."
        return {"outcome": "clear", "flagged": False, "verdict": text}
    text = "Inconclusive: no fold has two classes to fit on."
    untested = {"outcome": "inconclusive", "flagged": False, "verdict": text}
    return _test_hum(hum, config, dataset, split) or untested


def _labels_belong_to_recordings(dataset: Dataset) -> bool:
    if dataset.quantiles:  # Signal quality is graded by its hum, among other things.
        return False
    counts = dataset.class_counts()
    if dataset.sequential:  # Nights differ in their mix of stages, which does not make it their label.
        return bool(np.count_nonzero(counts, axis=1).max() == 1)
    return dataset.labels_belong_to_subjects() or subjects_tell_classes(counts)


def _powers(dataset: Dataset, record: Record, *, cached: bool) -> np.ndarray:
    def measure() -> np.ndarray:
        return mains_powers(dataset.signal(record, record.load()))

    if not cached:
        return measure()
    key = cache_key("mains", *record.identity, dataset.duration)
    return (fetch(key) or store(key, measure()))[:]


def _ratio(power: np.ndarray, other: np.ndarray, if_flat: float) -> np.ndarray:
    return np.divide(power, other, out=np.full_like(power, if_flat), where=(power > 0) & (other > 0))


def _find_hum(config: Config, dataset: Dataset, *, cached: bool) -> _Hum | None:
    """``None`` unless the data have a line or a notch at 50 or 60 Hz that outlasts the run's filter."""
    all_mains = measurable_mains(dataset.sfreq, dataset.duration)
    if not all_mains:
        return None
    powers = [_powers(dataset, record, cached=cached) for record in dataset.records]

    # One example is too noisy to show a weak line, so take the sums over each class of each record.
    sums, labels = [], []
    for record, own in zip(dataset.records, powers, strict=True):
        for label in np.unique(record.labels[record.labels != UNSCORED]):
            sums.append(own[record.labels == label].sum(axis=0))
            labels.append(label)
    line, expected, rhythms = np.moveaxis(np.array(sums), -1, 0)  # Each is (sums, channels, mains).
    heights = _ratio(line, expected, if_flat=1.0)
    by_class = np.array([heights[np.equal(labels, label)].mean(axis=0) for label in set(labels)])
    has_line = by_class.max(axis=(0, 1)) > _VISIBLE
    # In short examples, a line at one frequency is a neighbour of the other, which then looks like a notch.
    has_notch = (by_class.min(axis=(0, 1)) < 1 / _VISIBLE) & ~has_line.any()
    loudest_channel = _ratio(np.maximum(line, expected), rhythms, if_flat=0.0).max(axis=1)
    shares = np.quantile(loudest_channel, 0.9, axis=0)

    found = []
    for column in np.flatnonzero(has_line | has_notch):
        gets_past = _gets_past(config.band, shares[column], all_mains[column], dataset.sfreq)
        if gets_past or _marks_ends_of_trials(shares[column], config, dataset):
            found.append(int(column))
    if not found:
        return None
    ratios = (_ratio(own[:, :, found, 0], own[:, :, found, 1], if_flat=1.0) for own in powers)
    differences = np.ptp(np.log(by_class), axis=0).max(axis=0)
    return _Hum(
        [np.log(each).reshape(len(each), -1) for each in ratios],
        {all_mains[column]: shares[column] for column in found},
        all_mains[max(found, key=differences.__getitem__)],
    )


def _gets_past(band: Band | None, share: float, mains: int, sfreq: float) -> bool:
    """Whether enough hum is left to matter. A filter's edge is a slope, so strong hum gets past it."""
    if band is not None:
        _, (response,) = sosfreqz(design(band, sfreq), [mains], fs=sfreq)
        share = share * abs(response) ** 4  # The filter runs forwards and backwards.
    return share > _NEGLIGIBLE_SHARE


def _marks_ends_of_trials(share: float, config: Config, dataset: Dataset) -> bool:
    """Hum breaks off at the ends of a stored trial, which spreads a little of it over all frequencies."""
    settings = config.task_settings
    are_stored = isinstance(settings, EpochsSettings) and not settings.cuts
    return are_stored and share > _MOST_SHARE_PER_SECOND * dataset.duration


def _remedy(hum: _Hum, config: Config, dataset: Dataset) -> str:
    """The widest band that removes this hum. `task.notch` leaves too much of it in stored trials."""
    for high in _UPPER_EDGES:
        low = config.band[0] if config.band and config.band[0] < high else _LOWER_EDGE
        left = (_gets_past((low, high), share, mains, dataset.sfreq) for mains, share in hum.shares.items())
        if not any(left):
            break
    if _marks_ends_of_trials(max(hum.shares.values()), config, dataset):
        return (
            "Hum as strong as this cannot be filtered out of trials that are already cut. Give the "
            f"continuous recordings with --band {low:g} {high:g}, or low-pass them at {high:g} Hz before you "
            "cut them"
        )
    remedy = f"Remove the hum with --band {low:g} {high:g}, or band=({low:g}, {high:g}) in Python"
    if config.band and config.band[1] < min(hum.shares):
        return f"The filter's edge at {config.band[1]:g} Hz only weakens hum as strong as this. {remedy}"
    return remedy


def _test_hum(hum: _Hum, config: Config, dataset: Dataset, split: Split) -> Verdict | None:
    """On the folds of the run, where the models meet the same hum. ``None`` if no fold can be fitted."""
    folds = split.folds if split.has_tests else _folds_of_subjects(dataset, config.seed)
    by_fold = {number: _fit_and_predict(hum, dataset, fold) for number, fold in enumerate(folds)}
    tests = {number: test for number, test in by_fold.items() if test is not None}
    if not tests:
        return None
    groups = [split.groups[number] for number in tests] if split.groups else []
    tested, chance = Predictions.pool([*tests.values()]), chance_level([*tests.values()], groups)
    calm = f"so the mains hum at {hum.frequency} Hz does not give the label away"
    alarm = f"the mains hum at {hum.frequency} Hz gives the label away. {_remedy(hum, config, dataset)}"
    return against_chance(tested, independent_units(dataset, tested), chance, calm, alarm)


def _folds_of_subjects(dataset: Dataset, seed: int) -> list[Fold]:
    """For a training, which has no test part of its own."""
    everything = [Selection(index, np.arange(len(each.labels))) for index, each in enumerate(dataset.records)]
    folds = []
    for held in deal_subjects(dataset, min(_FOLDS, len(dataset.subjects)), np.random.default_rng(seed)):
        train = [each for each in everything if dataset.records[each.record].subject not in held]
        test = [each for each in everything if dataset.records[each.record].subject in held]
        folds.append(Fold(train, [], test))
    return folds


def _scored(dataset: Dataset, part: Sequence[Selection]) -> list[Selection]:
    return [Selection(index, rows[dataset.records[index].labels[rows] != UNSCORED]) for index, rows in part]


def _fit_and_predict(hum: _Hum, dataset: Dataset, fold: Fold) -> Predictions | None:
    from sklearn.linear_model import LogisticRegression

    def heights(part: Sequence[Selection]) -> np.ndarray:
        return np.concatenate([hum.heights[index][rows] for index, rows in part])

    def labels(part: Sequence[Selection]) -> np.ndarray:
        return np.concatenate([dataset.records[index].labels[rows] for index, rows in part])

    train, test = _scored(dataset, [*fold.train, *fold.validation]), _scored(dataset, fold.test)
    if not train or len(np.unique(labels(train))) < 2 or len(labels(test)) == 0:
        return None
    # A record's examples share their hum, so the penalty is set as if each record were one example.
    probe = LogisticRegression(C=len(train) / len(labels(train)), class_weight="balanced", max_iter=5000)
    probe.fit(heights(train), labels(train))
    return Predictions(
        np.concatenate([np.full(len(rows), index) for index, rows in test]),
        np.concatenate([dataset.records[index].onsets[rows] for index, rows in test]),
        labels(test),
        probe.predict(heights(test)),
        np.empty((len(labels(test)), 0)),  # Nothing reads the probabilities.
    )
