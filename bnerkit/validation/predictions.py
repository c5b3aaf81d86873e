"""Holds the fast predictor to the plain EBP, on a small population like the survey.

The row ``predictions`` makes up to four small domains from the survey's own covariates: two linked,
one unlinked, and one without a sample. Missing halves bring up to eight more. The plain EBP
averages 2,000 draws of the means, a head count, a poverty gap, a median and any ratios. The rows
for integration and for stand-in cells use one domain of 5,000 units, with 200 draws.

Estimates, variances and five quantiles are compared. The predictor's approximations are allowed 2%
of the spread, or 0.02 in a quantile's probability. The figure is the largest difference beyond
that, in Monte Carlo standard errors, and may reach 6. Under heavy tails a run says little about a
mean or a variance, and the quantiles do most of the work.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..census.cell_coding import distinct_columns
from ..census.cells import Cells
from ..census.census import Areas, Census, CensusClusters, CensusTerms, SampledUnits, Slices
from ..census.joining import with_partly_observed_as_cells
from ..census.streaming.bins import Binning
from ..core.arrays import Array
from ..core.noise import Streams
from ..core.parameters import Parameters
from ..indicators.indicator import Indicator
from ..indicators.poverty import head_count, poverty_gap, ratio_above
from ..indicators.quantiles import quantile
from ..indicators.standard import Mean, MeanOfRatios, RatioOfMeans
from ..predict.inference import Inference
from ..predict.integration.integration import Integration
from ..predict.predictor import Predictor
from ..predict.routes import Effort
from ..survey.keys import number_distinct
from ..survey.model import Model, options_in_use, survey_of
from ..survey.transforms import to_responses
from ..uncertainty.estimator import Estimator
from .claims import Claim
from .dense import DenseLogistic, DenseSurvey
from .monte_carlo import Run
from .verdicts import Row, judged, skipped

# Each of the predictor's indicators, with its definition on whole domains (L, N_d, K).
_Targets: TypeAlias = dict[Indicator, Callable[[Array], Array]]

_ROWS = ("predictions", "predictions by integration", "predictions from stand-ins")
_DRAWS, _DRAWS_IF_LARGE, _ROWS_IF_LARGE = 2000, 200, 5000
_AT_ONCE = 150_000  # plain draws of units
_LIMIT = 6.0  # standard errors; a normal error exceeds it twice in a billion comparisons
_LARGEST_LINKED = 100  # sampled units; more would drown the simulated ones
_CELLS, _WITH_HALVES = 4, 8
_FEW, _MANY = 2, 12  # units in a cell: so few are drawn one by one, and so many as totals


def check_predictions(
    claim: Claim, parameters: Parameters, dense: DenseSurvey, random: np.random.Generator
) -> list[Row]:
    """Compare estimates, their variances and the quantiles of draws with the plain EBP's.

    Small areas are predicted by formula or simulation, large ones by integration, and the rows of
    a large census through stand-in cells. Each has a row.
    """
    model, survey = claim.model, survey_of(claim.model)
    if obstacle := dense.obstacle or _lacking_twin(claim):
        return [skipped(name, obstacle) for name in _ROWS]
    inference = Estimator.of(model, claim.weighted, correlated=claim.correlated).at(parameters)
    hurdle, zeros = survey.hurdle(np.ones(len(survey.y)), correlated=claim.correlated), []
    for k in survey.zeros:
        fit = hurdle.fit(k, survey.y)
        zeros.append(
            (dense.logistic(k, correlated=claim.correlated), np.r_[fit.beta, fit.variances])
        )
    # The predictor draws totals only if every indicator asked of it follows from them.
    families = [_of_totals(model), _of_units(model)]
    plain = partial(_plain_draws, claim, parameters.beta[0], dense, zeros, random)
    judge = partial(_judge, model, inference, random)
    with np.errstate(all="ignore"):
        small = [(x, plain(families, x, _DRAWS)) for x in _small_censuses(model, dense, random)]
        first, large = judge(families, _ROWS[0], small), _large_census(model, dense, random)
        # A rare event would need more units than these to be integrated.
        families[1] = dict(list(families[1].items())[:2])
        return [first, *_in_a_large_area(model, inference, large, families, plain, judge)]


def _in_a_large_area(
    model: Model,
    inference: Inference,
    large: Census,
    families: list[_Targets],
    plain: Callable[..., list[Array]],
    judge: Callable[..., Row],
) -> Iterator[Row]:
    batch, draws = inference.batch(large), plain(families, large, _DRAWS_IF_LARGE)
    plan = Predictor(large, list(families[1]), batch, "auto").for_draws
    if any(isinstance(part.route, Integration) for part in plan):
        yield judge(families, _ROWS[1], [(large, draws)])
    else:
        yield skipped(_ROWS[1], f"this law is simulated in {_ROWS_IF_LARGE:,} units")
    if (density := batch.law.density()) is None:
        yield skipped(_ROWS[2], "this law has no stand-ins")
    else:
        summarised = replace(large, cells=_stand_ins(model, large.cells, density.standardised()))
        yield judge(families, _ROWS[2], [(summarised, draws)])


def _lacking_twin(claim: Claim) -> str:
    if claim.has_other_law:
        return "the fit has a law of your own, which has no plain twin"
    if claim.weighted and (claim.model.cluster or options_in_use(claim.model)):
        return "the weighted predictor has a plain twin only without clusters and other options"
    return ""


def _judge(
    model: Model,
    inference: Inference,
    random: np.random.Generator,
    families: list[_Targets],
    check: str,
    cases: list[tuple[Census, list[Array]]],
) -> Row:
    """Hold the predictor to the plain draws of each family in each census."""
    worst: dict[str, float] = {}
    for census, plain in cases:
        if not all(np.isfinite(draws).all() for draws in plain):
            return skipped(check, "simulated responses overflow")
        census = (
            with_partly_observed_as_cells(census, survey_of(model))
            if census.sample.linked
            else census
        )
        batch, streams = inference.batch(census), Streams([random])
        for targets, draws in zip(families, plain, strict=True):
            predictor = Predictor(census, list(targets), batch, "auto")
            (mean,), (variance,) = predictor.moments(batch, streams, Effort(len(draws)))
            simulated = np.isnan(predictor.exact_moments(batch)[0][0])
            fast = predictor.draw_many(batch, len(draws), streams)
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
    return judged(check, worst[name], _LIMIT, detail)


def _resolution(indicator: Indicator) -> float:
    """Return the least difference that counts. Proportions are integrated to about six decimals."""
    is_mean = indicator._averaged_response is not None
    return 0.0 if is_mean or indicator._needs_whole_area else 1e-6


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
            areas=Areas(pd.Index(areas)),
            slices=Slices.of_whole_domains(areas, sampled),
            cells=Cells(x, domain, np.array(counts, dtype=float)[domain], cluster=cluster),
            sample=SampledUnits(
                np.concatenate(units), areas.repeat([len(rows) for rows in units]), linked
            ),
            terms=CensusTerms(dense.owner),
            clusters=CensusClusters(surveyed),
        )


def _large_census(model: Model, dense: DenseSurvey, random: np.random.Generator) -> Census:
    """Return one domain of many units, unlinked. Half of them lie in any sampled cluster."""
    sizes, zero = model.sizes.to_numpy(), np.zeros(1, dtype=int)
    domain = int(sizes.argmin()) if sizes.min() <= _LARGEST_LINKED else -1
    rows, (chosen, count) = (
        np.r_[dense.rows_of(domain)],
        np.unique(random.integers(len(dense.x), size=_ROWS_IF_LARGE), return_counts=True),
    )
    cluster, surveyed = np.array(0), 0
    for level in dense.levels[1:]:
        surveyed = int(level.max()) + 1
        cluster = np.where(
            np.arange(len(chosen)) < len(chosen) / 2, np.r_[level[rows], surveyed + 1][0], surveyed
        )
        chosen, count, cluster = (
            x[np.argsort(cluster, kind="stable")] for x in (chosen, count, cluster)
        )
    return Census(
        areas=Areas(pd.Index(zero)),
        slices=Slices.of_whole_domains(zero, zero + domain),
        cells=Cells(dense.x[chosen], 0 * chosen, 1.0 * count, cluster=cluster),
        sample=SampledUnits(rows, 0 * rows, linked=False),
        terms=CensusTerms(dense.owner),
        clusters=CensusClusters(surveyed),
    )


def _stand_ins(model: Model, cells: Cells, standardised: Array) -> Cells:
    """Summarise cells as those of a large census are."""
    columns, (group, first) = (
        distinct_columns(model),
        number_distinct(cells.slice_index, cells.varying("cluster")),
    )
    terms, sizes = slice(columns.max() + 1), np.full(len(first), _ROWS_IF_LARGE)
    binning = Binning.of(survey_of(model).x[:, terms], columns, standardised, sizes)
    bins = binning.summarise(cells.x[:, terms].copy(), group, cells)
    return binning.stand_ins(bins, cells.take(first))


def _plain_draws(
    claim: Claim,
    beta: Array,
    dense: DenseSurvey,
    zeros: list[tuple[DenseLogistic, Array]],
    random: np.random.Generator,
    families: list[_Targets],
    census: Census,
    count: int,
) -> list[Array]:
    """Return ``(L, D, indicators)`` draws for each family of targets."""

    def h(z: Array) -> Array:
        return np.column_stack([target(z) for family in families for target in family.values()])

    cells, draws, back = census.cells, [], partial(to_responses, claim.model.transforms)
    for area, domain in enumerate(census.slices.survey_domain):
        repeats = (cells.count * (cells.slice_index == area)).astype(int)
        x = cells.x.repeat(repeats, axis=0)
        clusters = [codes.repeat(repeats) for codes in cells.varying("cluster")]
        parts = []
        for part in np.array_split(range(count), 1 + count * len(x) // _AT_ONCE):
            if claim.weighted:
                given = census.sample.linked, beta, claim.model.transforms, len(part), random
                parts.append(h(dense.draw_weighted_domain(domain, x, *given)))
            else:
                plain = census.sample.linked, beta, zeros, back, len(part), random
                parts.append(h(dense.draw_domain(domain, x, clusters, *plain)))
        draws.append(np.concatenate(parts))
    return np.split(np.stack(draws, axis=1), np.cumsum([len(f) for f in families[:-1]]), axis=-1)
