"""Simulated nights, for any montage and rate and apart from any file layout.

A night is a mixture of rhythms whose strength follows the sleep stage, over 1/f noise. It exercises the
pipeline; it is no model of physiology, and scores on it say nothing about real sleep.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spdnet.datasets.simulate._signals import coloured_noise, one_over_f, peak, scalp_position
from spdnet.io.hypnograms._stages import EPOCH_SECONDS, NO_STAGE, STAGES

_CYCLE_EPOCHS = 180
# Chance, per epoch, of straying from the stage that the cycle calls for, and then of straying further.
_STRAYS = {
    "W": {"N1": 0.06},
    "N1": {"W": 0.08, "N2": 0.08},
    "N2": {"W": 0.015, "N1": 0.02, "N3": 0.02},
    "N3": {"W": 0.005, "N2": 0.05},
    "REM": {"W": 0.015, "N1": 0.025},
}
_RETURN = 0.4
_EPOCHS_PER_MOVEMENT = 150

# Standard deviations of log amplitude. They set how hard the stages are to tell apart.
_BETWEEN_SUBJECTS = 0.18
_BETWEEN_EPOCHS = 0.42
_BACKGROUND_MICROVOLTS = 12.0


@dataclass(frozen=True)
class _Rhythm:
    centre: float
    width: float
    microvolts: tuple[float, float, float, float, float, float]
    """In W, N1, N2, N3 and REM, then during a movement."""
    frontal: float
    """How much stronger it is at the forehead than at the vertex; negative for the back of the head."""
    burstiness: float
    """Standard deviation of log amplitude from second to second."""
    origin: str = "EEG"


_RHYTHMS = {
    "slow waves": _Rhythm(1.0, 0.8, (6, 8, 15, 34, 7, 40), frontal=0.4, burstiness=0.5),
    "theta": _Rhythm(5.5, 1.3, (4, 7, 7, 7, 7.5, 8), frontal=0.1, burstiness=0.3),
    "alpha": _Rhythm(10.0, 0.7, (9, 4.5, 2.5, 2, 3.2, 6), frontal=-0.6, burstiness=0.5),
    "spindles": _Rhythm(13.2, 0.6, (0.8, 1.2, 3.6, 2.4, 0.8, 1), frontal=0.1, burstiness=0.9),
    "beta": _Rhythm(21.0, 4.0, (4, 3, 2, 1.5, 2.8, 6), frontal=0.2, burstiness=0.2),
    "slow eye movements": _Rhythm(0.3, 0.15, (18, 26, 7, 5, 12, 40), 0.9, burstiness=0.4, origin="EOG"),
    "rapid eye movements": _Rhythm(1.8, 1.0, (22, 7, 4, 4, 20, 40), 0.9, burstiness=0.9, origin="EOG"),
    "muscle": _Rhythm(38.0, 12.0, (12, 7, 5.5, 5, 3.5, 60), frontal=0.3, burstiness=0.4, origin="EMG"),
}
# Share of a rhythm (by origin) that reaches each kind of channel.
_PICKUP = {
    "EEG": {"EEG": 1.0, "EOG": 0.2, "EMG": 0.3},
    "EOG": {"EEG": 0.35, "EOG": 1.0, "EMG": 0.3},
    "EMG": {"EEG": 0.05, "EOG": 0.05, "EMG": 1.5},
}


@dataclass(frozen=True, eq=False)
class Sleeper:
    """What stays the same from one of a subject's nights to the next."""

    mixing: np.ndarray
    """``(channels, rhythms)``."""
    centres: np.ndarray
    """Each rhythm's frequency in hertz."""
    noise_exponent: float


def draw_sleeper(channels: Sequence[str], rng: np.random.Generator) -> Sleeper:
    """Names with EOG or EMG in them get those signals, and all others EEG."""
    rhythms = _RHYTHMS.values()
    mixing = np.empty((len(channels), len(rhythms)))
    for row, channel in zip(mixing, channels, strict=True):
        kind = next((kind for kind in ("EOG", "EMG") if kind in channel.upper()), "EEG")
        front = scalp_position(channel)[1]
        row[:] = [_PICKUP[kind][rhythm.origin] * (1 + rhythm.frontal * front) for rhythm in rhythms]
    mixing *= rng.lognormal(0, _BETWEEN_SUBJECTS, mixing.shape)
    mixing *= rng.lognormal(0, _BETWEEN_SUBJECTS, len(rhythms))
    centres = np.array([rhythm.centre for rhythm in rhythms]) * rng.lognormal(0, 0.05, len(rhythms))
    return Sleeper(mixing, centres, noise_exponent=rng.uniform(1.5, 1.8))


def draw_stages(n_epochs: int, rng: np.random.Generator) -> list[str]:
    """A Markov chain that strays from and returns to a plan of cycles, in which every stage occurs."""
    stages: list[str] = []
    anchors = set()
    for planned, length in _plan_cycles(n_epochs, rng):
        anchors.add(len(stages))
        stages.append(planned)
        for _ in range(length - 1):
            stages.append(_next_stage(stages[-1], planned, rng))
    free = sorted(set(range(n_epochs)) - anchors)
    for epoch in rng.choice(free, 1 + n_epochs // _EPOCHS_PER_MOVEMENT, replace=False):
        stages[epoch] = NO_STAGE
    return stages


def synthesise_night(
    stages: Sequence[str], sleeper: Sleeper, sfreq: float, rng: np.random.Generator
) -> np.ndarray:
    """The signal that goes with 30 s ``stages``: ``(channels, times)`` in volts, float32."""
    n_seconds = round(len(stages) * EPOCH_SECONDS)
    n_times = round(n_seconds * sfreq)
    states = np.repeat([(*STAGES, NO_STAGE).index(stage) for stage in stages], round(EPOCH_SECONDS))
    times, seconds = np.arange(n_times) / sfreq, np.arange(n_seconds) + 0.5

    signal = np.empty((len(sleeper.mixing), n_times), np.float32)
    for row in signal:
        row[:] = _BACKGROUND_MICROVOLTS * coloured_noise(
            one_over_f(sleeper.noise_exponent), n_times, sfreq, rng
        )
    for rhythm, centre, weights in zip(_RHYTHMS.values(), sleeper.centres, sleeper.mixing.T, strict=True):
        source = coloured_noise(peak(float(centre), rhythm.width), n_times, sfreq, rng)
        source *= np.interp(times, seconds, _envelope(rhythm, states, rng))
        for row, weight in zip(signal, weights, strict=True):
            row += float(weight) * source
    signal *= 1e-6
    return signal


def _plan_cycles(n_epochs: int, rng: np.random.Generator) -> list[tuple[str, int]]:
    """Bouts of 90-minute cycles between two spells of wake, with N3 early and REM late."""
    n_cycles = max(round(n_epochs / _CYCLE_EPOCHS), 1)
    bouts = [("W", 0.09 * n_cycles)]
    for cycle in range(n_cycles):
        late = (cycle + 0.5) / n_cycles
        bouts += [
            ("N1", 0.07),
            ("N2", 0.22),
            ("N3", 0.32 - 0.3 * late),
            ("N2", 0.16),
            ("REM", 0.08 + 0.24 * late),
        ]
    bouts.append(("W", 0.05 * n_cycles))
    shares = np.array([share for _, share in bouts]) * rng.lognormal(0, 0.25, len(bouts))
    lengths = 1 + rng.multinomial(n_epochs - len(bouts), shares / shares.sum())
    return [(stage, int(length)) for (stage, _), length in zip(bouts, lengths, strict=True)]


def _next_stage(stage: str, planned: str, rng: np.random.Generator) -> str:
    chances = dict(_STRAYS[stage])
    if stage != planned:
        # The way back from wake leads through N1.
        chances["N1" if stage == "W" else planned] = _RETURN
    chances[stage] = 1 - sum(chances.values())
    return str(rng.choice(list(chances), p=list(chances.values())))


def _envelope(rhythm: _Rhythm, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Amplitude in each second: the stage's level, reached gradually, with drift and bursts."""
    from scipy.ndimage import gaussian_filter1d

    def wander(seconds: float) -> np.ndarray:
        noise = gaussian_filter1d(rng.standard_normal(len(states)), seconds, mode="wrap")
        return noise / noise.std()

    level = gaussian_filter1d(np.log(rhythm.microvolts)[states], 12)
    drift = _BETWEEN_EPOCHS * (wander(12) + wander(90)) / np.sqrt(2)
    bursts = rhythm.burstiness * wander(0.6) - rhythm.burstiness**2  # Leaves the mean power as it is.
    return np.exp(level + drift + bursts)
