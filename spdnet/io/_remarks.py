"""What a user should know about the channels that are read from a recording."""

from collections.abc import Sequence
from functools import partial

from spdnet.io._derivations import Pick
from spdnet.io._header import Header, RecordingFile
from spdnet.io._units import amplitude, implausible, listed, volts


def reading_notes(header: Header, picks: Sequence[Pick]) -> list[str]:
    """Where the values may not be what the header says, or the channels not those that were named."""
    notes = list(header.notes)
    if made := "; ".join(pick.note for pick in picks if pick.note):
        notes.append(f"{made}.")
    parts = [header.channels[index] for index in _stored(picks)]
    if guessed := [part for part in parts if part.guessed_unit]:
        notes.append(
            f"No unit is given for {listed(part.label for part in guessed)}; {guessed[0].guessed_unit} is "
            "assumed, from the size of the values."
        )
    return notes


def missing_notes(header: Header, picks: Sequence[Pick]) -> list[str]:
    notes = []
    if bad := [header.channels[index].label for index in _stored(picks) if header.channels[index].bad]:
        notes.append(f"Marked as bad, and read as missing: {listed(bad)}.")
    if header.gaps:
        seconds = sum(stop - start for start, stop in header.gaps)
        notes.append(f"Gaps, which keep their time and count as missing: {len(header.gaps)} ({seconds:g} s).")
    if header.splices:
        notes.append(
            f"Splices, where the file joins separate stretches: {len(header.splices)}. Its time runs on "
            "across them, so the labels must count time in the same way."
        )
    return notes


def amplitude_notes(file: RecordingFile, picks: Sequence[Pick]) -> list[str]:
    header = file.header
    parts = {i: part for i in _stored(picks) if (part := header.channels[i]).kind == "eeg" and not part.bad}
    sizes = [
        amplitude(partial(file.samples, index), round(header.duration * part.sfreq))
        * volts(part.guessed_unit)
        for index, part in parts.items()
    ]
    return implausible([part.label for part in parts.values()], sizes)


def _stored(picks: Sequence[Pick]) -> list[int]:
    return list(dict.fromkeys(index for pick in picks for index, _ in pick.terms))
