"""Naming every file of a corpus that cannot be read, or skipping them."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from spdnet._errors import InputError

Item = TypeVar("Item")
Content = TypeVar("Content")


def read_each(
    items: Iterable[Item], read: Callable[[Item], Content], skip: bool
) -> tuple[list[Item], list[Content], list[str]]:
    """The items that can be read, what ``read`` gave for each, and a note on each of the others."""
    kept, contents, causes = [], [], []
    for item in items:
        try:
            contents.append(read(item))
            kept.append(item)
        except InputError as error:
            causes.append(str(error))
    if len(causes) == 1 and not kept:
        raise InputError(causes[0])
    if causes and not (skip and kept):
        remedy = "Mend them, or leave them out with --skip-unreadable." if kept else "No other is left."
        count = f"{len(causes)} of {len(causes) + len(kept)} recordings cannot be read:"
        raise InputError("\n".join([count, *(f"  {cause}" for cause in dict.fromkeys(causes)), remedy]))
    return kept, contents, [f"Skipped as unreadable: {cause}" for cause in dict.fromkeys(causes)]
