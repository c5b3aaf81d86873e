"""The measures of a study, each with its leave-one-replicate-out values for a jackknife."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..core.arrays import Array


def jackknifed_mean(values: Array) -> Array:
    """Average the first axis, ignoring NaN: row 0 uses every replicate, row r leaves one out."""
    present = np.isfinite(values)
    values = np.where(present, values, 0)
    totals = values.sum(0) - np.concatenate([np.zeros_like(values[:1]), values])
    counts = present.sum(0) - np.concatenate([np.zeros_like(present[:1]), present])
    return np.divide(totals, counts, out=np.full(totals.shape, np.nan), where=counts > 0)


def value_and_error(jackknifed: Array) -> tuple[float, float]:
    """Return a measure and its Monte Carlo standard error."""
    left_out = jackknifed[1:]
    if len(left_out) < 2:
        return float(jackknifed[0]), np.nan
    return float(jackknifed[0]), float(np.sqrt((len(left_out) - 1) * left_out.var()))


def by_domain(truth: Array, columns: Mapping[str, Array], level: float) -> dict[str, Array]:
    """Return each domain's measures, ``(1 + R, D)``, from replicates ``(R, D)``.

    The interval score is the width plus ``2 / (1 - level)`` times the distance by which the
    interval misses. Lower is better, and it cannot be gamed by narrowing or widening.
    """
    errors, lower, upper = columns["estimate"] - truth, columns["lower"], columns["upper"]
    bias = jackknifed_mean(errors)
    root_mse = np.sqrt(np.maximum(jackknifed_mean(errors**2), 0))
    size = np.abs(jackknifed_mean(np.where(np.isfinite(errors), truth, np.nan)))
    size = np.where(size > 0, size, np.nan)
    miss = np.maximum(np.maximum(lower - truth, truth - upper), 0)
    return {
        "AB": np.abs(bias),
        "RE": root_mse,
        "RAB": 100 * np.abs(bias) / size,
        "RRE": 100 * root_mse / size,
        "bias": bias,
        "reported_rmse": np.sqrt(np.maximum(jackknifed_mean(columns["rmse"] ** 2), 0)),
        "coverage": jackknifed_mean(np.where(np.isnan(miss), np.nan, covers(lower, upper, truth))),
        "width": jackknifed_mean(upper - lower),
        "interval_score": jackknifed_mean(upper - lower + 2 / (1 - level) * miss),
    }


def covers(lower: Array, upper: Array, truth: Array) -> Array:
    """Say whether intervals hold the truth; a fully sampled domain's does, up to rounding."""
    slack = 1e-12 * np.abs(truth)
    return (lower - slack <= truth) & (truth <= upper + slack)


def over_domains(truth: Array, columns: Mapping[str, Array], level: float) -> dict[str, Array]:
    """Average `by_domain` over the domains in which each measure exists."""
    return {
        name: jackknifed_mean(values.T)[0]
        for name, values in by_domain(truth, columns, level).items()
    }
