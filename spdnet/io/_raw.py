"""An MNE Raw as a recording, and the formats that are read through one."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spdnet._errors import InputError
from spdnet.io._channels import channel_kind
from spdnet.io._header import Annotation, Channel, Header

if TYPE_CHECKING:
    import mne

_BODY_SENSORS = ("eog", "emg", "ecg")
_BRAIN_SENSORS = ("eeg", "seeg", "ecog", "dbs")


class RawFile:
    """Times count from the Raw's first sample, also after cropping. The Raw is never changed."""

    def __init__(self, raw: "mne.io.BaseRaw") -> None:
        from mne.io.constants import FIFF

        self._raw = raw
        self.files = tuple(Path(name) for name in raw.filenames if name is not None)
        sfreq, date = float(raw.info["sfreq"]), raw.info["meas_date"]
        channels = []
        for entry, sensor in zip(raw.info["chs"], raw.get_channel_types(), strict=True):
            label, is_voltage = entry["ch_name"], entry["unit"] == FIFF.FIFF_UNIT_V and sensor != "stim"
            kind = sensor if sensor in _BODY_SENSORS else "misc"
            if sensor in _BRAIN_SENSORS:  # MNE calls every channel of an EDF file EEG.
                kind = channel_kind(label, is_voltage)
            channels.append(Channel(label, sfreq, "V" if is_voltage else "", kind, is_voltage))
        self.header = Header(
            path=self.files[0] if self.files else Path("the Raw"),
            channels=tuple(channels),
            duration=int(raw.n_times) / sfreq,
            start=date.replace(tzinfo=None) + timedelta(seconds=raw.first_time) if date else None,
            dated=date is not None,
            equipment=raw.info["description"] or "",
        )

    def samples(self, channel: int, first: int, last: int) -> np.ndarray:
        with _refusing_damage(self.header.path):
            values = self._raw.get_data([channel], first, last, verbose="error")[0]
        if np.iscomplexobj(values):
            raise InputError(f"{self.header.path} holds complex numbers. Give the signal as it was recorded.")
        return values

    def annotations(self) -> list[Annotation]:
        events, origin = self._raw.annotations, self._raw.first_time
        return [
            Annotation(float(onset - origin), float(duration), str(text))
            for onset, duration, text in zip(events.onset, events.duration, events.description, strict=True)
        ]


def open_fif(path: Path) -> RawFile:
    import mne

    with _refusing_damage(path), warnings.catch_warnings():
        # MNE only warns of a truncated file, and goes on with what there is.
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "Invalid tag")
        return RawFile(mne.io.read_raw_fif(path, on_split_missing="raise", verbose="warning"))


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # MNE meets a damaged file with errors of every type.
        raise InputError(
            f"{path} cannot be read as a continuous recording: {str(error).rstrip('.') or 'it is damaged'}. "
            "Copy or export it again."
        ) from error
