"""Finding trials that are there twice, in any order: exact copies, and versions before and after cleaning.

A trial's sketch has two parts. The first holds the phases of its spectrum at some frequencies and pairs of
channels. They are independent between two trials, however strong the mains or a rhythm is, and they largely
survive a zero-phase filter, a new reference and ICA. The second is an excerpt of its samples.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np

from spdnet.datasets._records import Dataset
from spdnet.datasets.copies._match import Match

_PHASES = 64
_EXCERPT = 64
_HIGHEST_HZ = 30.0  # Cleaning seldom removes what lies below.
_LOWEST_BIN, _FEWEST_BINS = 2, 16
_ROWS_AT_ONCE = 512
_PROBES = 32

_SAME_PHASES = 0.9
_FEWEST_SAMPLES = 16
_TOLERANCE = 0.1  # Of a typical sample's size.
_AGREEING_SHARE = 0.8

# In standard deviations of the similarity between unrelated trials. The bar for a pair of records can be
# lower, as the order of their trials must agree too.
_UNUSUAL_FOR_PROBES, _UNUSUAL_FOR_PAIRS = 4.0, 2.5
# A strong evoked response gives up to 0.45, also in order where blocks repeat one sequence of stimuli.
_LEAST_SIMILARITY = 0.5
_FEWEST_PARTNERS = 8
_SHARE_IN_ORDER = 0.8


def sketch_trials(trials: np.ndarray, sfreq: float) -> np.ndarray:
    """A row for each of ``(trials, channels, times)``."""
    trials = np.nan_to_num(trials, posinf=0.0, neginf=0.0)
    return np.hstack([_phases(trials, sfreq), _excerpts(trials)]).astype(np.float32)


def _phases(trials: np.ndarray, sfreq: float) -> np.ndarray:
    """As cosines and sines, scaled so that the product of two rows is their similarity, from -1 to 1."""
    _, channels, times = trials.shape
    # The difference between two channels does not depend on the reference.
    signals = np.diff(trials[:, : _PHASES + 1], axis=1) if channels > 1 else trials
    steps = np.diff(signals, axis=2, prepend=signals[..., :1])
    spectra = np.fft.rfft(steps * np.hanning(times), axis=2)
    highest = min(max(int(_HIGHEST_HZ * times / sfreq), _FEWEST_BINS), spectra.shape[2] - 1)
    bins = np.linspace(min(_LOWEST_BIN, highest), highest, _PHASES).round().astype(int)
    values = spectra[:, np.arange(_PHASES) % signals.shape[1], bins]
    phases = _divided(values, np.abs(values))
    rows = np.hstack([phases.real, phases.imag])
    return _divided(rows, np.linalg.norm(rows, axis=1, keepdims=True))


def _excerpts(trials: np.ndarray) -> np.ndarray:
    """Samples from all over the trial, without their channel's offset and scale."""
    _, channels, times = trials.shape
    centred = trials - np.median(trials, axis=2, keepdims=True)
    scaled = _divided(centred, np.abs(centred).mean(axis=2, keepdims=True))
    count = min(_EXCERPT, channels * times)
    places = np.random.default_rng(0).choice(channels * times, count, replace=False)
    return np.pad(scaled[:, places // times, places % times], ((0, 0), (0, _EXCERPT - count)))


def _divided(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return values / np.where(sizes > 0, sizes, 1)


def match_trials(dataset: Dataset, sketches: Sequence[np.ndarray]) -> Iterator[Match]:
    phases = [sketch[:, :-_EXCERPT] for sketch in sketches]
    for first, second in _proposals(dataset, phases):
        partners, similarities, unusual = _nearest(phases[first], phases[second], first == second)
        rows = np.flatnonzero(similarities > unusual)
        if first == second or not _is_a_version(partners[rows], len(partners)):
            rows = np.flatnonzero(similarities > _SAME_PHASES)
            excerpts = sketches[first][rows, -_EXCERPT:], sketches[second][partners[rows], -_EXCERPT:]
            rows = rows[_have_same_samples(*excerpts)]
        if len(rows):
            yield Match(first, second, rows, partners[rows])


def _proposals(dataset: Dataset, phases: Sequence[np.ndarray]) -> list[tuple[int, int]]:
    """The pairs of records to compare in full, the smaller first.

    Those are all the pairs within a subject. Comparing every trial with every other would take too long, so
    between subjects only a few trials of each record are looked for in the larger records.
    """
    order = sorted(range(len(phases)), key=lambda index: len(phases[index]))
    places = {index: place for place, index in enumerate(order)}
    pairs = {
        pair
        for own in dataset.groups(by_subject=True).values()
        for pair in combinations_with_replacement(sorted(own, key=places.__getitem__), 2)
    }
    everything = np.concatenate([phases[index] for index in order])
    starts = np.cumsum([0, *(len(phases[index]) for index in order[:-1])])
    for place, index in enumerate(order[:-1]):
        count, later = len(phases[index]), starts[place + 1 :]
        probes = phases[index][np.linspace(0, count - 1, min(count, _PROBES)).astype(int)]
        similarities = probes @ everything[later[0] :].T
        best = np.maximum.reduceat(similarities, later - later[0], axis=1)
        is_alike = np.mean(best > _unusual_similarity(similarities, _UNUSUAL_FOR_PROBES), axis=0) > 1 / 3
        is_alike |= best.max(axis=0) > _SAME_PHASES
        pairs |= {(index, order[place + 1 + offset]) for offset in np.flatnonzero(is_alike).tolist()}
    return sorted(pairs)


def _nearest(one: np.ndarray, other: np.ndarray, is_one_record: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """For each row of ``one``, the most similar row of ``other`` and their similarity; and what is unusual.

    Within one record, a trial is compared with the earlier ones only.
    """
    partners, best, unusual = [], [], _LEAST_SIMILARITY
    for start in range(0, len(one), _ROWS_AT_ONCE):
        similarities = one[start : start + _ROWS_AT_ONCE] @ other.T
        unusual = max(unusual, _unusual_similarity(similarities, _UNUSUAL_FOR_PAIRS))
        if is_one_record:
            similarities[~np.tri(len(similarities), len(other), start - 1, dtype=bool)] = -1
        partners.append(similarities.argmax(axis=1))
        best.append(similarities.max(axis=1))
    return np.concatenate(partners), np.concatenate(best), unusual


def _unusual_similarity(similarities: np.ndarray, deviations: float) -> float:
    """The similarity that unrelated trials hardly reach, from a table in which most pairs are unrelated."""
    sample = similarities.ravel()[:: 1 + similarities.size // 4096]
    centre = np.median(sample)
    deviation = 1.4826 * np.median(np.abs(sample - centre))  # A standard deviation that ignores the copies.
    return max(float(centre + deviations * deviation), _LEAST_SIMILARITY)


def _is_a_version(partners: np.ndarray, trials: int) -> bool:
    """Whether a record of so many ``trials``, of which some have these unusually similar ones, is a copy.

    Trials are also alike when a heartbeat or a pulse falls at the same moment, but not in the same order.
    """
    if len(partners) < max(_FEWEST_PARTNERS, trials / 2):
        return False
    return bool(np.mean(np.diff(partners) > 0) > _SHARE_IN_ORDER + 1 / len(partners))


def _have_same_samples(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each pair of excerpts. A large artefact makes phases alike, but not the samples around it."""
    sizes = np.maximum(np.abs(one), np.abs(other))
    live = np.count_nonzero(sizes, axis=1)
    middle = _EXCERPT - 1 - live // 2  # Of the sorted sizes that are not zero.
    typical = np.take_along_axis(np.sort(sizes, axis=1), middle[:, None], axis=1)
    agreeing = np.count_nonzero((sizes > 0) & (np.abs(one - other) <= _TOLERANCE * typical), axis=1)
    return (live >= _FEWEST_SAMPLES) & (agreeing >= _AGREEING_SHARE * live)
