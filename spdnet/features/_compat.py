"""The settings that chose a recipe of tokens in formats 1 and 2, and what they mean today.

Those releases had one kind, ``tokens``, and chose the algorithm by the combination of ``order``,
``statistic`` and ``history``. Stored models and configurations, ``--set`` and the Python functions are all
translated by `from_released`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from torch import Tensor

from spdnet._errors import InputError
from spdnet.features._bands import SLEEP_BANDS
from spdnet.features._base import Features, Signal
from spdnet.features._windows import Windows
from spdnet.features.tokens._augmented import diagonal_part
from spdnet.features.tokens._sleep import SleepTokens

_DEFAULTS: dict[str, Any] = {
    "bands": SLEEP_BANDS,
    "estimator": "oas",
    "history": "all",
    "window": 1.0,
    "max_windows": None,
    "whitening": "riemann",
    "statistic": "psd",
    "steps": 1,
    "baseline": None,
    "order": "mixed",
    "alpha": 2.4904,
    "keep_flat": False,
}
_AUGMENTED = {"history": "all"}
_SLEEP = {"order": "tangent", "statistic": "psd", "history": "all", "steps": 1, "baseline": None}
_SPELLINGS: dict[str, tuple[str, dict[str, Any]]] = {
    "augmented-tokens": ("tokens", _AUGMENTED),
    "ablated-tokens": ("ablated-tokens", _AUGMENTED),
    "background-tokens": ("background-tokens", _AUGMENTED),
    "sleep-tokens": ("tokens", _SLEEP),
    "ablated-sleep-tokens": ("ablated-tokens", _SLEEP),
    "trial-tokens": (
        "tokens",
        {
            "order": "tangent",
            "statistic": "potential",
            "history": "all",
            "whitening": "riemann",
            "baseline": None,
        },
    ),
    "online-tokens": ("tokens", {"order": "inverse", "whitening": "riemann", "baseline": None}),
}
"""Today's kind -> its released kind, and the values of the released settings that it no longer has."""
_RELEASED_KINDS = ("tokens", "ablated-tokens", "background-tokens")
_IGNORED_KEEP_FLAT = ("sleep-tokens", "ablated-sleep-tokens", "trial-tokens", "online-tokens")


def dropped_settings(kind: str) -> list[str]:
    """The names that a release accepted for today's ``kind``, which does not have them."""
    if kind not in _SPELLINGS:
        return []
    names = list(_SPELLINGS[kind][1])
    return [*names, "keep_flat"] if kind in _IGNORED_KEEP_FLAT else names


def ignored_settings(features: Features, chosen: Mapping[str, Any]) -> dict[str, str]:
    """The settings that translation has passed over, each with the reason."""
    names = ["keep_flat"] if features.kind in _IGNORED_KEEP_FLAT else []
    if features.kind != "trial-tokens":
        names.append("between_groups")
    return {name: f"kind={features.kind}" for name in names if name in chosen}


def uses_released_settings(kind: str, changes: Mapping[str, Any]) -> bool:
    """Whether ``changes`` to features of today's ``kind`` are spelt as in a release."""
    if kind not in _SPELLINGS:
        return False
    released_kind = _SPELLINGS[kind][0]
    if "kind" in changes and changes["kind"] != released_kind:
        return False
    return (
        changes.get("kind") == "tokens"
        or any(name in changes for name in dropped_settings(kind))
        or changes.get("order") == "tangent"
        or changes.get("history") == "all"
    )


def leaves_trial_tokens(changes: Mapping[str, Any]) -> bool:
    """Whether ``changes`` to the trial tokens chose another algorithm in a release."""
    if changes.get("kind", "tokens") != "tokens":
        return False
    _, required = _SPELLINGS["trial-tokens"]
    return any(changes.get(name, value) != value for name, value in required.items())


def as_released(values: Mapping[str, Any]) -> dict[str, Any]:
    """All the settings of one of today's recipes, as a release would have spelt them."""
    released_kind, dropped = _SPELLINGS[values["kind"]]
    return {**values, **dropped, "kind": released_kind}


def from_released(released: Mapping[str, Any]) -> dict[str, Any]:
    """Today's settings for those of a release. Features that are no tokens stay as they are."""
    if released.get("kind") not in _RELEASED_KINDS:
        return dict(released)
    values = {**_DEFAULTS, **released}
    kind = _kind_chosen_by(values)
    if values["order"] == "tangent" and "order" not in _SPELLINGS[kind][1]:
        values["order"] = "inverse"  # As the releases did, with a statistic that has no tangent form.
    for name, only_value in _SPELLINGS[kind][1].items():
        if values[name] != only_value:
            raise InputError(
                f"These settings ask for {kind}, which cannot have {name}={values[name]}. Name the recipe, "
                f"as in features.kind={kind}, and give only the settings that it has."
            )
    dropped = dropped_settings(kind)
    if kind != "trial-tokens":
        dropped.append("between_groups")  # Today's preset has it, and only the trial tokens have groups.
    return {name: value for name, value in values.items() if name not in dropped} | {"kind": kind}


def _kind_chosen_by(values: Mapping[str, Any]) -> str:
    kind, switches = values["kind"], (values["order"], values["statistic"])
    if kind == "ablated-tokens" and switches == ("tangent", "psd"):
        return "ablated-sleep-tokens"
    if kind != "tokens":
        return str(kind)
    if values["history"] != "all":
        return "online-tokens"
    if switches == ("tangent", "psd"):
        return "sleep-tokens"
    if switches == ("tangent", "potential"):
        return "trial-tokens"
    return "augmented-tokens"


class AblatedSleepTokens(SleepTokens):
    """What ``spdtransnet-preliminary`` read with ``order=tangent``."""

    kind: Literal["ablated-sleep-tokens"] = "ablated-sleep-tokens"  # type: ignore[assignment]
    null_covariances: bool = False

    def _measure(self, signal: Signal) -> tuple[Windows, Tensor]:
        windows, usable = super()._measure(signal)
        if self.null_covariances:
            windows = replace(windows, scatter=diagonal_part(windows.scatter))
        return windows, usable


RELEASED_FEATURES = {"ablated-sleep-tokens": AblatedSleepTokens}
