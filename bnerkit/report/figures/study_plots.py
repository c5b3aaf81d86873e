"""Figures of a simulation study: one measure of each method, with its Monte Carlo error.

They are drawn from the table that ``study_tables.py`` describes, in one of two layouts. A single
scenario that is broken down by sample size gives a curve for each method. Anything else gives a
dot plot, with a horizontal *line* for each scenario, or for each scenario and sample size.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from ...core.arrays import Array
from ...errors import check_level
from ...study.results import Study
from .canvas import GUIDE, choose_several, dodge, heading, panel, plain_text
from .palette import Look, looks
from .study_tables import UNNAMED_SCENARIO, as_table, refuse_repeats, select_rows

_MEASURES_IN_WORDS = {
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
# The axis of sample sizes is logarithmic if the largest exceeds the smallest by this factor.
_LOG_AXIS_FACTOR = 10
# The ticks on that axis lie further apart than its range divided by this number.
_MOST_TICKS = 14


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

    Examples
    --------
    >>> import bnerkit as bk
    >>> study = bk.run_study(bk.ModelScenario(domains=10), ["direct"], replicates=5, rng=1)
    >>> ax = bk.plots.coverage(study, "ratio_of_means")
    """
    if level is None:
        level = study.level if isinstance(study, Study) else 0.95
    check_level(level)
    table = as_table(study, by)
    return _draw_measure(table, indicator, "coverage", methods, ax, nominal_level=level)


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

    Examples
    --------
    >>> import bnerkit as bk
    >>> study = bk.run_study(bk.ModelScenario(domains=10), ["direct"], replicates=5, rng=1)
    >>> ax = bk.plots.error(study, "ratio_of_means", measure="bias")
    """
    table = as_table(study, by)
    return _draw_measure(table, indicator, measure, methods, ax)


def _draw_measure(
    table: pd.DataFrame,
    indicator: str | None,
    measure: str,
    methods: Sequence[str] | None,
    ax: Axes | None,
    nominal_level: float | None = None,
) -> Axes:
    """Draw one measure of one indicator, as curves over sample size or as a dot plot.

    A dashed line marks the ideal value: the ``nominal_level`` if there is one, or zero for a bias.
    """
    rows, indicator = select_rows(table, indicator, measure)
    is_by_size = "n" in rows
    refuse_repeats(rows, ["scenario", "method", "n"] if is_by_size else ["scenario", "method"])
    # Looks are dealt among all the study's methods, so that choosing a few changes no colour.
    all_looks = looks(table["method"].unique())
    chosen_methods = choose_several("method", methods, rows["method"].unique())
    method_looks = {method: all_looks[method] for method in chosen_methods}
    rows = rows[rows["method"].isin(chosen_methods)]
    rows = rows.assign(margin=2 * rows.get("mcse", np.nan))  # half the length of an error bar

    label = _MEASURES_IN_WORDS.get(measure, plain_text(measure))
    if rows["margin"].notna().any():
        label += ", ± 2 Monte Carlo SE"
    mark_value: Callable[..., Line2D]  # draws a line across the figure at a value of the measure
    if is_by_size and rows["scenario"].nunique() == 1:
        ax = panel(ax, (6.4, 4.2))
        legend = _draw_curves(ax, rows, method_looks)
        ax.set_ylabel(label.replace(", ±", ",\n±"))
        mark_value = ax.axhline
    else:
        ax = panel(ax, _dot_plot_size(len(rows), len(chosen_methods)))
        legend = _draw_dot_plot(ax, rows, method_looks)
        ax.set_xlabel(label)
        mark_value = ax.axvline

    if nominal_level is not None:
        legend[f"nominal {nominal_level:g}"] = mark_value(nominal_level, **GUIDE)
    elif measure == "bias":
        mark_value(0, **GUIDE)
    heading(ax, _title(indicator, rows["scenario"]), legend)
    return ax


def _title(indicator: str, scenarios: pd.Series) -> str:
    """Return the indicator's name, with the scenario's if there is only one and it has a name."""
    title = plain_text(indicator)
    if scenarios.nunique() == 1 and scenarios.iloc[0] != UNNAMED_SCENARIO:
        title += f", {plain_text(scenarios.iloc[0], 40)}"
    return title


def _draw_curves(ax: Axes, rows: pd.DataFrame, method_looks: dict[str, Look]) -> dict[str, Line2D]:
    """Draw each method's measure against the sample size, and return the legend's entries."""
    legend = {}
    for method, look in method_looks.items():
        method_rows = rows[rows["method"] == method].sort_values("n")
        curve = ax.errorbar(
            method_rows["n"],
            method_rows["value"],
            yerr=method_rows["margin"],
            color=look.color,
            marker=look.marker,
            markersize=6,
            markerfacecolor="none",  # methods that agree show through one another
            linewidth=1.2,
            capsize=2,
        )
        legend[method] = curve.lines[0]

    sample_sizes = np.unique(rows["n"])
    if sample_sizes.max() > _LOG_AXIS_FACTOR * max(sample_sizes.min(), 1):
        # This scale is logarithmic above 1 and linear below, so it has room for a size of zero.
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.xaxis.set_minor_locator(NullLocator())
        ax.autoscale_view()
    ticks = _well_separated(ax, sample_sizes)
    ax.set_xticks(ticks, [f"{size:,g}" for size in ticks])
    ax.set_xlabel("Sample size of the domain")
    ax.grid(axis="y", color="#e6e6e6")
    return legend


def _well_separated(ax: Axes, sample_sizes: Array) -> Array:
    """Return those of the sorted sample sizes that lie far enough apart on the x-axis to label."""
    positions = ax.xaxis.get_transform().transform(sample_sizes.astype(float))
    least_gap = np.ptp(positions) / _MOST_TICKS
    kept = [0]
    for index, position in enumerate(positions):
        last_kept_position = positions[kept[-1]]
        if position - last_kept_position > least_gap:
            kept.append(index)
    return sample_sizes[kept]


def _dot_plot_size(dot_count: int, method_count: int) -> tuple[float, float]:
    """Return a dot plot's width and height in inches. Each line holds a dot for each method."""
    line_count = dot_count / method_count
    line_height = max(0.28, 0.1 * method_count + 0.06)
    return 7.5, 1.8 + line_count * line_height


def _draw_dot_plot(
    ax: Axes, rows: pd.DataFrame, method_looks: dict[str, Look]
) -> dict[str, Line2D]:
    """Draw a line of dots for each scenario and sample size, and return the legend's entries."""
    # Number the scenarios in order of appearance, and then the lines from the top.
    scenario_numbers, _ = pd.factorize(rows["scenario"])
    rows = rows.assign(scenario_number=scenario_numbers)
    line_keys = ["scenario_number", "n"] if "n" in rows else ["scenario_number"]
    rows = rows.assign(line=rows.groupby(line_keys).ngroup())

    legend = {}
    offsets = dodge(len(method_looks))
    for (method, look), offset in zip(method_looks.items(), offsets, strict=True):
        method_rows = rows[rows["method"] == method]
        dots = ax.errorbar(
            method_rows["value"],
            method_rows["line"] + offset,
            xerr=method_rows["margin"],
            color=look.color,
            marker=look.marker,
            markersize=4.5,
            linestyle="none",
            elinewidth=1.1,
        )
        legend[method] = dots.lines[0]

    lines = rows.drop_duplicates("line").sort_values("line")
    _shade_alternate_scenarios(ax, lines)
    if len(lines) == 1 and "n" not in lines:
        # The title names the only scenario, so the axis is free to name the methods.
        ax.set_yticks(offsets, [plain_text(method, 30) for method in method_looks], fontsize=9)
    else:
        ax.set_yticks(lines["line"], _line_labels(lines), fontsize=9)
    ax.set_ylim(len(lines) - 0.5, -0.5)  # reversed, so that the first line is on top
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="#e0e0e0")
    return legend


def _shade_alternate_scenarios(ax: Axes, lines: pd.DataFrame) -> None:
    """Put a grey band behind every second scenario. ``lines`` has a row for each line of dots."""
    shaded = lines[lines["scenario_number"] % 2 == 1]
    for _, line_numbers in shaded.groupby("scenario_number")["line"]:
        start = line_numbers.min() - 0.5
        end = line_numbers.max() + 0.5
        ax.axhspan(start, end, color="#f3f3f3", linewidth=0, zorder=0)


def _line_labels(lines: pd.DataFrame) -> list[str]:
    """Label each line of a dot plot by its scenario, and by its sample size if the table has them.

    A scenario with a line for each of several sample sizes is named only on the first.
    """
    scenarios = [plain_text(scenario, 40) for scenario in lines["scenario"]]
    if "n" not in lines:
        return scenarios
    starts_scenario = ~lines["scenario_number"].duplicated()
    labels = []
    for scenario, size, is_first in zip(scenarios, lines["n"], starts_scenario, strict=True):
        prefix = f"{scenario}:  " if is_first else ""
        labels.append(f"{prefix}n = {size:,g}")
    return labels
