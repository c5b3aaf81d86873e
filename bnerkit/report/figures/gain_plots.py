"""The heat map of what modelling the correlations gains."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...errors import InputError, check_choice, listing
from ...study.results import Study
from .canvas import choose, heading, panel, plain
from .study_tables import as_table, refuse_repeats, select

_LOSSES = {
    "RE": "root MSE",
    "RRE": "relative root MSE",
    "AB": "absolute bias",
    "RAB": "relative absolute bias",
    "reported_rmse": "reported root MSE",
    "width": "interval width",
    "interval_score": "interval score",
}


def correlation_gain(
    study: Study | pd.DataFrame,
    indicator: str | None = None,
    *,
    method: str | None = None,
    baseline: str = "univariate",
    measure: str = "RE",
    scenarios: Mapping[str, Any] | None = None,
    limit: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw what modelling the correlations gains, over a grid of ``rho_u`` and ``rho_e``.

    The gain is ``100 (1 - method / baseline)`` of the measure, so it is positive where the method
    does better.

    Parameters
    ----------
    study : Study or pandas.DataFrame
        A study with one scenario for each pair of correlations, or its ``table``. A table needs
        the columns ``rho_u`` and ``rho_e``, or ``scenarios``.
    indicator : str, optional
        The default is the first.
    method : str, optional
        The default is the first that is neither the baseline nor ``"direct"``.
    baseline : str
    measure : {"RE", "RRE", "AB", "RAB", "reported_rmse", "width", "interval_score"}
    scenarios : mapping, optional
        From each scenario's name to its `ModelScenario`, or to ``(rho_u, rho_e)``.
    limit : float, optional
        The gain at which the colours end. Give one to put several maps on the same scale.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_choice("measure", measure, _LOSSES)
    if limit is not None and not 0 < limit < np.inf:
        raise InputError(f"limit must be a positive percentage, such as 20, not {limit!r}.")
    if scenarios is None and isinstance(study, Study):
        scenarios = study.scenarios
    rows, indicator = select(as_table(study, None), indicator, measure)
    known = list(rows["method"].unique())
    baseline = choose("method", baseline, known)
    others = sorted((name for name in known if name != baseline), key="direct".__eq__)
    if not others:
        raise InputError(f"The study has only {baseline!r}. Run it with a bivariate method too.")
    method = choose("method", method, others)
    rows = _with_correlations(rows[rows["method"].isin([method, baseline])], scenarios)
    refuse_repeats(rows, ["rho_u", "rho_e", "method"])
    values = rows.pivot(index=["rho_e", "rho_u"], columns="method", values="value")
    gain = 100 * (1 - values[method] / values[baseline].where(values[baseline] > 0))
    grid = gain.unstack("rho_u").sort_index().sort_index(axis=1)

    ax = panel(ax, (max(5.8, 0.6 * grid.shape[1] + 2.2), max(4.4, 0.45 * len(grid) + 1.5)))
    limit = limit or float(np.fmax(gain.abs().max(), 1))
    image = ax.imshow(grid, cmap="RdBu", vmin=-limit, vmax=limit, origin="lower", aspect="auto")
    for (row, column), value in np.ndenumerate(grid.to_numpy()):
        text = "-" if np.isnan(value) else f"{round(value, 1) + 0:.1f}".replace("-", "−")
        ink = "white" if abs(value) > 0.6 * limit else "black"
        ax.text(column, row, text, ha="center", va="center", color=ink, fontsize=9)
    ax.set_xticks(range(grid.shape[1]), [f"{rho:.3g}".replace("-", "−") for rho in grid.columns])
    ax.set_yticks(range(len(grid)), [f"{rho:.3g}".replace("-", "−") for rho in grid.index])
    ax.set(xlabel="Correlation of domain effects, rho_u", ylabel="Correlation of errors, rho_e")
    ax.spines[:].set_visible(False)
    ax.figure.colorbar(image, ax=ax, label=f"Reduction in {_LOSSES[measure]} (%)")
    heading(ax, f"{plain(indicator)}\n{plain(method, 20)} against {plain(baseline, 20)}")
    return ax


def _with_correlations(rows: pd.DataFrame, scenarios: Mapping[str, Any] | None) -> pd.DataFrame:
    if scenarios is not None:
        pairs = {str(name): _correlations(scenario) for name, scenario in scenarios.items()}
        found = np.array([pairs.get(name, (np.nan, np.nan)) for name in rows["scenario"]])
        rows = rows.assign(rho_u=found[:, 0], rho_e=found[:, 1])
    unknown = rows.reindex(columns=["rho_u", "rho_e"]).isna().any(axis=1)
    if unknown.any():
        raise InputError(
            f"The correlations of {listing(rows['scenario'][unknown].unique())} are not known. "
            "Add the columns rho_u and rho_e, or give scenarios={name: (rho_u, rho_e), ...}."
        )
    return rows


def _correlations(scenario: Any) -> tuple[float, float]:
    try:
        rho_u, rho_e = (scenario.rho_u, scenario.rho_e) if hasattr(scenario, "rho_u") else scenario
        return float(rho_u), float(rho_e)
    except (TypeError, ValueError):
        return np.nan, np.nan
