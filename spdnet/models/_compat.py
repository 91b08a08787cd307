"""Settings that, in a release, also changed other settings of a preset. They still do, and a run says so.

Each function for the runner takes a family of tasks and the sections that the user chose. It gives further
changes to the preset, which yield to the user's own.
"""

from collections.abc import Mapping
from typing import Any

from spdnet._settings import Sections
from spdnet.features._bands import SLEEP_BANDS
from spdnet.features._choosing import with_changes
from spdnet.features._compat import leaves_trial_tokens

# What took the place of the trial tokens, spelt as in those releases.
_INSTEAD_OF_TRIAL_TOKENS = {
    "max_windows": None,
    "estimator": "oas",
    "steps": 1,
    "order": "inverse",
    "alpha": 0.4,
}
_THREE_BANDS = [None, (8, 13), (13, 30)]


def implied_for_signal(family: str, chosen: Sections) -> Sections:
    """Alignment would undo the scaling that ``z_score`` asks for. A mirror image needs all the channels.

    A rate that the user gives also holds for a slower recording.
    """
    features = chosen.get("features", {})
    implied: dict[str, dict[str, Any]] = {"features": {}}
    if family == "trials" and "z_score" in features:
        implied["features"]["align"] = False
    if family == "trials" and features.get("resample") is not None:
        implied["features"]["upsample"] = True
    if family == "trials" and features.get("picks") is not None:
        implied["training"] = {"mirror": False}
    return implied


def implied_for_spdtransnet(family: str, chosen: Sections) -> Sections:
    model: dict[str, Any] = {}
    training: dict[str, Any] = {}
    pooled_tokens = chosen.get("model", {}).get("pooled_tokens")
    tokens_if_joined = 3 if family == "sleep" else 1
    needs_more_tokens = isinstance(pooled_tokens, int) and pooled_tokens > tokens_if_joined
    if needs_more_tokens or "band_projections" in chosen.get("model", {}):
        model = {"joined_bands": False}
    if family == "trials" and leaves_trial_tokens(chosen.get("features", {})):
        model = {"joined_bands": False, "linear_start": False}
        training = {"members": 3, "label_smoothing": 0.1}
    return {"features": _implied_for_tokens(family, chosen), "model": model, "training": training}


def implied_for_causal_transformer(family: str, chosen: Sections, sleep_run_length: int) -> Sections:
    implied = {"features": _implied_for_tokens(family, chosen)}
    length = chosen.get("model", {}).get("sequence_length")
    if family == "sleep" and isinstance(length, int) and 0 < length < sleep_run_length:
        implied["training"] = {"run_length": length}
    return implied


def _implied_for_tokens(family: str, chosen: Sections) -> dict[str, Any]:
    features, model = chosen.get("features", {}), chosen.get("model", {})
    if features.get("kind", "tokens") != "tokens":  # The user has named one of today's recipes.
        return {}
    if family == "sleep" and features.get("statistic") == "potential":
        return {"bands": SLEEP_BANDS, "order": "inverse"}
    if family != "trials":
        return {}
    if leaves_trial_tokens(features):
        return {**_INSTEAD_OF_TRIAL_TOKENS, "bands": _THREE_BANDS}
    if "window" in features or "merged_windows" in model or "pooled_tokens" in model:
        return {"max_windows": None}
    return {}


def preset_of_front(preset: Mapping[str, Any], chosen: Mapping[str, Any]) -> dict[str, Any]:
    """The tokens of a network's front, before the ``chosen`` settings are laid over them."""
    if preset["kind"] != "trial-tokens":
        return dict(preset)
    if leaves_trial_tokens(chosen):
        return with_changes(preset, {**_INSTEAD_OF_TRIAL_TOKENS, "statistic": "psd"})
    if "window" in chosen:
        return {**preset, "max_windows": None}
    return dict(preset)
