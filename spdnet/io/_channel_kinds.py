"""What a channel measures, by one rule for every format and task: the file's own type, and then the name.

A kind is ``eeg``, ``eog``, ``emg``, ``ecg``, ``misc`` for any other sensor, or ``unknown``.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from spdnet.io._channels import electrodes_of, is_dummy, is_electrode, without_copy_number

BODY_KINDS = ("eeg", "eog", "emg", "ecg")

# The types of BIDS, EEGLAB and MNE. Electrodes inside the skull are kept apart, as no converter guesses them.
_TYPES = {
    "eeg": "eeg",
    "exg": "",  # Any electrode.
    **dict.fromkeys(("seeg", "ecog", "dbs", "ieeg"), "ieeg"),
    **dict.fromkeys(("trig", "stim"), "stim"),
    **dict.fromkeys(("misc", "other", "ref", "bio", "audio", "eye", "eyegaze", "sysclock", "adc"), "misc"),
    **dict.fromkeys(("motion", "magn", "ornt", "pos", "pd", "fid"), "misc"),
}

_KIND_WORDS = {"EOG": "eog", "EMG": "emg", "ECG": "ecg", "EKG": "ecg", "EEG": "eeg"}
_EYES = re.compile(r"^E[12]-[AM][12]$|\b(?:[LR]OC|EYES?|[HV]EO[LRU]?)\b")
_MUSCLES = re.compile(r"CHIN|SUBMENT|MENTAL|TIB|\b[LR]?LEGS?(?![A-Z])|\b[LR]AT\b")
_OTHER_SENSORS = re.compile(
    # The body and the room.
    r"^(?:RESP|TEMP(?!ORAL)|SAO2|LIGHT|SOUND)"
    r"|\b(?:ABD|THOR|CHEST|SNOR|AIRFLOW|FLOW|NASAL|THERM|PLET|PULSE|SPO2|SP O2|PHONO|PHOTIC|POSITION|GSR)"
    r"|\b(?:EDA|PPG|SAT|PES|RIP|PUPIL|GAZE|BVP|FORCE|MIC|AUDIO)(?![A-Z])"
    r"|^HR$|\b(?:HEART ?RATE|BREATH|CANNULA|SKIN|PHOTO|DIODE|MICROPHONE)"
    # Movement.
    r"|^[XYZ](?: ?DIR)?$|\b(?:ACCEL|GYRO|MAGNETO)|(?:ACC|GYR|MAG) ?[XYZ](?![A-Z])"
    r"|\b(?:[XYZ]? ?(?:AXIS|ACC)|IMU|MOT)(?![A-Z])"
    # The recorder itself: events, spare inputs, clocks, counters and the quality of contacts.
    r"|^(?:EVENT|MARKER|STATUS|VOLTAGE \()|\b(?:TRIG|BATT|IMPED|QUALITY|COUNTER|INTERPOLATED|PACKET)"
    r"|\b(?:STIM?|AUX|DC|EXG|ERG|OFF|TIME ?(?:STAMPS?)?|SAMPLE ?(?:INDEX|COUNT)|(?:RAW)?CQ|EQ)(?![A-Z])"
    r"|^(?:OTHER|MARK)(?![A-Z])|\b(?:ANALOG|DIGITAL|FW ?BUFFER|FW ?CLOCK)"
)
_OPENBCI = re.compile(r"EXG CHANNEL \d+")  # Its EEG, whereas BioSemi's EXG1 is a spare input.

_ROWS = "AFP|AFF|FFC|FFT|FCC|FTT|CCP|TTP|CPP|TPP|PPO|POO|OI|FP|AF|FC|FT|CP|TP|PO|CB|[FCTPOIN]"
_SCALP_SITE = re.compile(
    rf"(?:(?:{_ROWS})(?:\d{{1,2}}H?|Z\d?)|0[12](?=[AM]))(?:(?:{_ROWS}|[AM])(?:\d{{1,2}}|Z)|REF)?"
)
_OTHER_SITE = re.compile(r"(?:[AM][12]|0[12])(?:-[AM][12]|-REF|-LE)?|E\d{1,3}(?:-\w+)?")
_REFERENCE = re.compile(r"(?:[AM][12])+|[LR]M|REF|LER?|CLE|AVG?|CAR")
_SOCKET = re.compile(r"[A-H]\d{1,2}")  # BioSemi's, where B3 is as much EEG as C3.
_LATER_IN_E_SERIES = re.compile(r"E(?![12]$)\d+")
_PLAIN_WORDS = ("EEG", "RAW")
_NUMBERED = re.compile(r"[A-Z]*[ _-]?\d{1,4}[A-Z]{0,2}")
_FEWEST_ON_A_CAP = 8


class Evidence(NamedTuple):
    """What a file says of one channel."""

    label: str
    is_voltage: bool
    stated: str = ""
    """Its type, as `stated_type` gives it."""


def stated_type(text: str) -> str:
    """A file's word for a channel's type, as a kind, ``ieeg`` or ``stim``. Empty if it says nothing."""
    word = text.strip().casefold()
    if word in _TYPES:
        return _TYPES[word]
    if is_dummy(word) or "eeg" in word:
        return ""
    kind = kind_by_name(word)  # Such as VEOG, EMG1 or RESP.
    return "" if kind in ("unknown", "eeg") else kind


def kinds_in_file(channels: Sequence[Evidence]) -> list[str]:
    """The kind of each channel of one file. Only voltages can be ``unknown``."""
    trusts_eeg = not eeg_is_default_type(channels)
    by_name = _kinds_by_names([each.label for each in channels])
    kinds = []
    for (label, is_voltage, stated), named_kind in zip(channels, by_name, strict=True):
        if stated not in ("", "eeg", "ieeg"):
            kind = "misc" if stated == "stim" else stated
        elif not is_voltage:
            kind = channel_kind(label, is_voltage)
        elif stated == "ieeg" or (stated == "eeg" and trusts_eeg):
            kind = "eeg"
        else:
            kind = named_kind
        kinds.append(kind)
    return kinds


def _kinds_by_names(labels: Sequence[str]) -> list[str]:
    """As `kind_by_name`, corrected by what the file's other labels show."""
    at_sites = _sites_with_plain_channels(labels)
    electrodes = [electrodes_of(label)[0] for label in labels]
    has_sockets = "A3" in electrodes
    plain_numbers = ("01", "02") if "03" in labels else ()  # Otherwise they are misspellings of O1 and O2.
    # Beside the sites of the 10-20 system, E1 and E2 lie at the eyes, unless they begin a series.
    has_series = any(map(_LATER_IN_E_SERIES.fullmatch, electrodes))
    eyes = ("E1", "E2") if any(map(_SCALP_SITE.fullmatch, electrodes)) and not has_series else ()
    kinds = []
    for label, electrode in zip(labels, electrodes, strict=True):
        kind = kind_by_name(label)
        if kind == "eeg" and (label in plain_numbers or _is_about_a_site(label, at_sites)):
            kind = "unknown"
        elif kind == "eeg" and electrode in eyes:
            kind = "eog"
        elif kind == "unknown" and has_sockets and _SOCKET.fullmatch(label.upper()):
            kind = "eeg"
        kinds.append(kind)
    return kinds


def eeg_is_default_type(channels: Sequence[Evidence]) -> bool:
    """Whether the type EEG says nothing in this file, as it is also given to what is plainly not EEG.

    MNE and most converters call every channel EEG unless they are told better.
    """
    return any(
        each.stated == "eeg" and kind_by_name(each.label) not in ("eeg", "unknown") for each in channels
    )


def assumed_eeg(labels: Sequence[str], kinds: Sequence[str]) -> list[int]:
    """The channels of unknown kind that are taken for the file's EEG.

    They are all taken if no channel is known to be EEG. Otherwise they are spare inputs, unless they are
    the numbered electrodes of a cap that names only a few.
    """
    unknown = [index for index, kind in enumerate(kinds) if kind == "unknown"]
    if "eeg" not in kinds:
        return unknown
    numbered = [index for index in unknown if is_numbered(labels[index])]
    return numbered if len(numbered) >= max(_FEWEST_ON_A_CAP, kinds.count("eeg") + 1) else []


def kind_by_name(label: str) -> str:
    """The kind that the label of a voltage shows by itself."""
    if is_dummy(label):
        return "misc"
    name = without_copy_number(label).upper()
    named = next((kind for word, kind in _KIND_WORDS.items() if word in name), None)
    if named in ("emg", "ecg"):
        return named
    words = re.sub(r"^EEG\W+", "", name.replace("_", " ")).strip(". ")
    if _OPENBCI.fullmatch(words):
        return "eeg"
    if _OTHER_SENSORS.search(words):
        return "misc"
    if _MUSCLES.search(words):
        return "emg"
    if _EYES.search(words) or _EYES.search("-".join(electrodes_of(label))):
        return "eog"
    parts = _parts(label)
    if any(map(_SCALP_SITE.fullmatch, parts)) or _OTHER_SITE.fullmatch("-".join(parts)):
        return named or "eeg"
    return named or "unknown"


def channel_kind(label: str, is_voltage: bool) -> str:
    """For a channel that is seen alone. A voltage of unknown kind then counts as EEG."""
    if not (is_voltage or any(word in label.upper() for word in _KIND_WORDS)):
        return "misc"
    kind = kind_by_name(label)
    return "eeg" if kind == "unknown" else kind


def sleep_role(label: str) -> str:
    """As `channel_kind`, for a voltage in a sleep laboratory, where E1 and E2 are always at the eyes."""
    if _MUSCLES.search(label.upper()):
        return "emg"
    return "eog" if electrodes_of(label)[0] in ("E1", "E2") else channel_kind(label, True)


def names_a_voltage(label: str) -> bool:
    return channel_kind(label, False) != "misc" or is_electrode(electrodes_of(label)[0])


def is_numbered(label: str) -> bool:
    """Whether a label is one of a numbered series, as ``ch1``, ``HB_2`` and ``3LA`` are."""
    return _NUMBERED.fullmatch(label.upper()) is not None


def _parts(label: str) -> list[str]:
    return re.findall(r"[A-Z\d]+", without_copy_number(label).upper())


def _is_plain(label: str) -> bool:
    """Whether a label names nothing but electrodes."""
    return all(
        part in _PLAIN_WORDS or _SCALP_SITE.fullmatch(part) or _REFERENCE.fullmatch(part)
        for part in _parts(label)
    )


def _sites_with_plain_channels(labels: Sequence[str]) -> set[str]:
    """The sites that have a channel of their own, such as ``AF3``, ``EEG AF3`` or ``RAW_AF3``."""
    named = ([part for part in _parts(label) if part not in _PLAIN_WORDS] for label in labels)
    return {parts[0] for parts in named if len(parts) == 1 and _SCALP_SITE.fullmatch(parts[0])}


def _is_about_a_site(label: str, at_sites: set[str]) -> bool:
    """Beside ``AF3``, a label such as ``POW.AF3.Theta`` or ``HSI_AF3`` is a measure of that channel."""
    return not _is_plain(label) and not at_sites.isdisjoint(_parts(label))
