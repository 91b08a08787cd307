"""Files of trials that are already cut: MNE's and EEGLAB's epochs, and NumPy archives."""

import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from spdnet._errors import InputError
from spdnet._files import file_digest, files_under
from spdnet.io._bids import channels_table, with_sidecar
from spdnet.io.recordings._eeglab import channel_types, is_continuous, locking_events
from spdnet.io.recordings._header import Header, describe_channel, with_kinds
from spdnet.io.recordings._raw import mne_channels

_FIF = re.compile(r"(.*[-_])?epo\.fif(\.gz)?", re.IGNORECASE)
_ANONYMOUS = ("", "x", "0", "none", "unknown", "anonymous", "n/a")
_SUBJECT_COLUMNS = ("subject", "subject_id", "participant", "participant_id")
_SAVE = "Save it with np.savez(path, X=X, y=y, subject=subject, sfreq=sfreq), and optionally ch_names."


@dataclass(frozen=True, eq=False)
class EpochsFile:
    header: Header
    """Its duration is that of one trial."""
    first_time: float
    """Of a trial's first sample, in seconds from its event."""
    labels: np.ndarray | None
    """The class of each trial, by name."""
    subjects: np.ndarray | None
    """Of each trial, where the file itself says."""
    origin: str
    """Where it says so."""
    trials: int
    read: Callable[[np.ndarray], np.ndarray]
    """Some trials, as ``(trials, channels, times)``."""
    sidecars: tuple[Path, ...] = ()
    """Its ``channels.tsv``, if that changes a channel's kind or marks one as bad."""

    @property
    def sfreq(self) -> float:
        return self.header.channels[0].sfreq

    @property
    def is_archive(self) -> bool:
        return self.header.path.suffix.lower() == ".npz"

    def cropped(self, start: float, stop: float) -> "EpochsFile":
        """To seconds on its own time axis, as far as it has them."""
        first, last = (round((time - self.first_time) * self.sfreq) for time in (start, stop))
        kept = range(round(self.header.duration * self.sfreq))[max(first, 0) : last]
        return replace(
            self,
            header=replace(self.header, duration=len(kept) / self.sfreq),
            first_time=self.first_time + kept.start / self.sfreq,
            read=lambda rows: self.read(rows)[..., kept.start : kept.stop],
        )


def holds_trials(path: Path) -> bool:
    """By its name alone, which for an EEGLAB file does not tell."""
    return path.suffix.lower() == ".npz" or _FIF.fullmatch(path.name) is not None


def holds_epochs(path: Path) -> bool:
    """As `holds_trials`, but it looks into an EEGLAB file."""
    return holds_trials(path) or (path.suffix.lower() == ".set" and not is_continuous(path))


def find_epochs(data: Path) -> list[Path]:
    """The file itself, or the epochs files at any depth under a folder; failing those, its one archive."""
    if not data.is_dir():
        return [data]
    files = list(files_under(data))
    found = [path for path in files if _FIF.fullmatch(path.name)]
    found = found or [path for path in files if path.suffix.lower() == ".set"]
    archives = [path for path in files if path.suffix.lower() == ".npz"]
    if not found and len(archives) != 1:
        raise InputError(
            f"{data} holds no *-epo.fif or *.set file, and {len(archives)} .npz files. "
            "Give a folder of MNE or EEGLAB epochs, or of continuous recordings, or one .npz file."
        )
    return sorted(found) or archives


def epochs_digest(path: Path) -> list[str]:
    """Of the file, of any others that hold its samples, and of a table that changes its channels."""
    parts = re.compile(re.escape(path.stem) + r"(-\d+\.fif|\.fdt)")
    others = sorted(other for other in path.parent.iterdir() if parts.fullmatch(other.name))
    if channels_table(path):
        others += _open_file(path).sidecars
    return [file_digest(each) for each in (path, *others)]


def open_epochs(source: Any) -> EpochsFile:
    """Open a path, or an ``mne.Epochs``, which is left unchanged."""
    import mne

    if isinstance(source, mne.BaseEpochs):
        file = _from_mne(source.copy().drop_bad(verbose="error"), Path("the Epochs"))
        return _with_header(file, with_kinds(file.header))
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Epochs are a path or an mne.Epochs, not {type(source).__name__}. Give one of those."
        )
    path = Path(source)
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give an epochs file, such as S001-epo.fif, or an .npz.")
    return _open_file(path)


def _open_file(path: Path) -> EpochsFile:
    file = _read_file(path)
    header, sidecars = with_sidecar(file.header, path)
    return replace(_with_header(file, header), sidecars=sidecars)


def _with_header(file: EpochsFile, header: Header) -> EpochsFile:
    """The channels that ``header`` marks as bad are read as NaN."""
    is_bad = np.array([channel.bad for channel in header.channels])
    if not is_bad.any():
        return replace(file, header=header)
    return replace(file, header=header, read=lambda rows: np.where(is_bad[:, None], np.nan, file.read(rows)))


def _read_file(path: Path) -> EpochsFile:
    import mne

    if path.suffix.lower() == ".npz":
        return _from_archive(path, file_digest(path))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "Invalid tag")  # MNE only warns of a truncated file.
            if path.suffix.lower() == ".set":
                file = _with_eeglab_types(_from_mne(mne.read_epochs_eeglab(path, verbose="error"), path))
                assert file.labels is not None
                joins_events = any("/" in label for label in file.labels)
                return replace(file, labels=np.array(locking_events(path))) if joins_events else file
            return _from_mne(mne.read_epochs(path, preload=False, verbose="warning"), path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # MNE meets a damaged file with errors of every type.
        raise InputError(
            f"{path} cannot be read as epochs: {str(error).rstrip('.')}. "
            'Cut the recording into mne.Epochs, and save them with epochs.save("S001-epo.fif").'
        ) from None


def _with_eeglab_types(file: EpochsFile) -> EpochsFile:
    """MNE calls a channel EEG if its type is blank, or is one that MNE lacks, such as VEOG."""
    channels, types = file.header.channels, channel_types(file.header.path)
    if len(types) != len(channels):
        return file
    typed = tuple(
        replace(channel, stated=stated) if channel.stated == "eeg" else channel
        for channel, stated in zip(channels, types, strict=True)
    )
    return replace(file, header=replace(file.header, channels=typed))


def _from_mne(epochs: Any, path: Path) -> EpochsFile:
    if len(epochs.events) == 0:
        raise InputError(f"{path} holds no trial. Remove it, or save it again with fewer rejected.")
    sfreq, channels = float(epochs.info["sfreq"]), mne_channels(epochs.info)
    names = {code: name for name, code in epochs.event_id.items()}
    labels = np.array([names[code] for code in epochs.events[:, 2]])
    header = Header(path, channels, len(epochs.times) / sfreq, None, False, epochs.info["description"] or "")

    def read(rows: np.ndarray) -> np.ndarray:
        data = epochs.get_data(item=rows, verbose="error")
        if np.iscomplexobj(data):
            raise InputError(f"{path} holds complex numbers. Give the signal as it was recorded.")
        return data

    subjects, origin = _subjects(epochs, path)
    subjects = None if subjects is None else np.resize(subjects, len(labels))
    return EpochsFile(header, float(epochs.tmin), labels, subjects, origin, len(labels), read)


def metadata_subjects(epochs: Any, path: Path) -> np.ndarray | None:
    rows = epochs.metadata  # A list of dictionaries where pandas is not installed.
    rows = rows.to_dict("records") if hasattr(rows, "to_dict") else rows or [{}]
    for column in rows[0]:
        if str(column).lower() in _SUBJECT_COLUMNS:
            values = [row[column] for row in rows]
            if any(value is None or value != value for value in values):
                raise InputError(f"{path}: the metadata's column {column} has gaps. Fill them.")
            return _names(np.array(values), column, path)
    return None


def _subjects(epochs: Any, path: Path) -> tuple[np.ndarray | None, str]:
    if (stated := metadata_subjects(epochs, path)) is not None:
        return stated, "the metadata"
    person = epochs.info["subject_info"] or {}
    names = (str(person.get(key)).strip() for key in ("his_id", "id"))
    name = next((name for name in names if name.lower() not in _ANONYMOUS), None)
    return None if name is None else np.array([name]), "subject_info"


@lru_cache(maxsize=1)
def _from_archive(path: Path, digest: str) -> EpochsFile:
    """The digest keeps a changed file from being served from memory."""
    arrays = _arrays(path, ("X", "y", "subject", "sfreq", "ch_names", "description"))
    if absent := [key for key in ("X", "sfreq") if key not in arrays]:
        raise InputError(f"{path} has no array called {absent[0]}. {_SAVE}")
    data, rate = arrays["X"], arrays["sfreq"]
    if data.ndim != 3 or data.dtype.kind not in "fiu" or data.size == 0 or data.shape[2] < 2:
        raise InputError(
            f"{path}: X must be real numbers of shape (trials, channels, times), not {data.dtype} of "
            f"shape {data.shape}. For one channel, save X[:, None]."
        )
    if rate.size != 1 or rate.dtype.kind not in "fiu" or not 0 < rate.item() <= 50_000:
        raise InputError(f"{path}: sfreq must be one rate in Hz, such as 250, not {rate}.")
    trials, count, times = data.shape
    if count > times and "ch_names" not in arrays:
        raise InputError(
            f"{path}: X has shape {data.shape}, more channels than samples. Save X.transpose(0, 2, 1), "
            "or confirm the shape by adding ch_names."
        )
    if "subject" in arrays and arrays["subject"].size == 1:
        arrays["subject"] = np.resize(arrays["subject"], trials)
    named = {}
    for key, size, what in (
        ("y", trials, "trial"),
        ("subject", trials, "trial"),
        ("ch_names", count, "channel"),
    ):
        if key in arrays:
            if arrays[key].shape not in ((size,), (size, 1)):
                raise InputError(
                    f"{path}: {key} has shape {arrays[key].shape}, and X, as (trials, channels, times), "
                    f"{data.shape}. Give one entry for each {what}."
                )
            named[key] = _names(arrays[key].ravel(), key, path)
    labels = named["ch_names"].tolist() if "ch_names" in named else [f"ch{row}" for row in range(count)]
    if len(set(labels)) < count:
        raise InputError(f"{path}: ch_names holds a name twice. Give each channel its own.")
    sfreq = float(rate.item())
    channels = tuple(describe_channel(label, sfreq, "V") for label in labels)
    header = Header(path, channels, times / sfreq, None, False, str(arrays.get("description", "")))
    return EpochsFile(
        header, 0.0, named.get("y"), named.get("subject"), "the archive", trials, data.__getitem__
    )


def _arrays(path: Path, keys: Sequence[str]) -> dict[str, np.ndarray]:
    key, arrays = "", {}
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            for key in keys:
                if key in archive:
                    arrays[key] = archive[key]
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "allow_pickle" in str(error):
            raise InputError(
                f"{path}: {key} holds Python objects, which are never unpickled. Save names as "
                f"np.asarray({key}, dtype=str), and trials of one length as numbers."
            ) from None
        raise InputError(f"{path} is damaged, or is no .npz archive. {_SAVE}") from None
    return arrays


def _names(values: np.ndarray, key: str, path: Path) -> np.ndarray:
    if values.dtype.kind == "f" and np.isfinite(values).all() and (values == values.round()).all():
        values = values.astype(np.int64)
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind not in "iubU":
        raise InputError(f"{path}: {key} must hold whole numbers or names, with none missing. Correct it.")
    return values.astype(str)
