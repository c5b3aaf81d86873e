"""The comparison of the population with the survey, for estimators that have no fitted model.

It makes the tests of ``checks/population.py``, and gives the same warnings. A difference between
the tables counts only if it *moves* the estimates. Here that is measured by a linear regression of
each response on its terms: a domain's mean moves by the slopes times the change in its terms.

Shapes use D for the domains, n for the rows of the sorted survey and p for the terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..census import agreement
from ..census.cell_coding import distinct_columns
from ..census.cells import Cells
from ..census.census import Census
from ..census.term_means import PopulationTerms, means_of
from ..checks.moves import Move, Yardstick, largest_move, weigh_move
from ..checks.population import compare_covariates
from ..checks.term_means import compare_with_domain_means
from ..core.arrays import Array, quotient
from ..indicators.indicator import Indicator, responses_read
from ..results.estimates import POPULATION_COLUMNS
from ..survey import frames
from ..survey.model import Model, survey_of

_RANK_TOLERANCE = 1e-10  # singular values below this share of the largest mark repeated terms


class _LinearFit(NamedTuple):
    """One response's regression: its ``slopes`` ``(p,)``, and the domain means that it gives."""

    slopes: Array
    yardstick: Yardstick


def check_population_terms(
    model: Model,
    census: Census,
    terms: PopulationTerms,
    indicators: Sequence[Indicator],
    notes: list[str],
) -> pd.DataFrame:
    """Warn of each covariate in which the tables disagree, and return `check_population`'s table.

    The ``census`` has an area for each domain, and need have no covariates.

    Estimators such as GREG apply the survey's regression to the population's covariates, which
    fails if the tables code them differently. ``terms`` has the population's totals by domain.
    """
    survey = survey_of(model)
    # Each survey row's domain among the population's, or -1 if the population lacks it.
    unit_domain = np.full(len(survey.z), -1)
    unit_domain[census.sample.rows] = census.sample.slice_index

    # 1. Look for a covariate that seems to be in other units.
    terms.totals.tally.warn_of_gross_differences(model, notes)
    # 2. If ids locate the sampled units in the population, both tables should agree about them.
    if terms.totals.sampled:
        sampled = pd.concat(terms.totals.sampled).sort_index()
        survey_rows = survey.rows[unit_domain >= 0][sampled.index]
        agreement.compare_units(model, sampled, survey_rows, notes)
    if survey.covariates.columns.empty:
        return pd.DataFrame(columns=POPULATION_COLUMNS)

    # 3. Test the terms' means, and judge each difference by how far it would move the estimates.
    unit_weights = None
    if terms.unit_weights is not None:
        unit_weights = frames.unit_weights(model.data, terms.unit_weights, "survey")[survey.rows]
    domain_means = np.nan_to_num(means_of(terms.totals.weighted))
    # If both responses have the same terms, one copy of them is enough.
    distinct_means = domain_means[:, : distinct_columns(model).max() + 1].T
    is_read = np.any([responses_read(item, len(model.responses)) for item in indicators], axis=0)

    with np.errstate(all="ignore"):
        means = compare_with_domain_means(
            model, distinct_means, unit_domain, unit_weights, terms.psu_count
        )
        # One cell for each domain: its mean terms, its number and its total weight (column 0).
        domains = Cells(domain_means, np.arange(len(domain_means)), terms.totals.weighted[:, 0])
        fits = [
            _fit_response(model, census, int(k), domain_means, unit_weights)
            for k in np.flatnonzero(is_read)
        ]
        meter = _LinearMeter(domains, fits)
        # `tally.coded` gives the population's rows that lie outside the survey's range.
        return compare_covariates(model, terms.totals.tally.coded(model), means, meter, notes)


class _LinearMeter:
    """Measures how far the responses' domain means would move, by their linear regressions.

    ``domains`` has one cell for each domain, with its means of the terms and its total weight.
    """

    def __init__(self, domains: Cells, fits: list[_LinearFit]) -> None:
        self._domains = domains
        self._fits = fits

    def representative_cells(self) -> Cells:
        """Return cells that stand for the whole population. For a linear model, its means do."""
        return self._domains

    def measure(self, cells: Cells, other_x: Array, *, single_areas: bool) -> Move:
        """Return the most severe move of any response, if ``cells`` had the terms ``other_x``.

        A cell is a set of alike units. Its fitted value changes by (x - other_x) times the slopes,
        and that is averaged over each domain. `weigh_move` then compares the change with the
        estimates' errors. With ``single_areas``, a large change in one domain alone counts too.
        """
        moves = []
        for fit in self._fits:
            change_by_cell = (cells.x - other_x) @ fit.slopes * cells.weight_sum()
            change = np.bincount(cells.slice_index, change_by_cell, len(self._domains))
            change = quotient(change, self._domains.count)
            moves.append(weigh_move(change, fit.yardstick, single_areas=single_areas))
        return largest_move(moves)


def _fit_response(
    model: Model, census: Census, k: int, domain_means: Array, unit_weights: Array | None
) -> _LinearFit:
    """Regress response ``k`` on its own terms and an intercept, by weighted least squares.

    This quick regression stands in for a fitted model, only to judge whether a difference between
    the survey and the population matters. Its slopes say how far a difference moves a domain's
    mean. The `Yardstick` holds rough estimates and errors to compare that move with.
    ``domain_means`` (D, p) are the population's means of the terms.
    """
    survey = survey_of(model)
    name = model.responses[k]
    is_observed = ~np.isnan(survey.z[:, k])
    z = survey.z[is_observed, k]
    x = survey.x[is_observed]
    weights = survey.weights if unit_weights is None else survey.weights * unit_weights
    weights = weights[is_observed]

    # An infinite scale leaves out a term that is constant, or belongs to the other response.
    is_used = (model.terms.get_level_values("response") == name) & (np.ptp(x, axis=0) > 0)
    scale = np.where(is_used, x.std(axis=0), np.inf)
    x_centre = np.average(x, axis=0, weights=weights)
    z_centre = np.average(z, weights=weights)
    root_weights = np.sqrt(weights)
    weighted_x = root_weights[:, None] * (x - x_centre) / scale
    weighted_z = root_weights * (z - z_centre)
    slopes = np.linalg.lstsq(weighted_x, weighted_z, rcond=_RANK_TOLERANCE)[0] / scale

    residuals = z - z_centre - (x - x_centre) @ slopes
    estimate = z_centre + (domain_means - x_centre) @ slopes
    rmse = _rough_errors(residuals, survey.regressors.domain[is_observed], census.sample_sizes)
    return _LinearFit(slopes, Yardstick(f"mean_{name}", census.areas.labels, estimate, rmse, False))


def _rough_errors(residuals: Array, unit_domain: Array, sample_sizes: Array) -> Array:
    """Return about the rmse ``(D,)`` that the EBP of a mean has, so that all methods warn alike.

    An analysis of variance splits the residuals' variance into s2_u between domains and s2_e within
    them. A domain with n units then has the MSE s2_u s2_e / (s2_e + n s2_u), plus that of the
    overall mean.

    It is only a yardstick: a difference between the survey and the population is reported if it
    moves the estimates by a good part of this error.
    """
    by_domain = pd.Series(residuals).groupby(unit_domain)
    deviations = residuals - by_domain.transform("mean").to_numpy()
    within = deviations @ deviations / max(len(residuals) - by_domain.ngroups, 1)
    between = max(residuals.var() - within, 0)
    of_effect = quotient(between * within, within + sample_sizes * between)
    return np.sqrt(of_effect + residuals.var() / len(residuals))
