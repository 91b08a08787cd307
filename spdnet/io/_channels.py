"""Channel names: one spelling for display, and the one place where names are matched."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache

from spdnet._errors import InputError, MissingChannel

_ELECTRODE = re.compile(r"(FP|AF|FC|FT|CP|TP|PO|[FCTPOIAMN])(\d{1,2}|Z)", re.IGNORECASE)
_JOINED_PAIR = re.compile(rf"({_ELECTRODE.pattern}|E[12]|[LR]OC) ?(?P<ear>[AM][12])", re.IGNORECASE)
# Ours, and MNE's, which makes T8-P8-0 of the first T8-P8.
_COPY_NUMBER = re.compile(r" #\d+$|(?<=[A-Za-z][\dzZ])-\d$")
_DUMMY = re.compile(r"[-._ ]*(-\d+| #\d+)?")
# The recorder's own reference, and linked ears as TUH and MASS name them.
_COMMON_REFERENCES = ("REF", "LE", "LER", "CLE")
_TEN_TEN = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_SENSOR_PREFIX = re.compile(r"^(?:EEG[\s_:-]+|EOG[\s_:-]+(?=(?:E[12](?!\d)|[LR]OC)))", re.IGNORECASE)


def is_electrode(name: str) -> bool:
    return _ELECTRODE.fullmatch(name) is not None


def is_dummy(label: str) -> bool:
    """Whether a label only spaces a display, as ``-`` and ``.`` do."""
    return _DUMMY.fullmatch(label) is not None


def without_copy_number(label: str) -> str:
    return _COPY_NUMBER.sub("", label)


def _bare(label: str) -> str:
    return _SENSOR_PREFIX.sub("", label.strip()).rstrip(". ")


@lru_cache(maxsize=8192)
def electrodes_of(label: str) -> tuple[str, ...]:
    name = _bare(label).upper()
    if joined := _JOINED_PAIR.fullmatch(name):
        return joined[1], joined["ear"]
    return tuple(part.strip(". ") for part in re.split(r"[-_:/]", name))


@lru_cache(maxsize=8192)
def standard_name(label: str) -> str:
    """Spell a label as the 10-10 system does: ``Fcz.`` is ``FCz``, ``EEG FPZ-CZ`` is ``Fpz-Cz``.

    A common reference is left out: ``EEG F3-REF`` and ``EEG F3-LER`` are both ``F3``.
    """
    electrodes = electrodes_of(label)
    if len(electrodes) == 2 and electrodes[1] in _COMMON_REFERENCES:
        electrodes = electrodes[:1]
    if all(_ELECTRODE.fullmatch(electrode) for electrode in electrodes):
        return "-".join(electrodes).replace("Z", "z").replace("FP", "Fp")
    if label.strip().upper().startswith("EOG"):
        return _bare(label)
    return re.sub(r"^EEG\s+", "", label.strip(), flags=re.IGNORECASE).rstrip(". ") or label


def renaming(labels: Sequence[str]) -> dict[str, str]:
    """Other names of electrodes. Where A3 or 03 is among the labels, A1 or 01 is only a socket's number."""
    present = {electrodes_of(label)[0] for label in labels}
    ears = {} if "A3" in present else {"A1": "M1", "A2": "M2"}
    zeros = {} if "03" in present else {"01": "O1", "02": "O2"}
    return _TEN_TEN | ears | zeros


def poles(label: str, renamed: Mapping[str, str]) -> tuple[str, str] | None:
    """What a channel is measured at, and against; the latter is empty if the label does not say."""
    electrodes = [renamed.get(each, each) for each in electrodes_of(without_copy_number(label))]
    if len(electrodes) > 2 or not all(electrodes):
        return None
    return electrodes[0], "".join(electrodes[1:])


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
    """Find each wanted name among the labels of ``source``, however either is spelt. Nothing is derived."""
    check_names(wanted)
    indices: list[int] = []
    for name in wanted:
        found = namesakes(name, available) or channels_involving(name, available)
        if not found:
            raise missing(name, available, source)
        if len(found) > 1:
            raise ambiguous(name, [available[index] for index in found], source)
        if found[0] in indices:
            raise named_twice(wanted[indices.index(found[0])], name, source)
        indices += found
    return indices


def namesakes(name: str, labels: Sequence[str]) -> list[int]:
    """The labels that mean ``name``. Closer spellings hide the others, so T3 is T3 where T7 is there too."""
    if name in labels:
        return [labels.index(name)]
    for key in (electrodes_of, _key):
        wanted = key(name)
        found = [
            i for i, label in enumerate(labels) if wanted in (key(label), key(without_copy_number(label)))
        ]
        if found:
            return found
    renamed = renaming(labels)
    if without_copy_number(name) != name:
        return []
    wanted = identity(name, renamed)
    return [index for index, label in enumerate(labels) if identity(label, renamed) == wanted]


def channels_involving(name: str, labels: Sequence[str]) -> list[int]:
    """For a lone electrode, every channel that involves it, provided that one is measured at it."""
    renamed = renaming(labels)
    wanted = poles(name, renamed)
    if wanted is None or wanted[1] or not _ELECTRODE.fullmatch(wanted[0]):
        return []
    pairs = {i: pair for i, label in enumerate(labels) if wanted[0] in (pair := poles(label, renamed) or ())}
    return list(pairs) if any(pair[:1] == wanted[:1] for pair in pairs.values()) else []


def identity(label: str, renamed: Mapping[str, str]) -> tuple[str, ...]:
    """Equal for all the labels that mean one channel."""
    pair = poles(label, renamed)
    if pair is None:
        return (_key(without_copy_number(label)),)
    return pair[0], "" if pair[1] in _COMMON_REFERENCES else pair[1]


def spelt_alike(name: str, label: str) -> bool:
    return identity(name, {}) == identity(label, {})


def _key(label: str) -> str:
    return " ".join(standard_name(label).casefold().split())


def split_names(text: str) -> list[str]:
    return [name.strip() for name in re.split("[,;]", text) if name.strip()]


def stand_ins(given: Sequence[str] | Mapping[str, str], wanted: Sequence[str], where: str) -> dict[str, str]:
    """A recording's channel for each ``wanted`` one that ``given`` names: all in order, or as WANTED=OWN."""
    pairs = list(given.items()) if isinstance(given, Mapping) else named_pairs(given, where)
    if not all(isinstance(name, str) and name for pair in pairs for name in pair):
        raise InputError(f"{where} has an empty channel name. Write each as in {wanted[0]}=C4-M1.")
    if not pairs and given:
        if len(given) != len(wanted):
            raise InputError(
                f"{where} has {len(given)} for the {len(wanted)} channels {', '.join(wanted)}. "
                f"Give one for each in that order, or pairs such as {wanted[0]}={next(iter(given))}."
            )
        for place, name in enumerate(given):
            if namesakes(name, wanted) not in ([], [place]):
                raise InputError(
                    f'{where} has "{name}" in the place of {wanted[place]}. Keep the order '
                    f"{', '.join(wanted)}, or write {wanted[place]}={name} if you mean that."
                )
        return dict(zip(wanted, given, strict=True))
    result: dict[str, str] = {}
    for name, own in pairs:
        if len(found := namesakes(name, wanted)) != 1:
            raise InputError(
                f'{where} has "{name}={own}", but the channels are {", ".join(wanted)}. Put one of those '
                "before the sign, and the recording's after it."
            )
        if result.setdefault(wanted[found[0]], own) != own:
            raise InputError(f"{where} gives two channels for {name}. Keep one.")
    return result


def named_pairs(given: Sequence[str], where: str) -> list[tuple[str, str]]:
    """The items of the form WANTED=OWN, which are all or none."""
    pairs = [
        (name.strip(), own.strip()) for name, sign, own in (each.partition("=") for each in given) if sign
    ]
    if 0 < len(pairs) < len(given):
        raise InputError(
            f"{where} mixes pairs, such as {'='.join(pairs[0])}, with plain names. Use one form."
        )
    return pairs


def stand_in_notes(chosen: Mapping[str, str]) -> list[str]:
    others = [f"{own} stands for {name}" for name, own in chosen.items() if not namesakes(name, [own])]
    return [f"{'; '.join(others)}."] if others else []


def check_names(wanted: Sequence[str]) -> None:
    if isinstance(wanted, str) or len(wanted) == 0 or not all(isinstance(name, str) for name in wanted):
        raise InputError(f'channels must be a list of one or more names, like ["C3", "C4"], not {wanted!r}.')


def missing(name: str, labels: Sequence[str], source: str) -> InputError:
    names = ", ".join(standard_name(label) for label in labels if not is_dummy(label))
    if not names:
        return InputError(f"{source} holds no signal. If it is a scoring, give its recording here instead.")
    return MissingChannel(f'{source} has no channel "{name}". It has: {names}.')


def ambiguous(name: str, candidates: Sequence[str], source: str) -> InputError:
    names = ", ".join(f'"{label}"' for label in candidates)
    return InputError(f'"{name}" is ambiguous in {source}: it could be {names}. Give one in --channels.')


def named_twice(first: str, second: str, source: str) -> InputError:
    return InputError(
        f'"{first}" and "{second}" are the same channel of {source}. Name each channel once in --channels.'
    )
