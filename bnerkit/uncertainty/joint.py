"""Draws of a whole population, in which areas have something in common.

The slices of a domain share its effects, and those of any cluster that they split. A relative line
is shared by every area, and depends on them all.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from typing_extensions import override

from ..census.census import Census
from ..core.arrays import Array, spans
from ..core.laws import Law
from ..core.levels import Level
from ..core.noise import Streams
from ..indicators.lines import medians_read
from ..predict.draws import Drawn
from ..predict.inference import Batch
from ..predict.predictor import Predictor
from ..predict.problem import Problem
from ..predict.routes import Advance, Route
from ..running import stream
from ..survey.model import survey_of

_SPREAD_OVER = 50  # times a shared cluster's copies; what they then add again is negligible
_ANCHOR_DRAWS = 200


class SharedEffects:
    """Draws the effects that slices share, before any slice's units are drawn.

    Attributes
    ----------
    census : the one to draw those units from. Its shared clusters count as sampled, since their
        effects are then known.
    """

    def __init__(self, census: Census) -> None:
        self._first, self._position = census.slices.distinct_domains()
        self.census, self._levels = census, [Level.of(self._position, np.arange(len(self._first)))]
        for level in census.levels[1:]:
            self._share(level)

    def _share(self, clusters: Level) -> None:
        """Renumber the clusters: first the sampled ones, and those that lie in several slices."""
        census, sampled = self.census, self.census.clusters.sampled
        is_shared = np.bincount(clusters.number, minlength=sampled) > 1
        is_shared[:sampled] = True
        count = int(is_shared.sum())
        numbers = np.where(is_shared, is_shared.cumsum() - 1, count + np.arange(len(is_shared)))
        number = numbers[clusters.number]
        shared, level = number < count, Level.of(number, np.zeros(count, int))
        level.domain[number[shared]] = self._position[clusters.domain[shared]]
        np.maximum.at(level.copies, number[shared], clusters.copies[shared])
        self._levels.append(level)
        # The mean of the copies' effects is drawn here, and must not be drawn again.
        units = np.ceil(np.bincount(clusters.of_row, census.cells.count)).astype(int)
        spread = np.minimum(units, _SPREAD_OVER * clusters.copies)
        copies = np.where(shared & (clusters.copies > 1), spread, clusters.copies)
        cells = replace(
            census.cells, cluster=number[clusters.of_row], copies=copies[clusters.of_row]
        )
        renumbered = census.clusters._replace(sampled=count)
        self.census = replace(census, cells=cells.sorted(), clusters=renumbered)

    def settle(self, law: Law, streams: Streams) -> Law:
        """Return the law of the slices, given a draw of all that they share."""
        law = law.in_domains(self._first).fix_effects(self._levels, streams)
        return law.in_domains(self._position)


class JointDraws(Route):
    """Draws what the areas share, then any relative lines, and then the areas.

    A line follows the drawn population's median, if the census has all the survey's domains.
    ``anchored`` lines are moved so that they centre on the survey's own. That is an error of known
    size, so each draw's line gets a normal error of the same size.
    """

    def __init__(self, problem: Problem, algorithm: str, *, anchored: bool) -> None:
        self._shared = shared = SharedEffects(problem.census)
        super().__init__(problem.census, problem.indicators)
        census, typical = shared.census, problem.typical
        self._areas = Predictor(
            census, problem.indicators, typical, algorithm, error=problem.population_error
        )
        medians, self._scale = medians_read(problem.indicators), np.ones(1)
        self._medians: Predictor | None = None
        self._anchored, routes = anchored, [self._areas]
        if medians and has_whole_survey(problem):
            nation = census.with_areas(pd.Index(["all"]), np.zeros(census.slice_count, dtype=int))
            self._medians = Predictor(nation, medians, typical, algorithm)
            routes.append(self._medians)
        self.units, self.work = sum(x.units for x in routes), sum(x.work for x in routes)
        if anchored and self._medians is not None:
            problem.check_cost(_ANCHOR_DRAWS * self._medians.units, "give the line as a number")
            streams, z = Streams([stream(problem.seed, 5)]), survey_of(problem.model).z[None]
            each = map(typical.repeat(_ANCHOR_DRAWS).take, spans(_ANCHOR_DRAWS, 1))
            usual = np.mean([self._medians_of(self._settled(x, streams), streams) for x in each], 0)
            self._scale = problem.medians(z) / usual

    @override
    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        return self.draw_with_excess(batch, streams, advance).values

    @override
    def draw_with_excess(self, batch: Batch, streams: Streams, advance: Advance = None) -> Drawn:
        batch = self._settled(batch, streams)
        if self._medians is not None:
            scale = self._scale ** (1 + streams.normal(len(batch), 1)) if self._anchored else 1
            batch = replace(batch, medians=self._medians_of(batch, streams) * scale)
        return self._areas.draw_with_excess(batch, streams, advance)

    def _settled(self, batch: Batch, streams: Streams) -> Batch:
        return replace(batch, law=self._shared.settle(batch.law, streams))

    def _medians_of(self, batch: Batch, streams: Streams) -> Array:
        assert self._medians is not None
        return self._medians.draw(batch, streams)[:, 0]


def has_whole_survey(problem: Problem) -> bool:
    """Say whether the census has all the domains that the survey's median describes."""
    return (
        np.isin(np.arange(len(problem.model.sizes)), problem.census.slices.survey_domain)
        .all()
        .item()
    )


def whole_population(problem: Problem, predictor: Predictor, *, anchored: bool = False) -> Route:
    """Return the route that draws all the areas jointly, as parts of one population."""
    needs_more = problem.census.slices.split_domains or medians_read(problem.indicators)
    if predictor.task.algorithm == "paper" or not needs_more:
        return predictor
    return JointDraws(problem, predictor.task.algorithm, anchored=anchored)
