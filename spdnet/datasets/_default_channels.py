"""Which channels a task takes when none are named, and the notes that say what was left out."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from spdnet._errors import InputError
from spdnet._notes import Caution, listed
from spdnet.io._channel_kinds import is_numbered, kind_by_name
from spdnet.io._channels import is_dummy, namesakes, standard_name, without_copy_number
from spdnet.io.recordings._header import Channel, Header
from spdnet.io.recordings._reading import pick_voltages

_HEADINGS = {"eog": "EOG", "emg": "EMG", "ecg": "ECG", "misc": "Other sensors", "unknown": "Of unknown kind"}
_BAD, _NOT_SHARED = "Marked as bad", "Not usable in every recording"
_UNNAMED = re.compile(r"(?:ch|chan|channel|electrode|signal)?[ _-]?\d+", re.IGNORECASE)


@dataclass(frozen=True)
class DefaultChannels:
    """A task's rule for its default channels. Their kinds are decided when a file is opened."""

    usual: tuple[str, ...] | None = None
    """The corpus's own choice."""
    kinds: tuple[str, ...] = ("eeg",)
    """Which others may be taken."""
    narrows: bool = True
    """Whether to go on with those that every recording has. If not, one that lacks any is refused."""
    needs_eeg: bool = True
    """If not, recordings without EEG give their EMG, or else their channels of unknown kind."""

    def pick(self, headers: Sequence[Header]) -> tuple[Sequence[str], list[str]]:
        """The channels, and notes on what is left out or assumed."""
        montages = list({header.channels: header for header in reversed(headers)}.values())[::-1]
        if self.usual and (not self.narrows or all(_offers(header, self.usual) for header in montages)):
            return self.usual, []
        present = list(dict.fromkeys(each for header in montages for each in header.channels))
        rule, notes = self, []
        if not self.needs_eeg and _is_emg_study(present):
            rule = replace(self, kinds=("emg",))
            notes.append("No channel is known to be EEG, so the EMG channels are used.")
        chosen = rule._shared_channels(headers, montages) if self.narrows else rule._commonest(headers)
        # The EOG alone would be a poor guess.
        has_main_kind = any(each.kind == rule.kinds[0] and rule._suits(each) for each in present)
        if not (chosen and has_main_kind):
            raise InputError(
                f"The recordings, such as {headers[0].path}, have no good {rule.kinds[0].upper()} channel in "
                "common. Give a folder with one montage, or choose with --channels from: "
                f"{listed(headers[0].labels, 30)}."
            )
        used: list[Channel] = []
        others: list[Channel] = []
        for channel in present:
            is_chosen = channel.label in chosen or namesakes(_name(channel), chosen)
            (used if is_chosen else others).append(channel)
        if self.usual:
            lacking = min(header.path.name for header in montages if not _offers(header, self.usual))
            notes.append(
                f"Some recordings, such as {lacking}, lack some of the corpus's {len(self.usual)} usual "
                f"channels. The EEG channels that all of them share are used: {', '.join(chosen)}."
            )
            others = [each for each in others if each.kind != "eeg"]  # The EEG may serve derivations.
        return chosen, [*rule._left_out_notes(others), *_doubt_notes(used), *notes]

    def _suits(self, channel: Channel) -> bool:
        if channel.assumed and self.needs_eeg and not is_numbered(channel.label):
            return False  # A sleep laboratory has dozens of sensors with names of its own.
        return channel.kind in self.kinds

    def _commonest(self, headers: Sequence[Header]) -> list[str]:
        """The most common montage, so that a refusal names the odd file and not the others."""
        suitable = [tuple(each.label for each in header.channels if self._suits(each)) for header in headers]
        bad = Counter(each.label for header in headers for each in header.channels if each.bad)
        return [label for label in Counter(suitable).most_common(1)[0][0] if 2 * bad[label] <= len(headers)]

    def _shared_channels(self, headers: Sequence[Header], montages: Sequence[Header]) -> list[str]:
        def good(header: Header) -> list[Channel]:
            return [each for each in header.channels if self._suits(each) and not each.bad]

        def has(header: Header, wanted: Sequence[str]) -> bool:
            if self.usual:  # A corpus's derivations may be made from their parts.
                return _offers(header, wanted)
            own = [each.label for each in good(header)]
            return bool(namesakes(wanted[-1], own)) and _offers(header, wanted)

        labels = dict.fromkeys(each.label for header in headers for each in good(header))
        names = [standard_name(label.partition(" #")[0]) for label in labels]
        shared: list[str] = []
        for name in dict.fromkeys([*(self.usual or ()), *names]):
            reverse = "-".join(name.split("-")[::-1])
            if reverse not in shared and all(has(header, [*shared, name]) for header in montages):
                shared.append(name)
        return shared

    def _left_out_notes(self, channels: Iterable[Channel]) -> list[str]:
        causes: dict[str, str] = {}
        for channel in (each for each in channels if not is_dummy(each.label)):
            if not self._suits(channel):
                cause = _HEADINGS["unknown" if channel.assumed else channel.kind]
            else:
                cause = _BAD if channel.bad else _NOT_SHARED
            # What one recording holds against a channel explains why the others lose it.
            if causes.get(_name(channel), _NOT_SHARED) == _NOT_SHARED:
                causes[_name(channel)] = cause
        lists = [
            f"{heading}: {', '.join(name for name, cause in causes.items() if cause == heading)}."
            for heading in (*_HEADINGS.values(), _BAD, _NOT_SHARED)
            if heading in causes.values()
        ]
        return [f"Channels left out. {' '.join(lists)} To choose others, use --channels."] if lists else []


def other_sensor_cautions(labels: Sequence[str]) -> list[Caution]:
    """For channels that the caller has given as EEG, and which are therefore all used."""
    kinds = {label: kind_by_name(label) for label in labels}
    others = [label for label, kind in kinds.items() if kind not in ("eeg", "unknown")]
    if not others or "eeg" not in kinds.values():
        return []
    return [
        Caution(
            f"some channels are used as EEG, but are named as other sensors: {listed(others, 12)}. They may "
            "carry the label. Drop them, or give them their types with set_channel_types."
        )
    ]


def _name(channel: Channel) -> str:
    return standard_name(re.sub(r" #\d+$", "", channel.label))


def _is_emg_study(channels: Sequence[Channel]) -> bool:
    """Whether nothing is known to be EEG, and more channels are EMG than of unknown kind."""
    eeg = [each for each in channels if each.kind == "eeg"]
    return all(each.assumed for each in eeg) and sum(each.kind == "emg" for each in channels) > len(eeg)


def _doubt_notes(used: Iterable[Channel]) -> list[str]:
    """The channels that are taken for EEG although they have some other name."""
    doubtful = [
        _name(each)
        for each in used
        if each.kind == "eeg"
        and each.stated != "ieeg"
        and (each.assumed or each.stated == "eeg")
        and kind_by_name(each.label) == "unknown"
        and not _UNNAMED.fullmatch(without_copy_number(each.label))
    ]
    if not doubtful:
        return []
    return [
        "These channels are treated as EEG, although their names do not show what they measure: "
        f"{listed(dict.fromkeys(doubtful), 12)}. To choose others, use --channels."
    ]


def _offers(header: Header, channels: Sequence[str]) -> bool:
    try:
        pick_voltages(header, channels)
    except InputError:
        return False
    return True
