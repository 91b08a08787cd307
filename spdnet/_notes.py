"""Prose for a terminal."""

import shutil
import textwrap
from typing import IO


def wrapped(text: str, stream: IO[str]) -> str:
    """``text`` broken between words for a terminal. A log or a pipe keeps each message on one line."""
    if not stream.isatty():
        return text
    width = shutil.get_terminal_size().columns
    wrapper = textwrap.TextWrapper(
        width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, text.split("\n")))
