"""The measures of a study, such as bias and coverage, with their Monte Carlo standard errors.

Those errors come from a jackknife over the R replicates. So a measure is kept as a *jackknifed*
array, whose first axis has 1 + R entries: its value from all the replicates, and then its value
without each one in turn. Any function of jackknifed arrays is again jackknifed.

Shapes use D for the domains. NaN marks a figure that a method did not give.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..core.arrays import Array

_ROUNDING = 1e-12  # an interval that misses by less than this share of the truth still covers it


def jackknifed_mean(values: Array) -> Array:
    """Return the jackknifed mean ``(1 + R, ...)`` of the finite ``values`` ``(R, ...)``."""
    is_finite = np.isfinite(values)
    totals = _jackknifed_sum(np.where(is_finite, values, 0))
    counts = _jackknifed_sum(is_finite)
    return np.divide(totals, counts, out=np.full(totals.shape, np.nan), where=counts > 0)


def _jackknifed_sum(values: Array) -> Array:
    """Return the sum over the first axis, followed by that sum without each entry in turn.

    For example, [1, 2, 4] gives [7, 6, 5, 3]. The sums that leave one replicate out give a measure
    its Monte Carlo standard error.
    """
    nothing = np.zeros_like(values[:1])
    left_out = np.concatenate([nothing, values])
    return values.sum(axis=0) - left_out


def value_and_error(jackknifed: Array) -> tuple[float, float]:
    """Return a measure and its Monte Carlo standard error, from its jackknifed array ``(1 + R,)``.

    The jackknife variance is R - 1 times the variance of the R values that leave a replicate out.
    """
    value = float(jackknifed[0])
    leave_one_out = jackknifed[1:]
    replicates = len(leave_one_out)
    if replicates < 2:
        return value, np.nan
    return value, float(np.sqrt((replicates - 1) * leave_one_out.var()))


def by_domain(truth: Array, columns: Mapping[str, Array], level: float) -> dict[str, Array]:
    """Return each domain's jackknifed measures ``(1 + R, D)``, under the names that `Study` lists.

    ``columns`` holds a method's ``estimate``, ``rmse``, ``lower`` and ``upper``. Each is
    ``(R, D)``, as ``truth`` is.

    The interval score is the width plus ``2 / (1 - level)`` times the distance by which the
    interval misses. Lower is better, and it cannot be gamed by narrowing or widening.
    """
    errors = columns["estimate"] - truth
    bias = jackknifed_mean(errors)
    root_mse = _root_mean_square(errors)
    # Relative measures divide by the mean true value, over the replicates that have an estimate.
    mean_truth = np.abs(jackknifed_mean(np.where(np.isfinite(errors), truth, np.nan)))
    mean_truth = np.where(mean_truth > 0, mean_truth, np.nan)

    lower, upper = columns["lower"], columns["upper"]
    width = upper - lower
    miss = np.maximum(np.maximum(lower - truth, truth - upper), 0)
    covered = np.where(np.isnan(miss), np.nan, covers(lower, upper, truth))  # 1, 0 or NaN
    return {
        "AB": np.abs(bias),
        "RE": root_mse,
        "RAB": 100 * np.abs(bias) / mean_truth,
        "RRE": 100 * root_mse / mean_truth,
        "bias": bias,
        "reported_rmse": _root_mean_square(columns["rmse"]),
        "coverage": jackknifed_mean(covered),
        "width": jackknifed_mean(width),
        "interval_score": jackknifed_mean(width + 2 / (1 - level) * miss),
    }


def _root_mean_square(values: Array) -> Array:
    """Return the jackknifed root mean square over the replicates."""
    mean_square = jackknifed_mean(values**2)
    return np.sqrt(np.maximum(mean_square, 0))  # rounding can take it just below zero


def covers(lower: Array, upper: Array, truth: Array) -> Array:
    """Say whether intervals hold the truth. A fully sampled domain's does, up to rounding."""
    slack = _ROUNDING * np.abs(truth)
    return (lower - slack <= truth) & (truth <= upper + slack)


def over_domains(truth: Array, columns: Mapping[str, Array], level: float) -> dict[str, Array]:
    """Average each measure of `by_domain` over the domains that have it, giving ``(1 + R,)``."""
    averages = {}
    for name, values in by_domain(truth, columns, level).items():
        # With the domains on the first axis, entry 0 is the mean over all of them.
        averages[name] = jackknifed_mean(values.T)[0]
    return averages
