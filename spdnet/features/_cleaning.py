"""Optional cleaning of a recording, by MNE, and the trials that it rejects."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from spdnet._errors import InputError, unknown_name
from spdnet._notes import Note, OwnSignal
from spdnet._settings import Settings
from spdnet.io._channels import standard_name
from spdnet.io.recordings._header import Channel, Header, as_chosen
from spdnet.io.recordings._resampling import dropouts, finite_medians

if TYPE_CHECKING:
    import mne

MICROVOLT = 1e-6
_FOREHEAD = ("Fp1", "Fp2", "Fpz", "AF7", "AF8")
_LEAST_FOR_ICA = 4
_SIMILAR = 0.7  # The correlation with an eye or heart channel from which a component is removed.


def _artefacts(value: Any) -> Any:
    if isinstance(value, bool):
        return ("eye", "muscle", "heart") if value else ()
    return value.split(",") if isinstance(value, str) else value


class Cleaning(Settings):
    """Optional cleaning of the signal and rejection of trials. The steps are taken in this order."""

    montage: str | None = None
    """The name of one of MNE's montages, such as ``biosemi64``, whose positions serve for muscle components,
    topographies and export; ``null`` takes the 10-05 system. A chosen channel that it lacks is refused.
    """
    notch: float | None = Field(default=None, gt=1)
    """A frequency in Hz to remove, such as that of the mains."""
    common_average: bool = False
    """Whether the mean of all the file's EEG channels, chosen or not, is subtracted. Channels that are mostly
    flat stay out of it.
    """
    band_pass: tuple[float, float] | None = None
    """The edges ``[low, high]``, in Hz, of a zero-phase FIR filter. Whitening can restore what it weakens, so
    use ``--band`` instead to claim that a result comes from one band.
    """
    ica: Annotated[tuple[Literal["eye", "muscle", "heart"], ...], BeforeValidator(_artefacts)] = ()
    """The artefacts whose ICA components are removed: any of ``eye``, ``muscle`` and ``heart``, as in
    ``eye,muscle``, or ``true`` for all three. Each motor run, or each subject's epochs, gets its own ICA,
    which is fitted without labels.
    """
    ica_method: Literal["fastica", "picard"] = "fastica"
    """The ICA algorithm: ``fastica``, or ``picard``, which needs ``pip install python-picard``."""
    ica_components: int = Field(default=20, ge=2)
    """The number of ICA components. The signal's rank is taken instead if that is lower."""
    ica_seed: int = Field(default=0, ge=0, lt=2**32)
    """The seed of the ICA's random start."""
    soft_clip: float | None = Field(default=None, gt=0)
    """A limit L in microvolts: a sample at x from its channel's median is moved to ``L tanh(x / L)``. It
    cannot be combined with ``hard_clip``.
    """
    hard_clip: float | None = Field(default=None, gt=0)
    """Each channel is clipped at this many microvolts from its median, and every trial that reaches the limit
    is rejected.
    """
    peak_to_peak: float | None = Field(default=None, gt=0)
    """A trial is rejected if a chosen channel spans more than this many microvolts in it. A rejected trial is
    neither trained on nor scored.
    """

    @field_validator("montage")
    @classmethod
    def _known_montage(cls, name: str | None) -> str | None:
        if name is not None:
            from mne.channels import get_builtin_montages

            if name not in (known := sorted({*get_builtin_montages(), "standard_1005", "standard_1020"})):
                raise ValueError(str(unknown_name("montage", name, known)).rstrip("."))
        return name

    @model_validator(mode="after")
    def _steps_agree(self) -> Self:
        if self.band_pass and not 0 < self.band_pass[0] < self.band_pass[1]:
            raise ValueError("band_pass needs 0 < low < high, in Hz")
        if self.soft_clip and self.hard_clip:
            raise ValueError("soft_clip and hard_clip are alternatives; choose one")
        return self

    def inactive(self) -> dict[str, str]:
        return {} if self.ica else dict.fromkeys(("ica_method", "ica_components", "ica_seed"), "ica=false")

    @property
    def cleaning(self) -> "Cleaning":
        """These settings alone, without those of a task that inherits them."""
        return Cleaning(**{name: getattr(self, name) for name in Cleaning.model_fields})

    @property
    def cleans(self) -> bool:
        steps = self.notch, self.common_average, self.band_pass, self.ica, self.soft_clip, self.hard_clip
        return any(steps)

    @property
    def rejects(self) -> bool:
        return bool(self.hard_clip or self.peak_to_peak)

    def inputs(self, header: Header, picks: Sequence[int]) -> list[Channel]:
        """The channels to read: ``picks``, then any others that the average or ICA needs."""
        kinds = ("eeg", "eog", "ecg") if self.ica else ("eeg",) if self.common_average else ()
        others = [i for i, each in enumerate(header.channels) if each.is_voltage and each.kind in kinds]
        return [as_chosen(header.channels[index]) for index in dict.fromkeys([*picks, *others])]

    def cleaning_notes(self, header: Header, picks: Sequence[int], sfreq: float, unit: str) -> list[Note]:
        """What will be done to each ``unit``, a record or a subject. Refuses what cannot be."""
        channels = self.inputs(header, picks)
        eeg = sum(channel.kind == "eeg" and not channel.bad for channel in channels)
        for name, highest in (("notch", self.notch), ("band_pass", self.band_pass and self.band_pass[1])):
            if highest and highest + 1 >= sfreq / 2:
                raise InputError(f"task.{name} must stay 1 Hz below {sfreq / 2:g} Hz, half the rate.")
        for name, least in (("common_average", 2), ("ica", _LEAST_FOR_ICA)):
            if getattr(self, name) and eeg < least:
                raise InputError(
                    f"task.{name} needs {least} EEG channels, and {header.path} has {eeg}. Leave it out."
                )
        if self.montage and (lost := _unplaced(channels[: len(picks)], self.montage)):
            raise InputError(f"The montage {self.montage} has no {lost[0]}. Choose another task.montage.")
        steps = [
            self.montage and f"montage {self.montage}",
            self.notch and f"notch at {self.notch:g} Hz",
            self.common_average and f"common average of {eeg} EEG channels",
            self.band_pass and f"band-pass {self.band_pass[0]:g}-{self.band_pass[1]:g} Hz",
            self.ica and f"ICA ({self.ica_method}, seed {self.ica_seed})",
            self.soft_clip and f"soft clip at {self.soft_clip:g} µV",
            self.hard_clip and f"hard clip at {self.hard_clip:g} µV",
            self.peak_to_peak and f"rejection above {self.peak_to_peak:g} µV peak to peak",
        ]
        notes = [f"Cleaning: {', '.join(str(step) for step in steps if step)}."] if any(steps) else []
        if self.band_pass:
            notes.append("Whitening can restore what task.band_pass weakens. Hold a model to a band: --band.")
        return [*notes, *(self._ica_notes(channels, header, unit) if self.ica else [])]

    def _ica_notes(self, channels: Sequence[Channel], header: Header, unit: str) -> list[Note]:
        if self.ica_method == "picard" and find_spec("picard") is None:
            raise InputError("task.ica_method=picard needs a package: pip install python-picard")
        lacking = {name: need for name, need in self._lacking(channels).items() if name in self.ica}
        notes = [f"ICA finds no {name} components without {need}." for name, need in lacking.items()]
        if not (found := [name for name in self.ica if name not in lacking]):
            raise InputError(f"{header.path}: {' '.join(notes)} Leave out task.ica.")
        use = f"has its ICA fitted on its own unlabelled signal, to remove components of: {', '.join(found)}"
        return [OwnSignal(unit, use), *notes]

    def _lacking(self, channels: Sequence[Channel]) -> dict[str, str]:
        needs = {
            "eye": "" if _eye_channels(channels) else "an EOG or forehead channel",
            "muscle": "the position of every EEG channel" if _unplaced(channels, self.montage) else "",
            "heart": "" if any(channel.kind == "ecg" for channel in channels) else "an ECG channel",
        }
        return {name: need for name, need in needs.items() if need}

    def clean(self, data: np.ndarray, channels: Sequence[Channel], sfreq: float, keep: int) -> np.ndarray:
        """The first ``keep`` rows of ``(channels, times)`` volts, cleaned. Dropouts stay constant."""
        import mne

        gaps = [dropouts(row, sfreq) for row in data]
        with mne.use_log_level("error"):
            info = placed_info([c.label for c in channels], [c.kind for c in channels], sfreq, self.montage)
            raw = mne.io.RawArray(np.where(np.isfinite(data), data, finite_medians(data)), info)
            lost = [np.diff(stretches).sum() / data.shape[1] for stretches in gaps]
            if min(lost) > 0.5:
                return data[:keep]
            raw.info["bads"] = [name for name, share in zip(raw.ch_names, lost, strict=True) if share > 0.5]
            if self.notch:
                raw.notch_filter(self.notch, picks="all")
            if self.common_average:
                raw.set_eeg_reference("average")
            # ICA wants no drift, and the high frequencies that give muscle away.
            teacher = raw.copy().filter(1.0, None, picks="all") if self.ica else None
            if self.band_pass:
                raw.filter(*self.band_pass, picks="all")
            if teacher is not None:
                self._remove_components(raw, teacher, channels)
            cleaned = raw.get_data()[:keep]
        centre = np.median(cleaned, axis=1, keepdims=True)
        if self.soft_clip:
            limit = self.soft_clip * MICROVOLT
            cleaned = centre + limit * np.tanh((cleaned - centre) / limit)
        if self.hard_clip:
            cleaned = cleaned.clip(centre - self.hard_clip * MICROVOLT, centre + self.hard_clip * MICROVOLT)
        for row, level, stretches in zip(cleaned, centre, gaps[:keep], strict=True):
            for start, stop in stretches:
                row[start:stop] = level
        return cleaned

    def _remove_components(
        self, raw: "mne.io.Raw", teacher: "mne.io.Raw", channels: Sequence[Channel]
    ) -> None:
        import warnings

        from mne.preprocessing import ICA
        from sklearn.exceptions import ConvergenceWarning

        variances = np.linalg.eigvalsh(np.atleast_2d(np.cov(teacher.get_data("eeg", exclude="bads"))))
        count = min(self.ica_components, int(np.sum(variances > 1e-6 * variances[-1])))
        if count < 2:
            raise InputError("ICA needs at least two independent EEG channels. Leave out task.ica.")
        ica = ICA(count, method=self.ica_method, random_state=self.ica_seed, max_iter=200)
        with warnings.catch_warnings():
            # Gaussian components never settle; artefacts, being far from Gaussian, settle first.
            warnings.simplefilter("ignore", ConvergenceWarning)
            ica.fit(teacher, picks="eeg", decim=max(int(raw.info["sfreq"] // 80), 1))
        wanted = set(self.ica) - self._lacking(channels).keys()
        leads = [(row, 1, 10) for row in _eye_channels(channels) if "eye" in wanted]
        leads += [(row, 8, 16) for row, c in enumerate(channels) if c.kind == "ecg" and "heart" in wanted]
        found = set(ica.find_bads_muscle(teacher)[0]) if "muscle" in wanted else set()
        for row, low, high in leads:
            if raw.ch_names[row] not in raw.info["bads"]:
                scores = ica.score_sources(teacher, raw.ch_names[row], l_freq=low, h_freq=high)
                found |= set(np.flatnonzero(np.abs(scores) > _SIMILAR))
        ica.apply(raw, exclude=sorted(map(int, found)))

    def rejected(self, data: np.ndarray, sfreq: float, onsets: np.ndarray, duration: float) -> np.ndarray:
        """Which trials of a cleaned signal reach the hard clip, or exceed the peak-to-peak limit."""
        result = np.zeros(len(onsets), bool)
        if not self.rejects:
            return result
        centre = np.median(np.nan_to_num(data), axis=1, keepdims=True)
        for index, start in enumerate(np.rint(onsets * sfreq).astype(int).clip(0, data.shape[1] - 1)):
            trial = np.nan_to_num(data[:, start : start + round(duration * sfreq)] - centre) / MICROVOLT
            clipped = np.abs(trial).max() >= (self.hard_clip or np.inf) * (1 - 1e-9)
            result[index] = clipped or np.ptp(trial, axis=1).max() > (self.peak_to_peak or np.inf)
        return result


def rejection_notes(rejected: np.ndarray) -> list[str]:
    note = f"Trials rejected for their amplitude, and so not scored: {rejected.sum()} of {len(rejected)}."
    return [note] if rejected.any() else []


def _montage(name: str | None) -> "mne.channels.DigMontage":
    from mne.channels import get_builtin_montages, make_standard_montage

    name = name or "standard_1005"
    renamed = name.replace("standard_", "colin27_")  # As newer versions of MNE call them.
    return make_standard_montage(renamed if renamed in get_builtin_montages() else name)


def placed_info(labels: Sequence[str], kinds: Sequence[str], sfreq: float, montage: str | None) -> "mne.Info":
    """Channels under their standard names, with the positions that the montage knows."""
    import mne

    names = [standard_name(label) for label in labels]
    info = mne.create_info(names if len(set(names)) == len(names) else list(labels), sfreq, list(kinds))
    return info.set_montage(_montage(montage), match_case=False, on_missing="ignore", verbose="error")


def _unplaced(channels: Sequence[Channel], montage: str | None) -> list[str]:
    known = {name.casefold() for name in _montage(montage).ch_names}
    names = [standard_name(channel.label) for channel in channels if channel.kind == "eeg"]
    return [name for name in names if name.casefold() not in known]


def _eye_channels(channels: Sequence[Channel]) -> list[int]:
    eog = [row for row, channel in enumerate(channels) if channel.kind == "eog"]
    return eog or [row for row, channel in enumerate(channels) if standard_name(channel.label) in _FOREHEAD]
