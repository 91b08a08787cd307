"""A simulated sleep corpus, written as each publisher writes real ones."""

import json
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from spdnet._errors import InputError, unknown_name
from spdnet._files import replacing, write_text
from spdnet.datasets._signals import SIMULATOR
from spdnet.datasets.corpora._dreem import DODH_CHANNELS
from spdnet.datasets.corpora._manifest import COLUMNS, MANIFEST
from spdnet.datasets.corpora._mass import MASS_CHANNELS
from spdnet.datasets.simulate._nights import draw_sleeper, draw_stages, synthesise_night
from spdnet.datasets.simulate._signals import refuse_real_file, require_within, write_simulated_edf
from spdnet.io._channel_kinds import channel_kind
from spdnet.io._channels import standard_name
from spdnet.io.hypnograms._stages import EPOCH_SECONDS, NO_STAGE
from spdnet.io.recordings._dreem import DERIVED, STAGE_CODES
from spdnet.io.recordings._header import Annotation
from spdnet.io.text._tables import read_text

_TEXTS = {stage: f"Sleep stage {mark}" for stage, mark in zip(STAGE_CODES.values(), "?W123R", strict=True)}


@dataclass(frozen=True, eq=False)
class Night:
    subject: int
    """From 0."""
    number: int
    """From 1."""
    stages: Sequence[str]
    signal: np.ndarray
    channels: Sequence[str]
    sfreq: int


class SleepEdfWriter:
    """The other writers override what differs."""

    channels: tuple[str, ...] = ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal")
    sfreq = 100
    most_nights = 9

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def channels_to_synthesise(self, channels: Sequence[str]) -> Sequence[str]:
        """What to synthesise so that ``channels`` can be read back."""
        return channels

    def write(self, night: Night) -> None:
        name = f"SC4{night.subject:02d}{night.number}"
        self._write_pair(night, f"{name}E0-PSG.edf", f"{name}EC-Hypnogram.edf")

    def finish(self) -> Path:
        """What to give as the data."""
        return self.folder

    def _write_pair(self, night: Night, recording: str, hypnogram: str) -> None:
        bouts, onset = [], 0.0
        for stage, epochs in groupby(night.stages):
            duration = len(list(epochs)) * EPOCH_SECONDS
            bouts.append(Annotation(onset, duration, "Movement time" if stage == NO_STAGE else _TEXTS[stage]))
            onset += duration
        path = self.folder / recording
        write_simulated_edf(path, signal=night.signal, channels=night.channels, sfreq=night.sfreq)
        write_simulated_edf(self.folder / hypnogram, annotations=bouts)


class ManifestWriter(SleepEdfWriter):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._path, self._rows = folder / "manifest.csv", [",".join(COLUMNS)]
        if self._path.exists() and not all(
            row.startswith("simulated/") for row in read_text(self._path).split()[1:]
        ):
            raise InputError(f"{self._path} exists and is not simulated. Simulate into another folder.")

    def write(self, night: Night) -> None:
        subject = f"{night.subject + 1:03d}"
        name = f"simulated/{subject}/night{night.number}"
        self._write_pair(night, f"{name}.edf", f"{name}-stages.edf")
        self._rows.append(f"{name}.edf,{name}-stages.edf,{subject}")

    def finish(self) -> Path:
        write_text(self._path, "\n".join(self._rows) + "\n")
        return self._path


class MassWriter(SleepEdfWriter):
    channels = MASS_CHANNELS
    sfreq = 256
    most_nights = 1
    _SPARE_SECONDS = 4
    _FIRST_ONSET = 2.3467  # Between two samples.

    def __init__(self, folder: Path, cohort: int, absent: Sequence[int] = ()) -> None:
        super().__init__(folder)
        self._names = [f"01-0{cohort}-{number:04d}" for number in range(1, 200) if number not in absent]

    def write(self, night: Night) -> None:
        reference = "CLE" if night.subject % 2 else "LER"
        labels = []
        for channel in night.channels:
            label = f"EEG {standard_name(channel)}-{reference}"
            labels.append(label if standard_name(label) == standard_name(channel) else channel)
        before = int(self._FIRST_ONSET * night.sfreq)
        spare = (before, self._SPARE_SECONDS * night.sfreq - before)
        signal = np.pad(night.signal, ((0, 0), spare), mode="reflect")
        epochs = [
            Annotation(
                round(self._FIRST_ONSET + index * EPOCH_SECONDS + 0.001 * np.sin(index), 4),
                EPOCH_SECONDS,
                _TEXTS[stage],
            )
            for index, stage in enumerate(night.stages)
        ]
        name = self._names[night.subject]
        write_simulated_edf(
            self.folder / f"{name} PSG.edf", signal=signal, channels=labels, sfreq=night.sfreq
        )
        write_simulated_edf(self.folder / f"{name} Base.edf", annotations=epochs)


class DreemWriter(SleepEdfWriter):
    channels = DODH_CHANNELS
    sfreq = 250
    most_nights = 1

    def channels_to_synthesise(self, channels: Sequence[str]) -> Sequence[str]:
        names = list(map(standard_name, channels))
        return list(dict.fromkeys(names + [DERIVED[name][0] for name in names if name in DERIVED]))

    def write(self, night: Night) -> None:
        import h5py

        signals = dict(zip(night.channels, night.signal * 1e6, strict=True))
        for name, (first, second) in DERIVED.items():
            if name in signals:
                signals[second] = signals[first] - signals.pop(name)
        identifier = str(uuid.uuid5(uuid.NAMESPACE_OID, f"{SIMULATOR} {night.subject}"))
        path = self.folder / f"{identifier}.h5"
        refuse_real_file(path)
        codes = {stage: code for code, stage in STAGE_CODES.items()}
        with replacing(path) as temporary, h5py.File(temporary, "w") as file:
            description = []
            for name, values in signals.items():
                label, kind = name.upper().replace("-", "_"), channel_kind(name, is_voltage=True)
                location = f"signals/{kind}/{label}"
                file[location] = values
                description.append(
                    {"name": label, "path": location, "fs": night.sfreq, "domain": kind.upper()}
                )
            file["hypnogram"] = [codes[stage] for stage in night.stages]
            texts = {"record_id": identifier, "description": json.dumps(description), "equipment": SIMULATOR}
            file.attrs.update({key: np.bytes_(text) for key, text in texts.items()})


WRITERS: dict[str, Callable[[Path], SleepEdfWriter]] = {
    "sleep-edf": SleepEdfWriter,
    "mass-ss1": partial(MassWriter, cohort=1),
    "mass-ss3": partial(MassWriter, cohort=3, absent=(43, 49)),
    "dodh": DreemWriter,
    MANIFEST: ManifestWriter,
}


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
    """Write simulated nights and their hypnograms for the task ``sleep``, laid out as a published corpus is.

    A night is a mixture of rhythms whose strength follows the sleep stage, over 1/f noise, and every stage
    occurs in it. Use it to try a command or a script before you have data. It is no model of physiology: the
    files are marked as simulated, and scores on them say nothing about real sleep.

    Parameters
    ----------
    folder
        Where to write. It is made if need be, and a real recording in it is never replaced.
    corpus
        Whose file names and formats to use: ``"sleep-edf"``, ``"mass-ss1"``, ``"mass-ss3"`` or ``"dodh"``.
        ``"manifest"`` writes EDF files and a table that lists them.
    subjects
        The number of people, from 1 to 100.
    nights
        The number of nights of each: up to 9, but only 1 for MASS and DOD-H.
    hours
        The length of a night, from 0.25 to 24.
    seed
        Seeds the random numbers. A subject's signals depend on the seed and the corpus, and not on how many
        other subjects or nights there are.
    channels
        The names of the channels; by default, those of ``corpus``.
    sfreq
        The sampling rate in Hz; by default, that of ``corpus``.

    Returns
    -------
    pathlib.Path
        What to give as the data: the folder, or the manifest where there is one.

    Examples
    --------
    >>> from spdnet.datasets import simulate_sleep_corpus
    >>> folder = simulate_sleep_corpus("nights", subjects=1, hours=0.25)
    >>> sorted(path.name for path in folder.iterdir())
    ['SC4001E0-PSG.edf', 'SC4001EC-Hypnogram.edf']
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
    channels = writer.channels_to_synthesise(channels)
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
