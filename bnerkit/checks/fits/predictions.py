"""Holds the fast predictor to the plain EBP, on a small population like the survey."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.noise import Streams
from ...core.parameters import Parameters
from ...data.census import Cells, Census
from ...data.joining import with_halves_as_cells
from ...data.model import Model, survey_of
from ...data.transforms import to_responses
from ...engines.estimator import Estimator
from ...predict.indicators import Indicator, Mean, MeanOfRatios, NonAdditive, RatioOfMeans
from ...predict.predictor import Predictor
from ...predict.ready import head_count, poverty_gap, quantile, ratio_above
from ...predict.routes import Effort
from .claims import Claim
from .dense import DenseLogistic, DenseSurvey
from .monte_carlo import Run
from .verdicts import Row, judged, skipped

# Each of the predictor's indicators, with its definition on whole domains (L, N_d, K).
_Targets: TypeAlias = dict[Indicator, Callable[[Array], Array]]

_DRAWS = 2000
_LIMIT = 6.0  # standard errors; a normal error exceeds it twice in a billion comparisons
_LARGEST_LINKED = 100  # sampled units; more would drown the simulated ones
_CELLS, _WITH_HALVES = 4, 8
_FEW, _MANY = 2, 12  # units in a cell: so few are drawn one by one, and so many as totals


def check_predictions(
    claim: Claim, parameters: Parameters, dense: DenseSurvey, random: np.random.Generator
) -> Row:
    """Compare estimates, their variances and the quantiles of draws with the plain EBP's."""
    if dense.obstacle:
        return skipped("predictions", dense.obstacle)
    model, survey, beta = claim.model, survey_of(claim.model), parameters.beta[0]
    worst: dict[str, float] = {}
    inference, zeros = Estimator.of(model, correlated=claim.correlated).at(parameters), []
    hurdle = survey.hurdle(np.ones(len(survey.y)), correlated=claim.correlated)
    for k in survey.zeros:
        fit = hurdle.fit(k, survey.y)
        zeros.append(
            (dense.logistic(k, correlated=claim.correlated), np.r_[fit.beta, fit.variances])
        )
    # The predictor draws totals only if every indicator asked of it follows from them.
    families = [_of_totals(model), _of_units(model)]
    with np.errstate(all="ignore"):
        for census in _small_censuses(model, dense, random):
            plain = _plain_draws(model, beta, dense, zeros, census, families, random)
            census = with_halves_as_cells(census, survey) if census.linked else census
            batch, streams = inference.batch(census), Streams([random])
            if not all(np.isfinite(draws).all() for draws in plain):
                return skipped("predictions", "simulated responses overflow")
            for targets, draws in zip(families, plain, strict=True):
                predictor = Predictor(census, list(targets), batch, "auto")
                (mean,), (variance,) = predictor.moments(batch, streams, Effort(_DRAWS))
                simulated = np.isnan(predictor.exact_moments(batch)[0][0])
                fast = predictor.draw_many(batch, _DRAWS, streams)
                run = Run(draws, np.array([_resolution(item) for item in targets]))
                errors = {
                    "estimate": run.mean_errors(mean, variance, simulated),
                    "variance": np.where(simulated, 0, run.variance_errors(variance)),
                    "draws": run.quantile_errors(fast),
                }
                for what, found in errors.items():
                    for indicator, error in zip(targets, found.max(0), strict=True):
                        name = f"the {what} of {indicator.name}"
                        worst[name] = np.maximum(worst.get(name, 0), error)
    name = list(worst)[np.argmax(list(worst.values()))]
    detail = f"Monte Carlo standard errors from the plain EBP; largest for {name}"
    return judged("predictions", worst[name], _LIMIT, detail)


def _resolution(indicator: Indicator) -> float:
    """Return the least difference that counts. Proportions are integrated to about six decimals."""
    return 0.0 if isinstance(indicator, Mean | NonAdditive) else 1e-6


def _of_totals(model: Model) -> _Targets:
    targets: _Targets = {}
    for k, name in enumerate(model.responses):
        targets[Mean(f"mean_{name}", k)] = lambda z, k=k: z[..., k].mean(1)  # type: ignore[misc]
    if _has_shares(model) and len(survey_of(model).zeros) < 2:
        targets[MeanOfRatios()] = lambda z: (z[..., 0] / z.sum(2)).mean(1)
        targets[RatioOfMeans()] = lambda z: z[..., 0].sum(1) / z.sum((1, 2))
    return targets


def _of_units(model: Model) -> _Targets:
    first, last, survey = model.responses[0], model.responses[-1], survey_of(model)
    low, line = np.nanmedian(np.where(np.isnan(survey.y), np.nan, survey.z), axis=0)[[0, -1]]
    targets: _Targets = {
        head_count(first, low): lambda z: (z[..., 0] < low).mean(1),
        quantile(last, 0.5): lambda z: np.median(z[..., -1], axis=1),
    }
    if line > 0:
        targets[poverty_gap(last, line)] = lambda z: np.maximum(1 - z[..., -1] / line, 0).mean(1)
    if _has_shares(model):
        targets[ratio_above(0.5)] = lambda z: (z[..., 0] > z[..., 1]).mean(1)
    return {indicator._bind(model.responses): h for indicator, h in targets.items()}


def _has_shares(model: Model) -> bool:
    """Say whether z1 / (z1 + z2) has a mean, which it need not if the total can be near zero."""
    return len(model.responses) == 2 and all(g.lower >= 0 for g in model.transforms)


def _small_censuses(
    model: Model, dense: DenseSurvey, random: np.random.Generator
) -> Iterator[Census]:
    """Yield a linked and an unlinked census, whose cells are rows of the survey."""
    sizes = model.sizes.to_numpy()
    small = random.permutation(np.flatnonzero(sizes <= _LARGEST_LINKED))[:2]
    plans = [(True, small, [_MANY, _FEW]), (False, np.array([sizes.argmax(), -1]), [_MANY, _FEW])]
    # Missing halves show best where there is little else to predict.
    lacking = np.bincount(dense.levels[0], np.isnan(survey_of(model).z).any(1))
    with_halves = np.flatnonzero((lacking > 0) & (sizes <= _LARGEST_LINKED))[:_WITH_HALVES]
    plans.append((True, with_halves, [1] * len(with_halves)))
    for linked, sampled, counts in (plan for plan in plans if len(plan[1])):
        areas = np.arange(len(sampled))
        domain, units = areas.repeat(_CELLS), [np.r_[dense.rows_of(d)] for d in sampled]
        x = dense.x[random.integers(len(dense.x), size=len(domain))]
        cluster, surveyed = np.array(0), 0
        for level in dense.levels[1:]:
            surveyed = int(level.max()) + 1
            # Each domain's first cell joins a sampled cluster if it can; the last two share one.
            cluster = surveyed + _CELLS * domain + np.tile([0, 1, 2, 2], len(areas))
            for area in np.flatnonzero(sampled >= 0):
                cluster[_CELLS * area] = level[units[area][0]]
        yield Census(
            labels=pd.Index(areas),
            area=areas,
            domain_labels=pd.Index(areas),
            sampled=sampled,
            cells=Cells(x, domain, np.array(counts, dtype=float)[domain], cluster=cluster),
            owner=dense.owner,
            unit_rows=np.concatenate(units),
            unit_domain=areas.repeat([len(rows) for rows in units]),
            linked=linked,
            sampled_clusters=surveyed,
        )


def _plain_draws(
    model: Model,
    beta: Array,
    dense: DenseSurvey,
    zeros: list[tuple[DenseLogistic, Array]],
    census: Census,
    families: list[_Targets],
    random: np.random.Generator,
) -> list[Array]:
    """Return ``(L, D, indicators)`` draws for each family of targets."""

    def h(z: Array) -> Array:
        return np.column_stack([target(z) for family in families for target in family.values()])

    cells, draws, back = census.cells, [], partial(to_responses, model.transforms)
    for area, domain in enumerate(census.sampled):
        repeats = (cells.count * (cells.domain == area)).astype(int)
        x = cells.x.repeat(repeats, axis=0)
        clusters = [codes.repeat(repeats) for codes in cells.varying("cluster")]
        units = dense.draw_domain(
            domain, x, clusters, census.linked, beta, zeros, back, _DRAWS, random
        )
        draws.append(h(units))
    return np.split(np.stack(draws, axis=1), np.cumsum([len(f) for f in families[:-1]]), axis=-1)
