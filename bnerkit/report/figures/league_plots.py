"""Figures that rank methods: against the truth in a study, or by cross-validation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from ...errors import InputError
from ...study.cross_validation import CrossValidation
from ...study.results import Study
from .canvas import (
    GUIDE,
    AxesArray,
    GivenAxes,
    choose,
    choose_several,
    heading,
    panels,
    plain_text,
)
from .palette import Look, looks
from .study_tables import UNNAMED_SCENARIO, as_table, refuse_repeats

_DARKEST_RATIO = 2.0  # the colours are darkest at half and at twice the reference's error
_DARK_SHADE = 0.75  # beyond this share of the darkest shade, a square's text is white


def league(
    study: Study | pd.DataFrame,
    *,
    reference: str | None = None,
    methods: Sequence[str] | None = None,
    axes: GivenAxes | None = None,
) -> AxesArray:
    """Show who wins where: each method's root MSE over a reference's, in a panel for each scenario.

    Blue is better than the reference and red is worse. The least error in each row is boxed, and a
    blank is an indicator that a method does not estimate.

    Parameters
    ----------
    study : Study or pandas.DataFrame
        A study, or its ``table``.
    reference : str, optional
        The default is ``"ebp"`` if the study has it, and else the first method.
    methods : list of str, optional
        Which to draw, in order.
    axes : matplotlib axes, optional
        One for each scenario.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> import bnerkit as bk
    >>> methods = ["direct", "synthetic"]
    >>> study = bk.run_study(bk.ModelScenario(domains=10), methods, replicates=5, rng=1)
    >>> axes = bk.plots.league(study, reference="direct")
    """
    table = as_table(study)
    root_mse_measure = choose("measure", "RE", table["measure"].unique())
    rows = table[table["measure"] == root_mse_measure]
    refuse_repeats(rows, ["scenario", "indicator", "method"])
    all_methods = list(rows["method"].unique())
    ebp_first = sorted(all_methods, key=lambda method: method != "ebp")
    reference = choose("method", reference, ebp_first)
    shown_methods = choose_several("method", methods, all_methods)

    by_scenario = rows.groupby("scenario", sort=False)
    most_indicators = by_scenario["indicator"].nunique().max()
    width = 1.7 + 0.46 * max(len(shown_methods), 7)
    height = 1.15 + 0.26 * most_indicators
    axes = panels(axes, len(by_scenario), (width, height), columns=min(len(by_scenario), 2))

    for ax, (scenario, scenario_rows) in zip(axes, by_scenario, strict=True):
        root_mse = scenario_rows.pivot(index="indicator", columns="method", values="value")
        # Restore the indicators' order, and give an empty column to a method that is absent here.
        root_mse = root_mse.reindex(index=scenario_rows["indicator"].unique(), columns=all_methods)
        _draw_error_ratios(ax, root_mse[shown_methods], root_mse[reference])
        if scenario == UNNAMED_SCENARIO:
            subject = "Root MSE"
        else:
            subject = f"{plain_text(scenario, 40)}: error"
        heading(ax, f"{subject} over {plain_text(reference, 20)}'s")
    return axes


def _draw_error_ratios(ax: Axes, errors: pd.DataFrame, reference_errors: pd.Series) -> None:
    """Draw a heat map of each method's error over the reference's, and box the best of each row.

    ``errors`` has a row for each indicator and a column for each method.
    """
    divisors = reference_errors.where(reference_errors > 0)  # NaN, not a division by zero
    ratios = errors.div(divisors, axis=0).to_numpy()
    # Shades run from -1 to 1 on a log scale, so that a ratio and its inverse are equally dark.
    clipped_ratios = np.clip(ratios, 1 / _DARKEST_RATIO, _DARKEST_RATIO)
    shades = np.log(clipped_ratios) / np.log(_DARKEST_RATIO)
    ax.imshow(shades, cmap="RdBu_r", vmin=-1.2, vmax=1.2, aspect="auto")

    is_best = errors.eq(errors.min(axis=1), axis=0).to_numpy()
    for (row, column), ratio in np.ndenumerate(ratios):
        if is_best[row, column]:
            corner = (column - 0.46, row - 0.44)
            ax.add_patch(Rectangle(corner, width=0.92, height=0.88, fill=False, linewidth=1.4))
        if np.isfinite(ratio):
            text = f"{ratio:.2f}" if ratio < 10 else f"{ratio:.2g}"
            colour = "white" if abs(shades[row, column]) > _DARK_SHADE else "black"
            ax.text(column, row, text, ha="center", va="center", fontsize=8.5, color=colour)

    methods = [plain_text(method, 20) for method in errors.columns]
    indicators = [plain_text(indicator, 24) for indicator in errors.index]
    ax.set_xticks(
        range(len(methods)), methods, fontsize=9, rotation=35, ha="right", rotation_mode="anchor"
    )
    ax.set_yticks(range(len(indicators)), indicators, fontsize=9)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def cross_validation(
    result: CrossValidation,
    indicators: Sequence[str] | None = None,
    *,
    axes: GivenAxes | None = None,
) -> AxesArray:
    """Draw each method's MSE less the best one's, with bars of two standard errors either side.

    Where a bar reaches zero, the survey cannot tell that method from the best.

    Parameters
    ----------
    result : CrossValidation
    indicators : list of str, optional
        Which to draw, each in a panel of its own. The default is all.
    axes : matplotlib axes, optional

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> import bnerkit as bk
    >>> model, population, _ = bk.ModelScenario(domains=30).draw(1)
    >>> scores = bk.cross_validate(["direct", "synthetic"], model, population, rng=1)
    >>> axes = bk.plots.cross_validation(scores)
    """
    if not isinstance(result, CrossValidation):
        raise InputError(f"Pass the result of bk.cross_validate, not a {type(result).__name__}.")
    table = result.table
    method_looks = looks(table["method"])
    indicators = choose_several("indicator", indicators, table["indicator"].unique())
    height = 1.1 + 0.28 * len(method_looks)
    axes = panels(axes, len(indicators), (4.6, height), columns=min(len(indicators), 2))
    for ax, indicator in zip(axes, indicators, strict=True):
        _draw_excess_mse(ax, table[table["indicator"] == indicator], method_looks)
        heading(ax, plain_text(indicator))
    return axes


def _draw_excess_mse(ax: Axes, rows: pd.DataFrame, method_looks: dict[str, Look]) -> None:
    """Draw by how much each method's MSE exceeds the best one's. ``rows`` has one per method."""
    for position, row in enumerate(rows.itertuples()):
        look = method_looks[row.method]
        ax.errorbar(
            row.excess_mse,
            position,
            xerr=2 * row.se,
            elinewidth=1.2,
            color=look.color,
            marker=look.marker,
        )
    ax.axvline(0, **GUIDE)
    labels = [plain_text(method, 24) for method in rows["method"]]
    ax.set_yticks(range(len(rows)), labels, fontsize=9)
    ax.set_ylim(len(rows) - 0.5, -0.5)  # reversed, so that the first method is on top
    ax.set_xlabel("Excess MSE, ± 2 SE")
    ax.ticklabel_format(axis="x", scilimits=(-2, 4))
    ax.tick_params(axis="y", length=0)
