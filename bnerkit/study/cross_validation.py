"""`cross_validate`: comparing methods on one survey, without the truth."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from functools import partial
from operator import call
from typing import Any

import numpy as np
import pandas as pd

from ..census.population import Population, source_of
from ..core.arrays import Array
from ..design_based.domain_data import DomainData
from ..display import Printable, Summary
from ..errors import (
    BnerWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
    check_count,
    counted,
    listing,
    warn,
)
from ..indicators.indicator import Indicators
from ..indicators.resolving import resolve_indicators
from ..running import Seed, check_jobs, entropy, run_tasks, stream
from ..settings import filtered
from ..survey.keys import columns_of, number_distinct
from ..survey.labels import match
from ..survey.model import Model, survey_of
from .methods import WITHOUT_MODEL, Method, resolve_methods, results_of, run_beside_others

_LEAST_DOMAINS = 2


class CrossValidation(Printable):
    """The result of `cross_validate`.

    Attributes
    ----------
    table : pandas.DataFrame
        By ``indicator`` and ``method``: ``excess_mse``, the method's MSE less the best one's, and
        its standard error ``se``. An excess under twice that is one that the survey cannot tell
        from zero. ``domains`` counts those that it is averaged over.
    best : pandas.Series
        The method with the least MSE, by indicator. With a few dozen domains that is often luck, so
        keep your usual method unless its excess is over twice its ``se``.
    folds, seed : int
    notes : list of str
    """

    def __init__(self, table: pd.DataFrame, folds: int, seed: int, notes: list[str]) -> None:
        self.table, self.folds, self.seed, self.notes = table, folds, seed, notes
        least = table.groupby("indicator", sort=False)["excess_mse"].idxmin()
        self.best = table.loc[least].set_index("indicator")["method"]

    def _describe(self) -> Summary:
        shown = self.table.set_index(["indicator", "method"])
        verdict = np.where(shown["excess_mse"] > 2 * shown["se"], "worse", "cannot tell")
        shown["verdict"] = np.where(shown["excess_mse"] == 0, "best", verdict)
        facts = {"Folds": self.folds, "Seed": self.seed}
        tables = {"MSE, less the best method's": shown}
        return Summary.of("Cross-validation", facts, tables, self.notes, most=60)


def cross_validate(
    methods: Any,
    model: Model,
    population: Population,
    *,
    indicators: Indicators = None,
    folds: int = 5,
    rng: Seed = None,
    unit_weights: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Estimate by how much each method's MSE exceeds the best one's, from the survey alone.

    Each domain's sample is split into folds, of whole clusters if it has any. Every method
    estimates the domain without one fold, and is scored by its weighted squared distance from
    that fold's units. Their noise is the same for every method, so differences in the score are
    differences in MSE, for a sample that is one fold smaller.

    Parameters
    ----------
    methods : list, or mapping from name to method
        As in `run_study`. Each is given a model without the fold's rows, and a population without
        the responses' columns. Remove any column that was computed from those yourself.
    model : Model
    population : Population
    indicators : list of str or Indicator, optional
        Means over units, and R_d.
    folds : int
    rng : int or numpy.random.Generator, optional
    unit_weights : str, optional
        As in `Fit.predict`.
    n_jobs, progress
        As in `run_study`.

    Returns
    -------
    CrossValidation

    Examples
    --------
    >>> import bnerkit as bk
    >>> model, population, _ = bk.ModelScenario(domains=30).draw(1)
    >>> found = bk.cross_validate(["ebp", "synthetic"], model, population, rng=1)
    >>> found.best["mean_of_ratios"]
    'ebp'
    """
    by_name, seed = resolve_methods(methods), entropy(rng)
    check_count("folds", folds, 2)
    if n_jobs is not None:
        check_jobs(n_jobs)
    data = DomainData(model, population, indicators=indicators, unit_weights=unit_weights)
    parts, notes = np.array(data.unit_values()), data.notes
    fold, blind = _deal(model, folds, stream(seed, 0)), _without_responses(population, model)
    place = data.domains.get_indexer(data.domain)
    is_scored = (fold >= 0) & (place >= 0)
    if len(np.unique(place[is_scored])) < _LEAST_DOMAINS:
        raise InputError(
            "Cross-validation needs domains with at least two sampled units or, if the model has "
            "them, two clusters. Use larger domains."
        )

    asked = resolve_indicators(indicators, model, means_only=source_of(population).means_only)
    settings = {"indicators": list(asked), "level": 0.95, "unit_weights": unit_weights}
    training = {k: _without(model, fold == k) for k in np.unique(fold[is_scored]).tolist()}
    tasks = [
        partial(_estimate, method, rest, blind, settings, (seed, k, zlib.crc32(name.encode())))
        for name, method in by_name.items()
        for k, rest in training.items()
    ]
    results = iter(run_tasks(call, tasks, n_jobs=n_jobs, progress=progress, label="Folds"))
    found = {name: {k: next(results) for k in training} for name in by_name}
    next(results, None)

    estimates = {}
    for name, tables in _unless_failed(found, notes).items():
        estimates[name] = np.full(parts.shape[1:], np.nan)
        for k, table in tables.items():
            rows = is_scored & (fold == k)
            estimates[name][rows] = _by_domain(table, data)[place[rows]]
    table = _excess(data, estimates, parts, _targets(data, parts, fold, place), place, notes)
    return CrossValidation(table, folds, seed, notes)


def _deal(model: Model, folds: int, random: np.random.Generator) -> Array:
    """Return the fold of each row of ``model.data``, or -1 for a domain's only sampling unit."""
    survey = survey_of(model)
    psu, first = number_distinct(survey.design.psu, [])
    home = survey.regressors.domain[first]
    # Dealing on from one domain to the next spreads each over the folds, and keeps those equal.
    order = np.lexsort([random.random(len(first)), random.permutation(home.max() + 1)[home]])
    fold = np.where(np.bincount(home)[home] > 1, np.argsort(order) % folds, -1)
    return fold[psu][survey.data_order]


def _without(model: Model, held_out: Array) -> Model:
    """Return the model of the other rows, whose weights still sum to each domain's."""
    survey, rest = survey_of(model), model.data[~held_out].copy(deep=True)
    domain, weights = (x[survey.data_order] for x in (survey.regressors.domain, survey.weights))
    left = np.bincount(domain, weights * ~held_out)
    factor = (np.bincount(domain, weights) / np.where(left > 0, left, np.inf))[domain[~held_out]]
    for name in filter(None, [model.weights, *(model.replicate_weights or ())]):
        rest[name] = pd.to_numeric(rest[name]) * factor
    with filtered("ignore", BnerWarning):
        try:
            return model.replace(data=rest)
        except InputError as error:
            raise InputError(f"Without one fold, the survey is too small: {error}") from error


def _without_responses(population: Population, model: Model) -> Population:
    """Drop the responses from a census that has them, or it would show the held-out ones."""
    source = source_of(population)
    if source.table is not None:
        kept = source.table.drop(columns=list(model.responses), errors="ignore")
        return population.replace(kept.copy(deep=True))
    opened = source.open(columns_of(model.domain), model.responses, [], map)
    columns = opened.columns if isinstance(opened, pd.DataFrame) else opened[1]
    if shown := [name for name in model.responses if name in columns]:
        raise InputError(
            f"The population's file has the response {listing(shown)}, so a method could read the "
            "held-out values. Give a file without it, or the table from bk.read_table."
        )
    return population


def _estimate(
    method: Callable[..., Any],
    model: Model,
    population: Population,
    settings: dict[str, Any],
    key: tuple[int, int, int],
) -> pd.DataFrame | str:
    """Return one method's table for one fold, or the error that stopped it."""
    if isinstance(method, Method) and method.engine not in WITHOUT_MODEL:
        settings = settings | {"bootstrap": 0, "level": None}  # only the estimates are wanted
    try:
        with filtered("ignore", BnerWarning):
            return results_of(run_beside_others(method, model, population, stream(*key), settings))
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _unless_failed(found: dict[str, dict[int, Any]], notes: list[str]) -> dict[str, dict[int, Any]]:
    errors = {m: [x for x in tables.values() if isinstance(x, str)] for m, tables in found.items()}
    for name, messages in errors.items():
        if messages:
            message = f"Method {name!r} failed in {counted(len(messages), 'fold')}: {messages[0]}"
            if all(errors.values()):
                raise InputError(message)
            warn(f"{message} It is left out.", ConvergenceWarning, notes)
    return {name: tables for name, tables in found.items() if not errors[name]}


def _by_domain(table: pd.DataFrame, data: DomainData) -> Array:
    wide = table.pivot(index="domain", columns="indicator", values="estimate")
    values = wide.reindex(columns=data.indicators.index).to_numpy(float)
    values = np.r_[values, np.full((1, values.shape[1]), np.nan)]
    return values[match(data.domains, wide.index, "a method's domains")]


def _targets(data: DomainData, parts: Array, fold: Array, place: Array) -> Array:
    """Return what stands for each held-out unit's numerator, ``(n, indicators)``.

    A fold is a sample of the units that the methods did not see, and the truth includes those that
    they did. Leaving those out would count against the methods that stay close to them.
    """
    top, bottom = np.nan_to_num(parts)
    targets, weight, domains = top.copy(), data.weights.to_numpy()[:, None], len(data.domains) + 1
    for k in np.unique(fold) if data.population.link != "none" else ():
        seen, rows = fold != k, (fold == k) & (place >= 0)
        totals = np.zeros((2, domains, top.shape[1]))
        for total, part in zip(totals, (top, bottom), strict=True):
            np.add.at(total, place[seen], (weight * part)[seen])
        ratio = totals[0] / np.where(totals[1] == 0, np.inf, totals[1])
        count = np.bincount(place[seen] % domains, minlength=domains)[:-1]
        size = data.N.to_numpy() - (data.population.link == "rest") * (data.n.to_numpy() - count)
        share = (count / np.maximum(size, 1))[place[rows], None]
        targets[rows] += share * (ratio[place[rows]] * bottom[rows] - top[rows])
    return targets


def _excess(
    data: DomainData,
    estimates: dict[str, Array],
    parts: Array,
    targets: Array,
    place: Array,
    notes: list[str],
) -> pd.DataFrame:
    """Score the methods by domain, on the units for which they all have an estimate."""
    tables, weights = [], data.weights.to_numpy()
    for k, indicator in enumerate(data.indicators.index):
        given = pd.DataFrame({name: x[:, k] for name, x in estimates.items()})
        given = given.where(np.isfinite(given)).dropna(axis=1, how="all")
        if lacking := [name for name in estimates if name not in given]:
            notes.append(f"There is no estimate of {indicator!r} from {listing(lacking)}.")
        shown = (weights > 0) & ~np.isnan(parts[1, :, k])
        rows = given.notna().all(axis=1).to_numpy() & shown
        if (lost := given[given.notna().any(axis=1) & shown & ~rows]).size:
            warn(
                f"For {indicator!r}, {counted(len(lost), 'held-out unit')} are not scored, since "
                f"{listing(lost.columns[lost.isna().any()])} gave "
                "their domains no estimate. Leave that method out to score them.",
                DataWarning,
                notes,
            )
        given, weight, bottom = given[rows], weights[rows], parts[1, rows, k]
        # This is bottom * (estimate - target / bottom)^2, less what is the same for every method.
        apart = given.sub(centre := given.mean(axis=1), axis=0)
        slope = 2 * (centre * bottom - targets[rows, k])
        loss = (apart**2).mul(weight * bottom, axis=0) + apart.mul(weight * slope, axis=0)
        sizes = pd.Series(weight * bottom).groupby(place[rows]).sum()
        scores = loss.groupby(place[rows]).sum().div(sizes, axis=0)[sizes > 0]
        if len(scores) >= _LEAST_DOMAINS and not scores.columns.empty:
            excess = scores.sub(scores[scores.mean().idxmin()], axis=0)
            figures = {"excess_mse": excess.mean(), "se": excess.sem(), "domains": len(excess)}
            tables.append(pd.DataFrame(figures).assign(indicator=indicator, method=excess.columns))
    if not tables:
        raise InputError(
            "No indicator has estimates from the methods in the same domains. A function of your "
            "own gets the indicators if it has an argument of that name."
        )
    columns = ["indicator", "method", "excess_mse", "se", "domains"]
    return pd.concat(tables, ignore_index=True)[columns]
