"""What all figures share: axes, legends, labels that stay text, and choosing what to draw."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...errors import InputError, suggestion

GUIDE: dict[str, Any] = {"color": "#333333", "linewidth": 0.9, "linestyle": "--", "zorder": 1.5}
MOST_VECTOR_POINTS = 300  # beyond this, points become an image inside SVG and PDF files
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def plain(label: Any, most: int = 60) -> str:
    """Make a user's label safe to draw: on one line, not too long, and never mathtext."""
    text = _UNPRINTABLE.sub(" ", str(label))
    if len(text) > most:
        # Codes often differ only at their end, so the middle goes.
        text = f"{text[: most - most // 3 - 1]}…{text[-(most // 3) :]}"
    return text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text


def panels(axes: Any, count: int, size: tuple[float, float], columns: int | None = None) -> Any:
    """Return a flat array of ``count`` axes: those given, or new ones of ``size`` inches each."""
    if axes is None:
        from matplotlib import pyplot

        columns = columns or count
        rows = -(-count // columns)
        figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    flat = np.asarray(axes, dtype=object).ravel()
    if len(flat) != count or not all(isinstance(ax, Axes) for ax in flat):
        raise InputError(
            f"This figure needs {count} matplotlib axes. Pass those of plt.subplots(1, {count}), "
            "or leave them out."
        )
    for ax in flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_axisbelow(True)
    return flat


def panel(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """Return the axes given, or new ones."""
    return panels(ax, 1, size)[0]


def heading(ax: Axes, title: str, handles: Mapping[str, Any] | None = None, **options: Any) -> None:
    """Put the title above the axes and the legend just under it, clear of the data."""
    pad = 6.0
    if handles:
        labels = [plain(name, 30) for name in handles]
        points = 72 * ax.bbox.width / ax.figure.dpi
        widths = [5.2 * len(label) + 27 for label in labels]
        columns = len(labels) if sum(widths) < points else max(1, int(points // max(widths)))
        legend = ax.legend(
            list(handles.values()),
            ["-"] * len(labels),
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
            **options,
        )
        # Set afterwards, because matplotlib drops labels that start with an underscore.
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)
        pad += 2 + 14 * -(-len(labels) // columns)
    ax.set_title(title, loc="left", fontsize=11, fontweight="bold", pad=pad, y=1)


def say_why_empty(ax: Axes, reason: str) -> None:
    """Explain a panel that has nothing to show."""
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color="#555555")
    ax.set_yticks([])


def choose(what: str, wanted: Any, known: Iterable[Any]) -> Any:
    """Return ``wanted`` if it is known, or the first choice if it is None."""
    known = list(known)
    if wanted is None:
        return known[0]
    if not np.isscalar(wanted) or wanted not in known:
        raise InputError(f"There is no {what} {wanted!r}. {suggestion(str(wanted), known)}")
    return wanted


def choose_several(what: str, wanted: Any, known: Iterable[Any]) -> list[Any]:
    """Return the choices in the order wanted, or all of them for None."""
    known = list(known)
    if wanted is None:
        return known
    chosen = [choose(what, item, known) for item in as_list(wanted)]
    if not chosen:
        raise InputError(f"Name at least one {what}, or leave the argument out.")
    return list(dict.fromkeys(chosen))


def as_list(items: Any) -> list[Any]:
    """Take one item for a list of one."""
    return list(items) if pd.api.types.is_list_like(items) else [items]


def dodge(count: int, span: float = 0.7) -> Any:
    """Return offsets that set ``count`` methods side by side within one unit."""
    return (np.arange(count) - (count - 1) / 2) * span / count
