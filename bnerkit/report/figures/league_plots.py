"""Figures that rank methods: against the truth in a study, or by cross-validation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from ...errors import InputError
from ...study.cross_validation import CrossValidation
from ...study.results import Study
from .canvas import GUIDE, choose, choose_several, heading, panels, plain
from .palette import looks
from .study_tables import as_table, refuse_repeats

_DARKEST = 2.0  # half or twice the reference's error


def league(
    study: Study | pd.DataFrame,
    *,
    reference: str | None = None,
    methods: Sequence[str] | None = None,
    axes: Any = None,
) -> Any:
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
    """
    table = as_table(study, None)
    rows = table[table["measure"] == choose("measure", "RE", table["measure"].unique())]
    refuse_repeats(rows, ["scenario", "indicator", "method"])
    known = sorted(rows["method"].unique(), key=lambda name: name != "ebp")
    reference = choose("method", reference, known)
    shown = choose_several("method", methods, rows["method"].unique())
    scenarios = rows.groupby("scenario", sort=False)
    size = 1.7 + 0.46 * max(len(shown), 7), 1.15 + 0.26 * scenarios["indicator"].nunique().max()
    axes = panels(axes, len(scenarios), size, columns=min(len(scenarios), 2))
    for ax, (scenario, part) in zip(axes, scenarios, strict=True):
        errors = part.pivot(index="indicator", columns="method", values="value")
        errors = errors.reindex(index=part["indicator"].unique(), columns=known)
        _heat_map(ax, errors[shown], errors[reference])
        title = f"{plain(scenario, 40)}: error" if scenario != "scenario" else "Root MSE"
        heading(ax, f"{title} over {plain(reference, 20)}'s")
    return axes


def _heat_map(ax: Axes, errors: pd.DataFrame, reference: pd.Series) -> None:
    ratios = errors.div(reference.where(reference > 0), axis=0).to_numpy()
    shade = np.log(np.clip(ratios, 1 / _DARKEST, _DARKEST)) / np.log(_DARKEST)
    ax.imshow(shade, cmap="RdBu_r", vmin=-1.2, vmax=1.2, aspect="auto")
    is_best = errors.eq(errors.min(axis=1), axis=0).to_numpy()
    for (row, column), ratio in np.ndenumerate(ratios):
        if is_best[row, column]:
            corner = column - 0.46, row - 0.44
            ax.add_patch(Rectangle(corner, 0.92, 0.88, fill=False, linewidth=1.4))
        if np.isfinite(ratio):
            style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 8.5}
            style["color"] = "white" if abs(shade[row, column]) > 0.75 else "black"
            ax.text(column, row, f"{ratio:.2f}" if ratio < 10 else f"{ratio:.2g}", **style)
    names = [plain(name, 20) for name in errors.columns]
    ax.set_xticks(
        range(len(names)), names, fontsize=9, rotation=35, ha="right", rotation_mode="anchor"
    )
    ax.set_yticks(range(len(errors)), [plain(name, 24) for name in errors.index], fontsize=9)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def cross_validation(
    result: CrossValidation, indicators: Sequence[str] | None = None, *, axes: Any = None
) -> Any:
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
    """
    if not isinstance(result, CrossValidation):
        raise InputError(f"Pass the result of bk.cross_validate, not a {type(result).__name__}.")
    table, every = result.table, looks(result.table["method"])
    names = choose_several("indicator", indicators, table["indicator"].unique())
    axes = panels(axes, len(names), (4.6, 1.1 + 0.28 * len(every)), columns=min(len(names), 2))
    for ax, name in zip(axes, names, strict=True):
        rows = table[table["indicator"] == name]
        for line, (_, row) in enumerate(rows.iterrows()):
            look = every[row["method"]]._asdict()
            ax.errorbar(row["excess_mse"], line, xerr=2 * row["se"], elinewidth=1.2, **look)
        ax.axvline(0, **GUIDE)
        ax.set_yticks(range(len(rows)), [plain(x, 24) for x in rows["method"]], fontsize=9)
        ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="Excess MSE, ± 2 SE")
        ax.ticklabel_format(axis="x", scilimits=(-2, 4))
        ax.tick_params(axis="y", length=0)
        heading(ax, plain(name))
    return axes
