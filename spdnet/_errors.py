"""The one exception for refused input, and the wording that refusals share."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A file, array or option that spdnet refuses. The message gives the cause and the remedy."""


class MissingChannel(InputError):
    """Made from the cause alone, as the remedy for a saved model is another."""

    def __str__(self) -> str:
        return f"{self.cause} Choose with --channels."

    @property
    def cause(self) -> str:
        return str(self.args[0])


def unknown_name(kind: str, name: object, allowed: Iterable[str]) -> InputError:
    """Refuse ``name``, offering the nearest of the ``allowed`` names."""
    names = list(allowed)
    nearest = get_close_matches(str(name).lower(), names, n=1)
    hint = f' Did you mean "{nearest[0]}"?' if nearest else ""
    return InputError(f'There is no {kind} "{name}".{hint} Choose from: {", ".join(names)}.')


def check_format(found: object, newest: int, subject: str) -> None:
    """Refuse a stored file whose format version this spdnet does not know."""
    if not isinstance(found, int) or found < 1:
        raise InputError(
            f"{subject} has no valid format number. It was not written by spdnet, or is damaged."
        )
    if found > newest:
        raise InputError(
            f"{subject} has format {found}, and this spdnet reads up to {newest}. Upgrade spdnet."
        )
