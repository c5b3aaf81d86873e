"""Figures of estimates, domain by domain."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ...errors import InputError, check_choice, listing
from ...results.estimates import Estimates
from ...survey.labels import match
from ..side_by_side import SideBySide, name_estimates
from .canvas import (
    MOST_VECTOR_POINTS,
    as_list,
    choose,
    choose_several,
    dodge,
    heading,
    panel,
    plain,
    say_why_empty,
)
from .palette import looks

Results = SideBySide | Estimates | Sequence[Estimates]

MOST_SIDE_BY_SIDE = 60  # domains whose intervals can be told apart across one page
_SIZE = (9.0, 4.6)


def estimates(
    results: Results,
    indicator: str | None = None,
    *,
    methods: Sequence[str] | None = None,
    domains: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each method's estimates, with the domains ordered by sample size.

    Direct estimates should stray from the model's on the left, and close in on the right.
    If all samples have one size, the domains are ordered by their estimate.

    Parameters
    ----------
    results : Comparison, Estimates or list of Estimates
    indicator : str, optional
        The default is the first.
    methods : list of str, optional
        Which to draw, in order.
    domains : list, optional
        Draw only these.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    view = _View(results, indicator, methods, domains, "n")
    ax = panel(ax, _SIZE)
    for name in view.methods:
        view.points(ax, name, view.column(name, "estimate"))
    view.truth(ax)
    return view.finish(ax, "Estimate")


def relative_errors(
    results: Results,
    indicator: str | None = None,
    *,
    methods: Sequence[str] | None = None,
    domains: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each method's relative root MSE (``cv``, in percent), ordered by sample size.

    Parameters
    ----------
    results, indicator, methods, domains, ax
        As in `estimates`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    view = _View(results, indicator, methods, domains, "n")
    ax = panel(ax, _SIZE)
    for name in view.methods:
        view.points(ax, name, 100 * view.column(name, "cv"))
    ax.update_datalim([(0, 0)])
    ax.set_ylim(bottom=0)
    return view.finish(ax, "Relative root MSE (%)")


def intervals(
    results: Results,
    indicator: str | None = None,
    *,
    methods: Sequence[str] | None = None,
    domains: Sequence[Any] | None = None,
    order: str = "estimate",
    ax: Axes | None = None,
) -> Axes:
    """Draw each method's estimates with their intervals, and the truth if it is known.

    Beyond 60 domains the intervals overlap, and merge into a translucent band for each method.

    Parameters
    ----------
    results, indicator, methods, domains, ax
        As in `estimates`.
    order : {"estimate", "n", "domain"}
        By the first model-based estimate, by sample size, or as in the table (or in ``domains``).

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_choice("order", order, ["estimate", "n", "domain"])
    view = _View(results, indicator, methods, domains, order)
    ax = panel(ax, _SIZE)
    count = len(view.sizes)
    apart = count <= MOST_SIDE_BY_SIDE
    for name, offset in zip(view.methods, dodge(len(view.methods)) * apart, strict=True):
        x, ends = view.x + offset, [view.column(name, end) for end in ("lower", "upper")]
        style: dict[str, Any] = {"color": view.looks[name].color, "zorder": view.layer(name) - 0.5}
        if apart:
            ax.vlines(x, *ends, linewidth=1.6 if count <= 25 else 1.0, **style)
        else:
            edges = np.column_stack([x - 0.5, x + 0.5]).ravel()
            lower, upper = np.repeat(ends, 2, axis=1)
            ax.fill_between(edges, lower, upper, alpha=0.25, linewidth=0, rasterized=True, **style)
        view.points(ax, name, view.column(name, "estimate"), offset, scale=0.75)
    view.truth(ax)
    levels = {given for name in view.methods if (given := view.comparison.estimates[name].level)}
    level = f"{100 * levels.pop():g}% " if len(levels) == 1 else ""
    view.finish(ax, f"Estimate and {level}interval")
    _trim_to_models(ax, view)
    return ax


def _trim_to_models(ax: Axes, view: _View) -> None:
    """Keep the huge direct interval of a sample of two from flattening all the others."""
    models = [name for name in view.methods if not view.is_direct(name)]
    ends = [view.column(name, end) for name in models for end in ("lower", "upper")]
    if not np.isfinite(ends).any():
        return
    values = np.concatenate([*ends, *(np.asarray(line.get_ydata()) for line in ax.lines)])
    values = values[np.isfinite(values)]
    room, (bottom, top) = 0.15 * np.ptp(values), ax.get_ylim()
    if 0 < 1.6 * np.ptp(values) < top - bottom:
        ax.set_ylim(max(bottom, values.min() - room), min(top, values.max() + room))
        ax.set_xlabel(f"{ax.get_xlabel()} (some direct intervals run off the scale)")


def by_sample_size(results: Results, indicator: str) -> pd.Index:
    """List the domains in the order in which `estimates` and `relative_errors` draw them."""
    return _View(results, indicator, None, None, "n").sizes.index


def as_comparison(results: Any) -> SideBySide:
    """Take estimates, alone or in a list, for their comparison."""
    if isinstance(results, SideBySide):
        return results
    items = list(results) if isinstance(results, list | tuple) else [results]
    if not items or not all(isinstance(item, Estimates) for item in items):
        raise InputError(
            f"Expected a Comparison, Estimates or a list of Estimates, not "
            f"{type(results).__name__}. Pass fit.predict(population) or bk.compare(...)."
        )
    return SideBySide(name_estimates(items, {}))


class _View:
    """One indicator of a comparison, with the domains in their order along the axis."""

    def __init__(
        self, results: Results, indicator: str | None, methods: Any, domains: Any, order: str
    ) -> None:
        self.comparison = as_comparison(results)
        table = self.comparison.table
        self.indicator = choose("indicator", indicator, table["indicator"].unique())
        rows = table[table["indicator"] == self.indicator]
        self.methods = choose_several("method", methods, rows["method"].unique())
        self.looks = looks(self.comparison.estimates)
        rows = rows[rows["method"].isin(self.methods)]
        self._rows = {
            name: of_method.set_index("domain") for name, of_method in rows.groupby("method")
        }
        self._first = rows.drop_duplicates("domain").set_index("domain")
        # A table from elsewhere may not give the sample sizes.
        self._order = order = "estimate" if order == "n" and self._first["n"].hasnans else order
        self._handles: dict[str, Line2D] = {}

        self.sizes = self._first["n"]
        if domains is not None:
            wanted = pd.Index(as_list(domains)).unique()
            found = match(wanted, self.sizes.index, "the domains")
            if not len(found) or (found < 0).any():
                raise InputError(
                    f"The estimates lack the domains [{listing(wanted[found < 0])}]. "
                    f"Name one or more of {listing(self.sizes.index)}."
                )
            self.sizes = self.sizes.iloc[found]
        if order != "domain":
            leading = self.column(min(self.methods, key=self.is_direct), "estimate")
            by_size = order == "n" and self.sizes.nunique() > 1
            key = self.sizes.to_numpy() if by_size else leading
            self.sizes = self.sizes.iloc[np.argsort(key, kind="stable")]
        self.x = np.arange(len(self.sizes))
        self._marker_size = float(np.clip(26 / len(self.x) ** 0.35, 1.8, 6.5))

    def is_direct(self, method: str) -> bool:
        return self.comparison.estimates[method]._is_direct

    def layer(self, method: str) -> float:
        """Stack the methods: direct estimates behind, and the first model in front."""
        return 2.0 if self.is_direct(method) else 2.4 - self.methods.index(method) / 100

    def column(self, method: str, name: str) -> Any:
        return self._rows[method][name].reindex(self.sizes.index).to_numpy(dtype=float)

    def points(self, ax: Axes, method: str, y: Any, offset: float = 0, scale: float = 1) -> None:
        look, size = self.looks[method], scale * self._marker_size
        # Hollow markers let methods that agree show through one another.
        hollow = (
            scale == 1 and size > 2.5 and self.layer(method) < max(map(self.layer, self.methods))
        )
        style: dict[str, Any] = {"linestyle": "none", **look._asdict()}
        style["markerfacecolor"] = "none" if hollow else look.color
        ax.plot(
            self.x + offset,
            y,
            markersize=size * (1.2 if hollow else 0.9),
            markeredgewidth=min(1.1, size / 4),
            zorder=self.layer(method),
            rasterized=len(y) > MOST_VECTOR_POINTS,
            label=plain(method),
            **style,
        )
        self._handles[method] = Line2D([], [], **style)

    def truth(self, ax: Axes) -> None:
        if "truth" not in self._first:
            return
        y = self._first["truth"].reindex(self.sizes.index)
        style: dict[str, Any] = {"color": "black", "marker": "_", "linestyle": "none"}
        size, many = 1.8 * self._marker_size, len(y) > MOST_VECTOR_POINTS
        ax.plot(self.x, y, markersize=size, zorder=3, rasterized=many, label="truth", **style)
        self._handles.setdefault("truth", Line2D([], [], **style))

    def finish(self, ax: Axes, label: str) -> Axes:
        drawn = [np.asarray(line.get_ydata(), dtype=float) for line in ax.lines]
        if not np.isfinite(np.concatenate(drawn)).any():
            say_why_empty(ax, "No method gives this figure for these domains")
        self._label_domains(ax)
        margin = max(0.7, len(self.x) / 100)
        ax.set(xlim=(-margin, len(self.x) - 1 + margin), ylabel=label)
        # A multiplier above the axis would collide with the legend.
        ax.yaxis.set_major_formatter(lambda value, _: _tick(value))
        ax.grid(axis="y", color="#e6e6e6")
        heading(ax, plain(self.indicator), self._handles)
        return ax

    def _label_domains(self, ax: Axes) -> None:
        count, by_size = len(self.x), self._order == "n"
        points = 72 * ax.bbox.width / ax.figure.dpi
        ordered = {"n": ", by sample size", "estimate": ", by estimate", "domain": ""}[self._order]
        if count <= points / 8.5:
            labels = [plain(name, 20) + f" ({n:,})" * by_size for name, n in self.sizes.items()]
            style: dict[str, Any] = {"fontsize": 9 if count <= 30 else 7.5}
            if 6 * max(map(len, labels)) * count > points:
                slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
                style |= slant if count <= points / 20 else {"rotation": 90}
            ax.set_xticks(self.x, labels, **style)
            ax.set_xlabel(f"Domain{ordered}" + " (in brackets)" * by_size)
            return
        ticks = np.unique(np.linspace(0, count - 1, max(3, int(points / 42))).round().astype(int))
        if by_size and self.sizes.nunique() > 1:
            ax.set_xticks(ticks, [f"{n:,}" for n in self.sizes.iloc[ticks]])
            ax.set_xlabel(f"Sample size of each of {count:,} domains, in order")
        else:
            ax.set_xticks(ticks, [f"{tick + 1:,}" for tick in ticks])
            ordered = f" (n = {self.sizes.iloc[0]:,} in each), by estimate" if by_size else ordered
            ax.set_xlabel(f"Position among {count:,} domains{ordered}")


def _tick(value: float) -> str:
    text = f"{value:,.7g}" if abs(value) < 1e7 else f"{value:.4g}"
    return text.replace("-", "−")
