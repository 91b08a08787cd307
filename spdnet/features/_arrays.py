"""Tokens of signals that are in memory: arrays, and MNE's objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from spdnet._errors import InputError
from spdnet._settings import checked
from spdnet.features._bands import bands_with_warnings
from spdnet.features._base import Signal
from spdnet.features.kinds._tokens import TokenFeatures
from spdnet.geometry._checks import as_real

RUNNER_SETTINGS = ("scope", "span", "unscored", "baseline", "period", "reference")


def is_mne(signal: object) -> bool:
    return hasattr(signal, "info") and hasattr(signal, "get_data")


def samples_of(signal: Any, sfreq: float | None, name: str) -> tuple[np.ndarray, float, list[str] | None]:
    """The samples, rate and channel names of an array, or of the good data channels of a Raw or Epochs."""
    if not is_mne(signal):
        if sfreq is None or isinstance(sfreq, str) or not 0 < sfreq < np.inf:
            raise InputError(f"sfreq must be a positive rate in Hz, not {sfreq}. An array does not state it.")
        return (
            np.asarray(as_real(signal, name).numpy(force=True) if isinstance(signal, Tensor) else signal),
            sfreq,
            None,
        )
    import mne

    info = signal.info
    if sfreq is not None and abs(sfreq - info["sfreq"]) > 1e-4 * info["sfreq"]:
        raise InputError(f"sfreq is {sfreq:g}, and {name} has {info['sfreq']:g} Hz. Leave sfreq out.")
    brain = dict.fromkeys(["meg", "eeg", "seeg", "ecog", "dbs", "csd"], True)
    # Without any of those, the types were probably never set.
    for kinds in brain, dict.fromkeys(["misc", "eog", "emg"], True):
        if len(mne.pick_types(info, **kinds, ref_meg=False, exclude=())):
            break
    if not len(picks := mne.pick_types(info, **kinds, ref_meg=False)):
        raise InputError(f"{name} has no good data channel. Check its channel types and info['bads'].")
    with mne.use_log_level("error"):
        return signal.get_data(picks=picks), float(info["sfreq"]), [info["ch_names"][pick] for pick in picks]


def group_numbers(groups: ArrayLike | None, count: int) -> np.ndarray:
    """A number from 0 for each example's subject."""
    if groups is None:
        return np.zeros(count, int)
    names = np.asarray(groups)
    if names.shape != (count,) or (names != names).any() or any(name is None for name in names.tolist()):
        raise InputError(f"groups must hold {count} names, one per example, with none missing.")
    return np.unique(names.astype(str) if names.dtype == object else names, return_inverse=True)[1]


def token_settings(settings: Mapping[str, Any]) -> TokenFeatures:
    """For signals that are not cut from a labelled recording."""
    if per_example := sorted(settings.keys() & RUNNER_SETTINGS):
        raise InputError(f"{per_example[0]} needs labelled epochs or trials. Leave it out here.")
    features = checked(TokenFeatures, settings)
    if features.robust:
        raise InputError("order=tangent needs the epochs of a night. Choose mixed, naive or inverse here.")
    return features


def reflection(times: int, padding: float, sfreq: float) -> np.ndarray:
    """The positions of a trial's samples, after those of ``padding`` seconds of its mirror image."""
    if isinstance(padding, str) or not 0 <= padding <= 60:
        raise InputError(f"padding is {padding!r}. Give the seconds, from 0 to 60.")
    return np.pad(np.arange(times), (round(padding * sfreq), 0), mode="reflect")


def covariance_tokens(
    signal: Any,
    sfreq: float | None = None,
    *,
    groups: ArrayLike | None = None,
    padding: float = 0.0,
    **settings: Any,
) -> np.ndarray:
    """Turn a recording into float32 tokens ``(bands, windows, d)``, or trials into ``(trials, bands, ...)``.

    Each channel is z-scored and filtered into bands. The covariance of every whole window is augmented with
    its spectral power, whitened by the affine-invariant mean of all the windows, and its logarithm is
    vectorised: ``d = m(m+1)/2`` with ``m = channels + 1``. The unit of ``signal`` does not matter.

    ``signal`` is ``(channels, times)`` or ``(trials, channels, times)`` at ``sfreq`` Hz, or an MNE Raw or
    Epochs, whose good EEG and MEG channels are taken. Trials are filtered apart, but z-scored and whitened
    together: all of them, or those with the same entry in ``groups``. The filters are causal, and settle
    on ``padding`` seconds of each trial's mirror image.

    ``settings`` are the token settings of docs/settings.md, such as ``bands``, ``window`` and ``order``.
    A band that is cut or left out at the Nyquist frequency gives a warning.
    """
    data, sfreq, _ = samples_of(signal, sfreq, "signal")
    features = token_settings(settings)
    if data.ndim not in (2, 3) or data.size == 0 or data.dtype.kind not in "fiu":
        raise InputError(
            "signal must be real numbers of shape (channels, times) or (trials, channels, times), not "
            f"{data.dtype} of shape {data.shape}."
        )
    if data.shape[-2] > data.shape[-1] and not is_mne(signal):
        raise InputError(f"signal has shape {data.shape}: more channels than samples. Transpose it.")
    if data.ndim == 2 and groups is not None:
        raise InputError("groups names the subjects of trials, and signal is one recording. Leave it out.")
    if data.ndim == 3 and not (finite := np.isfinite(data).all(axis=(1, 2))).all():
        raise InputError(f"Trial {finite.argmin()} of signal holds NaN or infinity. Leave it out.")
    bands_with_warnings(features.bands, sfreq)
    trials = data.reshape(-1, *data.shape[-2:])
    features, numbers = features.for_duration(data.shape[-1] / sfreq), group_numbers(groups, len(trials))
    tokens = [
        features.extract(
            [_end_to_end(trials[numbers == number] if numbers.any() else trials, sfreq, padding)]
        )[0]
        for number in range(numbers.max() + 1)
    ]
    return (
        tokens[0][0] if data.ndim == 2 else np.concatenate(tokens)[numbers.argsort(kind="stable").argsort()]
    )


def _end_to_end(trials: np.ndarray, sfreq: float, padding: float) -> Signal:
    count, channels, times = trials.shape
    padded = trials[..., reflection(times, padding, sfreq)] if padding else trials
    piece = padded.shape[-1]
    onsets = (piece * np.arange(1, count + 1) - times) / sfreq
    return Signal(padded.swapaxes(0, 1).reshape(channels, -1), sfreq, onsets, times / sfreq, piece=piece)
