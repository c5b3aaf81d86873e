"""Figures of a simulation study, drawn from its table of measures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from ...errors import check_level
from ...study.results import Study
from .canvas import GUIDE, choose_several, dodge, heading, panel, plain
from .palette import Look, looks
from .study_tables import as_table, refuse_repeats, select

_MEASURES = {
    "AB": "Absolute bias",
    "RE": "Root MSE",
    "RAB": "Relative absolute bias (%)",
    "RRE": "Relative root MSE (%)",
    "bias": "Bias",
    "reported_rmse": "Reported root MSE",
    "coverage": "Coverage",
    "width": "Interval width",
    "interval_score": "Interval score",
}


def coverage(
    study: Study | pd.DataFrame,
    indicator: str | None = None,
    *,
    by: str | None = None,
    methods: Sequence[str] | None = None,
    level: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how often each method's intervals held the truth, against the nominal level.

    Parameters
    ----------
    study, indicator, by, methods, ax
        As in `error`.
    level : float, optional
        The nominal level. The default is the study's, or 0.95 for a table.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if level is None:
        level = study.level if isinstance(study, Study) else 0.95
    check_level(level)
    return _draw(as_table(study, by), indicator, "coverage", methods, level, ax)


def error(
    study: Study | pd.DataFrame,
    indicator: str | None = None,
    *,
    measure: str = "RRE",
    by: str | None = None,
    methods: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a measure of each method, with bars of two Monte Carlo standard errors either side.

    Each scenario has a row. One scenario broken down by sample size gives curves instead.

    Parameters
    ----------
    study : Study or pandas.DataFrame
        A study, or its ``table`` or ``measures(by="n")``, perhaps filtered or read from a file.
    indicator : str, optional
        The default is the first.
    measure : str
        Any of the measures of `Study`.
    by : {None, "n"}
        Break the measure down by sample size. A table with the column ``n`` always is.
    methods : list of str, optional
        Which to draw, in order.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    return _draw(as_table(study, by), indicator, measure, methods, None, ax)


def _draw(
    table: pd.DataFrame,
    indicator: str | None,
    measure: str,
    methods: Sequence[str] | None,
    nominal: float | None,
    ax: Axes | None,
) -> Axes:
    rows, indicator = select(table, indicator, measure)
    refuse_repeats(rows, ["scenario", "method", *(["n"] if "n" in rows else [])])
    every = looks(table["method"].unique())
    shown = {m: every[m] for m in choose_several("method", methods, rows["method"].unique())}
    rows = rows[rows["method"].isin(shown)].assign(margin=lambda r: 2 * r.get("mcse", np.nan))
    label = _MEASURES.get(measure, plain(measure))
    label += ", ± 2 Monte Carlo SE" * bool(rows["margin"].notna().any())
    guide: Callable[..., Any]
    if "n" in rows and rows["scenario"].nunique() == 1:
        ax = panel(ax, (6.4, 4.2))
        handles, guide = _curves(ax, rows, shown), ax.axhline
        ax.set_ylabel(label.replace(", ±", ",\n±"))
    else:
        lines = len(rows) / len(shown)
        ax = panel(ax, (7.5, 1.8 + lines * max(0.28, 0.1 * len(shown) + 0.06)))
        handles, guide = _rows(ax, rows, shown), ax.axvline
        ax.set_xlabel(label)
    if nominal is not None:
        handles[f"nominal {nominal:g}"] = guide(nominal, **GUIDE)
    elif measure == "bias":
        guide(0, **GUIDE)
    alone = rows["scenario"].nunique() == 1 and rows["scenario"].iloc[0] != "scenario"
    heading(ax, plain(indicator) + f", {plain(rows['scenario'].iloc[0], 40)}" * alone, handles)
    return ax


def _curves(ax: Axes, rows: pd.DataFrame, shown: dict[str, Look]) -> dict[str, Any]:
    handles = {}
    for name, look in shown.items():
        of_method = rows[rows["method"] == name].sort_values("n")
        style = {"markersize": 6, "linewidth": 1.2, "capsize": 2, **look._asdict()}
        style["markerfacecolor"] = "none"  # methods that agree show through one another
        handles[name] = ax.errorbar(
            of_method["n"], of_method["value"], yerr=of_method["margin"], **style
        ).lines[0]
    sizes = np.unique(rows["n"])
    if sizes[-1] > 10 * max(sizes[0], 1):
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.xaxis.set_minor_locator(NullLocator())
        ax.autoscale_view()
    # Label only the sizes that lie far enough apart on the axis.
    places = ax.xaxis.get_transform().transform(sizes.astype(float))
    kept = [0]
    for index, place in enumerate(places):
        if place - places[kept[-1]] > np.ptp(places) / 14:
            kept.append(index)
    ax.set_xticks(sizes[kept], [f"{size:,g}" for size in sizes[kept]])
    ax.set_xlabel("Sample size of the domain")
    ax.grid(axis="y", color="#e6e6e6")
    return handles


def _rows(ax: Axes, rows: pd.DataFrame, shown: dict[str, Look]) -> dict[str, Any]:
    rows = rows.assign(group=pd.factorize(rows["scenario"])[0])
    keys = ["group", *(["n"] if "n" in rows else [])]
    rows = rows.assign(line=rows.groupby(keys).ngroup())
    handles = {}
    for (name, look), offset in zip(shown.items(), dodge(len(shown)), strict=True):
        of_method = rows[rows["method"] == name]
        style = {"markersize": 4.5, "linestyle": "none", "elinewidth": 1.1, **look._asdict()}
        bars = ax.errorbar(
            of_method["value"], of_method["line"] + offset, xerr=of_method["margin"], **style
        )
        handles[name] = bars.lines[0]
    lines = rows.drop_duplicates("line").sort_values("line")
    labels = [plain(name, 40) for name in lines["scenario"]]
    if "n" in lines:
        later = lines["group"].duplicated()
        labels = [
            f"{'' if again else name + ':  '}n = {size:,g}"
            for name, size, again in zip(labels, lines["n"], later, strict=True)
        ]
    for _, band in lines[lines["group"] % 2 == 1].groupby("group")["line"]:
        ax.axhspan(band.min() - 0.5, band.max() + 0.5, color="#f3f3f3", linewidth=0, zorder=0)
    if len(lines) == 1 and "n" not in lines:
        ax.set_yticks(dodge(len(shown)), [plain(name, 30) for name in shown], fontsize=9)
    else:
        ax.set_yticks(lines["line"], labels, fontsize=9)
    ax.set_ylim(len(lines) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="#e0e0e0")
    return handles
