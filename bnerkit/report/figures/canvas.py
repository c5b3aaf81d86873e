"""What all figures share: axes, legends, labels that stay text, and choosing what to draw.

A *panel* is one matplotlib ``Axes``. Lengths of text and markers are in points, of which an inch
has 72.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypedDict

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import NDArray

from ...core.arrays import Array
from ...errors import InputError, suggestion

# An array of Axes, such as plt.subplots returns.
AxesArray: TypeAlias = NDArray[np.object_]
# The ways in which a user may give the panels of a figure.
GivenAxes: TypeAlias = Axes | Sequence[Axes] | AxesArray


class LineStyle(TypedDict):
    """The keyword arguments with which matplotlib draws a reference line."""

    color: str
    linewidth: float
    linestyle: str
    zorder: float


# A dashed reference line, such as a diagonal or zero, that lies behind the data.
GUIDE = LineStyle(color="#333333", linewidth=0.9, linestyle="--", zorder=1.5)
# Beyond this many points, they become one image inside SVG and PDF files, which stay small.
MOST_VECTOR_POINTS = 300

_POINTS_PER_INCH = 72
# Control characters, halves of surrogate pairs, and two code points that are not characters.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")

# Approximate lengths in points, from which a legend is laid out before it is drawn.
_LEGEND_CHARACTER_WIDTH = 5.2
_LEGEND_SYMBOL_WIDTH = 27  # with the gaps on either side
_LEGEND_ROW_HEIGHT = 14
_LEGEND_GAP = 2
_TITLE_GAP = 6.0


def plain_text(label: object, max_length: int = 60) -> str:
    """Make a user's label safe to draw: on one line, not too long, and never read as a formula."""
    text = _UNPRINTABLE.sub(" ", str(label))
    if len(text) > max_length:
        # Codes often differ only at their end, so it is the middle that is cut out.
        end_length = max_length // 3
        start_length = max_length - end_length - 1
        text = f"{text[:start_length]}…{text[-end_length:]}"
    if mpl.rcParams["text.parse_math"]:
        # matplotlib would typeset the text between two dollar signs as mathematics.
        text = text.replace("$", r"\$")
    return text


def with_minus_sign(number_text: str) -> str:
    """Replace hyphens by the typographic minus sign, which matplotlib's own tick labels use."""
    return number_text.replace("-", "−")


def panels(
    axes: GivenAxes | None, count: int, size: tuple[float, float], columns: int | None = None
) -> AxesArray:
    """Return a flat array of ``count`` axes to draw on: those given, or those of a new figure.

    In a new figure, each panel has the ``size`` (width, height) in inches. The panels fill rows
    of ``columns`` each, or a single row by default.
    """
    if axes is None:
        axes = _open_figure(count, size, columns or count)
    flat_axes = np.asarray(axes, dtype=object).ravel()
    if len(flat_axes) != count or not all(isinstance(ax, Axes) for ax in flat_axes):
        raise InputError(
            f"This figure needs {count} matplotlib axes. Pass those of plt.subplots(1, {count}), "
            "or leave them out."
        )
    for ax in flat_axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_axisbelow(True)
    return flat_axes


def panel(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """Return the axes given, or those of a new figure of ``size`` (width, height) in inches."""
    return panels(ax, 1, size)[0]


def _open_figure(count: int, size: tuple[float, float], columns: int) -> list[Axes]:
    """Open a figure with a grid of ``count`` panels, each of ``size`` inches, and return them."""
    # pyplot is loaded only here, since the HTML page and users with their own axes do without it.
    from matplotlib import pyplot

    rows = math.ceil(count / columns)
    width, height = size
    figure = pyplot.figure(figsize=(width * columns, height * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def width_in_points(ax: Axes) -> float:
    """Return the width of a panel in points, the unit of font sizes."""
    return _POINTS_PER_INCH * ax.bbox.width / ax.figure.dpi


def heading(ax: Axes, title: str, legend: Mapping[str, Artist] | None = None) -> None:
    """Put the title above the axes and the legend just under the title, clear of the data.

    ``legend`` maps each label to the line or patch that it explains. Its labels are made safe
    here, but a user's text in the title must already have been through `plain_text`.
    """
    gap_under_title = _TITLE_GAP
    if legend:
        legend_rows = _add_legend_above(ax, legend)
        gap_under_title += _LEGEND_GAP + _LEGEND_ROW_HEIGHT * legend_rows
    ax.set_title(title, loc="left", fontsize=11, fontweight="bold", pad=gap_under_title, y=1)


def _add_legend_above(ax: Axes, entries: Mapping[str, Artist]) -> int:
    """Draw a legend along the top edge of the axes, and return how many rows it takes."""
    labels = [plain_text(name, 30) for name in entries]
    columns = _legend_columns(labels, width_in_points(ax))
    # matplotlib drops labels that start with an underscore, so the real ones are set afterwards.
    placeholders = ["-"] * len(labels)
    legend = ax.legend(
        list(entries.values()),
        placeholders,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize=9,
        borderaxespad=0.1,
        borderpad=0.2,
        columnspacing=1.2,
        handlelength=1.4,
        handletextpad=0.4,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    return math.ceil(len(labels) / columns)


def _legend_columns(labels: list[str], available_width: float) -> int:
    """Return how many entries of a legend fit side by side in a width given in points."""
    widths = [_LEGEND_CHARACTER_WIDTH * len(label) + _LEGEND_SYMBOL_WIDTH for label in labels]
    if sum(widths) < available_width:
        return len(labels)
    return max(1, int(available_width // max(widths)))


def say_why_empty(ax: Axes, reason: str) -> None:
    """Write, in the middle of a panel, why it has nothing to show."""
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color="#555555")
    ax.set_yticks([])


def scatter_marker_size(point_count: int) -> float:
    """Return the diameter of a scatter plot's dots in points: the more dots, the smaller."""
    return float(np.clip(14 / point_count**0.25, 1.8, 5))


def dodge(count: int, span: float = 0.7) -> Array:
    """Return ``count`` evenly spaced offsets around zero, to set methods side by side.

    Each method gets an equal share of the width ``span``. Three get -0.23, 0 and 0.23.
    """
    centred_positions = np.arange(count) - (count - 1) / 2
    return centred_positions * span / count


def choose(noun: str, wanted: str | None, available: Iterable[str]) -> str:
    """Return the user's choice after checking it, or the first one available for None.

    ``noun`` says what is being chosen, such as "indicator", for the error message.
    """
    choices = list(available)
    if wanted is None:
        return choices[0]
    is_available = np.isscalar(wanted) and wanted in choices
    if not is_available:
        raise InputError(f"There is no {noun} {wanted!r}. {suggestion(str(wanted), choices)}")
    return wanted


def choose_several(noun: str, wanted: Sequence[str] | None, available: Iterable[str]) -> list[str]:
    """Return the user's choices, checked and without repeats, or all those available for None."""
    choices = list(available)
    if wanted is None:
        return choices
    chosen = [choose(noun, name, choices) for name in as_list(wanted)]
    if not chosen:
        raise InputError(f"Name at least one {noun}, or leave the argument out.")
    return list(dict.fromkeys(chosen))


def as_list(items: Any) -> list[Any]:
    """Return a collection as a list, and a single item, such as a string, as a list of one."""
    if pd.api.types.is_list_like(items):
        return list(items)
    return [items]
