"""The figure of `Estimates.check`: a model's estimates against the survey's direct values.

An area's *direct value* is its indicator computed from its own sample alone, with no model.
"""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ...core.arrays import Array
from ...display import number
from ...errors import InputError
from ...results.estimates import Estimates
from .canvas import (
    GUIDE,
    MOST_VECTOR_POINTS,
    choose,
    heading,
    panel,
    plain_text,
    say_why_empty,
    scatter_marker_size,
)
from .palette import colour_of

# Log axes are used if the largest value exceeds the smallest by more than this factor.
_LOG_AXES_FACTOR = 10
# From this factor on, numbers written in full would run together, so the ticks are powers of ten.
_POWERS_OF_TEN_FACTOR = 300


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

    Examples
    --------
    >>> import bnerkit as bk
    >>> model, population, _ = bk.ModelScenario(domains=20).draw(1)
    >>> ebp = bk.fit_reml(model).predict(population, bootstrap=0, rng=1)
    >>> ax = bk.plots.check(ebp, "ratio_of_means")
    """
    if not isinstance(estimates, Estimates) or estimates._details.survey.check is None:
        raise InputError("This figure needs a model's estimates. Pass the result of fit.predict.")
    survey_check = estimates._details.survey.check
    by_area = estimates.wide()  # a row for each area, and a column for each indicator
    failures = survey_check.table.query("verdict == 'fail'")
    failing_first = dict.fromkeys([*failures["indicator"], *by_area.columns])
    indicator = choose("indicator", indicator, failing_first)

    title = plain_text(indicator, 34)
    failed_checks = list(failures.loc[failures["indicator"] == indicator, "check"])
    if failed_checks:
        title += f": fails {', '.join(failed_checks)}"

    column = list(by_area.columns).index(indicator)
    predicted = by_area[indicator].to_numpy()
    direct = survey_check.direct[:, column]
    std_error = survey_check.std_error[:, column]
    has_both = np.isfinite(predicted) & np.isfinite(direct)

    ax = panel(ax, (5.2, 4.8))
    if has_both.any():
        method = estimates.table["method"].iloc[0]
        _draw_areas(ax, predicted[has_both], direct[has_both], std_error[has_both], method, title)
    else:
        say_why_empty(ax, "The survey gives no direct values")
        heading(ax, title)
    return ax


def _draw_areas(
    ax: Axes, predicted: Array, direct: Array, std_error: Array, method: str, title: str
) -> None:
    """Draw a point for each area, with a bar of two standard errors either side, and the diagonal.

    The arrays hold one value for each area. ``std_error`` is that of the direct value.
    """
    smallest = min(predicted.min(), direct.min())
    largest = max(predicted.max(), direct.max())
    margin = 2 * std_error
    if smallest > 0 and largest > _LOG_AXES_FACTOR * smallest:
        _use_log_axes(ax, smallest, largest)
        # By the delta method, the standard error of log(direct) is std_error / direct.
        lower = direct * np.exp(-margin / direct)
        upper = direct * np.exp(margin / direct)
    else:
        ax.locator_params(nbins=5)
        lower = direct - margin
        upper = direct + margin
    if ax.get_xscale() == "linear" or largest < _POWERS_OF_TEN_FACTOR * smallest:
        _write_ticks_in_full(ax)

    as_image = len(direct) > MOST_VECTOR_POINTS
    bars = ax.vlines(
        predicted, lower, upper, color="#c4c4c4", linewidth=0.8, zorder=1, rasterized=as_image
    )
    size = scatter_marker_size(len(direct))
    ax.plot(predicted, direct, "o", color=colour_of(method), markersize=size, rasterized=as_image)
    (diagonal,) = ax.plot([smallest, largest], [smallest, largest], **GUIDE)
    ax.set(xlabel=f"Estimate ({plain_text(method, 30)})", ylabel="Direct value")
    heading(ax, title, {"two standard errors": bars, "equal": diagonal})


def _use_log_axes(ax: Axes, smallest: float, largest: float) -> None:
    """Make both axes logarithmic, with ticks that suit the range of the values."""
    ax.set(xscale="log", yscale="log")
    # A narrow range has ticks at 1, 3, 10, 30 and so on, and a wide one only at powers of ten.
    is_narrow = largest < _POWERS_OF_TEN_FACTOR * smallest
    multiples = [1, 3] if is_narrow else [1]
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(LogLocator(subs=multiples, numticks=6))
        axis.set_minor_formatter(NullFormatter())


def _write_ticks_in_full(ax: Axes) -> None:
    """Label the ticks of both axes as ordinary numbers, such as 3,000, not as powers of ten."""
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _position: number(value)))
