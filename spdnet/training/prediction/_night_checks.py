"""Whether a recording is like the nights that a sleep model was trained on, and what it means if not."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
from scipy.ndimage import median_filter

from spdnet._notes import Caution, Note
from spdnet._settings import Settings
from spdnet.datasets._records import UNSCORED, Dataset, Selection
from spdnet.datasets.tasks._sleep import shortest_night
from spdnet.features._bands import usable_bands
from spdnet.features._base import Span, VariedRows
from spdnet.features._fault_report import NOTABLE_SHARE, Fault, Faults, Kind
from spdnet.features._faults import find_faults
from spdnet.features._pipeline import Pipeline
from spdnet.io._channel_kinds import sleep_role
from spdnet.training._examples import Examples, all_labels
from spdnet.training.learners._interface import Learner

_MOST_NIGHTS = 24
# Six people's EEG lay within 0.8 of each other's stages; noise, ECG and filtered EEG beyond 0.9.
_UNLIKE = 0.9
_FAR_UNLIKE, _STRETCH_EPOCHS = 1.3, 21  # For a part of the recording.
_NARROWER, _NIGHTS_RANGE, _NIGHT_SECONDS = 0.8, 5.0, 4 * 3600
# After smoothing, single stages of six people ranged over at most 2.7, and wake with sleep over 3.3 or more.
_ONE_STAGE_RANGE, _ONE_STAGE_SHARE, _SMOOTHED_EPOCHS = 3.0, 0.6, 5
_REMEDY = "Train spdtransnet with its default tokens, which copes with this."
_Night = TypeVar("_Night")


def _some_nights(nights: Sequence[_Night]) -> Sequence[_Night]:
    """At most `_MOST_NIGHTS`, evenly spaced."""
    return nights[:: math.ceil(len(nights) / _MOST_NIGHTS)]


class Nights(Settings):
    """What a sleep model keeps of its training data."""

    shapes: tuple[tuple[tuple[float, ...], ...], ...]
    """For each channel, the median `Faults.shapes` of each stage that occurred."""
    depth_range: float
    """Of the nights with the least; see `_depth_range`."""
    usual_faults: tuple[Kind, ...]
    """Those that most of the nights had."""
    accuracy: float | None = None
    """On the validation part."""
    accuracy_without: tuple[float, ...] = ()
    """The same, with each channel missing in turn."""

    @classmethod
    def of(cls, dataset: Dataset, part: Sequence[Selection]) -> Self:
        indices = sorted({index for index, _ in part})
        shapes, labels, ranges = [], [], []
        kinds: list[Kind] = []
        for index in _some_nights(indices):
            record = dataset.records[index]
            faults = find_faults(dataset.signal(record, record.load()))
            shapes.append(faults.shapes())
            labels.append(record.labels)
            ranges.append(np.nan_to_num(_depth_range(shapes[-1], dataset.channels)))
            kinds += {fault.kind for fault in faults.described(dataset.channels) if fault.share > 0.5}
        stages, by_channel = np.concatenate(labels), []
        for own in np.concatenate(shapes).swapaxes(0, 1):
            known = ~np.isnan(own[:, 0]) & (stages != UNSCORED)
            medians = [np.median(own[known & (stages == each)], axis=0) for each in np.unique(stages[known])]
            by_channel.append(np.round(medians, 2).tolist())
        return cls(
            shapes=by_channel,
            depth_range=round(float(np.quantile(ranges, 0.1)), 2),
            usual_faults=sorted(kind for kind in set(kinds) if 2 * kinds.count(kind) > len(ranges)),
        )

    def with_costs(self, learner: Learner, validation: Sequence[Examples]) -> Self:
        """With what the loss of each channel costs a model that copes with it."""
        part = _some_nights(validation)
        rows = [each.features for each in part if isinstance(each.features, VariedRows)]
        labels = all_labels(part)
        if not rows or len(self.shapes) == 1 or (labels == UNSCORED).all():
            return self

        def accuracy(examples: Sequence[Examples]) -> float:
            right = learner.predict_proba(examples).argmax(axis=1) == labels
            return round(float(right[labels != UNSCORED].mean()), 3)

        without = [
            accuracy([replace(each, features=own.without(row)) for each, own in zip(part, rows, strict=True)])
            for row in range(len(self.shapes))
        ]
        return self.model_copy(update={"accuracy": accuracy(part), "accuracy_without": tuple(without)})


def _depth_range(shapes: np.ndarray, channels: Sequence[str], smoothed_epochs: int = 1) -> float:
    """How far the log ratio of slow waves to beta ranges in the EEG: about 5 in a night, 2 in a stage.

    A running median over ``smoothed_epochs`` keeps movements and blinks from passing for other stages.
    The range is NaN if all of the EEG is missing.
    """
    rows = [row for row, name in enumerate(channels) if sleep_role(name) == "eeg"]
    ranges = []
    for row in rows or range(shapes.shape[1]):
        depths = shapes[:, row, 0] - shapes[:, row, -1]
        known = depths[~np.isnan(depths)]
        if len(known) > 0:
            low, high = np.quantile(median_filter(known, smoothed_epochs, mode="mirror"), [0.05, 0.95])
            ranges.append(high - low)
    return float(np.mean(ranges)) if ranges else math.nan


@dataclass(frozen=True)
class NightCheck:
    pipeline: Pipeline
    nights: Nights | None
    """Models of format 1 have none."""
    typical_seconds: float

    def notes(self, faults: Faults, period: Span | None, absent: Sequence[str]) -> list[Note]:
        """``absent`` are the model's channels that the file lacks."""
        found = faults.described(self.pipeline.channels)
        named = [each for each in found if each.channels[0] not in absent]
        return [
            *(self._fault_note(fault, faults) for fault in named),
            *self._cost_notes(faults),
            *self._mix_notes(faults, period),
            *self._likeness_notes(faults),
        ]

    def _fault_note(self, fault: Fault, faults: Faults) -> Note:
        features = self.pipeline.features
        if features.masks_faults:
            if fault.kind == "lost":
                return f"{fault.text}. It counts as missing there."
            if fault.kind == "drift":
                return f"{fault.text}."
            return f"{fault.text}. Any band that this spoils counts as missing."
        usual = self.nights is not None and fault.kind in self.nights.usual_faults
        if usual or not fault.matters or not self._reaches_the_bands(fault, faults):
            return f"{fault.text}."
        unless = ""
        if self.nights is None and fault.kind != "lost":
            unless = ", unless its training data had the same"
        return Caution(
            f"{fault.text}. This model takes that for EEG, and many stages may be wrong{unless}. {_REMEDY}"
        )

    def _reaches_the_bands(self, fault: Fault, faults: Faults) -> bool:
        bank, passband = self.pipeline.features.filter_bank or [None], self.pipeline.band
        bands = [band or passband for band in usable_bands(bank, self.pipeline.sfreq, passband)[0]]
        if fault.kind == "drift":
            return None in bands
        if fault.kind == "lost" or (fault.kind == "low-pass" and bands == [None]):
            return True
        is_spoilt = ~faults.usable(bands) & ~faults.missing[:, None]  # (epochs, bands, channels)
        return bool(is_spoilt.any(axis=(1, 2)).mean() >= NOTABLE_SHARE)

    def _cost_notes(self, faults: Faults) -> Iterator[Note]:
        """For a model that does without what is missing."""
        features, nights, channels = self.pipeline.features, self.nights, self.pipeline.channels
        if not features.masks_faults:
            return
        missing = faults.missing[~faults.blank]
        shares = missing.sum(axis=0) / len(faults.onsets)
        for row in np.flatnonzero(shares >= NOTABLE_SHARE):
            text = f"{channels[row]} is missing in {faults.missing[:, row].mean():.0%} of the epochs."
            if not features.varied_in_training:
                yield Caution(f"{text} This model was not trained for that. {_REMEDY}")
                continue
            channels_missing_with_it = np.count_nonzero(missing[missing[:, row]], axis=1) - 1
            if np.mean(channels_missing_with_it > 0) > 0.25:
                text += " So are others, which together may cost much accuracy."
            elif nights and nights.accuracy_without:
                before, after = f"{nights.accuracy:.2f}", f"{nights.accuracy_without[row]:.2f}"
                change = f"stays at {before}" if before == after else f"goes from {before} to {after}"
                text += f" Without it, the model's validation accuracy {change}."
            yield Caution(text) if shares[row] > 0.25 else text
        if count := int(faults.blank.sum()):
            text = f"{count} epochs have no usable channel, and are not scored."
            yield Caution(text) if count > 0.1 * len(faults.onsets) else text

    def _mix_notes(self, faults: Faults, period: Span | None) -> Iterator[Note]:
        """Centring takes a recording to hold the usual mix of stages."""
        pipeline = self.pipeline
        if not pipeline.features.centred or pipeline.reference:
            return
        first, last = period or (0.0, np.inf)
        inside = (faults.onsets >= first) & (faults.onsets < last)
        shapes, seconds = faults.shapes()[inside], len(faults.onsets) * faults.duration
        if _depth_range(shapes, pipeline.channels, _SMOOTHED_EPOCHS) < self._least_range_to_whiten():
            yield Caution(
                "this recording varies too little to be whitened. Its spectrum varies less than a night's, "
                "as if it held little but one stage, such as wake or N3. The model takes its mean for that "
                "of a whole night, so many stages may be wrong. Give the whole night if you have it."
            )
            return
        if seconds < shortest_night(self.typical_seconds):
            cause = (
                f"this recording lasts {seconds / 60:.0f} minutes, and the training nights about "
                f"{self.typical_seconds / 60:.0f}"
            )
        elif 0 < _depth_range(shapes, pipeline.channels) < _NARROWER * self._usual_depth_range():
            cause = "this recording's spectrum varies less than a night's, as if it lacked sleep, N3 or wake"
        else:
            return
        if pipeline.features.varied_in_training:
            yield f"{cause[0].upper()}{cause[1:]}. The model was trained for other mixes of stages too."
        else:
            yield Caution(
                f"{cause}. This model centres it as if it held a night's mix of stages, so many of them "
                f"may be wrong. {_REMEDY}"
            )

    def _least_range_to_whiten(self) -> float:
        """Some sensors, such as a headband's, range less even over a whole night. Training shows that."""
        if self.typical_seconds < _NIGHT_SECONDS:
            return _ONE_STAGE_RANGE
        return min(_ONE_STAGE_RANGE, _ONE_STAGE_SHARE * self._usual_depth_range())

    def _usual_depth_range(self) -> float:
        """That of the training nights, or 0 if nothing can be said of them."""
        if self.nights is not None:
            return self.nights.depth_range
        were_whole_nights = self.typical_seconds >= _NIGHT_SECONDS
        return _NIGHTS_RANGE if were_whole_nights else 0.0

    def _likeness_notes(self, faults: Faults) -> Iterator[Note]:
        if self.nights is None:
            return
        unlike = []
        by_channel = faults.shapes().swapaxes(0, 1)
        for name, stages, shapes in zip(self.pipeline.channels, self.nights.shapes, by_channel, strict=False):
            present = ~np.isnan(shapes[:, 0])
            if not (present.any() and stages):
                continue
            differences = shapes[present, None] - np.array(stages)  # (epochs, stages, bands)
            distances = np.sqrt(np.square(differences).mean(axis=-1)).min(axis=1)  # To the nearest stage.
            far = np.zeros_like(present)
            far[present] = median_filter(distances, _STRETCH_EPOCHS, mode="mirror") > _FAR_UNLIKE
            if np.median(distances) > _UNLIKE:
                unlike.append(name)
            elif far.mean() > 0.1:
                unlike.append(f"{name} {faults.when(far)}")
        if unlike:
            yield Caution(
                f"this recording is unlike the training data: the spectrum of {', '.join(unlike)} fits none "
                "of their stages, so the labels may be wrong. Check the channels, the filters and the rate."
            )
