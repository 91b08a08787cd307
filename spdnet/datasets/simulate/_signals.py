"""Building blocks of simulated EEG, and EDF files that say they are simulated."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path

import edfio
import numpy as np

from spdnet._errors import InputError
from spdnet.datasets._signals import SIMULATOR
from spdnet.io._channels import standard_name
from spdnet.io.recordings._header import Annotation
from spdnet.io.recordings._reading import open_recording

Spectrum = Callable[[np.ndarray], np.ndarray]
"""Relative amplitude at each frequency in hertz."""

_ROWS = {"Fp": 1.0, "AF": 0.75, "F": 0.5, "FC": 0.25, "FT": 0.25, "CP": -0.25, "TP": -0.25, "P": -0.5}
_ROWS |= {"PO": -0.75, "O": -1.0}

_START = datetime(2000, 1, 1, 23)


def peak(centre: float, width: float) -> Spectrum:
    return lambda frequencies: np.exp(-0.5 * ((frequencies - centre) / width) ** 2)


def one_over_f(exponent: float) -> Spectrum:
    """Power that falls as f^-exponent, levelling off below 0.5 Hz as an amplifier's does."""
    return lambda frequencies: (frequencies**2 + 0.25) ** (-exponent / 4)


def coloured_noise(spectrum: Spectrum, n_times: int, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise of unit variance, ``(n_times,)`` in float32; zero if all of it lies above Nyquist."""
    from scipy import fft

    size = fft.next_fast_len(n_times, real=True)
    amplitudes = spectrum(fft.rfftfreq(size, 1 / sfreq).astype(np.float32))
    audible = np.flatnonzero(amplitudes > 1e-3)
    coefficients = np.zeros(len(amplitudes), np.complex64)
    draws = rng.standard_normal(2 * len(audible), dtype=np.float32).view(np.complex64)
    coefficients[audible] = draws * amplitudes[audible]
    noise = fft.irfft(coefficients, size)[:n_times]
    return noise / noise.std() if len(audible) else noise


def scalp_position(channel: str) -> tuple[float, float]:
    """Left to right and back to front, from -1 to 1, of the first electrode. Unknown names are central."""
    match = re.match(r"([A-Za-z]{1,2}?)(z|\d+)\b", standard_name(channel))
    if match is None:
        return 0.0, 0.0
    number = 0 if match[2] == "z" else int(match[2])
    side = -1 if number % 2 else 1
    return side * min((number + 1) // 2 / 4, 1.0), _ROWS.get(match[1], 0.0)


def require_within(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} is {value}, but the simulator needs a value from {low} to {high}.")


def refuse_real_file(path: Path) -> None:
    if path.exists() and SIMULATOR not in open_recording(path).header.equipment:
        raise InputError(f"{path} exists and is not simulated. Simulate into another folder.")


def write_simulated_edf(
    path: Path,
    *,
    signal: np.ndarray | Sequence[np.ndarray] = (),
    channels: Sequence[str] = (),
    sfreq: float = 1,
    annotations: Sequence[Annotation] = (),
) -> None:
    """Write ``(channels, times)`` volts, annotations or both. Only a simulated file is ever replaced."""
    refuse_real_file(path)
    for label in channels:
        if len(label) > 16 or not (label.isascii() and label.isprintable()):
            raise InputError(f'EDF cannot hold the channel name "{label}". Use up to 16 ASCII characters.')
    edf = edfio.Edf(
        [
            edfio.EdfSignal(row.astype(np.float64) * 1e6, sfreq, label=label, physical_dimension="uV")
            for label, row in zip(channels, signal, strict=True)
        ],
        recording=edfio.Recording(startdate=_START.date(), equipment_code=SIMULATOR),
        starttime=_START.time(),
        annotations=[edfio.EdfAnnotation(*annotation) for annotation in annotations] or None,
    )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        edf.write(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another folder.") from error
