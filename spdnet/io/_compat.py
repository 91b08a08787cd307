"""Which channels the releases took for EEG. Their saved models were trained on an average of those."""

import re
from pathlib import Path

from spdnet.io._bids import channels_table
from spdnet.io._channels import electrodes_of, is_dummy
from spdnet.io.recordings._header import Channel, Header

_OTHER_STARTS = ("RESP", "TEMP", "SAO2", "EVENT", "MARKER", "STATUS", "LIGHT", "SOUND")
_OTHER_WORDS_OF_FORMAT_2 = re.compile(
    r"^E[12]-[AM][12]$|\b(?:[LR]OC|EYES?|[LR]AT)\b|CHIN|SUBMENT|MENTAL|TIB"
    r"|\b(?:ABD|THOR|CHEST|SNOR|AIRFLOW|FLOW|NASAL|THERM|PLET|PULSE|SPO2|SP O2|BATT|PHONO|PHOTIC|POSITION"
    r"|ACCEL|GYRO|GSR|TRIG|IMPED|(?:[LR]?LEGS?|STIM?|ACC|AUX|DC|EXG|ERG|EDA|PPG|OFF|SAT|PES)(?![A-Z]))"
)


def channels_of_changed_kind(header: Header, picked: list[Channel], stored_format: int) -> list[str]:
    """The voltages that are EEG for today's cleaning and were not for a release's, or the reverse."""
    types_were_read = _types_were_read(header.path, stored_format)
    changed = []
    for channel in header.channels:
        is_eeg = channel.kind == "eeg" or (channel.kind == "unknown" and channel in picked)
        was_eeg = _was_named_as_eeg(channel.label, stored_format)
        if types_were_read and channel.stated not in ("", "eeg", "ieeg"):
            was_eeg = False
        if channel.is_voltage and not channel.bad and is_eeg != was_eeg:
            changed.append(channel.label)
    return changed


def _types_were_read(path: Path, stored_format: int) -> bool:
    if stored_format == 2 and channels_table(path):
        return True
    return path.suffix.lower() not in (".set", ".edf", ".bdf", ".vhdr")


def _was_named_as_eeg(label: str, stored_format: int) -> bool:
    name = label.upper()
    if stored_format == 1 and "EEG" in name:
        return True
    words = name.replace("_", " ").removeprefix("EEG ")
    if is_dummy(label) or re.search("EOG|EMG|ECG|EKG", name) or words.startswith(_OTHER_STARTS):
        return False
    spellings = (words, "-".join(electrodes_of(label)))
    return stored_format == 1 or not any(map(_OTHER_WORDS_OF_FORMAT_2.search, spellings))
