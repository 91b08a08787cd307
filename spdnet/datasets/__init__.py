"""Labelled EEG as a torch dataset, and simulators of it."""

from typing import TYPE_CHECKING

from spdnet._lazy import lazy_exports

if TYPE_CHECKING:
    from spdnet.datasets._loading import EEGDataset, load
    from spdnet.datasets.simulate._eegmmidb import simulate_motor_corpus, simulate_quality_corpus
    from spdnet.datasets.simulate._evoked import simulate_oddball
    from spdnet.datasets.simulate._seizure import simulate_seizure_corpus
    from spdnet.datasets.simulate._sleep import simulate_sleep_corpus

__all__ = [
    "EEGDataset",
    "load",
    "simulate_motor_corpus",
    "simulate_oddball",
    "simulate_quality_corpus",
    "simulate_seizure_corpus",
    "simulate_sleep_corpus",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "EEGDataset": "_loading",
        "load": "_loading",
        "simulate_motor_corpus": "simulate._eegmmidb",
        "simulate_quality_corpus": "simulate._eegmmidb",
        "simulate_oddball": "simulate._evoked",
        "simulate_seizure_corpus": "simulate._seizure",
        "simulate_sleep_corpus": "simulate._sleep",
    },
)
