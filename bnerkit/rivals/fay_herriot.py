"""`fay_herriot`: the area-level model for a survey's own direct estimates.

Modelling logs or logits of direct estimates would bias them, and fail at a proportion of 0. So they
stay as they are, and only their *mean* has a link. Both variances are then multiples of V(mean), as
for a gamma or a binomial. Each estimate is a weighted average of the direct one and the
regression's, and so lies in range.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import bnerkit as bk
from bnerkit.rivals.area_level import SPARE_AREAS, fit_one, mse_for_intervals

_POOLED_DF = 50  # a domain's own design effect counts for half once it has this many
_NOT_MEANS = ("ratio_of_means", "ratio", "gini", "theil", "quantile", "quintile_share_ratio")


class _Family(NamedTuple):
    """A ``mean`` for each linear predictor, its ``slope`` by that, and V(mean) = c mean^2 + ..."""

    link: Callable[[Any], Any]
    mean: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    variance: Callable[[Any], Any]
    c: int


_ANY = _Family(np.positive, np.positive, np.ones_like, np.ones_like, 0)
_POSITIVE = _Family(np.log, np.exp, np.positive, np.square, 1)
_SHARE = _Family(special.logit, special.expit, lambda p: p * (1 - p), lambda p: p * (1 - p), -1)


def fay_herriot(
    model: bk.Model,
    population: bk.Population,
    *,
    indicators: Any = None,
    unit_weights: str | None = None,
    level: float = 0.95,
) -> bk.Estimates:
    """Shrink each direct estimate towards a regression on the domains' means of the model's terms.

    It needs no model of units, so `Population.from_means` serves every indicator. The direct
    variances of small samples are too noisy to use as they are, and are smoothed.

    Parameters
    ----------
    model : Model
        Gives the survey, the design and the terms. Its transformations are not used.
    population : Population
        A census, its cells, or its means.
    indicators, unit_weights, level
        As in `direct`.

    Returns
    -------
    Estimates
        With the root of the second-order MSE.
    """
    data = bk.DomainData(
        model, population, indicators=indicators, unit_weights=unit_weights, level=level
    )
    if population.weights is not None:
        raise bk.InputError(
            "Fay-Herriot takes the population's means as exact, so it is not built for a "
            "population that is a sample. Use the EBP."
        )
    direct, se, df = (data.direct(column).to_numpy().T for column in ("estimate", "rmse", "df"))
    if (lacking := ~(np.isfinite(df) & np.isfinite(se)).any(1)).any():
        refused = list(data.indicators.index[lacking])
        raise bk.IndicatorError(
            f"Fay-Herriot needs direct errors, and {refused} has none: each domain has a lone unit "
            "or cluster or is known, or it is a bk.NonAdditive without replicate weights. Use the "
            "EBP.",
            refused,
        )
    n, sizes, means = data.n.to_numpy(), data.N.to_numpy(), data.term_means.to_numpy()
    per_unit = np.maximum(1 / np.maximum(n, 1) - (population.link != "none") / sizes, 1e-9)
    # One factor serves all, since a domain's own can be huge and would multiply noise.
    shortfall = 1 / np.mean(1 / data.small_sample["factor"].to_numpy()[n > 0])
    weight, squares = (_by_domain(data, data.weights.to_numpy() ** power) for power in (1, 2))
    # A sample pairs each unit with itself too often, which biases a measure of spread.
    others = np.where(weight**2 > squares * (1 + 1e-9), weight**2 - squares, np.nan)
    for_pairs = (1 - 1 / sizes) * weight**2 / others
    # By how much each domain's weights exceed its size, beyond what is usual.
    excess = (weight / sizes / (weight / sizes)[n > 0].mean() - 1) * (model.weights is not None)
    figures, owner = {}, np.array([response for response, _ in model.terms])
    for k, (name, kind, response, least, most) in enumerate(data.indicators.itertuples()):
        factor = for_pairs if kind in ("gini", "theil") else 1
        y, is_known = np.where(np.isinf(df[k]), 1, factor) * direct[k], np.isinf(df[k])
        x = _basis(means[:, (owner == response) | (not response)], ~np.isnan(y), name)
        family = _SHARE if most == 1 else _POSITIVE if least == 0 else _ANY
        is_mean = kind not in _NOT_MEANS
        variance = np.where(is_known, np.nan, factor * se[k]) ** 2 * shortfall
        estimate, mse, wide = _shrink(family, y, variance, df[k], per_unit, x, excess * is_mean)
        found = estimate, np.sqrt(mse), *_limits(family, y, estimate, wide, level)
        figures[name] = np.where(is_known, [y, 0 * y, y, y], found)
    return data.estimates("fay-herriot", "analytic", figures)


def _by_domain(data: bk.DomainData, values: Any) -> Any:
    place = 1 + data.domains.get_indexer(data.domain)  # 0 where the population lacks the domain
    return np.bincount(place, values, 1 + len(data.domains))[1:]


def _basis(means: Any, sampled: Any, name: str) -> Any:
    """Return an intercept and uncorrelated covariates, without any that repeat the others."""
    centred = (means - means[sampled].mean(0)) / np.maximum(abs(means).max(0), 1e-300)
    _, sizes, directions = np.linalg.svd(centred[sampled], full_matrices=False)
    x = np.c_[np.ones(len(means)), centred @ directions[sizes > 1e-9].T / sizes[sizes > 1e-9]]
    if sampled.sum() < x.shape[1] + SPARE_AREAS:
        raise bk.InputError(
            f"{name!r} has direct estimates in {sampled.sum()} domains, too few for Fay-Herriot "
            f"with {x.shape[1]} terms. Use fewer covariates, or the EBP."
        )
    return x


def _shrink(
    family: _Family, y: Any, variance: Any, df: Any, per_unit: Any, x: Any, excess: Any
) -> Any:
    """Return the estimates, their MSEs, and the wider MSEs for intervals."""
    sampled = ~np.isnan(y)
    # Half a unit, spread over the whole survey, keeps the regression off the ends of the range.
    pull = abs(family.c) / (1 + np.sum(1 / per_unit[sampled]))
    inside = y + pull * ((0.5 if family is _SHARE else np.nanmean(y)) - y)
    linear = x @ _regression(family, inside[sampled], x[sampled], per_unit[sampled])
    mean = family.mean(linear)
    sd = np.sqrt(family.variance(mean))
    psi = _smoothed(family, y, mean, variance / per_unit, df) * per_unit

    # A weighted mean is biased by minus its covariance with the sum of its weights (Hartley and
    # Ross 1954). One domain cannot show that bias, but the regression would repeat it in all.
    residual = (inside - mean) / sd
    residual += per_unit * np.nansum(excess * residual) / per_unit[sampled].sum()

    # In units of sd, and to first order in the coefficients, this is the ordinary model.
    fit, adjusted = fit_one(residual, x * (family.slope(mean) / sd)[:, None], psi)
    gamma = sampled * fit.variance / (fit.variance + psi)
    estimate = gamma * np.nan_to_num(y) + (1 - gamma) * family.mean(linear + x @ fit.beta)
    # The error grows with V(estimate). The divisor is that one's expectation, over V(mean).
    scale = family.variance(estimate) / np.maximum(1 + family.c * gamma * fit.variance, 0.1)
    return estimate, scale * fit.mse, scale * mse_for_intervals(fit, adjusted)


def _regression(family: _Family, y: Any, x: Any, per_unit: Any) -> Any:
    """Fit the mean by reweighted least squares, as if effects and errors were about equal."""
    beta = np.r_[family.link(y.mean()), np.zeros(x.shape[1] - 1)]
    for _ in range(50):
        mean = family.mean(x @ beta)
        weight = family.slope(mean) / family.variance(mean) / (per_unit + per_unit.mean())
        step = np.linalg.solve(x.T * weight * family.slope(mean) @ x, weight * (y - mean) @ x)
        if (largest := abs(family.c) * abs(x @ step).max()) < 1e-3:
            return beta + step
        beta += step / max(largest, 1)
    return beta


def _smoothed(family: _Family, y: Any, mean: Any, variance: Any, df: Any) -> Any:
    """Return each domain's variance of one unit, over V(mean). Small samples get the pooled one."""
    df, variance = np.where(np.isnan(variance), 0, df), np.nan_to_num(variance)
    if not variance.any():  # proportions that are all 0 or 1
        return np.ones(len(y))
    weight = df / mean**2 if family is _POSITIVE else df
    pooled = weight @ variance / (weight @ family.variance(mean))
    df = df * (variance > 0)
    own = np.divide(variance, family.variance(y), out=np.zeros(len(y)), where=df > 0)
    return pooled * (_POOLED_DF + df * own / np.average(own, weights=df)) / (_POOLED_DF + df)


def _limits(family: _Family, y: Any, estimate: Any, mse: Any, level: float) -> Any:
    """Return the limits of a normal, lognormal or beta law with that mean and variance."""
    tails = np.array([[1 - level], [1 + level]]) / 2
    if family is _ANY:
        return estimate + special.ndtri(tails) * np.sqrt(mse)
    if family is _POSITIVE:
        spread = np.log1p(mse / estimate**2)
        lower, upper = estimate * np.exp(special.ndtri(tails) * np.sqrt(spread) - spread / 2)
    else:
        size = np.maximum(estimate * (1 - estimate) / mse - 1, 0.1)
        lower, upper = special.betaincinv(size * estimate, size * (1 - estimate), tails)
        upper = np.where(y == 1, 1, upper)
    # A sample without a case cannot rule out a domain without one.
    return np.where(y == 0, 0, np.minimum(lower, estimate)), np.maximum(upper, estimate)
