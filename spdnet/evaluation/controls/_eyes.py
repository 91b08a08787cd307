"""Eye movements: the channels that show them, and the runs whose scores they may have made."""

import re
from collections.abc import Mapping

from spdnet._errors import InputError
from spdnet._notes import Caution, Note
from spdnet.datasets._records import Dataset
from spdnet.evaluation._config import Config
from spdnet.evaluation.controls._arms import Arm
from spdnet.io._channels import standard_name

EYES_ONLY = "eyes-only"
_EYES_REACH = 4.0  # Hertz.
_FOREHEAD = ("Fp1", "Fp2", "F7", "F8")
_NEAR_THE_EYES = re.compile(r"(Fp[12z]|AF[78]|F[78])(-|$)|.*EOG", re.IGNORECASE)


def channels_near_the_eyes(dataset: Dataset) -> tuple[str, ...]:
    names = [standard_name(label) for label in dataset.available]
    if set(_FOREHEAD) <= set(names):
        return _FOREHEAD
    if near := tuple(name for name in names if _NEAR_THE_EYES.match(name)):
        return near
    raise InputError(
        f"--control eyes-only needs channels near the eyes, such as {', '.join(_FOREHEAD)} or EOG. "
        f"{dataset.records[0].path.name} has: {', '.join(names)}."
    )


def eye_notes(config: Config, dataset: Dataset, models: Mapping[str, Arm]) -> list[Note]:
    """Advice to run the control, where trials keep their slow potentials and it can be run.

    It is a warning where a model reads those potentials, and the classes have sides to which people look.
    """
    unfiltered = config.band is None or config.band[0] < _EYES_REACH
    near = any(_NEAR_THE_EYES.match(standard_name(label)) for label in dataset.available)
    if dataset.sequential or config.control == EYES_ONLY or config.transfer or not (unfiltered and near):
        return []
    readers = [label for label, arm in models.items() if arm.frequencies[0][0] < _EYES_REACH]
    others = [label for label in models if label not in readers]
    check = f"Check with --control {EYES_ONLY}"
    if not readers or dataset.mirrored_classes is None:
        return [f"Eye movements that go with the class can make a high score. {check}."]
    text = (
        "a high score may come from eye movements, and not from the brain. The eyes can move with the class, "
        f"and their frequencies, below {_EYES_REACH:g} Hz, are read by {', '.join(readers)}"
    )
    if others:
        text += f" but not by {', '.join(others)}. So a higher score does not show which model is better"
    return [Caution(f"{text}. {check}, and compare with --band 8 30.")]
