"""Warnings for a survey and a population that can be joined, but contradict each other.

None of these faults stops the arithmetic. Each would give a plausible wrong answer, so each is
looked for while the tables are joined.

A row of the population may stand for several *units*, such as households: it is then a *cell*, with
a count. An *entry* is one row of a small table, or a set of rows of a large one that share a domain
and any other codes. ``source`` is the population's table or file, and ``source.named.size`` is the
name of its column of counts or of sampling weights, if any.

The ``link`` says where the sampled units are. With "id" they are found by their ids, and with
"cells" by their covariates. With "rest" the table holds only the other units, and with "none" they
are not located.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from ..core.arrays import Array, quotient, sum_runs
from ..errors import DataWarning, InputError, counted, listing, warn
from ..survey import frames
from ..survey.keys import number_distinct, varies_within
from ..survey.labels import canonical
from ..survey.model import Model, survey_of
from .linking import exceeds
from .population import Source, are_relative
from .streaming.counting import Entries

# A unit's covariate is the same in both tables if it differs by less than this share of the
# survey's standard deviation, plus the rounding of single precision.
_SHARE_OF_SD = 0.01
_SINGLE_PRECISION = 1e-6

# What a column of sampling weights is usually called.
_WEIGHT_NAMES = re.compile(r"weight|wgt|wght|wt\d*$|^wt|^p?w$", re.IGNORECASE)
# Counts that average less than this cannot be sampling weights that matter.
_LEAST_MEAN_WEIGHT = 1.5
# A population is suspect if the survey's weights stand for this many times its units, and if either
# it is hardly larger than the survey, or it has a column of weights with about the same total.
_TIMES_TOO_MANY = 2
_HARDLY_LARGER = 1.1
_ABOUT_THE_SAME = (0.8, 1.25)

# The share of the population that weights must misplace to be worth a warning.
_MISPLACED = 0.1
# The chance that sound weights fail the chi-squared test of their domain totals.
_FALSE_ALARM = 1e-6
# If more than this share of the domains have one number of sampling units, the design fixed it.
_MOST_DOMAINS = 0.6
# Each domain's total weight may be off by this share anyway, on top of its sampling error.
_ALLOWED_ERROR = 0.05


class _DomainSizes(NamedTuple):
    """The numbers of ``units``, of ``rows`` and of ``sampled`` units in each population domain."""

    units: Array
    rows: Array
    sampled: Array


# The link between the tables


def compare_units(
    model: Model, covariates: pd.DataFrame, survey_rows: Array, notes: list[str] | None
) -> None:
    """Warn if the population's ``covariates`` for the sampled units are not the survey's.

    ``survey_rows`` gives the position of the same units in the survey's table.
    """
    differences = {}
    for name, in_population in covariates.items():
        in_survey = survey_of(model).covariates.get(name, model.data[name]).iloc[survey_rows]
        differs = _differs(in_survey, in_population)
        if differs.any():
            differences[name] = differs
    if not differences:
        return

    by_column = ", ".join(f"{name!r}: {differs.sum():,}" for name, differs in differences.items())
    differs_anywhere = np.any(list(differences.values()), axis=0)
    rows = np.sort(survey_rows[differs_anywhere])
    warn(
        f"The population has other covariates than the survey for "
        f"{counted(len(rows), 'sampled unit')} ({by_column}): survey rows "
        f"{listing(model.data.index[rows])}. Check that the ids, units and codes agree.",
        DataWarning,
        notes,
    )


def _differs(in_survey: pd.Series, in_population: pd.Series) -> Array:
    """Mark the units whose covariate differs between the tables, by more than rounding."""
    if isinstance(in_survey.dtype, pd.CategoricalDtype):
        return in_survey.to_numpy() != in_population.to_numpy()
    values = in_survey.to_numpy(dtype=float)
    tolerance = _SHARE_OF_SD * values.std() + _SINGLE_PRECISION * np.abs(values)
    return np.abs(values - in_population.to_numpy(dtype=float)) > tolerance


def check_rest(model: Model, ids: pd.Series | None, notes: list[str] | None) -> None:
    """Warn if a population that should hold only unsampled units has sampled ``ids``."""
    if ids is None or not _has_one_column(model.data, ids.name):
        return
    survey_ids = model.data[ids.name].dropna()
    population_ids = ids.dropna()
    if (survey_ids.dtype.kind in "iuf") != (population_ids.dtype.kind in "iuf"):
        # One table has numbers and the other has text, so compare them as text.
        survey_ids = survey_ids.map(canonical)
        population_ids = population_ids.map(canonical)

    in_both = survey_ids[survey_ids.isin(population_ids)]
    if len(in_both):
        warn(
            f'Under link="rest" the population holds only non-sampled units, but it has the '
            f"{ids.name!r} of {counted(len(in_both), 'sampled unit')} ({listing(in_both)}). If "
            'they are the same units they count twice: use link="id".',
            DataWarning,
            notes,
        )


def _has_one_column(table: pd.DataFrame, name: str | None) -> bool:
    """Say whether exactly one of the table's columns has this name."""
    return list(table.columns).count(name) == 1


def check_unlinked(
    labels: pd.Index, sample_sizes: Array, sizes: Array, notes: list[str] | None
) -> None:
    """Warn of domains that are smaller than their sample. With a link, that would be an error."""
    is_too_small = exceeds(sample_sizes, sizes) & (sizes > 0)
    if is_too_small.any():
        warn(
            "The survey has more units than the population in "
            f"{counted(is_too_small.sum(), 'domain')} ({listing(labels[is_too_small])}). If the "
            "population's rows are cells, name their count; "
            'if they are the non-sampled units, use link="rest".',
            DataWarning,
            notes,
        )


# A table of means, given as if it were one of cells


def holds_means(
    model: Model, source: Source, entries: Entries, domain_count: int, notes: list[str] | None
) -> bool:
    """Say whether a table that was given as cells is plainly one of domain means.

    The sign is one row for each domain, although the survey shows that covariates vary within
    domains. If the table may or may not hold means, this warns and returns False.
    """
    has_counts = source.named.size is not None
    has_one_row_per_domain = entries.rows.sum() <= domain_count
    if source.means_only or not has_counts or not has_one_row_per_domain:
        return False
    varying = _covariates_that_vary_in_domains(model)
    if not varying or entries.counts.max() <= 1:
        return False

    message = (
        "The population has one row for each domain, though the survey's units of one domain "
        f"differ in {listing(varying)}. If the rows hold means, use bk.Population.from_means "
        "(--means), which estimates only what means determine. Otherwise give a row for each unit "
        "or cell."
    )
    # Sampled units could not be subtracted from rows that do not share their covariates.
    if source.named.link == "cells":
        raise InputError(message)
    if any(_is_mean_of_whole_numbers(model, entries.table, name) for name in varying):
        return True
    warn(message, DataWarning, notes)
    return False


def _covariates_that_vary_in_domains(model: Model) -> list[str]:
    """List the covariates that differ between the sampled units of some domain."""
    survey = survey_of(model)
    names = []
    for name, column in survey.covariates.items():
        codes, _ = pd.factorize(column)
        if varies_within(codes, survey.regressors.domain).any():
            names.append(name)
    return names


def _is_mean_of_whole_numbers(model: Model, table: pd.DataFrame, name: str) -> bool:
    """Say whether a covariate is always whole in the survey, but has fractions in the table.

    A household size of 3.4 can only be a mean.
    """
    survey = survey_of(model)
    # `ranges` lists only the numeric covariates.
    is_numeric = name in survey.ranges
    if not is_numeric or name not in table:
        return False
    fractions_in_survey = survey.covariates[name].to_numpy(float) % 1
    fractions_in_table = pd.to_numeric(table[name], "coerce") % 1
    return bool(not fractions_in_survey.any() and (fractions_in_table > 0).any())


# Sizes and weights


def check_sizes(
    model: Model,
    source: Source,
    entries: Entries,
    entry_domain: Array,
    of_survey_domain: Array,
    notes: list[str] | None,
) -> None:
    """Warn of a population that is really a sample, and of design weights that contradict it.

    ``of_survey_domain`` is the position of each survey domain among the population's, or -1.

    Three faults are sought, and only the first that is found is reported: sampling weights passed
    as counts; a table far smaller than the survey's weights imply; and weights that share the
    population among domains unlike the table. A table that is declared to be a sample is checked
    only for the scale of its weights. ``entries`` are the table's rows, or sets of them.
    """
    units = np.bincount(entry_domain, entries.counts)
    if source.named.is_sample:
        _warn_of_relative_weights(source.named.size, entries, units.sum(), notes)
        return

    is_located = of_survey_domain >= 0
    survey_sizes = model.sizes.to_numpy()
    sampled = np.bincount(of_survey_domain[is_located], survey_sizes[is_located], len(units))
    if source.named.link == "rest":
        # The table holds only the unsampled units, so add the sample to get the full sizes.
        units += sampled
    sizes = _DomainSizes(units, np.bincount(entry_domain, entries.rows), sampled)

    if _counts_look_like_weights(model, source, sizes):
        name = source.named.size
        warn(
            f"The population looks like a sample, and its count {name!r} like that sample's "
            "weights. Counts are taken as exact, so the errors are then too small. If it is a "
            f"sample, use bk.Population(table, weights={name!r}) (--population-weights).",
            DataWarning,
            notes,
        )
        return
    if model.weights is None:
        return

    survey = survey_of(model)
    unit_is_located = is_located[survey.regressors.domain]  # its domain is in the population
    total_weight = float(survey.weights @ unit_is_located)
    if _is_too_small_for_weights(model, source, total_weight, sizes):
        warn(
            f"The weights {model.weights!r} sum to {total_weight:,.0f}, but the population has "
            f"only {units.sum():,.0f} units, beside {sampled.sum():,.0f} in the survey. The "
            "estimates describe just those units, so their errors are too small for the real "
            "population. If the table is a sample, "
            f"use bk.Population(table, weights={model.weights!r}) (--population-weights).",
            DataWarning,
            notes,
        )
        return
    units_of_survey_domain = np.where(is_located, units[of_survey_domain], 0)
    _check_shares_of_domains(model, units_of_survey_domain, units.sum(), notes)


def _warn_of_relative_weights(
    name: str | None, entries: Entries, total: float, notes: list[str] | None
) -> None:
    """Warn if a population that is a sample has weights that were scaled to average 1 or less."""
    # An entry may pool several rows. Give each of them the entry's mean weight.
    mean_weight = entries.counts / entries.rows
    weights = np.repeat(mean_weight, entries.rows.astype(int))
    if are_relative(weights[weights > 0]):
        warn(
            f"The population's {name!r} sums to {total:,.6g}, no more than its rows. So "
            "the domains are taken to be that small, and the errors are too large. Scale the "
            "weights to sum to the population's size.",
            DataWarning,
            notes,
        )


def _counts_look_like_weights(model: Model, source: Source, sizes: _DomainSizes) -> bool:
    """Say whether the table seems to be a survey, whose weights were passed as ``count=``.

    The counts must be well above 1 on average, and some domain must have several rows. Then any of
    three signs is enough: the column is named like a weight, the table has the responses, or each
    domain has as many rows as the survey has there.
    """
    name = source.named.size
    if name is None or source.means_only:
        return False
    if sizes.units.sum() < _LEAST_MEAN_WEIGHT * sizes.rows.sum() or (sizes.rows <= 1).all():
        return False
    table = source.table
    has_responses = table is not None and set(model.responses) <= set(table.columns)
    is_named_like_weights = str(name) == model.weights or bool(_WEIGHT_NAMES.search(str(name)))
    # Equal numbers of rows in all the domains could match the survey's by design.
    has_rows_of_survey = np.array_equal(sizes.rows, sizes.sampled) and np.ptp(sizes.rows) > 0
    return is_named_like_weights or has_responses or bool(has_rows_of_survey)


def _is_too_small_for_weights(
    model: Model, source: Source, total_weight: float, sizes: _DomainSizes
) -> bool:
    """Say whether the survey's weights stand for far more units, and the table seems a sample.

    Weights on another scale do no harm, so a large total is not enough by itself.

    The weights must sum to at least twice the table's units. Then either of two signs is enough:
    the sampled domains are hardly larger than their samples, or the table has the survey's column
    of weights, with about the same total.
    """
    if total_weight < _TIMES_TOO_MANY * sizes.units.sum():
        return False
    units_in_sampled_domains = sizes.units[sizes.sampled > 0].sum()
    if units_in_sampled_domains <= _HARDLY_LARGER * sizes.sampled.sum():
        return True

    # A larger sample gives itself away by its own column of weights.
    table = source.table
    if table is None or source.named.size is not None or not _has_one_column(table, model.weights):
        return False
    weights = table[model.weights]
    if not pd.api.types.is_numeric_dtype(weights) or frames.is_missing(weights).any():
        return False
    low, high = _ABOUT_THE_SAME
    return bool(low < weights.sum() / total_weight < high)


def _check_shares_of_domains(
    model: Model, sizes: Array, population_size: float, notes: list[str] | None
) -> None:
    """Warn if the weights share the population out among the survey's domains unlike ``sizes``.

    The difference must be both large enough to matter and too large for chance.

    The first test sums the domains' shortfalls: each one's share of the population less its share
    of the weights, where that is positive. The second is a chi-squared test of the domains' total
    weights against totals in proportion to their sizes.
    """
    survey = survey_of(model)
    totals = np.bincount(survey.regressors.domain, survey.weights)
    totals = np.where(sizes > 0, totals, 0.0)
    is_compared = totals > 0
    if is_compared.sum() < 2:
        return

    # Sampled domains may stand for unsampled ones too, but each must at least stand for itself.
    sizes = np.where(is_compared, sizes, 0.0)
    shortfall = np.maximum(sizes / population_size - totals / totals.sum(), 0)
    if shortfall.sum() < _MISPLACED:
        return

    expected = sizes / sizes.sum() * totals.sum()
    variance = _variance_of_totals(model, totals, expected)
    chi_squared = quotient((totals - expected) ** 2, variance)[is_compared].sum()
    if chi_squared >= chdtri(is_compared.sum() - 1, _FALSE_ALARM):
        _warn_of_shares(model, totals, expected, notes)


def _warn_of_shares(model: Model, totals: Array, expected: Array, notes: list[str] | None) -> None:
    """Name the domains whose ``totals`` of weights are above the ``expected``, the worst first."""
    ratio = quotient(totals, expected)
    too_heavy = np.flatnonzero(ratio > 1)
    too_heavy = too_heavy[np.argsort(-ratio[too_heavy], kind="stable")]
    share_by_weights = totals[too_heavy].sum() / totals.sum()
    share_by_table = expected[too_heavy].sum() / totals.sum()
    message = (
        f"The weights {model.weights!r} give {counted(len(too_heavy), 'domain')} "
        f"({listing(model.sizes.index[too_heavy])}) {share_by_weights:.0%} of the "
        f"population, and the population's table gives them {share_by_table:.0%}. "
        "That biases what the survey says across domains: direct estimates of groups, direct "
        "benchmarks and relative lines. If the weights were scaled within parts of the survey, use "
        "the original ones, or scale them to sum to each domain's size."
    )
    if model.cluster is None:
        message += " If chance among clusters explains it, name those in cluster=."
    warn(message, DataWarning, notes)


def _variance_of_totals(model: Model, totals: Array, expected: Array) -> Array:
    """Return a generous design variance of each domain's total weight.

    Let the n primary sampling units (PSUs) of a domain have the total weights t_i, which sum to T.
    If chance decided how many PSUs fell in the domain, T has the relative variance
    r = sum(t_i^2) / T^2. If the design fixed n, it has (n r - 1) / (n - 1).
    """
    survey = survey_of(model)
    design = survey.design
    unit_domain = survey.regressors.domain

    psu, first_unit = number_distinct(unit_domain, [design.psu])
    psu_domain = unit_domain[first_unit]
    psu_count = np.bincount(psu_domain)
    psu_weight = np.bincount(psu, survey.weights)
    relative_variance = quotient(np.bincount(psu_domain, psu_weight**2), totals**2)

    domains_with_usual_count = np.bincount(psu_count).max()
    is_count_fixed = domains_with_usual_count > _MOST_DOMAINS * len(psu_count)
    if is_count_fixed and np.median(psu_count) > 1:
        given_count = quotient(psu_count * relative_variance - 1, psu_count - 1)
        relative_variance = np.where(psu_count > 1, given_count, 1)
        # A few PSUs may agree by luck, so no domain gets less than the average.
        relative_variance = np.maximum(relative_variance, relative_variance[totals > 0].mean())
    # The relative variance is multiplied by T^2, or by T times its expectation if that is larger.
    variance = (relative_variance + _ALLOWED_ERROR**2) * totals * np.maximum(totals, expected)

    has_replicate_weights = len(design.factors) > 0
    if has_replicate_weights:
        # Their estimate is the sum over the replicates of factor x (replicate's total - T)^2.
        deviations = sum_runs(design.replicates - survey.weights[:, None], unit_domain)
        variance = np.maximum(variance, deviations**2 @ design.factors)
    return variance
