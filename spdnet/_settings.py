"""The base of every group of settings, and their validation."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from spdnet._errors import InputError, unknown_name

Sections = Mapping[str, Mapping[str, Any]]
"""Chosen settings by section and then by name, such as ``{"model": {"side": 8}}``."""


class Settings(BaseModel):
    """Immutable, and strict about names, so that a mistyped option is never ignored."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True)

    def inactive(self) -> dict[str, str]:
        """The fields that have no effect at present, each with the setting that switches it off."""
        return {}


_Group = TypeVar("_Group", bound=Settings)


def checked(group: type[_Group], values: Mapping[str, Any], prefix: str = "") -> _Group:
    """Validate ``values``, refusing the first fault under its full name, ``prefix`` + field."""
    try:
        return group.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        cause = fault["msg"].removeprefix("Value error, ")
        if not fault["loc"]:
            raise InputError(f"{prefix.rstrip('.') or 'Settings'}: {cause}.") from None
        field = str(fault["loc"][0])
        if field not in group.model_fields:
            raise unknown_name(
                "setting", prefix + field, (prefix + name for name in group.model_fields)
            ) from None
        raise InputError(f"{prefix}{field} cannot be {values.get(field)!r}: {cause}.") from None


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """``base`` with ``changes`` laid over it, at every depth."""
    result = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if nested else value
    return result
