"""The direct estimate of one indicator in each area, with its variance and confidence interval.

There are three cases. A mean or a ratio is one weighted sum over another, whose variance is
standard. A quantile takes its variance from that of a proportion, by Woodruff's method. Any other
statistic, such as the Gini coefficient, needs its influence function or replicate weights.

Shapes in this file: A areas and m sampled units.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..core.arrays import Array
from ..indicators.indicator import Indicator, IntervalForm
from ..indicators.ratio import ratio
from . import intervals
from .sample import Sample

_EQUAL_WEIGHT_TOLERANCE = 1e-12  # weights that differ by a smaller share than this count as equal
# The slope of a quantile function is measured over this many standard errors on either side. The
# span is fixed so that the quantile's standard error does not depend on the interval's level.
_SLOPE_SPAN = 2


class DirectFigures(NamedTuple):
    """Direct estimates ``(A,)``, their variances ``(A,)``, and their two limits ``(2, A)``."""

    estimate: Array
    variance: Array
    limits: Array


def estimate_indicator(indicator: Indicator, sample: Sample, level: float) -> DirectFigures:
    """Estimate an indicator in each area, by the method that suits its kind.

    A mean or a ratio has a standard variance formula. Anything else is computed area by area from
    the weighted sample. Its error comes from Woodruff's method if it is a quantile, and otherwise
    from its influence function or the replicate weights.
    """
    if indicator._is_ratio_of_sums:
        return _estimate_ratio(indicator, sample, level)

    estimate = np.full(len(sample.n), np.nan)
    for area, units in sample.units_by_area():
        estimate[area] = _area_value(indicator, sample, units, _weights_to_pass(sample, units))

    # `_for_units` fills in any further columns that the indicator reads. `_as_quantile` gives the
    # units' values and the probability (0.5 for a median), or None if it is no quantile.
    quantile = indicator._for_units(sample.trait)._as_quantile(sample.z)
    if quantile is not None:
        values, probability = quantile
        return _with_woodruff_errors(estimate, values, probability, sample, level)
    return _with_general_errors(estimate, indicator, sample, level)


def _t_limits(
    form: IntervalForm, least: float, estimate: Array, variance: Array, sample: Sample, level: float
) -> Array:
    """Return Student's limits ``(2, A)``, formed on the scale that ``form`` names.

    On the log scale they are formed for the distance from ``least``, the indicator's least value.

    The log and logit scales keep the limits within the indicator's range.
    """
    if form is IntervalForm.LOG:
        return least + intervals.positive(estimate - least, variance, sample, level)
    if form is IntervalForm.LOGIT:
        return intervals.share(estimate, variance, sample, level)
    return intervals.symmetric(estimate, variance, sample, level)


# ---- Means and ratios


def _estimate_ratio(indicator: Indicator, sample: Sample, level: float) -> DirectFigures:
    """Estimate an indicator that is one sum over another. A mean's denominators are all 1."""
    # Fill in any further columns that the indicator reads, such as each unit's poverty line. Then
    # get what each unit adds to the two sums: for a poverty rate, 1 if it is poor, and 1.
    for_sample = indicator._for_units(sample.trait)
    numerator, denominator = for_sample._ratio_parts(sample.z, sample.unit_weight)
    estimate, variance = _ratio_and_variance(numerator, denominator, sample)

    # The indicator chooses a kind of interval that stays within its range.
    form = indicator._interval_for_ratio(numerator, denominator)
    if form is IntervalForm.PROPORTION:
        # Values between 0 and 1, such as poverty gaps, vary less than a binomial interval assumes.
        gain = _gain_over_binary(numerator)
        limits = intervals.proportion(estimate, variance, sample, level, gain)
    else:
        limits = _t_limits(form, indicator._least_value, estimate, variance, sample, level)
    return DirectFigures(estimate, variance, limits)


def _ratio_and_variance(
    numerator: Array, denominator: Array, sample: Sample
) -> tuple[Array, Array]:
    """Return sum(w numerator) / sum(w denominator) in each area, and its design-based variance."""
    numerator_total = sample.total(sample.weight * numerator)
    denominator_total = sample.total(sample.weight * denominator)
    estimate = ratio(numerator_total, denominator_total)
    variance = sample.variances.of_ratio(numerator, denominator, estimate)
    return estimate, variance


def _gain_over_binary(values: Array) -> float:
    """Return the variance of zeros and ones with the same mean as ``values``, over their own.

    The values lie between 0 and 1. Those such as poverty gaps vary less than zeros and ones do, so
    that each unit tells more about the mean. If all are equal, no gain is assumed.
    """
    if np.ptp(values) == 0:
        return 1.0
    mean = values.mean()
    return mean * (1 - mean) / values.var()


# ---- Other statistics


def _area_value(indicator: Indicator, sample: Sample, units: slice, weight: Array | None) -> float:
    """Return the indicator of one area's sampled ``units``, with the given weights.

    This is for a statistic such as a Gini coefficient, which needs all the area's units at once.
    ``trait`` locates each unit's values of any further columns that the indicator reads, and
    `_for_units` fills those in.
    """
    trait = None if sample.trait is None else sample.trait[units]
    z = [response[None, units] for response in sample.z]  # an indicator takes (draws, units)
    return indicator._for_units(trait)._area_values(z, weight)[0]


def _weights_to_pass(sample: Sample, units: slice) -> Array | None:
    """Return the weights with which to evaluate an indicator on one area's sampled ``units``.

    Design weights that are all equal change nothing, so they are left out. That leaves the unit
    weights, or None, which also suits a user's function that takes no weights.
    """
    weight = sample.weight[units]
    if sample.unit_weight is None:
        unit_weight = None
        design_weight = weight
    else:
        unit_weight = sample.unit_weight[units]
        is_counted = unit_weight > 0
        design_weight = weight[is_counted] / unit_weight[is_counted]

    if np.ptp(design_weight) <= _EQUAL_WEIGHT_TOLERANCE * design_weight.max():
        return unit_weight
    # An indicator reads whole-number weights as repeated units, so the result would depend on the
    # scale of the design weights. Shares of their total do not.
    return weight / weight.sum()


def _with_general_errors(
    estimate: Array, indicator: Indicator, sample: Sample, level: float
) -> DirectFigures:
    """Add variances and limits to the estimates of a statistic that is no ratio and no quantile.

    An example is the Gini coefficient. A survey with replicate weights computes the statistic again
    with each set. Any other linearises it by its influence function. Both are supplied here, and
    ``sample.variances`` uses the one that it needs.
    """

    def reweighted_value(units: slice, weight: Array) -> float:
        """Compute one area's estimate again, with the weights of a replicate."""
        return _area_value(indicator, sample, units, weight / weight.sum())

    influence = _influence(indicator, estimate, sample)
    variance = sample.variances.of_statistic(estimate, reweighted_value, influence)
    # The indicator chooses the scale (log, logit or none) that keeps its limits in range.
    form = indicator._for_units(sample.trait)._interval_for_statistic(sample.z)
    limits = _t_limits(form, indicator._least_value, estimate, variance, sample, level)
    return DirectFigures(estimate, variance, limits)


def _influence(indicator: Indicator, estimate: Array, sample: Sample) -> Array | None:
    """Return the derivative ``(m,)`` of its area's estimate with respect to each unit's weight.

    That is the indicator's influence function over the area's total weight. The result is None if
    the indicator does not know its influence function.

    The estimate's sampling error is about that of the weighted total of these derivatives, whose
    variance has a standard formula. That is Taylor linearisation.
    """
    derivatives = np.zeros(len(sample.area))
    for area, units in sample.units_by_area():
        # The units' entries in any further columns that the indicator reads.
        trait = None if sample.trait is None else sample.trait[units]
        z = [response[units] for response in sample.z]
        weight = sample.weight[units]
        influence = indicator._for_units(trait)._influence(z, weight, estimate[area])
        if influence is None:
            return None
        derivatives[units] = influence / weight.sum()
    return derivatives


# ---- Quantiles


def _with_woodruff_errors(
    estimate: Array, values: Array, probability: float, sample: Sample, level: float
) -> DirectFigures:
    """Add variances and limits to the estimates of a quantile of ``values`` (Woodruff 1952).

    The share of units below the quantile is a proportion, whose standard error s is easy to find.
    The quantile's limits are the sample quantiles at ``probability`` -/+ t s. Its standard error is
    s times the slope of the sample's quantile function.
    """
    share_error = _error_of_share_below(estimate, values, probability, sample)
    share_margin = stdtrit(sample.df, (1 + level) / 2) * share_error

    lower = np.full(len(estimate), np.nan)
    upper = np.full(len(estimate), np.nan)
    slope = np.full(len(estimate), np.nan)
    for area, units in sample.units_by_area():
        if not np.isfinite(share_margin[area]):
            continue
        weight = sample.weight[units]
        share_limits = _probabilities_around(probability, share_margin[area])
        lower[area], upper[area] = _weighted_quantiles(values[units], weight, share_limits)

        span = _probabilities_around(probability, _SLOPE_SPAN * share_error[area])
        span_quantiles = _weighted_quantiles(values[units], weight, span)
        slope[area] = np.ptp(span_quantiles) / np.ptp(span)

    variance = np.where(slope > 0, (slope * share_error) ** 2, np.nan)
    # Widen an interval if need be, so that it holds its estimate.
    limits = np.array([np.minimum(lower, estimate), np.maximum(upper, estimate)])
    return DirectFigures(estimate, variance, limits)


def _error_of_share_below(
    quantile: Array, values: Array, probability: float, sample: Sample
) -> Array:
    """Return the standard error ``(A,)`` of the share of ``values`` up to each area's quantile.

    This is the first step of Woodruff's method, which turns it into the quantile's own error.
    ``probability`` is the share that the quantile aims at, such as 0.5 for a median.
    """
    is_below = (values <= quantile[sample.area]).astype(float)
    _, variance = _ratio_and_variance(is_below, np.ones(len(is_below)), sample)
    # A share estimated as 1 shows no variance, so that of a simple random sample is used there.
    simple_variance = probability * (1 - probability) / (sample.n - 1) * sample.correction
    return np.sqrt(np.where(variance == 0, simple_variance, variance))


def _probabilities_around(probability: float, margin: float) -> Array:
    """Return ``probability`` minus and plus ``margin``, kept within 0 and 1."""
    return np.clip([probability - margin, probability + margin], 0, 1)


def _weighted_quantiles(values: Array, weight: Array, probabilities: Array) -> Array:
    """Return the least values at which the weighted distribution reaches these probabilities."""
    return np.quantile(values, probabilities, weights=weight, method="inverted_cdf")
