"""Figures that check a fit, with one panel for each response."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d
from scipy.special import betaincinv, ndtri

from ...core.arrays import Array
from ...errors import InputError, check_choice
from ...fits.base_fit import BaseFit
from ...fits.fit import Fit
from ...survey.model import survey_of
from .canvas import GUIDE, MOST_VECTOR_POINTS, heading, panels, plain, say_why_empty
from .palette import looks

_SIZE = (4.6, 3.6)
_NOUNS = {"residuals": "residual", "effects": "effect", "clusters": "cluster effect"}
_MOST_POINTS = 30_000
_QQ_TAIL = 500


def effect_histogram(fit: Fit, of: str = "effects", *, axes: Any = None) -> Any:
    """Draw the standardised domain effects, with a density estimate and the normal density.

    As in the paper, they are centred and divided by their standard deviation.

    Parameters
    ----------
    fit : Fit
    of : {"effects", "clusters"}
        The effects of the domains, or of the clusters.
    axes : matplotlib axes, optional
        One for each response.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    check_choice("of", of, ["effects", "clusters"])
    return _histograms(fit, of, axes)


def residual_histogram(fit: Fit, *, axes: Any = None) -> Any:
    """Draw the standardised residuals, with a density estimate and the normal density.

    Parameters
    ----------
    fit, axes
        As in `effect_histogram`.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    return _histograms(fit, "residuals", axes)


def residuals_against_fitted(fit: Fit, *, axes: Any = None) -> Any:
    """Draw the standardised residuals against the fitted values, on the transformed scale.

    A line joins the mean residuals of up to ten groups of equal size. It should not bend, though
    with small samples shrinkage alone makes it rise gently. Beyond 30,000 units, shaded cells
    count the points.

    Parameters
    ----------
    fit, axes
        As in `effect_histogram`.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    axes = _panels(fit, axes)
    fitted, residuals = fit.fitted(), fit.residuals(standardised=True)
    for ax, name in zip(axes, fit.model.responses, strict=True):
        shown = residuals[name].notna().to_numpy()
        x, y = fitted[name].to_numpy()[shown], residuals[name].to_numpy()[shown]
        if len(x) > _MOST_POINTS:
            cells = ax.hexbin(x, y, gridsize=60, mincnt=1, bins="log", linewidths=0.1)
            cells.set_rasterized(True)
            ax.figure.colorbar(cells, ax=ax, label="Units")
        else:
            alpha = float(np.clip(12 / len(x) ** 0.45, 0.2, 0.8))
            ax.plot(x, y, alpha=alpha, **_dots(fit, len(x)))
        # Equal fitted values share a group, so that ties cannot fake a trend.
        edges = np.quantile(x, np.linspace(0, 1, int(np.clip(len(x) // 30, 2, 10)), endpoint=False))
        means = pd.DataFrame({"x": x, "y": y}).groupby(np.searchsorted(edges, x, "right")).mean()
        (trend,) = ax.plot(means["x"], means["y"], color="black", linewidth=1.4)
        ax.axhline(0, **GUIDE)
        ax.set(xlabel="Fitted value (model scale)", ylabel="Standardised residual")
        ax.locator_params(axis="x", nbins=4)
        heading(ax, plain(name, 40), {"local mean": trend})
    return axes


def qq(fit: Fit, of: str = "residuals", *, axes: Any = None) -> Any:
    """Draw standardised residuals or effects against the quantiles of the normal distribution.

    The band holds 95% of independent normal samples at each point, and is only a rough guide for
    predicted effects. Beyond 2,000 points the middle is thinned; both tails stay whole.

    Parameters
    ----------
    fit, axes
        As in `effect_histogram`.
    of : {"residuals", "effects", "clusters"}
        The last two are the effects of the domains and of the clusters.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    check_choice("of", of, _NOUNS)
    axes = _panels(fit, axes)
    for ax, name, values in _standardised(fit, of, axes):
        count = len(values)
        ranks = np.arange(1, count + 1)
        if count > 4 * _QQ_TAIL:
            middle = np.linspace(_QQ_TAIL + 1, count - _QQ_TAIL, 2 * _QQ_TAIL).astype(int)
            ranks = np.r_[ranks[:_QQ_TAIL], middle, ranks[-_QQ_TAIL:]]
        normal = ndtri((ranks - 0.375) / (count + 0.25))
        lower, upper = ndtri(betaincinv(ranks, count + 1 - ranks, [[0.025], [0.975]]))
        many = count > MOST_VECTOR_POINTS
        band = ax.fill_between(normal, lower, upper, color="#e0e0e0", linewidth=0, rasterized=many)
        ax.plot(normal, np.sort(values)[ranks - 1], **_dots(fit, min(count, 400)))
        ax.plot(normal[[0, -1]], normal[[0, -1]], **GUIDE)
        ax.set(xlabel="Normal quantile", ylabel=f"Standardised {_NOUNS[of]}")
        heading(ax, name, {"95% pointwise band": band})
    return axes


def shrinkage(fit: Fit, *, axes: Any = None) -> Any:
    """Draw each domain's predicted effect against its mean residual from the regression alone.

    Without shrinkage the points would lie on the diagonal. Small samples are pulled furthest
    towards zero; with two responses, each effect also borrows from the other response. The mean
    residuals of a weighted fit are weighted.

    Parameters
    ----------
    fit, axes
        As in `effect_histogram`.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    axes = _panels(fit, axes)
    survey, sizes = survey_of(fit.model), fit.model.sizes.to_numpy()
    residuals = survey.y - fit._fitted("marginal")
    domain = survey.regressors.domain
    weights = survey.weights if fit.weighted else np.ones(len(domain))
    varied = sizes.min() < sizes.max()
    shade: dict[str, Any] = {"color": _colour(fit)}
    if varied:
        shade = {"c": sizes, "cmap": "viridis_r", "norm": LogNorm(sizes.min(), sizes.max())}
    for k, (ax, name) in enumerate(zip(axes, fit.model.responses, strict=True)):
        shown_weights = weights * ~np.isnan(residuals[:, k])
        total = np.bincount(domain, shown_weights)
        raw = np.bincount(domain, shown_weights * np.nan_to_num(residuals[:, k])) / np.where(
            total, total, np.nan
        )
        ends = [np.nanmin(raw), np.nanmax(raw)]
        dots = ax.scatter(
            raw,
            fit.random_effects[name],
            s=float(np.clip(220 / len(raw) ** 0.5, 5, 40)),
            edgecolors="#333333",
            linewidths=0.25,
            zorder=2,
            rasterized=len(raw) > MOST_VECTOR_POINTS,
            **shade,
        )
        (diagonal,) = ax.plot(ends, ends, **GUIDE)
        pooled = ax.axhline(0, **GUIDE | {"linestyle": ":"})
        ax.set(xlabel="Mean residual of the domain", ylabel="Predicted effect")
        ax.locator_params(axis="x", nbins=4)
        heading(ax, plain(name, 40), {"unshrunk": diagonal, "zero": pooled})
    if varied:
        ticks = np.unique(np.geomspace(sizes.min(), sizes.max(), 5).round())
        bar = ax.figure.colorbar(dots, ax=ax, label="Sample size", ticks=ticks, format="{x:,.0f}")
        bar.minorticks_off()
    return axes


def _panels(fit: Any, axes: Any) -> Any:
    if isinstance(fit, BaseFit) and not isinstance(fit, Fit):
        raise InputError(
            "This plot is of the nested error model's normal residuals and effects. For a PyMC "
            "model, use bk.plots.check(estimates), or ArviZ on "
            "fit.to_arviz(posterior_predictive=True)."
        )
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a fit, not {type(fit).__name__}. Pass bk.fit_reml(model).")
    return panels(axes, len(fit.model.responses), _SIZE)


def _colour(fit: Fit) -> str:
    return looks([fit._method])[fit._method].color


def _dots(fit: Fit, count: int) -> dict[str, Any]:
    return {
        "color": _colour(fit),
        "marker": "o",
        "linestyle": "none",
        "markersize": float(np.clip(14 / count**0.25, 1.8, 5)),
        "markeredgewidth": 0,
        "rasterized": count > MOST_VECTOR_POINTS,
    }


def _standardised(fit: Fit, of: str, axes: Any) -> Iterator[tuple[Axes, str, Array]]:
    """Yield the panels that have something to show, and explain the others."""
    frame = fit.random_effects if of == "effects" else fit.residuals()
    if of == "clusters":
        if fit.cluster_effects is None:
            raise InputError("This model has no clusters. Name them in bk.Model(..., cluster=...).")
        frame = fit.cluster_effects
    for ax, name in zip(axes, fit.model.responses, strict=True):
        values = frame[name].dropna().to_numpy()
        # Standardising what an optimiser left of a zero variance would only magnify noise.
        if values.std() > 1e-6 * np.sqrt(fit.cov_e.loc[name, name]):
            yield ax, plain(name, 40), (values - values.mean()) / values.std(ddof=1)
        else:
            level = "cluster" if of == "clusters" else "domain"
            say_why_empty(ax, f"Every effect is zero:\nthe {level} variance is estimated as zero")
            ax.set_xticks([])
            heading(ax, plain(name, 40))


def _histograms(fit: Fit, of: str, axes: Any) -> Any:
    axes = _panels(fit, axes)
    for ax, name, values in _standardised(fit, of, axes):
        heights, edges = np.histogram(
            values, int(np.clip(2 * len(values) ** (1 / 3), 5, 60)), density=True
        )
        ax.stairs(heights, edges, fill=True, color=_colour(fit), alpha=0.35, linewidth=0)
        grid, density = _kernel_density(values)
        (kernel,) = ax.plot(grid, density, color=_colour(fit))
        (normal,) = ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), **GUIDE)
        ax.set(xlabel=f"Standardised {_NOUNS[of]}", ylabel="Density")
        ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        heading(ax, name, {"kernel estimate": kernel, "normal": normal})
    return axes


def _kernel_density(values: Array) -> tuple[Array, Array]:
    """Smooth a fine histogram, with Silverman's bandwidth; the cost hardly grows with the data."""
    bandwidth = 0.9 * len(values) ** -0.2
    span = min(values.min() - 2 * bandwidth, -3.5), max(values.max() + 2 * bandwidth, 3.5)
    heights, edges = np.histogram(values, 400, span, density=True)
    step = edges[1] - edges[0]
    return edges[:-1] + step / 2, gaussian_filter1d(heights, bandwidth / step, mode="constant")
