"""What must stand beside the scores of a run, in words, from the content of its metrics.json.

The runs of earlier versions have neither ``remarks`` nor ``frequencies``.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

NOT_HELD_OUT = "The tested people were also trained on. Expect less on a new person."
_LOWEST_EDGE = 0.5  # In Hz. A band-pass cannot start at zero.


def model_remarks(metrics: Mapping[str, Any]) -> list[str]:
    """Each remark once, after the models that it concerns."""
    concerned = defaultdict(list)
    for label, scores in metrics["models"].items():
        for remark in scores.get("remarks", ()):
            concerned[remark].append(label)
    return [f"{', '.join(labels)}: {remark}" for remark, labels in concerned.items()]


def read_different_frequencies(metrics: Mapping[str, Any], first: str, second: str) -> bool:
    models = metrics["models"]
    return models[first].get("frequencies") != models[second].get("frequencies")


def frequency_remarks(metrics: Mapping[str, Any]) -> list[str]:
    """Which model reads which frequencies, unless they all read the same."""
    readers = defaultdict(list)
    for label, scores in metrics["models"].items():
        if label != metrics["control"]:  # A control's own probe is meant to read other frequencies.
            readers[tuple(map(tuple, scores.get("frequencies", ())))].append(label)
    if len(readers) < 2:
        return []
    each = "; ".join(
        f"{', '.join(labels)} {' and '.join(f'{low:g}-{high:g}' for low, high in bands)} Hz"
        for bands, labels in readers.items()
    )
    text = (
        f"The models read different frequencies: {each}. A difference in their scores may come from that, "
        "and not from the models themselves."
    )
    low = max(_LOWEST_EDGE, *(bands[0][0] for bands in readers))
    high = min(bands[-1][1] for bands in readers)
    all_read_it = all(any(start <= low and high <= stop for start, stop in bands) for bands in readers)
    if low < high and all_read_it and not metrics["control"]:
        text += f" To give them the same frequencies, add --band {low:g} {high:g}."
    return [text]
