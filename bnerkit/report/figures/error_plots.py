"""Figures of where an error comes from: the parts of the analytic MSE, and influential cases."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...errors import InputError
from ...fits.likelihood import LikelihoodFit
from ...results.estimates import Estimates
from .canvas import MOST_VECTOR_POINTS, choose, heading, panel, plain
from .palette import looks

_PARTS = {
    "g1: effect and units": "#0072B2",
    "g2: coefficients": "#E69F00",
    "2 g3: variances": "#009E73",
}
_MOST_LABELS, _NAMED = 40, 3


def mse_parts(
    estimates: Estimates, indicator: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Stack the three parts of each domain's analytic MSE, in order of sample size.

    Parameters
    ----------
    estimates : Estimates
        From ``predict(mse="analytic")``.
    indicator : str, optional
        The default is the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(estimates, Estimates) or "g3" not in estimates.table:
        raise InputError('This figure needs the result of fit.predict(..., mse="analytic").')
    indicator = choose("indicator", indicator, estimates.table["indicator"].unique())
    rows = estimates.table[estimates.table["indicator"] == indicator].sort_values(
        "n", kind="stable"
    )
    ax, place, handles = panel(ax, (7.5, 4)), np.arange(len(rows)), {}
    tops = np.cumsum([0 * rows["g1"], rows["g1"], rows["g2"], 2 * rows["g3"]], axis=0)
    for (name, colour), low, high in zip(_PARTS.items(), tops, tops[1:], strict=False):
        edges = np.r_[place, len(rows)] - 0.5
        handles[name] = ax.stairs(high, edges, baseline=low, fill=True, color=colour)
    if len(rows) <= _MOST_LABELS:
        ax.vlines(place[1:] - 0.5, 0, tops.max(), color="white")
        labels = [f"{plain(x, 14)} ({n})" for x, n in zip(rows["domain"], rows["n"], strict=True)]
        ax.set_xticks(place, labels, rotation=90, fontsize=9)
        ax.set_xlabel("Domain (sample size)")
    else:
        ticks = np.linspace(0, len(rows) - 1, 9).astype(int)
        ax.set_xticks(ticks, [f"{n:,}" for n in rows["n"].iloc[ticks]])
        ax.set_xlabel("Sample size, with the domains in its order")
    ax.set(ylabel="MSE", xlim=(-0.5, len(rows) - 0.5))
    heading(ax, plain(indicator), handles)
    return ax


def influence(
    fit: LikelihoodFit | pd.DataFrame, by: str = "domain", *, ax: Axes | None = None
) -> Axes:
    """Draw each case's influence on the variances against that on the coefficients.

    The three that are furthest along each axis are named.

    Parameters
    ----------
    fit : LikelihoodFit or pandas.DataFrame
        A fit, or the result of its ``influence``.
    by : {"domain", "unit"}
        For a fit, what is left out.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = fit.influence(by) if isinstance(fit, LikelihoodFit) else fit
    names = ["cooks_distance", "variance_distance"]
    if not isinstance(table, pd.DataFrame) or not set(names) <= set(table.columns):
        raise InputError(
            "This figure needs a fit from bk.fit_reml, or the result of its influence."
        )
    points, ax = table[names].dropna(), panel(ax, (5.6, 4.4))
    dense = len(points) > MOST_VECTOR_POINTS
    ax.scatter(
        points[names[0]],
        points[names[1]],
        s=14,
        color=looks(["ebp"])["ebp"].color,
        rasterized=dense,
    )
    is_named = (points.rank(ascending=False, method="first") <= _NAMED).any(axis=1).to_numpy()
    for label, *place in points[is_named].itertuples():
        ax.annotate(plain(label, 20), (*place,), (4, 3), textcoords="offset points", fontsize=9)
    ax.margins(0.1)
    ax.set(xlabel="Cook's distance: coefficients", ylabel="Cook's distance: variance parameters")
    lost = f"; {len(table) - len(points)} cannot be left out" * (len(points) < len(table))
    heading(ax, f"Leaving out one at a time{lost}")
    return ax
