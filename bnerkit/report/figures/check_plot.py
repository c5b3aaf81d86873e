"""The figure of `Estimates.check`."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ...display import number
from ...errors import InputError
from ...results.estimates import Estimates
from .canvas import GUIDE, MOST_VECTOR_POINTS, choose, heading, panel, plain, say_why_empty
from .palette import looks

_WIDE = 10  # the factor between the least and the largest value that calls for log axes


def check(estimates: Estimates, indicator: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw each area's direct value against its estimate, with the verdicts of `Estimates.check`.

    The points should straddle the diagonal, and about 19 in 20 of their bars should reach it. A
    cloud to one side shows a bias in level. One that is somewhat steeper than the diagonal is
    usual, since an estimate follows the noise of its own direct value. A small sample understates a
    Gini coefficient, so those points lie below the diagonal; the checks allow for that.

    Parameters
    ----------
    estimates : Estimates
        From a model, by any engine.
    indicator : str, optional
        The default is the first that fails a check, or else the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(estimates, Estimates) or estimates._checked is None:
        raise InputError("This figure needs a model's estimates. Pass the result of fit.predict.")
    checked, wide = estimates._checked, estimates.wide()
    failed = checked.table.query("verdict == 'fail'")
    name = choose("indicator", indicator, dict.fromkeys([*failed["indicator"], *wide.columns]))
    column, ax = list(wide.columns).index(name), panel(ax, (5.2, 4.8))
    x, y, error = wide[name].to_numpy(), checked.direct[:, column], checked.std_error[:, column]
    shown = np.isfinite(x + y)
    x, y, error = x[shown], y[shown], error[shown]
    faults = ", ".join(failed.loc[failed["indicator"] == name, "check"])
    title = plain(name, 34) + (f": fails {faults}" if faults else "")
    if not shown.any():
        say_why_empty(ax, "The survey gives no direct values")
        heading(ax, title)
        return ax

    least, most = min(x.min(), y.min()), max(x.max(), y.max())
    reach = y + np.array([[-2], [2]]) * error
    if min(x.min(), y.min()) > 0 and most > _WIDE * least:
        ax.set(xscale="log", yscale="log")
        reach = y * np.exp(np.array([[-2], [2]]) * error / y)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(
                LogLocator(subs=(1, 3) if most < 300 * least else (1,), numticks=6)
            )
            axis.set_minor_formatter(NullFormatter())
    else:
        ax.locator_params(nbins=5)
    # Beyond that, long numbers would run together, and powers of ten are easier to read.
    for axis in (ax.xaxis, ax.yaxis) if ax.get_xscale() == "linear" or most < 300 * least else ():
        axis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    method, many = estimates.table["method"].iloc[0], len(x) > MOST_VECTOR_POINTS
    bars = ax.vlines(x, *reach, color="#c4c4c4", linewidth=0.8, zorder=1, rasterized=many)
    size = float(np.clip(14 / len(x) ** 0.25, 1.8, 5))
    ax.plot(x, y, "o", color=looks([method])[method].color, markersize=size, rasterized=many)
    (diagonal,) = ax.plot([least, most], [least, most], **GUIDE)
    ax.set(xlabel=f"Estimate ({plain(method, 30)})", ylabel="Direct value")
    heading(ax, title, {"two standard errors": bars, "equal": diagonal})
    return ax
