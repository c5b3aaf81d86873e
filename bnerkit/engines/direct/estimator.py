"""Direct (Hájek) estimates, with linearised variances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit, xlogy

from ...core.matrices import Array
from ...data.groups import Groups
from ...data.joining import build_census, survey_as_census
from ...data.model import Model, check_model, survey_of
from ...data.population import Population
from ...errors import DataWarning, check_level, warn
from ...predict.estimates import Estimates, make_table
from ...predict.indicators import (
    Indicator,
    Indicators,
    Mean,
    is_quotient,
    is_ratio,
    ratio_parts,
    resolve_indicators,
)
from ...predict.ready import Gini, PovertyGap, Quantile, QuintileShareRatio, Theil
from . import intervals
from .sample import Sample


def direct(
    model: Model,
    population: Population | None = None,
    *,
    indicators: Indicators = None,
    groups: Groups = None,
    unit_weights: str | None = None,
    level: float = 0.95,
) -> Estimates:
    """Return each area's weighted sample value of each indicator, with a design-based error.

    Variances are linearised, and allow for the model's ``strata`` and ``cluster``. Intervals stay
    in range: they are formed on the log scale for positive means and the logit scale for shares,
    and from an effective sample size for proportions and poverty gaps. The error is missing for a
    lone unit or cluster, and for a custom non-additive indicator; the estimate too, for a domain
    without a sample.

    Parameters
    ----------
    model : Model
        Gives the survey, the responses and the design.
    population : Population, optional
        Adds the unsampled domains and ``N``. If it is linked, and units were drawn domain by domain
        without clusters, variances shrink by 1 - n / N. If the model has no weights, units are
        weighted by N / n, which matters only in groups.
    indicators, groups, unit_weights, level
        As in `Fit.predict`. Only the survey needs the column of ``unit_weights``.

    Returns
    -------
    Estimates
    """
    check_model(model)
    check_level(level)
    notes: list[str] = []
    if population is None:
        census = survey_as_census(model, groups)
    else:
        census = build_census(model, population, groups, notes, with_covariates=False)
    resolved = resolve_indicators(indicators, model, means_only=census.means_only)
    lacking = np.isnan(survey_of(model).z)
    needs = [tuple(_needs(item, model) & lacking.any(0)) for item in resolved]
    samples = {
        own: Sample(model, census, unit_weights, ~(lacking & own).any(1))
        for own in sorted(set(needs))
    }
    samples[max(samples)].warn_of_omissions(notes)
    if any(map(any, needs)):
        warn(
            "Each direct estimate leaves out the rows that lack a response that it needs, though "
            "n counts them. It is biased unless those rows are like the others.",
            DataWarning,
            notes,
        )
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        found = [
            _estimate(item, samples[own], level) for item, own in zip(resolved, needs, strict=True)
        ]
    estimate, variance, limits = (np.stack(part, axis=-1) for part in zip(*found, strict=True))
    # An area that was taken whole is known. Any other is not, however alike its sampled units are.
    whole = np.column_stack([samples[own].whole for own in needs])
    limits = np.where(whole, estimate, np.where(limits[0] == limits[1], np.nan, limits))
    rmse = np.where(whole, 0, np.sqrt(variance))
    table = make_table(census, resolved, "direct", "design", estimate, rmse, *limits)
    if population is None:
        table["N"] = np.nan
    return Estimates(table, level=level, model=model, notes=notes)


def _needs(indicator: Indicator, model: Model) -> Array:
    """Mark the responses that an indicator reads."""
    every = np.arange(len(model.responses))
    return every == getattr(indicator, "response", every)


class _Found(NamedTuple):
    estimate: Array
    variance: Array
    limits: Array


def _estimate(indicator: Indicator, sample: Sample, level: float) -> _Found:
    if not is_quotient(indicator):
        return _non_additive(indicator, sample, level)
    top, bottom = ratio_parts(indicator, sample.z, sample.unit_weight)
    estimate, variance = _ratio(top, bottom, sample)
    in_range = bool((top >= 0).all() and (top <= bottom).all())
    if in_range and is_ratio(indicator):
        limits = intervals.share(estimate, variance, sample, level)
    elif in_range and (isinstance(indicator, PovertyGap) or np.isin(top, (0, 1)).all()):
        mean = top.mean()
        gain = mean * (1 - mean) / top.var() if np.ptp(top) else 1.0
        limits = intervals.proportion(estimate, variance, sample, level, gain)
    elif isinstance(indicator, Mean | PovertyGap) and (top >= 0).all():
        limits = intervals.positive(estimate, variance, sample, level)
    else:
        limits = intervals.symmetric(estimate, variance, sample, level)
    return _Found(estimate, variance, limits)


def _ratio(top: Array, bottom: Array, sample: Sample) -> tuple[Array, Array]:
    total = sample.total(sample.weight * bottom)
    estimate = sample.total(sample.weight * top) / total
    return estimate, sample.variance(top - estimate[sample.area] * bottom) / total**2


def _non_additive(indicator: Indicator, sample: Sample, level: float) -> _Found:
    estimate = np.full(len(sample.n), np.nan)
    for area, units in sample.units_by_area():
        weight = _weight_for(sample, units)
        estimate[area] = indicator._of_domains([z[None, units] for z in sample.z], weight)[0]
    if isinstance(indicator, Quantile):
        return _quantile(indicator, estimate, sample, level)
    if isinstance(indicator, Gini):
        values = sample.z[indicator.response]
        variance = sample.variance(_gini_influence(values, estimate, sample))
        form = intervals.share if (values >= 0).all() else intervals.symmetric
        return _Found(estimate, variance, form(estimate, variance, sample, level))
    if isinstance(indicator, Theil | QuintileShareRatio):
        slopes = _theil_influence if isinstance(indicator, Theil) else _quintile_influence
        values, influence = sample.z[indicator.response], np.zeros(len(sample.area))
        for area, units in sample.units_by_area():
            weight = sample.weight[units]
            influence[units] = slopes(values[units], weight, estimate[area]) / weight.sum()
        variance = sample.variance(influence)
        return _Found(estimate, variance, intervals.positive(estimate, variance, sample, level))
    return _Found(estimate, estimate * np.nan, np.full((2, len(estimate)), np.nan))


def _weight_for(sample: Sample, units: slice) -> Array | None:
    """Return the weights in a form that only equal design weights can pass for repeated units."""
    weight = sample.weight[units]
    own = None if sample.unit_weight is None else sample.unit_weight[units]
    design = weight if own is None else weight[own > 0] / own[own > 0]
    if np.ptp(design) <= 1e-12 * design.max():
        return own
    # Whole design weights would be read as repeats, and a result would depend on their scale.
    return weight / weight.sum()


def _quantile(indicator: Quantile, estimate: Array, sample: Sample, level: float) -> _Found:
    """Turn the error of the share below the estimate into one of the estimate (Woodruff 1952)."""
    values, p = sample.z[indicator.response], indicator.value
    below = 1.0 * (values <= estimate[sample.area])
    variance = _ratio(below, np.ones(len(below)), sample)[1]
    # A share estimated as 1 shows no variance, so that of a simple random sample stands in.
    simple = p * (1 - p) / (sample.n - 1) * sample.correction
    spread = np.sqrt(np.where(variance == 0, simple, variance))
    margin = stdtrit(sample.df, (1 + level) / 2) * spread
    limits, slope = np.full((2, len(estimate)), np.nan), np.full(len(estimate), np.nan)
    for area, units in sample.units_by_area():
        if np.isfinite(margin[area]):
            own, weight = values[units], sample.weight[units]
            ends = np.clip(p + np.array([-1, 1]) * margin[area], 0, 1)
            limits[:, area] = np.quantile(own, ends, weights=weight, method="inverted_cdf")
            # The error must not depend on the level, so the slope is taken over a fixed span.
            span = np.clip(p + np.array([-2, 2]) * spread[area], 0, 1)
            rise = np.quantile(own, span, weights=weight, method="inverted_cdf")
            slope[area] = np.ptp(rise) / np.ptp(span)
    limits = np.array([np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)])
    return _Found(estimate, np.where(slope > 0, (slope * spread) ** 2, np.nan), limits)


def _gini_influence(values: Array, gini: Array, sample: Sample) -> Array:
    """Return the slope of each area's Gini by each unit's weight."""
    influence = np.zeros(len(values))
    for area, units in sample.units_by_area():
        order = units.start + np.argsort(values[units])
        z, weight = values[order], sample.weight[order]
        shares, mean = weight / weight.sum(), np.average(z, weights=weight)
        # Each unit's mean absolute difference from the others.
        apart = z * (2 * shares.cumsum() - 1) + mean - 2 * (shares * z).cumsum()
        influence[order] = (apart - gini[area] * (z + mean)) / (mean * weight.sum())
    return influence


def _theil_influence(z: Array, weight: Array, theil: float) -> Array:
    relative = z / np.average(z, weights=weight)
    return xlogy(relative, relative) - (theil + 1) * relative + 1


def _quintile_influence(z: Array, weight: Array, ratio: float) -> Array:
    low, high = np.quantile(z, [0.2, 0.8], weights=weight, method="inverted_cdf")
    # The means of these are the two fifths' totals, and small errors in the ends do not move them.
    top, bottom = 0.2 * high + np.maximum(z - high, 0), 0.2 * low + np.minimum(z - low, 0)
    return (top - ratio * bottom) / np.average(bottom, weights=weight)
