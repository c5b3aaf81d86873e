"""Warnings for a survey and a population that can be joined, but contradict each other."""

from __future__ import annotations

import re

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

_WEIGHT_NAMES = re.compile(r"weight|wgt|wght|wt\d*$|^wt|^p?w$", re.IGNORECASE)
_MISPLACED = 0.1  # the share of the population that weights must misplace to be worth a warning


def compare_units(
    model: Model, covariates: pd.DataFrame, survey_rows: Array, notes: list[str] | None
) -> None:
    """Warn if the population's ``covariates`` for the sampled units are not the survey's."""
    differing = {}
    for name, theirs in covariates.items():
        ours = survey_of(model).covariates.get(name, model.data[name]).iloc[survey_rows]
        if isinstance(ours.dtype, pd.CategoricalDtype):
            differs = ours.to_numpy() != theirs.to_numpy()
        else:
            ours = ours.to_numpy(dtype=float)
            tolerance = 0.01 * ours.std() + 1e-6 * np.abs(ours)
            differs = np.abs(ours - theirs.to_numpy(dtype=float)) > tolerance
        if differs.any():
            differing[name] = differs
    if differing:
        by_column = ", ".join(f"{name!r}: {rows.sum():,}" for name, rows in differing.items())
        rows = np.sort(survey_rows[np.any(list(differing.values()), axis=0)])
        warn(
            f"The population has other covariates than the survey for "
            f"{counted(len(rows), 'sampled unit')} ({by_column}): survey rows "
            f"{listing(model.data.index[rows])}. Check that the ids, units and codes agree.",
            DataWarning,
            notes,
        )


def check_rest(model: Model, ids: pd.Series | None, notes: list[str] | None) -> None:
    """Warn if a population of non-sampled units holds the ids of sampled ones."""
    if ids is None or list(model.data.columns).count(name := ids.name) != 1:
        return
    sampled, held = model.data[name].dropna(), ids.dropna()
    if (sampled.dtype.kind in "iuf") != (held.dtype.kind in "iuf"):
        sampled, held = sampled.map(canonical), held.map(canonical)
    if len(again := sampled[sampled.isin(held)]):
        warn(
            f'Under link="rest" the population holds only non-sampled units, but it has the '
            f"{name!r} of {counted(len(again), 'sampled unit')} ({listing(again)}). If they are "
            'the same units they count twice: use link="id".',
            DataWarning,
            notes,
        )


def check_unlinked(
    labels: pd.Index, sample_sizes: Array, sizes: Array, notes: list[str] | None
) -> None:
    """Warn of domains that are smaller than their sample, which only a link would refuse."""
    over = exceeds(sample_sizes, sizes) & (sizes > 0)
    if over.any():
        warn(
            f"The survey has more units than the population in {counted(over.sum(), 'domain')} "
            f"({listing(labels[over])}). If the population's rows are cells, name their count; "
            'if they are the non-sampled units, use link="rest".',
            DataWarning,
            notes,
        )


def holds_means(
    model: Model, source: Source, listed: Entries, domains: int, notes: list[str] | None
) -> bool:
    """Say whether a table of cells is plainly one of domain means. Warn if it may be."""
    survey, table = survey_of(model), listed.table
    if source.means_only or source.named.size is None or listed.rows.sum() > domains:
        return False
    codes = {name: pd.factorize(column)[0] for name, column in survey.covariates.items()}
    varying = [x for x in codes if varies_within(codes[x], survey.regressors.domain).any()]
    if not varying or listed.counts.max() <= 1:
        return False
    message = (
        "The population has one row for each domain, though the survey's units of one domain "
        f"differ in {listing(varying)}. If the rows hold means, use bk.Population.from_means "
        "(--means), which estimates only what means determine. Otherwise give a row for each unit "
        "or cell."
    )
    if source.named.link == "cells":
        raise InputError(message)
    for name in filter(survey.ranges.__contains__, varying):
        is_whole = not (survey.covariates[name].to_numpy(float) % 1).any()
        if is_whole and name in table and (pd.to_numeric(table[name], "coerce") % 1 > 0).any():
            return True
    warn(message, DataWarning, notes)
    return False


def check_sizes(
    model: Model,
    source: Source,
    listed: Entries,
    row_domain: Array,
    position: Array,
    notes: list[str] | None,
) -> None:
    """Warn of a population that is really a sample, and of design weights that contradict it.

    ``position`` gives each survey domain's place in the population, or -1.
    """
    name, sizes = source.named.size, np.bincount(row_domain, listed.counts)
    if source.named.is_sample:
        weights = np.repeat(listed.counts / listed.rows, listed.rows.astype(int))
        if are_relative(weights[weights > 0]):
            warn(
                f"The population's {name!r} sums to {sizes.sum():,.6g}, no more than its rows. So "
                "the domains are taken to be that small, and the errors are too large. Scale the "
                "weights to sum to the population's size.",
                DataWarning,
                notes,
            )
        return
    inside = position >= 0
    sample_sizes = np.bincount(position[inside], model.sizes.to_numpy()[inside], len(sizes))
    sizes += sample_sizes * (source.named.link == "rest")
    rows = np.bincount(row_domain, listed.rows)
    if (
        name is not None
        and not source.means_only
        and _is_a_survey(model, source, rows, sample_sizes, sizes)
    ):
        warn(
            f"The population looks like a sample, and its count {name!r} like that sample's "
            "weights. Counts are taken as exact, so the errors are then too small. If it is a "
            f"sample, use bk.Population(table, weights={name!r}) (--population-weights).",
            DataWarning,
            notes,
        )
    elif model.weights is not None:
        total = float(survey_of(model).weights @ inside[survey_of(model).regressors.domain])
        if not _warn_of_total(model, source, total, sizes, sample_sizes, notes):
            _warn_of_shares(model, np.where(inside, sizes[position], 0), sizes.sum(), notes)


def _is_a_survey(
    model: Model, source: Source, rows: Array, sample_sizes: Array, sizes: Array
) -> bool:
    name, table = str(source.named.size), source.table
    if sizes.sum() < 1.5 * rows.sum() or (rows <= 1).all():
        return False
    has_responses = table is not None and set(model.responses) <= set(table.columns)
    is_named = name == model.weights or bool(_WEIGHT_NAMES.search(name))
    has_surveys_rows = np.array_equal(rows, sample_sizes) and np.ptp(rows) > 0
    return is_named or has_responses or bool(has_surveys_rows)


def _warn_of_total(
    model: Model,
    source: Source,
    total: float,
    sizes: Array,
    sample_sizes: Array,
    notes: list[str] | None,
) -> bool:
    """Warn if the weights stand for far more units than the population, which seems a sample.

    Weights on another scale do no harm, so a large total is not enough.
    """
    name, table, units = model.weights, source.table, sizes[sample_sizes > 0].sum()
    if total < 2 * sizes.sum():
        return False
    has_the_weights = False
    if table is not None and source.named.size is None and list(table.columns).count(name) == 1:
        is_whole = (
            pd.api.types.is_numeric_dtype(table[name]) and not frames.is_missing(table[name]).any()
        )
        has_the_weights = is_whole and 0.8 < table[name].sum() / total < 1.25
    if units > 1.1 * sample_sizes.sum() and not has_the_weights:
        return False
    warn(
        f"The weights {name!r} sum to {total:,.0f}, but the population has only {sizes.sum():,.0f} "
        f"units, beside {sample_sizes.sum():,.0f} in the survey. The estimates describe just those "
        "units, so their errors are too small for the real population. If the table is a sample, "
        f"use bk.Population(table, weights={name!r}) (--population-weights).",
        DataWarning,
        notes,
    )
    return True


def _warn_of_shares(model: Model, sizes: Array, everyone: float, notes: list[str] | None) -> None:
    """Warn if the weights share the population out among the survey's domains unlike ``sizes``."""
    survey = survey_of(model)
    domain = survey.regressors.domain
    totals = np.bincount(domain, survey.weights) * (sizes > 0)
    if (used := totals > 0).sum() < 2:
        return
    # Sampled domains may stand for unsampled ones too, but each must at least stand for itself.
    if np.maximum(sizes * used / everyone - totals / totals.sum(), 0).sum() < _MISPLACED:
        return
    expected = sizes * used / (sizes @ used) * totals.sum()
    variance = _variance_of_totals(model, totals, expected)
    if quotient((totals - expected) ** 2, variance)[used].sum() < chdtri(used.sum() - 1, 1e-6):
        return
    ratio = quotient(totals, expected)
    over = np.flatnonzero(ratio > 1)
    over = over[np.argsort(-ratio[over], kind="stable")]
    warn(
        f"The weights {model.weights!r} give {counted(len(over), 'domain')} "
        f"({listing(model.sizes.index[over])}) {totals[over].sum() / totals.sum():.0%} of the "
        "population, and the population's table gives them "
        f"{expected[over].sum() / totals.sum():.0%}. "
        "That biases what the survey says across domains: direct estimates of groups, direct "
        "benchmarks and relative lines. If the weights were scaled within parts of the survey, use "
        "the original ones, or scale them to sum to each domain's size."
        + " If chance among clusters explains it, name those in cluster=."
        * (model.cluster is None),
        DataWarning,
        notes,
    )


def _variance_of_totals(model: Model, totals: Array, expected: Array) -> Array:
    """Return a generous design variance of each domain's total weight."""
    survey = survey_of(model)
    design, domain = survey.design, survey.regressors.domain
    piece, first = number_distinct(domain, [design.psu])
    count = np.bincount(domain[first])
    relative = quotient(
        np.bincount(domain[first], np.bincount(piece, survey.weights) ** 2), totals**2
    )
    # Where most domains have one number of sampling units, that number was not left to chance.
    if np.bincount(count).max() > 0.6 * len(count) and np.median(count) > 1:
        relative = np.where(count > 1, quotient(count * relative - 1, count - 1), 1)
        relative = np.maximum(relative, relative[totals > 0].mean())
    variance = (relative + 0.05**2) * totals * np.maximum(totals, expected)
    if len(design.factors):
        moves = sum_runs(design.replicates - survey.weights[:, None], domain)
        variance = np.maximum(variance, moves**2 @ design.factors)
    return variance
