"""Figures that check a fit's assumptions, with one panel for each response.

The model takes its random effects and its errors to be normal, with constant variances. These
figures show their estimates, the predicted effects and the residuals, on the transformed scale.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d
from scipy.special import betaincinv, ndtri

from ...core.arrays import Array
from ...errors import InputError, check_choice
from ...fits.base_fit import BaseFit
from ...fits.fit import Fit
from ...survey.model import survey_of
from .canvas import (
    GUIDE,
    MOST_VECTOR_POINTS,
    AxesArray,
    GivenAxes,
    heading,
    panels,
    plain_text,
    say_why_empty,
    scatter_marker_size,
)
from .palette import colour_of

_PANEL_SIZE = (4.6, 3.6)  # inches
# The choices of the argument ``of``, and what one such value is called on an axis.
_NOUNS = {"residuals": "residual", "effects": "effect", "clusters": "cluster effect"}
# Values count as all zero if their standard deviation is at most this share of the errors' one.
_NEGLIGIBLE_SPREAD = 1e-6

_MOST_DOTS = 30_000  # with more units than this, shaded hexagons count the residuals
_UNITS_PER_LOCAL_MEAN = 30
_QQ_TAIL = 500  # the points at each end of a Q-Q plot that are never thinned
_QQ_SMALLEST_DOTS_AT = 400  # the dots of a Q-Q plot stop shrinking at this many points

_DENSITY_BINS = 400
_DENSITY_REACH = 3.5  # a density is drawn at least this many standard deviations either side


def effect_histogram(fit: Fit, of: str = "effects", *, axes: GivenAxes | None = None) -> AxesArray:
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

    Examples
    --------
    >>> import bnerkit as bk
    >>> fit = bk.fit_reml(bk.ModelScenario(domains=20).draw(1).model)
    >>> axes = bk.plots.effect_histogram(fit)
    """
    check_choice("of", of, ["effects", "clusters"])
    return _draw_histograms(fit, of, axes)


def residual_histogram(fit: Fit, *, axes: GivenAxes | None = None) -> AxesArray:
    """Draw the standardised residuals, with a density estimate and the normal density.

    Parameters
    ----------
    fit, axes
        As in `effect_histogram`.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> import bnerkit as bk
    >>> fit = bk.fit_reml(bk.ModelScenario(domains=20).draw(1).model)
    >>> axes = bk.plots.residual_histogram(fit)
    """
    return _draw_histograms(fit, "residuals", axes)


def _draw_histograms(fit: Fit, of: str, axes: GivenAxes | None) -> AxesArray:
    """Draw histograms of standardised residuals or effects, with a kernel and a normal density."""
    axes = _panel_for_each_response(fit, axes)
    colour = colour_of(fit._method)
    for ax, title, values in _standardised_by_panel(fit, of, axes):
        bin_count = int(np.clip(2 * len(values) ** (1 / 3), 5, 60))  # the Rice rule, within limits
        heights, edges = np.histogram(values, bin_count, density=True)
        ax.stairs(heights, edges, fill=True, color=colour, alpha=0.35, linewidth=0)

        grid, kernel_density = _kernel_density(values)
        normal_density = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
        (kernel_curve,) = ax.plot(grid, kernel_density, color=colour)
        (normal_curve,) = ax.plot(grid, normal_density, **GUIDE)

        ax.set(xlabel=f"Standardised {_NOUNS[of]}", ylabel="Density")
        ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        heading(ax, title, {"kernel estimate": kernel_curve, "normal": normal_curve})
    return axes


def _kernel_density(values: Array) -> tuple[Array, Array]:
    """Return a grid, and the Gaussian kernel density estimate of standardised values on it.

    The bandwidth is Silverman's rule of thumb for a standard deviation of one, 0.9 n^(-1/5). The
    kernel smooths a fine histogram and not the values themselves, so the cost hardly grows with n.
    """
    bandwidth = 0.9 * len(values) ** -0.2
    low = min(values.min() - 2 * bandwidth, -_DENSITY_REACH)
    high = max(values.max() + 2 * bandwidth, _DENSITY_REACH)
    heights, edges = np.histogram(values, _DENSITY_BINS, range=(low, high), density=True)
    bin_width = edges[1] - edges[0]
    bin_centres = edges[:-1] + bin_width / 2
    density = gaussian_filter1d(heights, sigma=bandwidth / bin_width, mode="constant")
    return bin_centres, density


def residuals_against_fitted(fit: Fit, *, axes: GivenAxes | None = None) -> AxesArray:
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

    Examples
    --------
    >>> import bnerkit as bk
    >>> fit = bk.fit_reml(bk.ModelScenario(domains=20).draw(1).model)
    >>> axes = bk.plots.residuals_against_fitted(fit)
    """
    axes = _panel_for_each_response(fit, axes)
    all_fitted = fit.fitted()
    all_residuals = fit.residuals(standardised=True)
    for ax, response in zip(axes, fit.model.responses, strict=True):
        is_observed = all_residuals[response].notna().to_numpy()
        fitted = all_fitted[response].to_numpy()[is_observed]
        residuals = all_residuals[response].to_numpy()[is_observed]

        unit_count = len(fitted)
        if unit_count > _MOST_DOTS:
            counts = ax.hexbin(fitted, residuals, gridsize=60, mincnt=1, bins="log", linewidths=0.1)
            counts.set_rasterized(True)
            ax.figure.colorbar(counts, ax=ax, label="Units")
        else:
            opacity = float(np.clip(12 / unit_count**0.45, 0.2, 0.8))  # fainter in a crowd
            _draw_dots(ax, fitted, residuals, colour_of(fit._method), unit_count, opacity)

        means = _local_means(fitted, residuals)
        (trend,) = ax.plot(means["fitted"], means["residual"], color="black", linewidth=1.4)
        ax.axhline(0, **GUIDE)
        ax.set(xlabel="Fitted value (model scale)", ylabel="Standardised residual")
        ax.locator_params(axis="x", nbins=4)
        heading(ax, plain_text(response, 40), {"local mean": trend})
    return axes


def _local_means(fitted: Array, residuals: Array) -> pd.DataFrame:
    """Cut the units into 2 to 10 groups at quantiles of the fitted values, and average each group.

    The result has a row for each group, with its mean ``fitted`` value and mean ``residual``.
    """
    group_count = int(np.clip(len(fitted) // _UNITS_PER_LOCAL_MEAN, 2, 10))
    lower_edges = np.quantile(fitted, np.linspace(0, 1, group_count, endpoint=False))
    # Equal fitted values share a group, so that ties cannot fake a trend.
    group = np.searchsorted(lower_edges, fitted, side="right")
    units = pd.DataFrame({"fitted": fitted, "residual": residuals})
    return units.groupby(group).mean()


def qq(fit: Fit, of: str = "residuals", *, axes: GivenAxes | None = None) -> AxesArray:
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

    Examples
    --------
    >>> import bnerkit as bk
    >>> fit = bk.fit_reml(bk.ModelScenario(domains=20).draw(1).model)
    >>> axes = bk.plots.qq(fit, of="effects")
    """
    check_choice("of", of, _NOUNS)
    axes = _panel_for_each_response(fit, axes)
    for ax, title, values in _standardised_by_panel(fit, of, axes):
        count = len(values)
        ranks = _ranks_to_draw(count)
        sample_quantiles = np.sort(values)[ranks - 1]
        # Blom's plotting positions. ndtri is the quantile function of the standard normal.
        normal_quantiles = ndtri((ranks - 0.375) / (count + 0.25))

        band = ax.fill_between(
            normal_quantiles,
            _order_statistic_quantile(ranks, count, 0.025),
            _order_statistic_quantile(ranks, count, 0.975),
            color="#e0e0e0",
            linewidth=0,
            rasterized=count > MOST_VECTOR_POINTS,
        )
        crowd = min(count, _QQ_SMALLEST_DOTS_AT)
        _draw_dots(ax, normal_quantiles, sample_quantiles, colour_of(fit._method), crowd)
        diagonal_ends = [normal_quantiles[0], normal_quantiles[-1]]
        ax.plot(diagonal_ends, diagonal_ends, **GUIDE)
        ax.set(xlabel="Normal quantile", ylabel=f"Standardised {_NOUNS[of]}")
        heading(ax, title, {"95% pointwise band": band})
    return axes


def _ranks_to_draw(count: int) -> Array:
    """Return the ranks, from 1 to ``count``, of the values that a Q-Q plot shows.

    A small sample is shown whole. A large one keeps both tails, where departures from normality
    appear, and evenly spaced ranks from the middle.
    """
    ranks = np.arange(1, count + 1)
    middle_count = 2 * _QQ_TAIL
    if count <= _QQ_TAIL + middle_count + _QQ_TAIL:
        return ranks
    middle = np.linspace(_QQ_TAIL + 1, count - _QQ_TAIL, middle_count).astype(int)
    return np.concatenate([ranks[:_QQ_TAIL], middle, ranks[-_QQ_TAIL:]])


def _order_statistic_quantile(ranks: Array, count: int, probability: float) -> Array:
    """Return a quantile of the r-th smallest of ``count`` standard normal values, for each rank r.

    The r-th smallest of n uniform values has the distribution Beta(r, n + 1 - r). The normal
    quantile function carries its quantiles over to the normal scale.
    """
    uniform_quantile = betaincinv(ranks, count + 1 - ranks, probability)
    return ndtri(uniform_quantile)


def shrinkage(fit: Fit, *, axes: GivenAxes | None = None) -> AxesArray:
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

    Examples
    --------
    >>> import bnerkit as bk
    >>> fit = bk.fit_reml(bk.ModelScenario(domains=20).draw(1).model)
    >>> axes = bk.plots.shrinkage(fit)
    """
    axes = _panel_for_each_response(fit, axes)
    sample_sizes = fit.model.sizes.to_numpy()
    mean_residuals = _mean_marginal_residuals(fit)
    for ax, response in zip(axes, fit.model.responses, strict=True):
        unshrunk = mean_residuals[response]
        effects = fit.random_effects[response].to_numpy()
        dots = _scatter_domains(ax, unshrunk, effects, sample_sizes, colour_of(fit._method))

        diagonal_ends = [np.nanmin(unshrunk), np.nanmax(unshrunk)]
        (diagonal,) = ax.plot(diagonal_ends, diagonal_ends, **GUIDE)
        zero_line = ax.axhline(0, **GUIDE)
        zero_line.set_linestyle(":")
        ax.set(xlabel="Mean residual of the domain", ylabel="Predicted effect")
        ax.locator_params(axis="x", nbins=4)
        heading(ax, plain_text(response, 40), {"unshrunk": diagonal, "zero": zero_line})

    if sample_sizes.min() < sample_sizes.max():
        # All panels colour their dots alike, so one key beside the last panel serves them all.
        ticks = np.unique(np.geomspace(sample_sizes.min(), sample_sizes.max(), 5).round())
        key = ax.figure.colorbar(dots, ax=ax, label="Sample size", ticks=ticks, format="{x:,.0f}")
        key.minorticks_off()
    return axes


def _mean_marginal_residuals(fit: Fit) -> dict[str, Array]:
    """Return, for each response, every domain's mean of y - x'beta.

    That would be the domain's predicted effect if there were no shrinkage. A weighted fit takes
    weighted means. A domain in which the response was never observed gets NaN.
    """
    survey = survey_of(fit.model)
    residuals = survey.y - fit._fitted("marginal")  # (units, responses)
    domain_of_unit = survey.regressors.domain
    unit_weights = survey.weights if fit.weighted else np.ones(len(domain_of_unit))

    means = {}
    for column, response in enumerate(fit.model.responses):
        is_observed = ~np.isnan(residuals[:, column])
        weights = np.where(is_observed, unit_weights, 0.0)
        weighted_residuals = np.where(is_observed, weights * residuals[:, column], 0.0)
        residual_totals = np.bincount(domain_of_unit, weighted_residuals)
        weight_totals = np.bincount(domain_of_unit, weights)
        means[response] = residual_totals / np.where(weight_totals == 0, np.nan, weight_totals)
    return means


def _scatter_domains(
    ax: Axes, x: Array, y: Array, sample_sizes: Array, colour: str
) -> PathCollection:
    """Draw a dot for each domain, shaded by its sample size, or in ``colour`` if all are equal."""
    smallest = sample_sizes.min()
    largest = sample_sizes.max()
    scatter = partial(
        ax.scatter,
        x,
        y,
        s=float(np.clip(220 / len(x) ** 0.5, 5, 40)),  # the more dots, the smaller their area
        edgecolors="#333333",
        linewidths=0.25,
        zorder=2,
        rasterized=len(x) > MOST_VECTOR_POINTS,
    )
    if smallest < largest:
        return scatter(c=sample_sizes, cmap="viridis_r", norm=LogNorm(smallest, largest))
    return scatter(color=colour)


def _panel_for_each_response(fit: Fit, axes: GivenAxes | None) -> AxesArray:
    """Check that ``fit`` is of the nested error model, and return axes for each response."""
    if isinstance(fit, BaseFit) and not isinstance(fit, Fit):
        raise InputError(
            "This plot is of the nested error model's normal residuals and effects. For a PyMC "
            "model, use bk.plots.check(estimates), or ArviZ on "
            "fit.to_arviz(posterior_predictive=True)."
        )
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a fit, not {type(fit).__name__}. Pass bk.fit_reml(model).")
    return panels(axes, len(fit.model.responses), _PANEL_SIZE)


def _draw_dots(
    ax: Axes, x: Array, y: Array, colour: str, crowd: int, opacity: float | None = None
) -> None:
    """Draw a scatter plot whose dots are sized for a figure with ``crowd`` of them."""
    ax.plot(
        x,
        y,
        color=colour,
        alpha=opacity,
        marker="o",
        linestyle="none",
        markersize=scatter_marker_size(crowd),
        markeredgewidth=0,
        rasterized=crowd > MOST_VECTOR_POINTS,
    )


class _ResponsePanel(NamedTuple):
    """The axes of one response, their title, and the standardised values to draw on them."""

    ax: Axes
    title: str
    values: Array


def _standardised_by_panel(fit: Fit, of: str, axes: AxesArray) -> Iterator[_ResponsePanel]:
    """Yield each response's panel with its residuals or effects, scaled to mean 0 and variance 1.

    If a variance is estimated as zero, its effects are only what the optimiser left over, and
    standardising would magnify that noise. Such a panel gets an explanation, and is not yielded.
    """
    table = _residuals_or_effects(fit, of)
    for ax, response in zip(axes, fit.model.responses, strict=True):
        title = plain_text(response, 40)
        values = table[response].dropna().to_numpy()
        error_sd = np.sqrt(fit.cov_e.loc[response, response])
        if values.std() > _NEGLIGIBLE_SPREAD * error_sd:
            standardised = (values - values.mean()) / values.std(ddof=1)
            yield _ResponsePanel(ax, title, standardised)
        else:
            level = "cluster" if of == "clusters" else "domain"
            say_why_empty(ax, f"Every effect is zero:\nthe {level} variance is estimated as zero")
            ax.set_xticks([])
            heading(ax, title)


def _residuals_or_effects(fit: Fit, of: str) -> pd.DataFrame:
    """Return the residuals, domain effects or cluster effects, with a column for each response."""
    if of == "residuals":
        return fit.residuals()
    if of == "effects":
        return fit.random_effects
    if fit.cluster_effects is None:
        raise InputError("This model has no clusters. Name them in bk.Model(..., cluster=...).")
    return fit.cluster_effects
