"""BIDS: the entities in a file's name, the sidecars that apply to it, and its table of channels."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from spdnet._errors import InputError
from spdnet._notes import listed
from spdnet.io._channel_kinds import BODY_KINDS, eeg_is_default_type, stated_type
from spdnet.io._channels import namesakes, without_copy_number
from spdnet.io.recordings._header import Channel, Header, with_kinds
from spdnet.io.text._tables import fold_name, read_table

BLANKS = ("", "n/a", "na", "nan", "#n/a")
"""What stands for no value, in lower case."""

_ENTITY = re.compile(r"([a-z]+)-([^_.]+)", re.IGNORECASE)
_SUBJECT_FOLDER = re.compile(r"sub-.+", re.IGNORECASE)
_NOT_SIGNALS = ("edf annotations", "bdf annotations", "sti 014")


def entities(name: str) -> dict[str, str]:
    """The pairs in a name such as ``sub-01_run-2_eeg.edf``, by their key in lower case."""
    return {match[1].lower(): match[2] for match in map(_ENTITY.fullmatch, _parts(name)) if match}


def _parts(name: str) -> list[str]:
    return name.rsplit(".", 1)[0].split("_")


def plain_label(label: object) -> str:
    """The same for ``01`` and ``1``, and in any letter case."""
    text = fold_name(str(label))
    return str(int(text)) if text.isdecimal() else text


def wanted_labels(key: str, given: Iterable[object]) -> set[str]:
    """The plain labels of an entity, which a user may write as ``01`` or as ``ses-01``."""
    return {plain_label(str(each).lower().removeprefix(f"{key}-")) for each in given}


def subject_folder(path: Path) -> Path | None:
    """The ``sub-`` folder that a file lies in, at most under a session and a type of data."""
    return next((each for each in path.absolute().parents[:3] if _SUBJECT_FOLDER.fullmatch(each.name)), None)


def sidecars(path: Path, ending: str) -> list[Path]:
    """The files, such as ``events.tsv``, that apply to ``path`` by inheritance. The nearest comes first."""
    own = {key: plain_label(value) for key, value in entities(path.name).items()}
    stem = re.sub(r"(_eeg|[-_]raw|_events)$", "", path.stem.lower())
    folders, subject = [path.parent], subject_folder(path)
    if subject is not None:
        folders += path.absolute().parents[1 : len(path.absolute().parts) - len(subject.parts) + 1]
        own = {"sub": plain_label(subject.name[4:])} | own
    found: list[Path] = []
    for folder in folders:
        fits: dict[int, list[Path]] = {}
        for name in _names_in(folder, ending):
            wanted = {key: plain_label(value) for key, value in entities(name).items()}
            inherited = (
                "sub" in own and len(wanted) == len(_parts(name)) - 1 and wanted.items() <= own.items()
            )
            if name.lower() in (f"{stem}_{ending}", f"{path.stem.lower()}_{ending}"):
                fits.setdefault(len(own) + 1, []).append(folder / name)
            elif inherited:
                fits.setdefault(len(wanted), []).append(folder / name)
        for _, (first, *others) in sorted(fits.items(), reverse=True):
            if others and not found:
                raise InputError(f"Both {first} and {others[0].name} apply to {path.name}. Keep one.")
            found.append(first)
    return found


def _names_in(folder: Path, ending: str) -> list[str]:
    with suppress(OSError):
        return sorted(name for name in os.listdir(folder) if f"_{name}".lower().endswith(f"_{ending}"))  # noqa: PTH208
    return []


def sidecar(path: Path, ending: str) -> Path | None:
    return next(iter(sidecars(path, ending)), None)


def channels_table(path: Path) -> Path | None:
    """Outside BIDS, a file of that name may be anything."""
    return sidecar(path, "channels.tsv") if "sub" in entities(path.name) or subject_folder(path) else None


def with_sidecar(header: Header, path: Path) -> tuple[Header, tuple[Path, ...]]:
    """``header`` with its channels' kinds decided; and its ``channels.tsv``, if that changes any channel."""
    alone, table = with_kinds(header), channels_table(path)
    if table is None:
        return alone, ()
    described = with_kinds(_with_channels_table(header, table))
    before, after = ([(each.kind, each.bad) for each in own.channels] for own in (alone, described))
    return described, () if before == after else (table,)


def _with_channels_table(header: Header, table: Path) -> Header:
    """``header`` with the types and the bad channels that a ``channels.tsv`` states."""
    channels, unknown, labels = list(header.channels), [], header.labels
    typed = []
    for line, cells in read_table(table, ("name",), ("type", "status")):
        status, name = fold_name(cells["status"]), cells["name"]
        if status not in ("good", "bad", *BLANKS):
            raise InputError(
                f'Line {line} of {table} has the status "{status[:40]}". Write good, bad or n/a.'
            )
        found = _find_channels(name, labels)
        if not found and name.lower() not in _NOT_SIGNALS:
            unknown.append(f"{name} (marked as bad)" if status == "bad" else name)
        for index in found:
            if fold_name(cells["type"]) not in BLANKS:
                channels[index] = _with_stated_type(channels[index], stated_type(cells["type"]) or "misc")
                typed.append(index)
            channels[index] = replace(channels[index], bad=channels[index].bad or status == "bad")
    trusts_eeg = not eeg_is_default_type([channel.evidence for channel in channels])
    for index in typed:
        channel = channels[index]
        is_electrode = channel.stated in (*BODY_KINDS, "ieeg") and (trusts_eeg or channel.stated != "eeg")
        if is_electrode and not channel.unit:
            channels[index] = replace(channel, is_voltage=True)
    notes = header.notes
    if unknown:
        notes += (f"{table.name} lists channels that the file lacks: {listed(unknown)}.",)
    return replace(header, channels=tuple(channels), notes=notes)


def _find_channels(name: str, labels: list[str]) -> list[int]:
    copy = re.fullmatch(r"(.+)-(\d)", name)  # MNE's name for one of several with the same label.
    if copy and (numbered := f"{copy[1]} #{int(copy[2]) + 1}") in labels:
        return [labels.index(numbered)]
    # EDF cuts a label short.
    found = namesakes(name, labels) or [i for i, label in enumerate(labels) if label == name[:16].strip()]
    # MNE can take the type off a label.
    found = found or [i for i, label in enumerate(labels) if label.partition(" ")[2] == name]
    return found if len({without_copy_number(labels[index]) for index in found}) == 1 else []


def _with_stated_type(channel: Channel, stated: str) -> Channel:
    """The table outweighs the recording, except where it may only repeat a converter's default."""
    if stated == "eeg" and channel.stated in ("eog", "emg", "ecg", "ieeg", "stim"):
        return channel
    if stated in (*BODY_KINDS, "ieeg") and channel.unit and not channel.is_voltage:
        return channel  # Its unit shows that it is no electrode.
    return replace(channel, stated=stated)
