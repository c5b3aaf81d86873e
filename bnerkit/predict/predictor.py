"""The shared predictor. `plan` gives each area and indicator a route, and `Predictor` runs them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from typing_extensions import override

from ..census.census import Census
from ..census.clustering import with_even_clusters
from ..core.arrays import Array
from ..core.noise import Streams
from ..indicators.indicator import Indicator
from . import simulation, subsample
from .closed_forms import exact, matched
from .draws import Drawn, Excess
from .inference import Batch
from .integration import claim as integration
from .population_error import PopulationError
from .routes import Advance, Effort, Part, Route, Task

_NO_ERROR = PopulationError()
# Each algorithm's claims, the quickest route first. The last takes whatever is left.
ALGORITHMS: dict[str, list[Callable[[Task, Array], Iterable[Part]]]] = {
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


def plan(task: Task) -> list[Part]:
    """Offer the areas and indicators to each route in turn, until all are claimed."""
    left = np.ones((task.census.area_count, len(task.indicators)), dtype=bool)
    parts: list[Part] = []
    for claim in ALGORITHMS[task.algorithm]:
        for part in list(claim(task, left)):
            left[np.ix_(part.areas, part.columns)] &= part.declined
            parts.insert(0, part)
    return parts


class Predictor(Route):
    """Turns batches of laws into the indicators of a census's areas, by the routes of a `plan`.

    The arguments are those of `Task`, and the ``error`` of the population's table, which is added
    to whatever the routes give.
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
        self.task, self._error = Task(census, indicators, reference, algorithm, quick), error

    @cached_property
    def for_moments(self) -> list[Part]:
        """The plan for means and variances, in which each indicator may go its own way."""
        return plan(self.task)

    @cached_property
    def for_draws(self) -> list[Part]:
        """The plan for joint draws."""
        return plan(replace(self.task, joint=True))

    @override
    def moments(self, batch: Batch, streams: Streams, effort: Effort) -> tuple[Array, Array]:
        return self._gather(self.for_moments, batch, streams, effort)

    def exact_moments(self, batch: Batch) -> tuple[Array, Array]:
        """Do as `moments` where that needs no random draws, and return NaN elsewhere."""
        parts = [part for part in self.for_moments if not part.route.draws_for(2)]
        return self._gather(parts, batch, Streams([]), Effort(0))

    @override
    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        return self.draw_with_excess(batch, streams, advance).values

    @override
    def draw_with_excess(self, batch: Batch, streams: Streams, advance: Advance = None) -> Drawn:
        shape = len(batch), self.census.area_count, len(self.indicators)
        values, *excess = (np.empty(shape) for _ in range(3))
        for part in self.for_draws:
            drawn = part.route.draw_with_excess(self._cut(batch, part), streams, advance)
            for whole, found in zip([values, *excess], [drawn.values, *drawn.excess], strict=True):
                whole[:, part.areas] = found
        values = self._error.added_to(values, streams)
        return Drawn(values, Excess(*excess)) if excess[0].any() else Drawn.exactly(values)

    @property
    def units(self) -> float:  # type: ignore[override]
        """The units that one draw simulates."""
        return sum(part.route.units for part in self.for_draws)

    @property
    def work(self) -> float:  # type: ignore[override]
        """The whole cost of one draw."""
        return sum(part.route.work for part in self.for_draws)

    @property
    def has_excess(self) -> Array:
        """Mark the areas whose draws have an `Excess`."""
        areas = [part.areas for part in self.for_draws if part.route.adds_noise]
        return np.isin(np.arange(self.census.area_count), np.concatenate([[], *areas]))

    @property
    def averages_its_draws(self) -> bool:
        """Whether `moments` does no better than to average draws, and costs as much."""
        return not self.has_excess.any() and self.units_for_moments(1) >= self.units > 0

    def units_for_moments(self, draws: int) -> float:
        """Return how many units `moments` simulates for each member."""
        return sum(part.route.draws_for(draws) * part.route.units for part in self.for_moments)

    def variance_noise(self, draws: int) -> Array:
        """Return the relative variance ``(A, indicators)`` of the variances from `moments`."""
        noise = np.zeros((self.census.area_count, len(self.indicators)))
        for part in self.for_moments:
            if count := part.route.draws_for(draws):
                noise[np.ix_(part.areas, part.columns)] = 2 / (count - 1)
        return noise

    def for_replicates(self) -> Predictor:
        """Return a quicker predictor, which is accurate enough inside a bootstrap."""
        task = self.task
        census = with_even_clusters(task.census) if task.algorithm == "auto" else task.census
        return Predictor(
            census, task.indicators, task.reference, task.algorithm, quick=True, error=self._error
        )

    def _gather(
        self, parts: list[Part], batch: Batch, streams: Streams, effort: Effort
    ) -> tuple[Array, Array]:
        found = np.full((2, len(batch), self.census.area_count, len(self.indicators)), np.nan)
        for part in parts:
            where: Any = (..., *np.ix_(part.areas, part.columns))
            moments = part.route.moments(self._cut(batch, part), streams, effort)
            found[where] = np.where(part.declined, found[where], moments)
        return found[0], found[1] + self._error.variance(found[0])

    def _cut(self, batch: Batch, part: Part) -> Batch:
        return (
            batch
            if len(part.domains) == self.census.slice_count
            else batch.in_domains(part.domains)
        )
