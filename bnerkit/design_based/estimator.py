"""Direct (Hájek) estimates, with design-based errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..census.census import Census
from ..census.groups import Groups, grouping_of
from ..census.joining import JoinOptions, join_sizes, survey_as_census
from ..census.population import Population, source_of
from ..census.traits import Traits, traits_by_row
from ..core.arrays import Array
from ..errors import DataWarning, check_level, listing, warn
from ..indicators.indicator import Indicator, Indicators, IntervalForm, columns_read, responses_read
from ..indicators.lines import informed_by_survey
from ..indicators.ratio import ratio, warn_of_empty_ratios
from ..indicators.resolving import resolve_indicators
from ..results.details import Details, Provenance, SurveyEvidence
from ..results.estimates import Estimates
from ..results.record import as_text, described
from ..results.table import KEYS, make_table
from ..survey.design import Design
from ..survey.keys import name_of
from ..survey.model import Model, check_model, survey_of
from . import intervals
from .sample import Sample

# For each of `Design.other_readings`: the change in an error that is worth a warning, and its text.
_DOUBTS = {
    "nest": (
        0.02,
        "Some codes of {cluster!r} occur in several domains, and are taken to name different "
        "clusters there. If a code names one cluster wherever it is found, {change}. Say which it "
        "is: nest=False (--no-nest) keeps such clusters whole, and nest=True (--nest) confirms "
        "that the codes restart in each domain.",
    ),
    "certainty": (
        0.1,
        "Clusters taken with certainty add no variance. If their units are only a sample, "
        "{change}. To count that, leave certainty out, give each such cluster a stratum of its "
        "own, and give each of its units a code of its own in {cluster!r}.",
    ),
}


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

    Variances come from the model's ``replicate_weights`` or, without those, by linearisation from
    its ``strata``, ``cluster`` and ``certainty``. Intervals stay in range: they are formed on the
    log scale for positive means and the logit scale for shares, and from an effective sample size
    for proportions and poverty gaps. The error is missing for a lone unit or cluster, for sampled
    units or clusters that are all alike, and for a custom non-additive indicator without replicate
    weights; the estimate too, for a domain without a sample.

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
    census, chosen = pose(model, population, indicators, groups, unit_weights, notes)
    table = direct_table(model, census, chosen, unit_weights, level, notes)
    _warn_of_other_readings(model, census, chosen, unit_weights, table, notes)
    df = table.set_index(KEYS)["df"]
    table = table.drop(columns="df")
    if population is None:
        table["N"] = np.nan
    options = {"groups": groups, "unit_weights": unit_weights, "level": level}
    provenance = Provenance(
        options=as_text(options, chosen),
        words=described(chosen, model.responses, unit_weights),
        grouping=grouping_of(groups),
    )
    details = Details(provenance=provenance, survey=SurveyEvidence(df=df))
    return Estimates(table, level=level, model=model, notes=notes, details=details)


def pose(
    model: Model,
    population: Population | None,
    indicators: Indicators,
    groups: Groups,
    unit_weights: str | None,
    notes: list[str],
) -> tuple[Census, tuple[Indicator, ...]]:
    """Return the areas, without their covariates, and the indicators with all that they read."""
    means_only = population is not None and source_of(population).means_only
    chosen = resolve_indicators(indicators, model, means_only=means_only)
    columns = columns_read(chosen)
    in_survey = population is None or set(columns) <= set(model.data.columns)
    if population is None:
        census = survey_as_census(model, groups)
    else:
        options = JoinOptions(groups, columns={} if in_survey else columns)
        census = join_sizes(model, population, options, notes)
    if columns and in_survey:
        traits = Traits(traits_by_row(model.data, columns, "survey"), survey_of(model).rows)
        census = replace(census, traits=traits)
    return census, informed_by_survey(chosen, census, model, unit_weights)


def samples_for(
    model: Model,
    census: Census,
    indicators: Sequence[Indicator],
    unit_weights: str | None,
    design: Design | None = None,
) -> list[Sample]:
    """Return, for each indicator, the sample of the rows that show the responses that it reads."""
    lacking, design = np.isnan(survey_of(model).z), design or survey_of(model).design
    needs = [
        tuple(responses_read(item, len(model.responses)) & lacking.any(0)) for item in indicators
    ]
    samples = {
        needed: Sample(model, census, unit_weights, ~(lacking & needed).any(1), design)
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
    """Return the table of direct estimates for a census's areas, with a further column ``df``."""
    samples = samples_for(model, census, indicators, unit_weights)
    smallest = min(samples, key=lambda sample: len(sample.rows))
    smallest.warn_of_omissions(notes)
    smallest.warn_of_missing_errors(notes)
    if any(lacks_rows(item, model) for item in indicators):
        warn(
            "Each direct estimate leaves out the rows that lack a response that it needs, though "
            "n counts them. It is biased unless those rows are like the others.",
            DataWarning,
            notes,
        )
    estimate, variance, limits = _estimate_all(indicators, samples, level)
    sampled = smallest.n > 0
    warn_of_empty_ratios(indicators, estimate[sampled], census.areas.labels[sampled], notes)
    # An area that was taken whole is known. Any other is not, however alike its sampled units are.
    whole = np.column_stack([sample.whole for sample in samples])
    alike = variance <= (1e-12 * estimate) ** 2
    limits = np.where(np.abs(limits[1] - limits[0]) <= 1e-9 * np.abs(estimate), np.nan, limits)
    # A proportion of 0 or 1 keeps the usual error of zero, since its interval shows the doubt.
    at_an_end = np.isin(estimate, (0, 1)) & ~np.isnan(limits[0])
    variance = np.where(alike & ~at_an_end, np.nan, variance)
    limits = np.where(whole, estimate, limits)
    rmse = np.where(whole & ~np.isnan(estimate), 0, np.sqrt(variance))
    table = make_table(census, indicators, "direct", "design", estimate, rmse, *limits)
    df = np.where(whole, np.inf, np.column_stack([sample.df for sample in samples]))
    return table.assign(df=df.ravel())


def _warn_of_other_readings(
    model: Model,
    census: Census,
    indicators: Sequence[Indicator],
    unit_weights: str | None,
    table: pd.DataFrame,
    notes: list[str],
) -> None:
    """Warn where another reading of the design's columns would change an error."""
    rmse = table["rmse"].to_numpy().reshape(census.area_count, -1)
    for argument, design in survey_of(model).design.other_readings.items():
        exposed = np.ones(len(rmse), dtype=bool)
        if argument == "nest" and model.strata is None:
            # An area of one domain has the same clusters under both readings.
            exposed = np.bincount(census.slices.area) > 1
        if not exposed.any() or model.cluster is None:
            continue
        samples = samples_for(model, census, indicators, unit_weights, design)
        other = np.sqrt(_estimate_all(indicators, samples, 0.95).variance)
        change = np.nan_to_num(abs(other / np.where(rmse > 0, rmse, np.nan) - 1)) * exposed[:, None]
        least, text = _DOUBTS[argument]
        if change.max() > least:
            area, column = worst = divmod(int(change.argmax()), len(indicators))
            others = census.areas.labels[change.max(1) > least].drop(census.areas.labels[area])
            words = (
                f"the direct error of {indicators[column].name!r} in "
                f"{listing(census.areas.labels[[area]])} is {other[worst]:.3g}, not {rmse[worst]:.3g}"
                + f", and those in {listing(others)} change too"
                * bool(len(others))
            )
            warn(text.format(cluster=name_of(model.cluster), change=words), DataWarning, notes)


def lacks_rows(indicator: Indicator, model: Model) -> bool:
    """Say whether some of the survey's rows lack a response that the indicator reads."""
    return bool(
        (responses_read(indicator, len(model.responses)) & np.isnan(survey_of(model).z)).any()
    )


class _Found(NamedTuple):
    estimate: Array
    variance: Array
    limits: Array


def _estimate_all(indicators: Sequence[Indicator], samples: list[Sample], level: float) -> _Found:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        found = [_estimate(*pair, level) for pair in zip(indicators, samples, strict=True)]
    return _Found(*(np.stack(part, axis=-1) for part in zip(*found, strict=True)))


def _estimate(indicator: Indicator, sample: Sample, level: float) -> _Found:
    if not indicator._is_ratio_of_sums:
        return _non_additive(indicator, sample, level)
    top, bottom = indicator._for_units(sample.trait)._ratio_parts(sample.z, sample.unit_weight)
    estimate, variance = _ratio(top, bottom, sample)
    form = indicator._interval_for_ratio(top, bottom)
    if form is IntervalForm.PROPORTION:
        mean = top.mean()
        gain = mean * (1 - mean) / top.var() if np.ptp(top) else 1.0
        limits = intervals.proportion(estimate, variance, sample, level, gain)
    else:
        limits = _t_limits(form, indicator._least_value, estimate, variance, sample, level)
    return _Found(estimate, variance, limits)


def _t_limits(
    form: IntervalForm, least: float, estimate: Array, variance: Array, sample: Sample, level: float
) -> Array:
    """Return t limits ``(2, A)`` on the scale that an indicator chose, above its least value."""
    if form is IntervalForm.LOG:
        return least + intervals.positive(estimate - least, variance, sample, level)
    if form is IntervalForm.LOGIT:
        return intervals.share(estimate, variance, sample, level)
    return intervals.symmetric(estimate, variance, sample, level)


def _ratio(top: Array, bottom: Array, sample: Sample) -> tuple[Array, Array]:
    estimate = ratio(sample.total(sample.weight * top), sample.total(sample.weight * bottom))
    return estimate, sample.variances.of_ratio(top, bottom, estimate)


def _non_additive(indicator: Indicator, sample: Sample, level: float) -> _Found:
    def value_of(units: slice, weight: Array | None) -> float:
        in_area = indicator._for_units(None if sample.trait is None else sample.trait[units])
        return in_area._area_values([z[None, units] for z in sample.z], weight)[0]

    estimate = np.full(len(sample.n), np.nan)
    for area, units in sample.units_by_area():
        estimate[area] = value_of(units, _weight_for(sample, units))
    in_sample = indicator._for_units(sample.trait)
    if quantile := in_sample._as_quantile(sample.z):
        values, probability = quantile
        return _quantile(values, probability, estimate, sample, level)
    variance = sample.variances.of_statistic(
        estimate,
        lambda units, weight: value_of(units, weight / weight.sum()),
        _influence(indicator, estimate, sample),
    )
    form = in_sample._interval_for_statistic(sample.z)
    limits = _t_limits(form, indicator._least_value, estimate, variance, sample, level)
    return _Found(estimate, variance, limits)


def _influence(indicator: Indicator, estimate: Array, sample: Sample) -> Array | None:
    """Return the derivative of each area's value by each unit's weight, if it is known."""
    derivatives = np.zeros(len(sample.area))
    for area, units in sample.units_by_area():
        in_area = indicator._for_units(None if sample.trait is None else sample.trait[units])
        weight = sample.weight[units]
        influence = in_area._influence([z[units] for z in sample.z], weight, estimate[area])
        if influence is None:
            return None
        derivatives[units] = influence / weight.sum()
    return derivatives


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


def _quantile(values: Array, p: float, estimate: Array, sample: Sample, level: float) -> _Found:
    """Turn the error of the share below the estimate into one of the estimate (Woodruff 1952)."""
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
