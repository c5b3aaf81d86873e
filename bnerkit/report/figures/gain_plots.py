"""The heat map of what modelling the correlations gains.

The bivariate model has two correlations between its responses: ``rho_u`` of the domain effects,
and ``rho_e`` of the errors. The study behind the map has one scenario for each pair of them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...errors import InputError, check_choice, listing
from ...study.results import Study
from ...study.scenarios import Scenario
from .canvas import choose, heading, panel, plain_text, with_minus_sign
from .study_tables import as_table, refuse_repeats, select_rows

# Each scenario under its name: the scenario itself, or just its (rho_u, rho_e).
NamedScenarios: TypeAlias = Mapping[str, Scenario | tuple[float, float]]

# The measures for which less is better, so that a reduction is a gain, and their names in words.
_LOSSES = {
    "RE": "root MSE",
    "RRE": "relative root MSE",
    "AB": "absolute bias",
    "RAB": "relative absolute bias",
    "reported_rmse": "reported root MSE",
    "width": "interval width",
    "interval_score": "interval score",
}
_DARK_SHARE = 0.6  # beyond this share of the colour scale, a square is dark and its text is white


def correlation_gain(
    study: Study | pd.DataFrame,
    indicator: str | None = None,
    *,
    method: str | None = None,
    baseline: str = "univariate",
    measure: str = "RE",
    scenarios: NamedScenarios | None = None,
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

    Examples
    --------
    >>> import bnerkit as bk
    >>> scenarios = {
    ...     "alike": bk.ModelScenario(domains=20, rho_u=0.5, rho_e=0.5),
    ...     "opposed": bk.ModelScenario(domains=20, rho_u=-0.5, rho_e=0.5),
    ... }
    >>> study = bk.run_study(scenarios, ["synthetic", "direct"], replicates=2, rng=1)
    >>> ax = bk.plots.correlation_gain(study, baseline="direct")
    """
    check_choice("measure", measure, _LOSSES)
    if limit is not None and not 0 < limit < np.inf:
        raise InputError(f"limit must be a positive percentage, such as 20, not {limit!r}.")
    if scenarios is None and isinstance(study, Study):
        scenarios = study.scenarios

    rows, indicator = select_rows(as_table(study), indicator, measure)
    methods = list(rows["method"].unique())
    baseline = choose("method", baseline, methods)
    method = choose("method", method, _challengers(methods, baseline))
    rows = rows[rows["method"].isin([method, baseline])]
    gains = _percent_gains(_with_correlations(rows, scenarios), method, baseline)

    if limit is None:
        largest_gain = gains.abs().max().max()
        limit = float(np.fmax(largest_gain, 1))
    row_count, column_count = gains.shape
    width = max(5.8, 0.6 * column_count + 2.2)
    height = max(4.4, 0.45 * row_count + 1.5)
    ax = panel(ax, (width, height))
    _draw_gains(ax, gains, limit, f"Reduction in {_LOSSES[measure]} (%)")
    contest = f"{plain_text(method, 20)} against {plain_text(baseline, 20)}"
    heading(ax, f"{plain_text(indicator)}\n{contest}")
    return ax


def _challengers(methods: list[str], baseline: str) -> list[str]:
    """List the methods other than the baseline. The first is the default, so direct comes last."""
    others = [method for method in methods if method != baseline]
    if not others:
        raise InputError(f"The study has only {baseline!r}. Run it with a bivariate method too.")
    return sorted(others, key=lambda method: method == "direct")


def _with_correlations(rows: pd.DataFrame, scenarios: NamedScenarios | None) -> pd.DataFrame:
    """Return the rows with the columns ``rho_u`` and ``rho_e``, which must be known for them all.

    The correlations come from ``scenarios`` if it is given, and must otherwise be in the table.
    """
    if scenarios is not None:
        by_name = {str(name): _correlations(scenario) for name, scenario in scenarios.items()}
        unknown_pair = (np.nan, np.nan)
        pairs = np.array([by_name.get(name, unknown_pair) for name in rows["scenario"]])
        rows = rows.assign(rho_u=pairs[:, 0], rho_e=pairs[:, 1])
    correlations = rows.reindex(columns=["rho_u", "rho_e"])  # an absent column becomes NaN
    is_unknown = correlations.isna().any(axis=1)
    if is_unknown.any():
        raise InputError(
            f"The correlations of {listing(rows['scenario'][is_unknown].unique())} are not known. "
            "Add the columns rho_u and rho_e, or give scenarios={name: (rho_u, rho_e), ...}."
        )
    return rows


def _correlations(scenario: Any) -> tuple[float, float]:
    """Return (rho_u, rho_e) of a scenario or a pair of numbers, and two NaN for anything else."""
    try:
        if hasattr(scenario, "rho_u"):
            return float(scenario.rho_u), float(scenario.rho_e)
        rho_u, rho_e = scenario
        return float(rho_u), float(rho_e)
    except (TypeError, ValueError):
        return np.nan, np.nan


def _percent_gains(rows: pd.DataFrame, method: str, baseline: str) -> pd.DataFrame:
    """Return 100 (1 - method / baseline), with a row for each rho_e and a column for each rho_u."""
    refuse_repeats(rows, ["rho_u", "rho_e", "method"])
    losses = rows.pivot(index=["rho_e", "rho_u"], columns="method", values="value")
    baseline_loss = losses[baseline].where(losses[baseline] > 0)  # NaN, not a division by zero
    gains = 100 * (1 - losses[method] / baseline_loss)
    return gains.unstack("rho_u").sort_index(axis=0).sort_index(axis=1)


def _draw_gains(ax: Axes, gains: pd.DataFrame, limit: float, colour_label: str) -> None:
    """Draw the table of gains as squares, from red at ``-limit`` to blue at ``limit``."""
    image = ax.imshow(gains, cmap="RdBu", vmin=-limit, vmax=limit, origin="lower", aspect="auto")
    for (row, column), gain in np.ndenumerate(gains.to_numpy()):
        colour = "white" if abs(gain) > _DARK_SHARE * limit else "black"
        ax.text(column, row, _gain_text(gain), ha="center", va="center", color=colour, fontsize=9)

    rho_u_labels = [with_minus_sign(f"{rho:.3g}") for rho in gains.columns]
    rho_e_labels = [with_minus_sign(f"{rho:.3g}") for rho in gains.index]
    ax.set_xticks(range(len(rho_u_labels)), rho_u_labels)
    ax.set_yticks(range(len(rho_e_labels)), rho_e_labels)
    ax.set(xlabel="Correlation of domain effects, rho_u", ylabel="Correlation of errors, rho_e")
    ax.spines[:].set_visible(False)
    ax.figure.colorbar(image, ax=ax, label=colour_label)


def _gain_text(gain: float) -> str:
    """Write a gain to one decimal, or a dash if it is unknown."""
    if np.isnan(gain):
        return "-"
    rounded = round(gain, 1) + 0.0  # adding zero turns -0.0 into 0.0
    return with_minus_sign(f"{rounded:.1f}")
