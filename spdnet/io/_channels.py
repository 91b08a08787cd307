"""Channel names: one spelling for display, and the one place where names are matched."""

import re
from collections import Counter
from collections.abc import Sequence

from spdnet._errors import InputError

_ELECTRODE = re.compile(r"(FP|AF|FC|FT|CP|TP|PO|[FCTPOIAMN])(\d{1,2}|Z)", re.IGNORECASE)
_COPY_NUMBER = re.compile(r" #\d+$")
# MASS names its common references: linked ears by resistor, and computed linked ears.
_LINKED_EARS = ("LER", "CLE")
_KINDS = {"EEG": "eeg", "EOG": "eog", "EMG": "emg", "ECG": "ecg", "EKG": "ecg"}
_OTHER_SENSORS = ("RESP", "TEMP", "SAO2", "EVENT", "MARKER", "STATUS", "LIGHT", "SOUND")


def channel_kind(label: str, is_voltage: bool) -> str:
    for word, kind in _KINDS.items():
        if word in label.upper():
            return kind
    return "eeg" if is_voltage and not label.upper().startswith(_OTHER_SENSORS) else "misc"


def standard_name(label: str) -> str:
    """Spell a label as the 10-10 system does: ``Fcz.`` is ``FCz``, ``EEG FPZ-CZ`` is ``Fpz-Cz``.

    A linked-ear reference is left out: ``EEG F3-LER`` and ``EEG F3-CLE`` are both ``F3``.
    """
    name = re.sub(r"^EEG\s+", "", label.strip(), flags=re.IGNORECASE).rstrip(". ")
    electrodes = re.split(r"\s*[-_]\s*", name)
    if len(electrodes) == 2 and electrodes[1].upper() in _LINKED_EARS:
        del electrodes[1]
    if all(_ELECTRODE.fullmatch(electrode) for electrode in electrodes):
        return "-".join(electrodes).upper().replace("Z", "z").replace("FP", "Fp")
    return name or label


def mirror_order(labels: Sequence[str]) -> tuple[int, ...] | None:
    """For each channel, the index of its twin in the other hemisphere; None unless all have one."""

    def across(electrode: re.Match[str]) -> str:
        row, place = electrode.groups()
        return row + (place if place == "z" else str(int(place) + (1 if int(place) % 2 else -1)))

    names = [standard_name(label) for label in labels]
    if not all(_ELECTRODE.fullmatch(electrode) for name in names for electrode in name.split("-")):
        return None
    twins = [_ELECTRODE.sub(across, name) for name in names]
    return tuple(map(names.index, twins)) if sorted(twins) == sorted(names) and twins != names else None


def number_copies(labels: Sequence[str]) -> list[str]:
    """Make labels unique: two channels called ``T8-P8`` become ``T8-P8 #1`` and ``T8-P8 #2``."""
    totals = Counter(labels)
    seen: Counter[str] = Counter()
    unique = []
    for label in labels:
        seen[label] += 1
        unique.append(f"{label} #{seen[label]}" if totals[label] > 1 else label)
    return unique


def match_channels(wanted: Sequence[str], available: Sequence[str], source: str) -> list[int]:
    """Find each wanted name among the labels of the file called ``source``, however either is spelt."""
    if isinstance(wanted, str) or len(wanted) == 0 or not all(isinstance(name, str) for name in wanted):
        raise InputError(f'channels must be a list of one or more names, like ["C3", "C4"], not {wanted!r}.')
    indices: list[int] = []
    for name in wanted:
        index = _match(name, available, source)
        if index in indices:
            raise InputError(
                f'"{wanted[indices.index(index)]}" and "{name}" are the same channel of {source}. '
                "Name each channel once in --channels."
            )
        indices.append(index)
    return indices


def _match(name: str, available: Sequence[str], source: str) -> int:
    if name in available:
        return available.index(name)
    candidates = [
        index
        for index, label in enumerate(available)
        if _key(name) in (_key(label), _key(_COPY_NUMBER.sub("", label)))
    ]
    if not candidates:
        names = ", ".join(map(standard_name, available))
        raise InputError(f'{source} has no channel "{name}". It has: {names}. Choose with --channels.')
    if len(candidates) > 1:
        names = ", ".join(f'"{available[index]}"' for index in candidates)
        raise InputError(f'"{name}" is ambiguous in {source}: it could be {names}. Give one in --channels.')
    return candidates[0]


def _key(label: str) -> str:
    return " ".join(standard_name(label).casefold().split())
