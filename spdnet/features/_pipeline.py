"""The one path from signals to features, which cv, train, predict and explain all take."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spdnet._errors import InputError
from spdnet._notes import Note, OwnSignal
from spdnet.features._bands import Band
from spdnet.features._base import Features, Loader, Rows, Signal, Span, joined
from spdnet.features._cache import cache_key
from spdnet.features._centring import Centring
from spdnet.features._dropouts import conditioned
from spdnet.features._fault_report import Faults
from spdnet.features._faults import faults_of
from spdnet.features._uncentred import uncentred_logarithms
from spdnet.features._windows import z_score_terms
from spdnet.io.recordings._resampling import finite_medians

_GAINS = "gains"
TRAINING_REFERENCE = "Every subject is scaled and whitened by the mean statistics of the training subjects."


@dataclass(frozen=True, eq=False)
class Stretch:
    """What is read of one record. It has neither labels nor a subject."""

    load: Loader
    onsets: np.ndarray
    """Seconds from the first sample that is loaded."""
    cut: bool = False
    """Whether all but these examples is removed, and they are joined."""
    period: Span | None = None
    """Where its statistics come from, if that is known already."""
    faults: Faults | None = None
    """Likewise."""


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Reads, joins, band-passes, centres and extracts the stretches of one scope."""

    features: Features
    channels: tuple[str, ...]
    sfreq: float
    duration: float
    band: Band | None
    mains: float
    joins: bool
    """Whether the stretches become one signal, so that no statistic can tell which file an example is in."""
    find_period: Callable[[Signal], Span | None] | None
    reference: Mapping[str, np.ndarray] | None = None
    """Statistics of the training subjects, which take the place of each scope's own."""
    alter: Callable[[Signal], np.ndarray] | None = None
    """Changes the samples, to see what a model relies on."""
    removes_offsets: bool = False
    """Whether each stretch loses its offset before it is joined."""

    def __post_init__(self) -> None:
        if self.band is not None and self.band[1] > self.sfreq / 2:
            raise InputError(
                f"--band {self.band[0]:g} {self.band[1]:g} goes beyond {self.sfreq / 2:g} Hz, half the rate. "
                "Lower it."
            )

    @property
    def by_subject(self) -> bool:
        """Whether a scope is all of a subject's records, or one."""
        return self.joins or (self.features.has_scope and self.features.scope == "subject")

    def own_signal_notes(self) -> list[Note]:
        if self.reference:
            return [TRAINING_REFERENCE]
        notes = self.features.own_signal("subject" if self.by_subject else "record", self.band)
        if self.features.reference == "estimated":
            notes.append(
                OwnSignal("subject", "has its mix of classes estimated from its own unlabelled trials")
            )
        return notes

    def extract(self, scope: Sequence[Stretch]) -> list[np.ndarray]:
        """An array ``(examples, ...)`` for each stretch."""
        return self._by_stretch(self.features.extract(self.signals(scope), Centring(self.reference)), scope)

    def uncentred(self, scope: Sequence[Stretch]) -> Sequence[np.ndarray | None]:
        """For each stretch, what ``reference=estimated`` needs beside the features; otherwise None."""
        if self.features.reference != "estimated":
            return [None] * len(scope)
        span = self.features.extent(self.duration)
        return self._by_stretch([uncentred_logarithms(signal, span) for signal in self.signals(scope)], scope)

    def _by_stretch(self, arrays: list[np.ndarray], scope: Sequence[Stretch]) -> list[np.ndarray]:
        if self.joins:
            return np.split(arrays[0], np.cumsum([len(stretch.onsets) for stretch in scope[:-1]], dtype=int))
        return arrays

    def reader(self, stored: Rows) -> Rows:
        """The model's inputs, given one of the arrays that `extract` gave."""
        return self.features.reader(stored, self.sfreq, self.band)

    def signals(self, scope: Sequence[Stretch]) -> Iterator[Signal]:
        """One at a time, as a subject's nights may not fit in memory together."""
        read: Iterable[Signal] = map(self._read, scope)
        for signal in [joined(list(read))] if self.joins else read:
            faults = faults_of(signal) if self.features.masks_faults else None
            signal = replace(conditioned(signal, self.band), faults=faults)
            if self.find_period is not None and signal.period is None:
                signal = replace(signal, period=self.find_period(signal))
            if self.alter is not None:
                signal = replace(signal, data=self.alter(signal))
            yield replace(signal, gains=self.reference[_GAINS] if self.reference else None)

    def _read(self, stretch: Stretch) -> Signal:
        data, onsets = stretch.load(), stretch.onsets
        if self.removes_offsets:
            data = data - finite_medians(data)
        if stretch.cut:
            length = round(self.duration * self.sfreq)
            starts = np.rint(onsets * self.sfreq).astype(int)
            data = np.concatenate([data[:, start : start + length] for start in starts], axis=1)
            onsets = np.arange(len(starts)) * length / self.sfreq
        signal = Signal(
            data, self.sfreq, onsets, self.duration, None, self.channels, stretch.period, self.mains
        )
        return replace(signal, faults=stretch.faults)

    def centred_on(self, scopes: Sequence[Sequence[Stretch]]) -> Self:
        """This pipeline with the mean statistics of ``scopes`` as its fixed reference."""
        gains = [z_score_terms(signal)[1] for scope in scopes for signal in self.signals(scope)]
        reference = {_GAINS: np.exp(np.ma.log(gains).mean(axis=0)).filled(0.0)}  # A dead channel has none.
        scaled, centrings = replace(self, reference=reference), [Centring() for _ in scopes]
        for scope, centring in zip(scopes, centrings, strict=True):
            self.features.extract(scaled.signals(scope), centring)
        return replace(self, reference=reference | Centring.pooled(centrings))

    def key(self, scope: Sequence[Stretch]) -> str:
        """Of everything that `extract` depends on."""
        assert self.alter is None
        own = vars(self) | {
            "features": self.features.model_dump(mode="json"),
            "find_period": None if self.find_period is None else self.find_period.__qualname__,
        }
        return cache_key(own, [vars(stretch) | {"load": stretch.load.fingerprint()} for stretch in scope])
