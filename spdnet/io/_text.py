"""Text files, in whichever encoding an editor or a spreadsheet saved them."""

import codecs
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from spdnet._errors import InputError

MAX_TEXT_BYTES = 64 * 2**20

# UTF-32 comes first, as one of its marks begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Windows-1252, with Latin-1 in its five holes, so that any bytes can be decoded and had back.
_WESTERN = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]
_OTHER_PAGES = (1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950, 437, 850)


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or else Windows-1252, without the BOM and with ``\\n`` ending lines."""
    try:
        if not path.is_file():
            raise InputError(
                f"{path} {'is not a file' if path.exists() else 'does not exist'}. Check the path."
            )
        with path.open("rb") as file:
            content = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its path and rights.") from error
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path} is over {MAX_TEXT_BYTES >> 20} MB, too large for a text file. Check the path."
        )
    text = _decode(content)
    if text is None or "\0" in text:
        raise InputError(f"{path} is not a text file, or is damaged. Save it as text or CSV, in UTF-8.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def other_readings(text: str) -> Iterator[str]:
    """What text that was taken for Windows-1252 says in other code pages, which its bytes do not reveal."""
    if set(text) <= set(_WESTERN) and not text.isascii():
        content = bytes(map(_WESTERN.index, text))
        for page in _OTHER_PAGES:
            with suppress(UnicodeDecodeError):
                yield content.decode(f"cp{page}")


def _decode(content: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content:  # In UTF-16, half of each ASCII character is zero.
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        return None if encoding else content.decode("latin-1").translate(_WESTERN)
