"""What a fit chose for its data, in words."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

_MOST_NAMED, _NOTABLE = 4, 0.05


def choices_in_words(folds: Sequence[Mapping[str, float]], *, at_chance: bool = False) -> dict[str, str]:
    """Of names such as ``weight of VIEW``, ``penalty of VIEW`` and ``share of VIEW, PART``.

    A model that is ``at_chance`` has fitted noise, so nothing is said of where in the signal it looked.
    """

    def ranking(prefix: str, average: Callable[[list[float]], Any]) -> list[tuple[str, float]]:
        own = [name for name in folds[0] if name.startswith(prefix) and not name.endswith("whole")]
        values = {name.removeprefix(prefix): average([fold[name] for fold in folds]) for name in own}
        return sorted(values.items(), key=lambda item: -item[1])

    parts = [f"{name} {share:.0%}" for name, share in ranking("share of ", np.mean) if share >= _NOTABLE]
    weights = [f"{name} {share:.0%}" for name, share in ranking("weight of ", np.mean)]
    found = {
        "Weight of each view of the signal": ", ".join(weights),
        "Largest single parts of the views": "; ".join(parts[:_MOST_NAMED]) or "nothing stands out",
    }
    return ({} if at_chance else found) | {
        "Ridge penalties": ", ".join(
            f"{name} {value:.3g}" for name, value in ranking("penalty of ", np.median)
        ),
        "Transformer's output kept, by fold (0% is the linear classifier alone)": ", ".join(
            f"{fold['transformer']:.0%}" for fold in folds
        ),
    }


def linear_only_remark(folds: Sequence[Mapping[str, float]]) -> str | None:
    """What to say of a score to which a Transformer added nothing, in some of the folds or in all."""
    count = sum(fold.get("transformer") == 0 for fold in folds)
    if count == 0:
        return None
    if count == len(folds):
        return "The score is that of the linear classifier alone, as no output of a Transformer was kept."
    return (
        f"In {count} of {len(folds)} folds the score is that of the linear classifier alone, as no output "
        "of a Transformer was kept there."
    )
