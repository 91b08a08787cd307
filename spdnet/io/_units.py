"""Units of voltage, and what the size of a signal says about them."""

from collections.abc import Callable, Iterable

import numpy as np

from spdnet.io._channels import channel_kind, names_a_voltage
from spdnet.io._header import Channel

# Case-folded, which turns the micro sign into the Greek letter.
_MICRO = ("u", "\N{GREEK SMALL LETTER MU}", "micro", "\x83\xea")  # The last is Shift JIS read as Latin-1.
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "n": 1e-9} | dict.fromkeys(_MICRO, 1e-6)
_VOLTS = {prefix + name: size for prefix, size in _PREFIXES.items() for name in ("v", "volt", "volts")}
_PLAUSIBLE = 1e-7, 5e-3
_WINDOW = 1024


def volts(unit: str) -> float:
    """One ``unit`` in volts, or 1 if it is no voltage."""
    return _VOLTS.get(unit.casefold(), 1.0)


def described(label: str, sfreq: float, unit: str) -> Channel:
    is_voltage = unit.casefold() in _VOLTS or (not unit and names_a_voltage(label))
    return Channel(label, sfreq, unit, channel_kind(label, is_voltage), is_voltage)


def spots(total: int) -> list[tuple[int, int]]:
    """A few short spans, spread over ``total`` samples."""
    starts = dict.fromkeys(np.linspace(0, max(total - _WINDOW, 0), 5).astype(int).tolist())
    return [(start, min(start + _WINDOW, total)) for start in starts]


def amplitude(samples: Callable[[int, int], np.ndarray], total: int) -> float:
    """The median standard deviation of the spots that hold a signal; NaN if none does."""
    windows = (samples(*span) for span in spots(total))
    finite = (window[np.abs(window) < 1e100] for window in windows)
    deviations = [window.std() for window in finite if len(window) and np.ptp(window)]
    return float(np.median(deviations)) if deviations else np.nan


def likeliest_unit(amplitudes: Iterable[float]) -> str:
    """The unit in which the median channel has from 0.5 to 500 µV, as scalp EEG does."""
    known = [each for each in amplitudes if not np.isnan(each)]
    typical = np.median(known) if known else 1.0
    return "uV" if typical >= 0.5 else "mV" if typical >= 5e-4 else "V"


def implausible(labels: Iterable[str], amplitudes: Iterable[float]) -> list[str]:
    """A note, if any EEG channel is too large or too small for its unit to be right."""
    low, high = _PLAUSIBLE
    odd = {
        label: size
        for label, size in zip(labels, amplitudes, strict=True)
        if (size < low or size > high) and channel_kind(label, True) == "eeg"
    }
    if not odd:
        return []
    return [
        f"The unit of {listed(odd)} is implausible: it gives about {np.median([*odd.values()]) * 1e6:.2g} "
        "µV, where EEG has 5 to 100. It is read as stated; check the export."
    ]


def listed(labels: Iterable[str]) -> str:
    names = list(labels)
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
