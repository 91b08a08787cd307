"""Continuous recordings that are cleaned as they are read, for training and for prediction."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spdnet.datasets._scoring import CueScoring, Reading
from spdnet.datasets._signals import SignalLoader
from spdnet.features._cleaning import Cleaning
from spdnet.io._header import Header
from spdnet.io._recording import open_recording, read_signal, stored_voltages


def read_cleaned(source: Any, channels: Sequence[str], sfreq: float, cleaning: Cleaning) -> np.ndarray:
    header = open_recording(source).header
    inputs = [header.channels[index] for index in cleaning.inputs(header, stored_voltages(header, channels))]
    data = read_signal(source, [channel.label for channel in inputs], sfreq, 0.0, header.duration)
    return cleaning.clean(data, inputs, sfreq, len(channels))


def cleaning_notes(
    headers: Sequence[Header], channels: Sequence[str], sfreq: float, cleaning: Cleaning
) -> list[str]:
    montages = {header.channels: header for header in headers}.values()
    named = channels if cleaning.cleans or cleaning.montage else ()  # Otherwise they may be derived ones.
    notes = (
        cleaning.cleaning_notes(header, stored_voltages(header, named) if named else [], sfreq)
        for header in montages
    )
    return list(dict.fromkeys(note for some in notes for note in some))


@dataclass(frozen=True)
class CleanedLoader:
    """A whole file, cleaned."""

    plain: SignalLoader
    cleaning: Cleaning

    def __call__(self) -> np.ndarray:
        return read_cleaned(self.plain.path, self.plain.channels, self.plain.sfreq, self.cleaning)

    def fingerprint(self) -> str:
        return hashlib.sha256(
            (self.plain.fingerprint() + self.cleaning.model_dump_json()).encode()
        ).hexdigest()


class CleanedCueScoring(CueScoring):
    def read(
        self, source: Any, channels: Sequence[str], sfreq: float, duration: float, settings: Any
    ) -> list[Reading]:
        (plain,) = super().read(source, channels, sfreq, duration, settings)
        notes = cleaning_notes([open_recording(source).header], channels, sfreq, settings)
        data = read_cleaned(source, channels, sfreq, settings) if settings.cleans else plain.signal.data
        rejected = settings.rejected(data, sfreq, plain.onsets, duration)
        signal = replace(plain.signal, data=data)
        return [replace(plain, signal=signal, rejected=rejected, notes=(*plain.notes, *notes))]
