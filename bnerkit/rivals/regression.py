"""Two estimators that rest on one weighted regression over the whole survey."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import stdtrit

import bnerkit as bk


def greg(
    model: bk.Model,
    population: bk.Population,
    *,
    indicators: Any = None,
    unit_weights: str | None = None,
    level: float = 0.95,
) -> bk.Estimates:
    """Return the generalised regression (GREG) estimates, with design-based errors.

    Each is the `synthetic` estimate plus the weighted mean of the domain's own residuals. That
    removes its bias even if the regression is wrong. The variance is the one that `direct` would
    give that mean. The limits are Student's, widened by `DomainData.small_sample` where weights are
    unequal. Neither they nor the estimates are kept in range.

    Parameters
    ----------
    model : Model
        Gives the survey, the design and the terms. The responses are not transformed.
    population : Population
        A census, its cells, or its means.
    indicators, unit_weights, level
        As in `direct`. The indicators must be means over units, or R_d.

    Returns
    -------
    Estimates
        Missing for a domain without a sample.
    """
    data = bk.DomainData(
        model, population, indicators=indicators, unit_weights=unit_weights, level=level
    )
    if population.weights is not None:
        raise bk.InputError(
            "GREG takes the population's means as exact, so it is not built for a population that "
            "is a sample. Use bk.direct, or the EBP."
        )
    parts, figures = data.unit_values(), {}
    for name in data.indicators.index:
        (top, of_top), (bottom, of_bottom) = (_regress(data, name, part[name]) for part in parts)
        top, bottom = (
            mean + data.weighted_means(residuals)["mean"]
            for mean, residuals in [(top, of_top), (bottom, of_bottom)]
        )
        estimate = top / bottom
        # A ratio has the error of this mean, to first order. For a mean, of_bottom is zero.
        error = data.weighted_means(of_top - data.domain.map(estimate).fillna(0) * of_bottom)
        se = error["se"] / bottom.abs()
        # Units that are all alike show no variance, though the domain has some.
        se = se.where((se > 1e-12 * estimate.abs()) | (data.n == data.N))
        df = np.minimum(error["df"], data.small_sample["df"])
        margin = stdtrit(df, (1 + level) / 2) * se * np.sqrt(data.small_sample["factor"])
        figures[name] = estimate, se, estimate - margin, estimate + margin
    return data.estimates("greg", "design", figures)


def synthetic(
    model: bk.Model,
    population: bk.Population,
    *,
    indicators: Any = None,
    unit_weights: str | None = None,
    level: float = 0.95,
) -> bk.Estimates:
    """Return the regression's prediction of each domain's mean, from its covariates alone.

    It supposes that domains differ in nothing else. Its error is mostly bias, which one domain's
    sample cannot measure, so ``rmse`` and the limits are missing. `cross_validate` can judge it.

    Parameters
    ----------
    model, population, indicators, unit_weights, level
        As in `greg`.

    Returns
    -------
    Estimates
    """
    data = bk.DomainData(
        model, population, indicators=indicators, unit_weights=unit_weights, level=level
    )
    parts, figures = data.unit_values(), {}
    for name in data.indicators.index:
        (top, _), (bottom, _) = (_regress(data, name, part[name]) for part in parts)
        figures[name] = [top / bottom]
    return data.estimates("synthetic", "none", figures)


def _regress(data: bk.DomainData, indicator: str, values: Any) -> tuple[Any, Any]:
    """Return each domain's predicted mean of some values, and the survey's residuals."""
    if values.min() == values.max():  # as the denominators of a mean are
        return np.full(len(data.domains), values.max()), 0 * values
    response = data.indicators.loc[indicator, "response"]
    x, means = ((t[response] if response else t).to_numpy() for t in (data.terms, data.term_means))
    shown = values.notna().to_numpy()
    weight, y = data.weights.to_numpy()[shown], values.to_numpy()[shown]
    # Centring gives the regression an intercept. Scaling lets lstsq tell a repeated term.
    centre, level = np.average(x[shown], 0, weight), np.average(y, 0, weight)
    size = np.where(np.ptp(x, axis=0) > 0, x.std(0), np.inf)
    x, means, root = (x - centre) / size, (means - centre) / size, np.sqrt(weight)
    slopes = np.linalg.lstsq(root[:, None] * x[shown], root * (y - level), rcond=1e-10)[0]
    return level + means @ slopes, values - level - x @ slopes
