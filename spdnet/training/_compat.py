"""Reading the recipes and saved models that formats 1 and 2 stored."""

from collections.abc import Mapping, Sequence
from typing import Any

from spdnet._notes import Caution, listed
from spdnet.datasets.tasks._continuous import is_recording
from spdnet.features._bands import usable_bands
from spdnet.features._compat import from_released
from spdnet.io._compat import channels_of_changed_kind
from spdnet.io.recordings._epochs import open_epochs
from spdnet.io.recordings._reading import open_recording, stored_voltages


def upgrade_recipe(recipe: Mapping[str, Any], stored_format: int, task: object) -> dict[str, Any]:
    """A stored recipe in today's format. A damaged one is left for its validation to refuse."""
    if stored_format > 2 or not isinstance(recipe.get("features"), Mapping):
        return dict(recipe)
    features = dict(recipe["features"])
    if stored_format == 1 and task == "sleep" and features.get("unscored") != "cut":
        features["period"] = "labels"  # Format 1 had no other way, and so did not say it.
    return {**recipe, "features": from_released(features)}


def upgrade_description(values: Mapping[str, Any]) -> dict[str, Any]:
    """The content of a model.json of an earlier format, in today's."""
    if not all(isinstance(values.get(key), dict) for key in ("recipe", "task", "problem")):
        return dict(values)
    recipe = upgrade_recipe(values["recipe"], values["format"], values["task"].get("name"))
    problem = dict(values["problem"])
    if recipe.get("name") == "spdtransnet-plus" and "bands" not in problem:  # Format 1 did not list them.
        problem["bands"], _ = usable_bands(recipe["features"]["bands"], values["sfreq"], values["band"])
    upgraded = {**values, "recipe": recipe, "problem": problem}
    background = values.get("background", {})
    if (values["task"].get("common_average") or values["task"].get("ica")) and isinstance(background, dict):
        upgraded["background"] = background | {"cleaned_in_format": values["format"]}
    return upgraded


def cleaning_cautions(source: Any, channels: Sequence[str], stored_format: int) -> list[Caution]:
    """For a release's model, whose common average or ICA took other channels of such a file for EEG."""
    header = (open_recording(source) if is_recording(source) else open_epochs(source)).header
    picked = [header.channels[index] for index in stored_voltages(header, channels)]
    changed = channels_of_changed_kind(header, picked, stored_format)
    if not changed:
        return []
    return [
        Caution(
            "this model was trained by an earlier version of spdnet, which judged differently whether these "
            f"channels are EEG: {listed(changed, 12)}. The common average or ICA therefore differs from that "
            "of training, and the labels may be wrong. Train the model again."
        )
    ]
