"""Text files, in whichever encoding an editor or a spreadsheet saved them."""

import codecs
import json
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from spdnet._errors import InputError

MAX_TEXT_BYTES = 64 * 2**20
MAX_LINES = 2_000_000
MAX_NESTING = 32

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
_JSON_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"?|//[^\n]*|[][{}]|,(?=\s*+[]}])|(?<![\w.+-])0[0-9]++(?![.\w])')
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
    text = (
        text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    )
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path} has over {MAX_LINES:,} lines, too many for a text file. Check the path.")
    return text


def read_json(path: Path) -> Any:
    """JSON as people type it, with ``//`` comments, trailing commas and a bare ``007``, but no key twice."""
    text, depth = read_text(path), 0
    if sum(map(text.count, ",[{")) > MAX_LINES:
        raise InputError(f"{path} holds over {MAX_LINES:,} values. Check the path.")

    def mended(match: re.Match[str]) -> str:
        nonlocal depth
        token = match[0]
        depth += (token in "[{") - (token in "]}")
        if depth > MAX_NESTING:
            raise InputError(f"{path} is nested over {MAX_NESTING} deep. Check the path.")
        return "" if token[0] in ",/" else f'"{token}"' if token[0] == "0" else token

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if key in content:
                raise InputError(f'{path} has the key "{key}" twice in one object. Keep one.')
            content[key] = value
        return content

    try:
        return json.loads(_JSON_TOKEN.sub(mended, text), object_pairs_hook=unique)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not JSON: {error}. Check its quotes, commas and brackets.") from None


def folded(text: str) -> str:
    """The same for names that differ only in letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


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
