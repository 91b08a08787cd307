"""What the figures share. Nothing here touches pyplot or matplotlib's global settings."""

import textwrap
from collections.abc import Sequence
from functools import cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

# Okabe and Ito's palette, which stays distinct under every common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P")
INK, GREY = "#222222", "#767676"
NARROW, WIDE = 3.9, 5.8
"""Inches. Both stay legible when they are shrunk to the width of a phone."""


@cache
def _drawable() -> frozenset[int]:
    return frozenset(get_font(findfont(FontProperties())).get_charmap())


def plain(text: str, most: int = 28) -> str:
    """A name as matplotlib will draw it literally, with its middle left out if it is long."""
    text = "".join(each if ord(each) in _drawable() else ascii(each)[1:-1] for each in text)
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"
    return text.replace("$", r"\$")


def panels(
    title: str, origin: str, width: float, heights: Sequence[float], shared: bool = True
) -> tuple[Figure, list[Axes]]:
    """A column of axes under a title, and a line that says where the data come from."""
    footer = textwrap.wrap(origin, round(14 * width))
    figure = Figure((width, sum(heights) + 0.85 + 0.15 * len(footer)), layout="constrained")
    column = figure.subplots(len(heights), squeeze=False, sharex=shared, height_ratios=heights)[:, 0]
    figure.suptitle(title, fontsize=10.5, fontweight="bold", color=INK)
    figure.supxlabel("\n".join(footer), fontsize=8, color=GREY, x=0.99, ha="right")
    for axes in column:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    return figure, list(column)


def legend_above(axes: Axes, handles: Sequence, names: Sequence[str], columns: int) -> None:
    axes.legend(
        handles,
        names,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize=8.5,
        borderaxespad=0.1,
        columnspacing=1.0,
        handletextpad=0.4,
    )


def time_unit(seconds: float) -> tuple[float, str]:
    """The seconds in a unit that suits a span, and the title of the axis."""
    size, name = (3600, "Hours") if seconds > 7200 else (60, "Minutes") if seconds > 300 else (1, "Seconds")
    return size, f"{name} from the start of the file"


def steps(onsets: np.ndarray, duration: float, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a line that holds each value for its example, and breaks where examples are missing."""
    following = np.append(onsets[1:], np.inf)
    ends = np.minimum(onsets + duration, following)
    apart = following - ends > 1e-3 * duration
    changes = apart | (values != np.append(values[1:], np.nan))
    kept = np.column_stack([np.append(True, changes[:-1]), changes, apart])
    heights = np.column_stack([values, values, np.full(len(values), np.nan)])
    return np.column_stack([onsets, ends, ends])[kept], heights[kept]
