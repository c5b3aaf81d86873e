"""The shared predictor. `plan` gives each area and indicator a route, and `Predictor` runs them.

A *route* is one way to compute indicators from a distribution, such as simulation or a formula.
Each has a *claim*: a function that picks out the areas and indicators that the route can do.

A `Part` is one route with the areas and indicators (*columns*) that it claimed, and a *plan* is a
list of parts. A ``batch`` holds each member's distribution, by *slice*: the part of one domain that
lies in one area. The *excess* of a draw is the noise that comes of simulating only a subsample of a
large area.

Shapes in this file: b members (sets of parameter values), A areas and I indicators.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from typing_extensions import override

from ..census.census import Census
from ..census.clustering import with_even_clusters
from ..core.arrays import Array
from ..core.noise import Streams
from ..indicators.indicator import Indicator
from . import simulation
from .closed_forms import exact, matched
from .draws import Drawn, Excess
from .inference import Batch
from .integration import claim as integration
from .population_error import PopulationError
from .routes import Advance, Effort, Part, Route, Task
from .subsamples import subsample

# A claim is given the task and a mask (A, I) of what is still unclaimed. It yields what it takes.
Claim: TypeAlias = Callable[[Task, Array], Iterable[Part]]

# Each algorithm's claims, the quickest route first. The last takes whatever is left.
ALGORITHMS: dict[str, list[Claim]] = {
    "auto": [
        exact.claim,
        matched.claim_whole_areas,
        integration.claim,
        subsample.claim,
        matched.claim_parts_of_areas,
        simulation.claim,
    ],
    "simulate": [simulation.claim],
    "paper": [simulation.claim_for_independent_units],
}

_NO_ERROR = PopulationError()


def plan(task: Task) -> list[Part]:
    """Decide which route (formula, integration or simulation) computes each area's indicators.

    The routes are asked in turn, the quickest first. Each takes, or *claims*, what it can do
    accurately of what is still left, and the last takes all the rest.

    The parts are returned in the order in which they will run, the last claimed first. No two fill
    in the same entry, so the order does not affect accuracy. It does fix which random numbers each
    part gets, and so must be kept if a seed is to give the same results.
    """
    unclaimed = np.ones((task.census.area_count, len(task.indicators)), dtype=bool)
    parts: list[Part] = []
    # `task.algorithm` is the user's option: "auto", "simulate" or "paper".
    for claim in ALGORITHMS[task.algorithm]:
        claimed_parts = list(claim(task, unclaimed))
        for part in claimed_parts:
            # Of the part's areas and indicators, only those that it declined are offered again.
            unclaimed[np.ix_(part.areas, part.columns)] &= part.declined
        parts.extend(claimed_parts)
    return parts[::-1]


class Predictor(Route):
    """Turns distributions into the indicators of a census's areas, by the routes of a `plan`.

    The arguments are those of `Task`. ``error`` is the sampling error of a population that is
    itself a weighted sample, and is added to whatever the routes give.
    """

    def __init__(
        self,
        census: Census,
        indicators: Sequence[Indicator],
        reference: Batch,
        algorithm: str = "auto",
        *,
        quick: bool = False,
        error: PopulationError = _NO_ERROR,
    ) -> None:
        super().__init__(census, indicators)
        self.task = Task(census, indicators, reference, algorithm, quick)
        self._population_error = error

    @cached_property
    def for_moments(self) -> list[Part]:
        """The plan for means and variances, in which each indicator may take its own route."""
        return plan(self.task)

    @cached_property
    def for_draws(self) -> list[Part]:
        """The plan for joint draws, in which one route takes all the indicators of an area.

        A bootstrap population or a posterior draw needs an area's indicators to come from the same
        simulated values, so that they covary as they should.
        """
        return plan(replace(self.task, joint=True))

    # Means and variances

    @override
    def moments(self, batch: Batch, streams: Streams, effort: Effort) -> tuple[Array, Array]:
        """Return the predictive mean and variance of every indicator, each ``(b, A, I)``.

        The first use of `for_moments` calls `plan`, which chooses the routes. Each route's own
        ``moments`` then fills in the areas and indicators that it claimed.
        """
        return self._gather_moments(self.for_moments, batch, streams, effort)

    def exact_moments(self, batch: Batch) -> tuple[Array, Array]:
        """Return the `moments` that need no random draws, and NaN in place of the others.

        These come from formulas or integration, so they have no Monte Carlo error. They can replace
        averages of draws, or serve to check them.
        """
        # A route that needs no draws says so however many it is offered.
        exact_parts = [part for part in self.for_moments if part.route.draws_for(2) == 0]
        return self._gather_moments(exact_parts, batch, Streams([]), Effort(draws=0))

    def _gather_moments(
        self, parts: list[Part], batch: Batch, streams: Streams, effort: Effort
    ) -> tuple[Array, Array]:
        """Run each part's route, and put its means and variances in their place in the whole.

        A part is one route with the areas and the indicators (``columns``) that it computes.
        Entries of the ``(b, A, I)`` results that no part covers stay NaN.
        """
        shape = (len(batch), self.census.area_count, len(self.indicators))
        mean = np.full(shape, np.nan)
        variance = np.full(shape, np.nan)
        for part in parts:
            part_mean, part_variance = part.route.moments(
                self._batch_for(part, batch), streams, effort
            )
            areas, columns = np.ix_(part.areas, part.columns)
            for whole, of_part in [(mean, part_mean), (variance, part_variance)]:
                # What this route declined belongs to another, and must not be overwritten.
                so_far = whole[:, areas, columns]
                whole[:, areas, columns] = np.where(part.declined, so_far, of_part)
        # The added variance is zero unless the population is itself only a weighted sample.
        return mean, variance + self._population_error.variance(mean)

    def _batch_for(self, part: Part, batch: Batch) -> Batch:
        """Keep the distributions of only those slices that make up a part's areas.

        A part's route knows only its own areas, and numbers their slices (the parts of domains in
        them) from zero. The batch must be cut down to match.
        """
        if len(part.slices) == self.census.slice_count:
            return batch
        return batch.in_domains(part.slices)

    # Joint draws

    @override
    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        """Draw all the indicators jointly, once for each member: ``(b, A, I)``."""
        return self.draw_with_excess(batch, streams, advance).values

    @override
    def draw_with_excess(self, batch: Batch, streams: Streams, advance: Advance = None) -> Drawn:
        """Draw each part's areas by its route, and record the noise that any subsamples add.

        For a very large area, a route may simulate only a subsample of the units. Its draws then
        vary too much. That *excess* is returned beside the values, so that the caller can take it
        out.
        """
        shape = (len(batch), self.census.area_count, len(self.indicators))
        values = np.empty(shape)
        excess = Excess(added=np.empty(shape), real=np.empty(shape))
        for part in self.for_draws:
            drawn = part.route.draw_with_excess(self._batch_for(part, batch), streams, advance)
            values[:, part.areas] = drawn.values
            excess.added[:, part.areas] = drawn.excess.added
            excess.real[:, part.areas] = drawn.excess.real

        # This changes nothing unless the population is itself only a weighted sample.
        values = self._population_error.added_to(values, streams)
        if excess.added.any():
            return Drawn(values, excess)
        return Drawn.exactly(values)

    # What the plans cost, and how noisy they are

    @property
    def units(self) -> float:  # type: ignore[override]
        """The number of units that one joint draw simulates."""
        return sum(part.route.units for part in self.for_draws)

    @property
    def work(self) -> float:  # type: ignore[override]
        """The whole cost of one joint draw, measured in simulated units."""
        return sum(part.route.work for part in self.for_draws)

    @property
    def has_excess(self) -> Array:
        """Mark the areas ``(A,)`` whose draws come from subsamples, and so have an `Excess`."""
        is_subsampled = np.zeros(self.census.area_count, dtype=bool)
        for part in self.for_draws:
            if part.route.adds_noise:
                is_subsampled[part.areas] = True
        return is_subsampled

    @property
    def averages_its_draws(self) -> bool:
        """Whether `moments` does no better than to average joint draws, and costs as much.

        That is so if the moments would simulate at least as many units for each draw as a joint
        draw does. A caller that has joint draws already can then average those, and skip `moments`.
        """
        if self.has_excess.any():
            return False
        return self.units_for_moments(1) >= self.units > 0

    def units_for_moments(self, draws: int) -> float:
        """Return how many units `moments` simulates for each member, if asked for ``draws``.

        This measures running time, so that callers can judge the cost of a job before they start
        it. Routes with formulas average no draws, and add nothing.
        """
        return sum(part.route.draws_for(draws) * part.route.units for part in self.for_moments)

    def variance_noise(self, draws: int) -> Array:
        """Return the relative Monte Carlo variance ``(A, I)`` of the variances from `moments`.

        For the sample variance of S normal draws it is 2 / (S - 1). A formula has none.

        The bootstrap uses this to allow for the noise in its replicates' variances.
        """
        noise = np.zeros((self.census.area_count, len(self.indicators)))
        for part in self.for_moments:
            draws_averaged = part.route.draws_for(draws)
            if draws_averaged:
                noise[np.ix_(part.areas, part.columns)] = 2 / (draws_averaged - 1)
        return noise

    def for_replicates(self) -> Predictor:
        """Return a quicker and coarser predictor, for the replicates of a bootstrap.

        A small error in a replicate's prediction enters the MSE only through its square.
        """
        task = self.task
        # Taking a slice's unsampled clusters to be alike lets their cells merge, which saves time.
        census = with_even_clusters(task.census) if task.algorithm == "auto" else task.census
        return Predictor(
            census,
            task.indicators,
            task.reference,
            task.algorithm,
            # Each route then accepts larger errors of approximation.
            quick=True,
            error=self._population_error,
        )
