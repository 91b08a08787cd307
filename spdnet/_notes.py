"""What a reader of the results must know. A note is data until it is shown."""

import shutil
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import IO


@dataclass(frozen=True)
class OwnSignal:
    """A step that uses a recording's own unlabelled signal, even if it is held out."""

    unit: str
    use: str


@dataclass(frozen=True)
class Caution:
    """A reason to distrust the result. It is repeated beside the result."""

    text: str

    def about(self, topic: str) -> "Caution":
        """The same caution, headed by what it concerns, such as a model's name."""
        return Caution(_with_topic(topic, self.text))


Note = str | OwnSignal | Caution


def note_text(note: Note, *, held_out: bool, about: str = "") -> str:
    """``held_out`` is whether some recordings are being tested. ``about`` names what the note concerns."""
    match note:
        case OwnSignal(unit, use) if held_out:
            return _with_topic(about, f"Each {unit}, held-out ones too, {use}.")
        case OwnSignal(unit, use):
            return _with_topic(about, f"Each {unit} {use}.")
        case Caution(text):
            return f"Warning: {_with_topic(about, text)}"
    return _with_topic(about, note)


def _with_topic(topic: str, text: str) -> str:
    return f"{topic}: {text}" if topic else text


def listed(names: Iterable[str], most: int = 6) -> str:
    everything = list(names)
    more = len(everything) - most
    return ", ".join(everything[:most]) + (f" and {more} more" if more > 0 else "")


def elapsed_time(seconds: float) -> str:
    """Seconds from the start of a signal, as ``1:05:30``."""
    return f"{int(seconds // 3600)}:{int(seconds % 3600 // 60):02d}:{int(seconds % 60):02d}"


def wrap_for_terminal(text: str, stream: IO[str]) -> str:
    """``text`` broken between words for a terminal. A log or a pipe keeps each message on one line."""
    if not stream.isatty():
        return text
    width = shutil.get_terminal_size().columns
    wrapper = textwrap.TextWrapper(
        width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, text.split("\n")))
