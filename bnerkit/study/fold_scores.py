"""Scoring cross-validated estimates against the units that were held out.

An indicator is a ratio of two sums over units: of their numerators y, and of their denominators x.
For a plain mean, x = 1. A held-out unit with the design weight w gives an estimate the *loss*

    w x (estimate - y / x)^2.

A domain's *score* is the sum of its units' losses, over the sum of w x. That is the estimate's
squared error plus the units' own noise. The noise is the same for every method, so the difference
between two methods' mean scores estimates the difference between their MSEs.

Shapes use n for the survey's rows, D for the population's domains, and I for the indicators.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..design_based.domain_data import DomainData
from ..errors import DataWarning, InputError, counted, listing, warn

LEAST_DOMAINS = 2  # a standard error over the domains needs this many


class SurveyFolds(NamedTuple):
    """The survey's rows, with their folds and what they add to each indicator."""

    fold: Array  # (n,) -1 for a row that is never held out
    domain: Array  # (n,) the position among the population's domains, or -1 if it is not one
    weights: Array  # (n,) the design weights
    numerators: Array  # (n, I) NaN where a response that is needed is missing
    denominators: Array  # (n, I) likewise

    @property
    def is_scored(self) -> Array:
        """Whether each row is held out in some fold, and has a domain that the methods estimate."""
        return (self.fold >= 0) & (self.domain >= 0)


def excess_mse_table(
    data: DomainData, survey: SurveyFolds, estimates: dict[str, Array]
) -> pd.DataFrame:
    """Return each method's MSE less the best one's, laid out as `CrossValidation.table` is.

    For each method, ``estimates`` ``(n, I)`` holds what it estimated for each row's domain without
    that row's fold. Notes and warnings are added to ``data.notes``.
    """
    targets = _target_numerators(data, survey)
    tables = []
    for i, indicator in enumerate(data.indicators.index):
        by_method = pd.DataFrame({name: values[:, i] for name, values in estimates.items()})
        is_usable = (survey.weights > 0) & ~np.isnan(survey.denominators[:, i])
        comparable = _comparable_estimates(by_method, is_usable, indicator, data.notes)

        rows = comparable.index.to_numpy()
        scores = _domain_scores(
            comparable,
            y=targets[rows, i],
            x=survey.denominators[rows, i],
            weights=survey.weights[rows],
            domain=survey.domain[rows],
        )
        if len(scores) >= LEAST_DOMAINS and not scores.columns.empty:
            tables.append(_excess_over_best(scores, indicator))
    if not tables:
        raise InputError(
            "No indicator has estimates from the methods in the same domains. A function of your "
            "own gets the indicators if it has an argument of that name."
        )
    return pd.concat(tables, ignore_index=True)


def _target_numerators(data: DomainData, survey: SurveyFolds) -> Array:
    """Return the numerators ``(n, I)`` against which the estimates are scored.

    A fold is a sample of the units that the methods did not see. If the sample is part of the
    population, the truth also includes the *training* units, which they did see. Leaving those out
    would count against the methods that stay close to them. So each held-out y is moved towards
    R x, where R is the ratio among its domain's training units, by their share of the domain.
    """
    y = np.nan_to_num(survey.numerators)
    x = np.nan_to_num(survey.denominators)
    targets = y.copy()
    # The sample is not part of the population, so the truth includes no training unit.
    if data.population.link == "none":
        return targets

    is_in_population = survey.domain >= 0
    for fold in np.unique(survey.fold):
        is_training = (survey.fold != fold) & is_in_population
        y_totals = _weighted_totals(y, survey, is_training, len(data.domains))
        x_totals = _weighted_totals(x, survey, is_training, len(data.domains))
        training_ratios = y_totals / np.where(x_totals == 0, np.inf, x_totals)  # (D, I)
        training_shares = _shares_of_domains(data, survey.domain[is_training])  # (D,)

        rows = (survey.fold == fold) & is_in_population
        domain = survey.domain[rows]
        gaps = training_ratios[domain] * x[rows] - y[rows]
        targets[rows] += training_shares[domain, None] * gaps
    return targets


def _weighted_totals(values: Array, survey: SurveyFolds, rows: Array, domain_count: int) -> Array:
    """Return the weighted totals ``(D, I)`` of ``values`` ``(n, I)``, over the marked ``rows``."""
    totals = np.zeros((domain_count, values.shape[1]))
    np.add.at(totals, survey.domain[rows], survey.weights[rows, None] * values[rows])
    return totals


def _shares_of_domains(data: DomainData, training_domains: Array) -> Array:
    """Return the share of each domain's units that are training units, from their domains.

    Training units are the sampled ones that were not held out. The methods know their values, so
    this share of a domain's true value needs no prediction.
    """
    training_sizes = np.bincount(training_domains, minlength=len(data.domains))
    population_sizes = data.N.to_numpy()
    if data.population.link == "rest":
        # The population lists only the unsampled units, so the methods miss the held-out ones.
        held_out_sizes = data.n.to_numpy() - training_sizes
        population_sizes = population_sizes - held_out_sizes
    return training_sizes / np.maximum(population_sizes, 1)


def _comparable_estimates(
    estimates: pd.DataFrame, is_usable: Array, indicator: str, notes: list[str]
) -> pd.DataFrame:
    """Keep the methods that estimate an indicator, and the usable rows that they all estimate.

    ``estimates`` has the survey's rows, and a column for each method. What is dropped is reported.
    """
    finite = estimates.where(np.isfinite(estimates)).dropna(axis=1, how="all")
    absent_methods = [name for name in estimates if name not in finite]
    if absent_methods:
        notes.append(f"There is no estimate of {indicator!r} from {listing(absent_methods)}.")

    has_every_estimate = finite.notna().all(axis=1).to_numpy()
    has_some_estimate = finite.notna().any(axis=1).to_numpy()
    unscored = finite[is_usable & has_some_estimate & ~has_every_estimate]
    if unscored.size:
        methods_with_gaps = unscored.columns[unscored.isna().any()]
        warn(
            f"For {indicator!r}, {counted(len(unscored), 'held-out unit')} are not scored, since "
            f"{listing(methods_with_gaps)} gave their domains no estimate. Leave that method out "
            "to score them.",
            DataWarning,
            notes,
        )
    return finite[is_usable & has_every_estimate]


def _domain_scores(
    estimates: pd.DataFrame, y: Array, x: Array, weights: Array, domain: Array
) -> pd.DataFrame:
    """Return the scores by domain and method, apart from a term that all methods share.

    ``estimates`` has a column for each method, and it and the arrays have one row for each unit.
    Write an estimate as c + a, where c is the methods' average. The loss is then

        w x a^2 + 2 w (c x - y) a + w x (c - y / x)^2.

    The last term is the same for every method. Dropping it avoids dividing by an x of zero.
    """
    average = estimates.mean(axis=1)
    deviations = estimates.sub(average, axis=0)
    slopes = 2 * (average * x - y)
    quadratic_terms = (deviations**2).mul(weights * x, axis=0)
    linear_terms = deviations.mul(weights * slopes, axis=0)
    domain_losses = (quadratic_terms + linear_terms).groupby(domain).sum()

    domain_weights = pd.Series(weights * x).groupby(domain).sum()
    return domain_losses.div(domain_weights, axis=0)[domain_weights > 0]


def _excess_over_best(scores: pd.DataFrame, indicator: str) -> pd.DataFrame:
    """Compare each method's scores with the best one's, in a paired way over the domains.

    ``scores`` has a row for each domain and a column for each method. A score is a squared error
    plus noise that all methods share, so the mean difference estimates the difference in MSE. Its
    standard error is the differences' standard deviation over the root of their number.
    """
    best_method = scores.mean().idxmin()
    excess = scores.sub(scores[best_method], axis=0)
    return pd.DataFrame(
        {
            "indicator": indicator,
            "method": excess.columns,
            "excess_mse": excess.mean(),
            "se": excess.sem(),
            "domains": len(excess),
        }
    )
