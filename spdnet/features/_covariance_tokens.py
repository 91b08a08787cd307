"""Tokens of signals that are in memory: arrays, and MNE's objects."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from spdnet._compat import subjects_if_valid
from spdnet._errors import InputError
from spdnet._groups import group_numbers
from spdnet._settings import checked
from spdnet.features._bands import bands_with_warnings
from spdnet.features._base import Signal
from spdnet.features._choosing import idle_settings, with_changes
from spdnet.features.kinds._registry import TOKEN_RECIPES
from spdnet.features.tokens._base import TokenFeatures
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


def token_settings(chosen: Mapping[str, Any], preset: Mapping[str, Any] | None = None) -> TokenFeatures:
    """The recipe for signals that are not cut from a labelled recording: a ``preset`` with changes."""
    if per_example := sorted(chosen.keys() & RUNNER_SETTINGS):
        raise InputError(f"{per_example[0]} needs labelled epochs or trials. Leave it out here.")
    values = with_changes(preset or {"kind": "augmented-tokens"}, chosen)
    if values["kind"] == "sleep-tokens":
        raise InputError(
            "The sleep tokens need the epochs of a night, so only the commands make them. Here, choose "
            "kind=augmented-tokens or kind=trial-tokens."
        )
    features = checked(TOKEN_RECIPES[values["kind"]], values)
    for name, reason in idle_settings(features, chosen).items():
        warnings.warn(f"{name} has no effect with {reason}. Leave it out.", stacklevel=3)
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
    r"""Turn a recording, or a batch of trials, into the tokens that SPDTransNet reads.

    Each channel is z-scored, so the unit of ``signal`` does not matter, and is filtered into bands. In each
    band, every whole window gives a covariance $X$ and a statistic $A$ of each channel, by default its
    spectral power. Let $G$ be the affine-invariant mean of $X$ over all the windows, and $\bar{A}$ the mean
    of $A$. With the functions of ``spdnet.geometry``, an augmented token is $\mathrm{vectorize}(\log M)$,
    where

    $$
    M = \beta \, \mathrm{whiten}(\mathrm{augment}(X, \alpha A), \mathrm{augment}(G, \alpha \bar{A})).
    $$

    Trials are filtered apart, but z-scored and whitened together. No labels are used. The function works in
    double precision and has no gradient; ``CovarianceTokens`` is the same as a differentiable layer.

    Parameters
    ----------
    signal
        A recording ``(channels, times)`` or trials ``(trials, channels, times)``, as an array or a tensor.
        It may also be an MNE Raw or Epochs, whose good EEG and MEG channels are taken.
    sfreq
        The sampling rate in Hz. An MNE object states its own.
    groups
        The subject of each trial, ``(trials,)``. Trials with the same entry are z-scored and whitened
        together. Without ``groups``, the subjects that come with ``signal`` are used, from
        ``spdnet.with_groups`` or the metadata of Epochs. If there are none, all the trials are one subject's.
    padding
        Seconds, from 0 to 60, of each trial's mirror image on which the filters settle. They are causal, so
        give about 2 for short trials.
    **settings
        The settings of the tokens, which are listed below.

    Other Parameters
    ----------------
    kind
        The recipe. ``"augmented-tokens"``, the default, is the formula above. ``"trial-tokens"`` also hold
        narrow spectral lines and the waveform, and are what ``SPDTransNet`` reads by default.
        ``"online-tokens"`` depend on no later trial. The settings and defaults below are those of the
        augmented tokens; the manual's list of settings has those of the other two.
    bands
        A list of ``(low, high)`` edges in Hz, in which ``None`` is the unfiltered signal. The default is
        that signal and six bands, with edges at 0.5, 4, 8, 12, 22, 30 and 45 Hz.
    window
        The length of a window in seconds, by default 1.
    max_windows
        If given, the windows are stretched or shrunk so that a whole number of them, at most this many,
        fills the recording or trial.
    estimator
        The covariance estimator: ``"oas"``, the default, or ``"empirical"``.
    whitening
        What $G$ is: the affine-invariant mean (``"riemann"``, the default) or the covariance of the whole
        signal (``"euclid"``). ``"none"`` does not whiten.
    statistic
        What $A$ is: the mean spectral density (``"psd"``, the default), the ``"mean"``, the ``"range"``, the
        whitened slow ``"potential"``, or ``"zeros"``. ``"none"`` does not augment. ``"potential"`` needs
        ``order="inverse"`` and the unfiltered band.
    steps
        The number of means that ``"mean"`` and ``"potential"`` take within a window, by default 1.
    order
        ``"mixed"``, the default, is the formula above. ``"naive"`` whitens by the mean of the augmented
        matrices, and ``"inverse"`` whitens first and then augments.
    alpha, beta
        The weights of the statistic and of the whitened matrix, by default 2.4904 and 1.01.
    relative_floor, absolute_floor
        Floors of the eigenvalues before the logarithm: a share of the largest, by default 1e-8, and a fixed
        value, by default 0.
    isometric
        Whether off-diagonal entries are multiplied by $\sqrt{2}$, as they are by default.
    keep_flat
        Whether flat windows count towards $G$. By default they do not.

    Returns
    -------
    numpy.ndarray
        Tokens in float32: ``(bands, windows, d)`` for a recording, and ``(trials, bands, windows, d)`` for
        trials. Here ``d = m (m + 1) / 2``, where ``m`` is ``channels + steps``, or ``channels`` with
        ``statistic="none"``. The trial tokens split more than 24 channels into groups, each with its own
        bands. With ``between_groups=True``, further rows then hold the covariances between the groups.

    Warns
    -----
    UserWarning
        If a band is cut, or left out, at the Nyquist frequency, or a setting has no effect beside the others.

    References
    ----------
    Seraphim, Lechervy, Yger, Brun and Etard, "Structure-preserving Transformers for sequences of SPD
    matrices", EUSIPCO, 2024.

    Examples
    --------
    >>> import numpy as np
    >>> from spdnet.features import covariance_tokens
    >>> recording = np.random.default_rng(0).standard_normal((4, 3000))  # 30 s at 100 Hz
    >>> covariance_tokens(recording, 100).shape
    (7, 30, 15)
    >>> trials = np.stack(np.split(recording, 10, axis=1))
    >>> covariance_tokens(trials, 100, bands=[(8, 13), (13, 30)], window=0.5).shape
    (10, 2, 6, 15)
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
    features = features.for_duration(data.shape[-1] / sfreq)

    def tokens_of(trials: np.ndarray) -> np.ndarray:
        (tokens,) = features.extract([_end_to_end(trials, sfreq, padding, features.online)])
        return tokens

    if data.ndim == 2:
        return tokens_of(data[None])[0]
    numbers = group_numbers(subjects_if_valid(signal) if groups is None else groups, len(data))
    if not numbers.any():
        return tokens_of(data)
    by_subject = np.concatenate([tokens_of(data[numbers == number]) for number in np.unique(numbers)])
    tokens = np.empty_like(by_subject)
    tokens[numbers.argsort(kind="stable")] = by_subject
    return tokens


def _end_to_end(trials: np.ndarray, sfreq: float, padding: float, remove_offsets: bool) -> Signal:
    """The trials as one signal, each after its padding. The filters start anew for each."""
    count, channels, times = trials.shape
    padded = trials[..., reflection(times, padding, sfreq)] if padding else trials
    if remove_offsets:  # With no z-score, an offset would make the filters ring at the start of each trial.
        padded = padded - padded[..., :1].astype(np.float64)
    piece = padded.shape[-1]
    onsets = (piece * np.arange(1, count + 1) - times) / sfreq
    return Signal(padded.swapaxes(0, 1).reshape(channels, -1), sfreq, onsets, times / sfreq, piece=piece)
