"""Direct (Hájek) estimates, with linearised variances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit, xlogy

from ...core.arrays import Array
from ...data.census import Census
from ...data.groups import Groups
from ...data.joining import build_census, survey_as_census
from ...data.model import Model, check_model, survey_of
from ...data.population import Population, source_of
from ...data.traits import Traits, traits_by_row
from ...errors import DataWarning, check_level, warn
from ...predict.estimates import Estimates
from ...predict.indicators import (
    Indicator,
    Indicators,
    Mean,
    is_quotient,
    is_ratio,
    ratio_parts,
    resolve_indicators,
)
from ...predict.lines import columns_read, informed_by_survey
from ...predict.ready import Gini, PovertyGap, Quantile, QuintileShareRatio, Theil
from ...predict.record import as_text, described
from ...predict.table import make_table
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
    lone unit or cluster, for sampled units or clusters that are all alike, and for a custom
    non-additive indicator; the estimate too, for a domain without a sample.

    Parameters
    ----------
    model : Model
        Gives the survey, the responses and the design.
    population : Population, optional
        Adds the unsampled domains and ``N``. If it is linked, and units were drawn domain by domain
        without clusters, variances shrink by 1 - n / N. If the model has no weights, units are
        weighted by N / n, which matters only in groups.
    indicators, groups, unit_weights, level
        As in `Fit.predict`. Only the survey needs the column of ``unit_weights``. The errors take
        a `Relative` line as known.

    Returns
    -------
    Estimates
    """
    check_model(model)
    check_level(level)
    notes: list[str] = []
    means_only = population is not None and source_of(population).means_only
    chosen = resolve_indicators(indicators, model, means_only=means_only)
    columns = columns_read(chosen)
    in_survey = population is None or set(columns) <= set(model.data.columns)
    if population is None:
        census = survey_as_census(model, groups)
    else:
        asked = None if in_survey else columns
        census = build_census(
            model, population, groups, notes, columns=asked, with_covariates=False
        )
    if columns and in_survey:
        traits = Traits(traits_by_row(model.data, columns, "survey"), survey_of(model).rows)
        census = replace(census, traits=traits)
    chosen = informed_by_survey(chosen, census, model, unit_weights)
    table = direct_table(model, census, chosen, unit_weights, level, notes)
    if population is None:
        table["N"] = np.nan
    options = {"groups": groups, "unit_weights": unit_weights, "level": level}
    return Estimates(
        table,
        level=level,
        model=model,
        groups=groups,
        notes=notes,
        options=as_text(options, chosen),
        words=described(chosen, model.responses, unit_weights),
    )


def samples_for(
    model: Model, census: Census, indicators: Sequence[Indicator], unit_weights: str | None
) -> list[Sample]:
    """Return, for each indicator, the sample of the rows that show the responses that it reads."""
    lacking = np.isnan(survey_of(model).z)
    needs = [tuple(_needs(item, model) & lacking.any(0)) for item in indicators]
    samples = {
        needed: Sample(model, census, unit_weights, ~(lacking & needed).any(1))
        for needed in set(needs)
    }
    return [samples[needed] for needed in needs]


def direct_table(
    model: Model,
    census: Census,
    indicators: Sequence[Indicator],
    unit_weights: str | None,
    level: float,
    notes: list[str],
) -> pd.DataFrame:
    """Return the table of direct estimates for a census's areas."""
    samples = samples_for(model, census, indicators, unit_weights)
    min(samples, key=lambda sample: len(sample.rows)).warn_of_omissions(notes)
    if any(lacks_rows(item, model) for item in indicators):
        warn(
            "Each direct estimate leaves out the rows that lack a response that it needs, though "
            "n counts them. It is biased unless those rows are like the others.",
            DataWarning,
            notes,
        )
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        found = [
            _estimate(item, sample, level) for item, sample in zip(indicators, samples, strict=True)
        ]
    estimate, variance, limits = (np.stack(part, axis=-1) for part in zip(*found, strict=True))
    # An area that was taken whole is known. Any other is not, however alike its sampled units are.
    whole = np.column_stack([sample.whole for sample in samples])
    alike = variance <= (1e-12 * estimate) ** 2
    limits = np.where(np.abs(limits[1] - limits[0]) <= 1e-9 * np.abs(estimate), np.nan, limits)
    # A proportion of 0 or 1 keeps the usual error of zero, since its interval shows the doubt.
    at_an_end = np.isin(estimate, (0, 1)) & ~np.isnan(limits[0])
    variance = np.where(alike & ~at_an_end, np.nan, variance)
    limits = np.where(whole, estimate, limits)
    rmse = np.where(whole, 0, np.sqrt(variance))
    return make_table(census, indicators, "direct", "design", estimate, rmse, *limits)


def lacks_rows(indicator: Indicator, model: Model) -> bool:
    """Say whether some of the survey's rows lack a response that the indicator reads."""
    return bool((_needs(indicator, model) & np.isnan(survey_of(model).z)).any())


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
    top, bottom = ratio_parts(indicator._for(sample.trait), sample.z, sample.unit_weight)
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
        in_area = indicator._for(None if sample.trait is None else sample.trait[units])
        estimate[area] = in_area._of_domains([z[None, units] for z in sample.z], weight)[0]
    if isinstance(indicator, Quantile):
        return _quantile(indicator, estimate, sample, level)
    if isinstance(indicator, Gini):
        values = sample.z[indicator.response]
        variance = sample.variance(_gini_influence(values, estimate, sample))
        form = intervals.share if (values >= 0).all() else intervals.symmetric
        return _Found(estimate, variance, form(estimate, variance, sample, level))
    if isinstance(indicator, Theil | QuintileShareRatio):
        influence_of = _theil_influence if isinstance(indicator, Theil) else _quintile_influence
        values, influence = sample.z[indicator.response], np.zeros(len(sample.area))
        for area, units in sample.units_by_area():
            weight = sample.weight[units]
            influence[units] = influence_of(values[units], weight, estimate[area]) / weight.sum()
        variance = sample.variance(influence)
        least = 1.0 * isinstance(indicator, QuintileShareRatio)
        limits = least + intervals.positive(estimate - least, variance, sample, level)
        return _Found(estimate, variance, limits)
    return _Found(estimate, estimate * np.nan, np.full((2, len(estimate)), np.nan))


def _weight_for(sample: Sample, units: slice) -> Array | None:
    """Return an indicator's weights: the unit weights alone, if the design weights are equal."""
    weight = sample.weight[units]
    unit_weight = None if sample.unit_weight is None else sample.unit_weight[units]
    design = (
        weight if unit_weight is None else weight[unit_weight > 0] / unit_weight[unit_weight > 0]
    )
    if np.ptp(design) <= 1e-12 * design.max():
        return unit_weight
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
    limits, derivative = np.full((2, len(estimate)), np.nan), np.full(len(estimate), np.nan)
    for area, units in sample.units_by_area():
        if np.isfinite(margin[area]):
            in_area, weight = values[units], sample.weight[units]
            ends = np.clip(p + np.array([-1, 1]) * margin[area], 0, 1)
            limits[:, area] = np.quantile(in_area, ends, weights=weight, method="inverted_cdf")
            # The error must not depend on the level, so the derivative is taken over a fixed span.
            span = np.clip(p + np.array([-2, 2]) * spread[area], 0, 1)
            rise = np.quantile(in_area, span, weights=weight, method="inverted_cdf")
            derivative[area] = np.ptp(rise) / np.ptp(span)
    limits = np.array([np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)])
    return _Found(estimate, np.where(derivative > 0, (derivative * spread) ** 2, np.nan), limits)


def _gini_influence(values: Array, gini: Array, sample: Sample) -> Array:
    """Return the derivative of each area's Gini by each unit's weight."""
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
