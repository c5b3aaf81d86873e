"""Figures of a simulation study, drawn from its table of measures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from ..errors import InputError, check_choice, check_level, listing
from ..study.results import Study
from .canvas import GUIDE, choose, choose_several, dodge, heading, panel, plain
from .palette import Look, looks

_KEYS = ["scenario", "indicator", "method", "measure"]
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
_LOSSES = {
    "RE": "root MSE",
    "RRE": "relative root MSE",
    "AB": "absolute bias",
    "RAB": "relative absolute bias",
    "reported_rmse": "reported root MSE",
    "width": "interval width",
    "interval_score": "interval score",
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
    return _draw(_table(study, by), indicator, "coverage", methods, level, ax)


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
    return _draw(_table(study, by), indicator, measure, methods, None, ax)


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
    rows, indicator = _select(_table(study, None), indicator, measure)
    known = list(rows["method"].unique())
    baseline = choose("method", baseline, known)
    others = sorted((name for name in known if name != baseline), key="direct".__eq__)
    if not others:
        raise InputError(f"The study has only {baseline!r}. Run it with a bivariate method too.")
    method = choose("method", method, others)
    rows = _with_correlations(rows[rows["method"].isin([method, baseline])], scenarios)
    _refuse_repeats(rows, ["rho_u", "rho_e", "method"])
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


def _table(study: Any, by: str | None) -> pd.DataFrame:
    if by is not None:
        check_choice("by", by, ["n"])
    if isinstance(study, Study):
        return study.table if by is None else study.measures(by)
    needed = [*_KEYS, "value", *([by] if by else [])]
    if not isinstance(study, pd.DataFrame) or not set(needed) <= set(study.columns) or study.empty:
        raise InputError(
            f"Expected a bk.Study, or a table with rows and the columns {listing(needed)}. "
            'Pass study.table or study.measures(by="n").'
        )
    # Reading a file turns names such as "10" into numbers.
    table = study.assign(**{key: study[key].map(str) for key in _KEYS})
    for name in table.columns.intersection(["value", "mcse", "n", "rho_u", "rho_e"]):
        if not pd.api.types.is_numeric_dtype(table[name]):
            raise InputError(f"The column {name!r} must hold numbers. Check how it was read.")
    return table


def _select(table: pd.DataFrame, indicator: str | None, measure: str) -> tuple[pd.DataFrame, str]:
    indicator = choose("indicator", indicator, table["indicator"].unique())
    rows = table[table["indicator"] == indicator]
    return rows[rows["measure"] == choose("measure", measure, rows["measure"].unique())], indicator


def _refuse_repeats(rows: pd.DataFrame, keys: list[str]) -> None:
    repeated = rows[rows.duplicated(keys, keep=False)]
    if len(repeated):
        raise InputError(
            f"The table has several rows for the same {', '.join(keys)}, in the scenarios "
            f"{listing(repeated['scenario'].unique())}. Filter it to one row for each."
        )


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


def _draw(
    table: pd.DataFrame,
    indicator: str | None,
    measure: str,
    methods: Sequence[str] | None,
    nominal: float | None,
    ax: Axes | None,
) -> Axes:
    rows, indicator = _select(table, indicator, measure)
    _refuse_repeats(rows, ["scenario", "method", *(["n"] if "n" in rows else [])])
    every = looks(table["method"].unique())
    shown = {m: every[m] for m in choose_several("method", methods, rows["method"].unique())}
    rows = rows[rows["method"].isin(shown)].assign(margin=lambda r: 2 * r.get("mcse", np.nan))
    label = _MEASURES.get(measure, plain(measure))
    label += ", ± 2 Monte Carlo SE" * bool(rows["margin"].notna().any())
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
    heading(ax, plain(indicator), handles)
    return ax


def _curves(ax: Axes, rows: pd.DataFrame, shown: dict[str, Look]) -> dict[str, Any]:
    handles = {}
    for name, look in shown.items():
        own = rows[rows["method"] == name].sort_values("n")
        style = {"markersize": 5, "linewidth": 1.2, "capsize": 2, **look._asdict()}
        handles[name] = ax.errorbar(own["n"], own["value"], yerr=own["margin"], **style).lines[0]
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
        own = rows[rows["method"] == name]
        style = {"markersize": 4.5, "linestyle": "none", "elinewidth": 1.1, **look._asdict()}
        bars = ax.errorbar(own["value"], own["line"] + offset, xerr=own["margin"], **style)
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
    ax.set_yticks(lines["line"], labels, fontsize=9)
    ax.set_ylim(len(lines) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="#e0e0e0")
    return handles
