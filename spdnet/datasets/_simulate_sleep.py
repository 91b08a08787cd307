"""A simulated sleep corpus, in any of the layouts that spdnet reads."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from spdnet._errors import unknown_name
from spdnet.datasets._signals import SignalSettings
from spdnet.datasets._simulated_files import require_within
from spdnet.datasets._simulated_layouts import WRITERS, Night
from spdnet.datasets._sleep_synthesis import draw_sleeper, draw_stages, synthesise_night
from spdnet.io._hypnogram import EPOCH_SECONDS

_SMALL_HOURS = 40 / 60


def simulate_sleep_corpus(
    folder: str | Path,
    *,
    corpus: str = "sleep-edf",
    subjects: int = 6,
    nights: int = 1,
    hours: float = 2.0,
    seed: int = 0,
    channels: Sequence[str] | None = None,
    sfreq: int | None = None,
) -> Path:
    """Write each night of each subject, and return the folder, or the manifest where there is one.

    The channels and rate are those of ``corpus`` unless given. A subject's signals depend on the seed and
    the corpus, and not on how many other subjects or nights there are.
    """
    if corpus not in WRITERS:
        raise unknown_name("sleep corpus", corpus, WRITERS)
    writer = WRITERS[corpus](Path(folder))
    channels = writer.channels if channels is None else channels
    sfreq = writer.sfreq if sfreq is None else sfreq
    require_within("subjects", subjects, 1, 100)
    require_within("nights", nights, 1, writer.most_nights)
    require_within("hours", hours, 0.25, 24)
    require_within("the number of channels", len(channels), 1, 256)
    require_within("sfreq", sfreq, 1, 2048)
    require_within("seed", seed, 0, 2**64)
    channels = writer.needed(channels)
    for subject in range(subjects):
        # Different people in each corpus, or a transfer between two would be tested on its training set.
        person = subject + 1000 * list(WRITERS).index(corpus)
        sleeper = draw_sleeper(channels, np.random.default_rng([seed, person, 0]))
        for night in range(1, nights + 1):
            rng = np.random.default_rng([seed, person, night])
            stages = draw_stages(round(hours * 3600 / EPOCH_SECONDS), rng)
            signal = synthesise_night(stages, sleeper, sfreq, rng)
            writer.write(Night(subject, night, stages, signal, channels, sfreq))
    return writer.finish()


def simulate_small_sleep_corpus(folder: Path, settings: SignalSettings, subjects: int) -> Path:
    corpus = settings.corpus or "sleep-edf"
    return simulate_sleep_corpus(
        folder / corpus, corpus=corpus, subjects=subjects, hours=_SMALL_HOURS, channels=settings.channels
    )
