"""The population against the survey, term by term: `Estimates.check_population`.

The model carries the survey's relations over to the population's covariates. That goes wrong where
the population has values that the survey never saw, or has the same column in other codes. Every
real census differs somewhat from a survey, so a difference counts only if it moves an estimate.

A column *fails* if putting its values at the edge of the survey's range, or giving them the
survey's means, would move the average area by half a typical rmse. For values outside the range one
area is enough: it must move by a fifth of its estimate, though never by less than 1.5 typical
errors, and 4 always suffice. An indicator that is no mean over units is judged by the means of its
responses.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..census.cell_coding import distinct_columns
from ..census.cells import Cells, unless_shared
from ..census.extrapolation import Outside
from ..core.arrays import Array, quotient, sum_by
from ..core.noise import Stratified, Streams
from ..display import number
from ..errors import DataWarning, counted, listing, warn
from ..indicators.indicator import Indicator
from ..indicators.standard import Mean
from ..predict.predictor import Predictor
from ..predict.problem import Problem
from ..predict.routes import Effort
from ..predict.simulation import draw_rows
from ..results.estimates import POPULATION_COLUMNS
from ..running import stream
from ..survey import frames
from ..survey.model import survey_of

_FALSE_ALARMS = 1e-3  # of all the tests of means together, before their effect is looked at
_ON_AVERAGE = 0.5  # typical errors, by which the average area must move for that to matter
# Some area is always the unluckiest, so one alone must move further: by this share of its
# estimate, though by no fewer and no more than these typical errors.
_IN_ONE_AREA, _LEAST_ERRORS, _MOST_ERRORS = 0.2, 1.5, 4.0
_NEGLIGIBLE = 0.01  # of an estimate
_DRAWS = 100_000  # units, from which one move is worked out


def check_population(problem: Problem, estimate: Array, rmse: Array) -> pd.DataFrame:
    """Compare each covariate in the two tables, and warn of each one that moves the estimates."""
    survey = survey_of(problem.model)
    if survey.covariates.columns.empty:
        return pd.DataFrame(columns=POPULATION_COLUMNS)
    means, moves, rows = _Means(problem), _Moves(problem, estimate, rmse), []
    for name in survey.covariates:
        terms = np.concatenate([coding.reads(name) for coding in survey.codings])
        outside, findings, found = problem.outside.get(name), [], []
        if outside is not None:
            found.append(moves.of(outside.cells, outside.at_edge, single_areas=True))
            findings.append(_range_in_words(problem, name, outside))
        if (means.is_clear & terms).any():
            sample = _some_cells(problem)
            shifted = sample.x + means.shifts[sample.slice_index] * terms
            found.append(moves.of(sample, shifted, single_areas=False))
            findings.append(means.in_words(terms))
        worst = max(found, default=_Move(), key=lambda move: move.size)
        if worst.matters:
            _warn(problem, name, findings, worst, is_outside=found[0].matters and bool(outside))
        verdict, beyond = "fail" if worst.matters else "pass", outside.rows if outside else 0
        for term in means.distinct(terms):
            figures = means.survey[term], means.population[term], means.error[term]
            rows.append((name, means.names[term], *figures, beyond, worst.effect, verdict))
    return pd.DataFrame(rows, columns=POPULATION_COLUMNS)


class _Means:
    """Each term's weighted mean in the survey, against the population's in the same domains.

    A sampled unit's term less its domain's mean has a population total of zero, under any design.
    So has that gap times the domain's mean, which shows codes that are reversed or misplaced.

    Attributes
    ----------
    survey, population, error : (p,) both means, and the standard error of their difference.
    is_clear : (p,) the terms in which the design does not allow for what is seen.
    shifts : (D, p) what would bring the census's domains into line with the survey.
    """

    def __init__(self, problem: Problem) -> None:
        model, census = problem.model, problem.census
        survey, self._columns = survey_of(model), distinct_columns(model)
        self.names = model.terms.get_level_values("term")
        x, weight = survey.x[:, : self._columns.max() + 1].T, survey.weights
        mass, seen = census.cells.units, np.ones(len(census.observed_area))
        if (name := problem.options.unit_weights) is not None and census.sample.linked:
            weight = weight * frames.unit_weights(model.data, name, "survey")[survey.rows]
            mass, seen = census.cells.weight_sum(), census.observed_weight
        totals, sizes = (
            sum_by(of_cells * mass, census.cells.slice_index, census.slice_count)
            + sum_by(of_units * seen, census.sample.slice_index[: len(seen)], census.slice_count)
            for of_cells, of_units in (
                (census.cells.x.T[: len(x)], x[:, census.sample.rows[: len(seen)]]),
                (1.0, 1.0),
            )
        )
        by_domain = quotient(
            np.array([census.slices.domain_totals(x) for x in totals]),
            census.slices.domain_totals(sizes),
        )
        position = np.full(len(model.sizes) + 1, -1)
        position[census.slices.survey_domain] = np.arange(census.slice_count)
        domain = position[survey.regressors.domain]
        self._design, self._weight = survey.design, quotient(weight, weight @ (domain >= 0))
        self._weight = self._weight * (domain >= 0)
        self._ratios = quotient(
            survey.design.replicates.T, survey.weights[: len(survey.design.replicates)]
        )

        theirs = by_domain[:, domain]
        population, gaps = theirs @ self._weight, x - theirs
        gap, error = self._slope(gaps, np.ones(gaps.shape))
        slope, slope_error = self._slope(gaps, theirs - population[:, None])
        units = np.count_nonzero(np.bincount(survey.design.psu, self._weight))
        if len(problem.population_sample):
            # Its own domain means are noisy, which adds to the gap, and flattens the slope.
            error *= np.sqrt(1 + units / len(np.unique(problem.population_sample.cluster)))
            slope[:] = 0
        limit = -stdtrit(max(units - 1, 1), _FALSE_ALARMS / (4 * len(x)))
        rounding = 1e-6 * np.abs(x).max(1)
        by_level = np.abs(gap) > limit * error + rounding
        self._by_slope = np.abs(slope) > limit * slope_error + 1e-3
        shifts = gap * by_level + (by_domain.T - population) * slope * self._by_slope
        self._scores = np.abs(gap) / (error + rounding + 1e-300) * by_level
        self._slopes = 1 + slope
        self.survey, self.population, self.error, self.is_clear, self.shifts = (
            values[..., self._columns]
            for values in (population + gap, population, error, by_level | self._by_slope, shifts)
        )

    def _slope(self, gaps: Array, along: Array) -> tuple[Array, Array]:
        """Regress each term's gaps on ``along``; return the slope and its standard error."""
        weighted = self._weight * along
        squares = (weighted * along).sum(1)
        squares = np.where(squares > 1e-20 * (gaps**2 @ self._weight), squares, 0)
        slope = quotient((weighted * gaps).sum(1), squares)
        scores = quotient(weighted * (gaps - slope[:, None] * along), squares[:, None])
        # Strata are left out, which errs towards a pass and needs no second cluster in each.
        variance = np.array([(np.bincount(self._design.psu, x) ** 2).sum() for x in scores])
        if len(self._design.factors):
            variance = np.maximum(variance, self._design.factors @ (self._ratios @ scores.T) ** 2)
        return slope, np.sqrt(variance)

    def distinct(self, terms: Array) -> Array:
        """List the marked terms, but only once if both formulas have them."""
        chosen = np.flatnonzero(terms)
        return chosen[~self.names[chosen].duplicated()]

    def in_words(self, terms: Array) -> str:
        """Describe the clearest difference among the marked terms."""
        chosen = np.flatnonzero(terms & self.is_clear)
        term = chosen[self._scores[self._columns[chosen]].argmax()]
        if not self._scores[column := self._columns[term]]:
            return (
                f"From domain to domain, the survey's mean of {self.names[term]!r} follows the "
                f"population's with a slope of {self._slopes[column]:.2f}, where 1 is right."
            )
        return (
            f"The mean of {self.names[term]!r} is {number(self.population[term])} in the "
            f"population and {number(self.survey[term])} in the survey, with a standard error of "
            f"{number(self.error[term])}."
        )


class _Move(NamedTuple):
    """The largest move of an estimate: over what would matter, as a share of it, and in words."""

    size: float = 0.0
    effect: float = 0.0
    words: str = ""

    @property
    def matters(self) -> bool:
        return self.size > 1


class _Moves:
    """Works out how far the estimates would move if some rows had other terms.

    That can be added up row by row only for a mean over units. So for any other indicator, the
    means of the responses that it reads are looked at instead.
    """

    def __init__(self, problem: Problem, estimate: Array, rmse: Array) -> None:
        self._problem, asked, responses = problem, problem.indicators, problem.model.responses
        self._known = {
            item: (estimate[:, column], rmse[:, column])
            for column, item in enumerate(asked)
            if item._is_additive
        }
        read = {
            k
            for item in asked
            for k in range(len(responses))
            if not item._is_additive and item._response in (None, k)
        }
        averaged = {item._averaged_response for item in asked}
        self._means = [Mean(f"mean_{responses[k]}", k) for k in sorted(read) if k not in averaged]

    def of(self, rows: Cells, x: Array, *, single_areas: bool) -> _Move:
        """Compare ``rows`` with the same at the terms ``x``, under the same random numbers."""
        census, found = self._problem.census, [_Move()]
        count = int(np.clip(_DRAWS // max(len(rows), 1), 4, 100))
        pair = [
            draw_rows(census, self._problem.typical, part, count, Stratified([stream(0, 8)]))
            for part in (rows, replace(rows, x=x))
        ]
        for item in [*self._known, *self._means]:
            now, then = (
                item._for_units(rows.trait)
                ._weighted_unit_values(z, unless_shared(rows.weight))
                .mean(0)
                for z in pair
            )
            change = (now - then) * rows.count
            total = np.bincount(census.slices.area[rows.slice_index], change, census.area_count)
            move = total / census.total_weight
            if item in self._known:
                found.append(self._judge(item, move, *self._known[item], single_areas))
            elif self._may_matter(item, move):
                found.append(self._judge(item, move, *self._of_means[item], single_areas))
        return max(found, key=lambda move: move.size)

    def _may_matter(self, item: Indicator, move: Array) -> bool:
        usual = np.nanmean(np.abs(survey_of(self._problem.model).z[:, item._averaged_response]))
        return not np.abs(move).max() < _NEGLIGIBLE * usual / 2

    @cached_property
    def _of_means(self) -> dict[Indicator, tuple[Array, Array]]:
        problem = self._problem
        predictor = Predictor(problem.census, self._means, problem.typical).for_replicates()
        (mean,), (variance,) = predictor.moments(
            problem.typical, Streams([stream(0, 8)]), Effort(20)
        )
        return dict(zip(self._means, zip(mean.T, np.sqrt(variance.T), strict=True), strict=True))

    def _judge(
        self, item: Indicator, move: Array, estimate: Array, rmse: Array, single_areas: bool
    ) -> _Move:
        census, size = self._problem.census, np.abs(estimate)
        # The rows in doubt swell their own area's error, so the typical area's is the yardstick.
        unit = (
            size
            if item._interval_scale(self._problem.model.transforms) == "log"
            else np.ones(len(size))
        )
        shown = (rmse / unit)[np.isfinite(rmse / unit) & (rmse > 0)]
        error = (
            unit * np.median(shown) if len(shown) else 0.1 * np.median(size) * np.ones(len(size))
        )
        error = np.maximum(error, _NEGLIGIBLE * size)
        bar = np.clip(_IN_ONE_AREA * size, _LEAST_ERRORS * error, _MOST_ERRORS * error)
        relative, alone = (
            np.where(np.isfinite(move), np.nan_to_num(np.abs(move) / x), np.inf)
            for x in (error, bar)
        )
        widely, locally = relative.mean() / _ON_AVERAGE, alone.max() if single_areas else 0.0
        area = int(alone.argmax()) if single_areas else np.argsort(relative)[len(size) // 2]
        effect = float(quotient(np.abs(move[area]), size[area]))
        words = (
            f"{item.name!r} in {listing(census.areas.labels[[area]])} by about {number(move[area])} of "
            f"its {number(estimate[area])}, beside a typical error of {number(error[area])}"
        )
        if (others := int((relative > _ON_AVERAGE).sum()) - 1) > 0:
            words += f", and {counted(others, 'other area')} by over half such an error"
        return _Move(max(widely, locally), effect, words)


def _some_cells(problem: Problem) -> Cells:
    """Pick a few cells of each domain, in proportion to their units, to stand for them all."""
    census = problem.census
    cells, domains = census.cells, np.flatnonzero(census.rest_weight > 0)
    each = int(np.clip(_DRAWS / 10 // census.slice_count, 2, 50))
    ends = np.cumsum(census.rest_weight)[domains, None]
    marks = ends - census.rest_weight[domains, None] * (np.arange(each) + 0.5) / each
    picked = cells.take(np.searchsorted(np.cumsum(cells.weight_sum()), marks.ravel()))
    return replace(picked, count=census.rest_weight[picked.slice_index] / each / picked.weight)


def _range_in_words(problem: Problem, name: str, outside: Outside) -> str:
    low, high = survey_of(problem.model).ranges[name]
    values = " to ".join(dict.fromkeys(f"{value:.10g}" for value in outside.ends))
    if outside.ends[0] < low and outside.ends[1] > high:
        values = "as low as {:.10g} and as high as {:.10g}".format(*outside.ends)
    return (
        f"It is {values} in {counted(outside.rows, 'row')} of the population "
        f"({listing(outside.labels)}), outside the survey's {low:.10g} to {high:.10g}."
    )


def _warn(
    problem: Problem, name: str, findings: list[str], move: _Move, *, is_outside: bool
) -> None:
    model = problem.model
    advice = "Check that both tables use the same codes and units, and cover the same population."
    if is_outside:
        low, high = survey_of(model).ranges[name]
        advice += (
            ' Fill in any code for "unknown". If the values are real, the model extrapolates: '
            f"cap them in the formula, as in np.clip({name}, {low:.10g}, {high:.10g}), or use a "
            "term that flattens out, such as a log."
        )
    elif lacking := [x for x in ("weights", "cluster") if getattr(model, x) is None]:
        advice += f" If the survey's design explains it, name its {'= and '.join(lacking)}=."
    warn(
        f"The population disagrees with the survey in {name!r}. {' '.join(findings)} That moves "
        f"{move.words}. {advice} See estimates.check_population().",
        DataWarning,
        problem.notes,
    )
