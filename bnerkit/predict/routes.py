"""Routes: the ways from a batch of laws to indicators, which all have one signature.

Simulation is the definition, and serves any law. The other routes are accelerators. Each has a
*claim*, a function that picks out the areas and indicators that it can do; see `plan`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..census.census import Census
from ..core.arrays import CHUNK, Array, quotient, spans
from ..core.noise import Stratified, Streams
from ..indicators.indicator import Indicator
from ..running import stream
from .draws import Drawn, mean_and_variance
from .inference import Batch

Advance: TypeAlias = Callable[[float], None] | None  # moves a progress bar by so many units
T = TypeVar("T")

_USUAL_DRAWS, _FEWEST_TO_THIN = 200, 20
_STRATIFIED = (8, 16, 32, 64)
_NOISE = 0.025  # of a replicate's prediction, as a share of the predictive variance
_NOISE_OF_SPREAD = 0.12  # the variance of the log of its standard deviation


class Effort(NamedTuple):
    """How much to spend on predictive means and variances.

    Attributes
    ----------
    draws : the draws to average, wherever there is no formula.
    spare_units : more draws are made while they cost under this many simulated units.
    exact_variance : False if a rough variance will do.
    """

    draws: int
    spare_units: float = 0
    exact_variance: bool = True
    advance: Advance = None


class Route:
    """A way to the ``indicators`` of the areas of a ``census``.

    One that can `draw` has `moments` by averaging. One that knows only moments overrides those.

    Attributes
    ----------
    units, work : the units that one draw simulates, and its whole cost measured in such units.
    stratified : how many stratified draws do for a replicate's `moments`; 0 to take plain ones.
    adds_noise : whether its draws have an `Excess`.
    """

    units: float = 0
    work: float = 1
    stratified = 0
    adds_noise = False

    def __init__(self, census: Census, indicators: Sequence[Indicator]) -> None:
        self.census, self.indicators = census, indicators

    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        """Draw all the indicators jointly, once for each member: ``(b, A, indicators)``."""
        raise NotImplementedError(f"{type(self).__name__} claims no task that needs draws.")

    def draw_with_excess(self, batch: Batch, streams: Streams, advance: Advance = None) -> Drawn:
        """Do as `draw`, and say how much of the noise is the route's own."""
        return Drawn.exactly(self.draw(batch, streams, advance))

    def moments(self, batch: Batch, streams: Streams, effort: Effort) -> tuple[Array, Array]:
        """Return the predictive mean and variance, each ``(b, A, indicators)``."""
        count, found = self.affordable(self.draws_for(effort.draws), effort.spare_units), []
        for one in spans(len(batch), 1):
            random, is_stratified = streams.take(one), count < effort.draws
            random = Stratified(random.generators) if is_stratified else random
            draws = self.draw_many(batch.take(one), count, random, effort.advance)
            # Stratified draws have hardly any noise in their mean, which so costs them no freedom.
            found.append(mean_and_variance(draws, ddof=1 - is_stratified))
        mean, variance = np.swapaxes(found, 0, 1)
        return mean, variance

    def draws_for(self, draws: int) -> int:
        """Return how many draws `moments` averages if so many are asked for; 0 if it needs none."""
        if not self.stratified or draws <= _FEWEST_TO_THIN:
            return draws
        return min(draws, self.stratified << max(draws // _USUAL_DRAWS, 1).bit_length() - 1)

    def affordable(self, draws: int, spare_units: float, most: int = 20_000) -> int:
        """Return at least ``draws``, and more while they cost under ``spare_units`` units."""
        return max(draws, int(min(most, spare_units / self.work)))

    def draw_many(
        self, batch: Batch, count: int, streams: Streams, advance: Advance = None
    ) -> Array:
        """Return ``count`` draws for a batch of one."""
        blocks = spans(count, 16 * CHUNK // self.census.effect_count)
        batches = (batch.repeat(rows.stop - rows.start) for rows in blocks)
        return Drawn.joined(self.draw_with_excess(x, streams, advance) for x in batches).finished()


def draws_needed(route: Route, reference: Batch) -> int:
    """Return the fewest stratified draws whose mean has little noise, by trying them.

    That noise adds to a replicate's squared error. It depends on the law, the indicators and the
    areas' sizes: a law's own random numbers, for one, are not stratified at all. Under very heavy
    tails a few draws also miss the spread, by which errors are divided, and so widen the intervals.
    """
    repeats, random = max(4, 48 // route.census.area_count), Streams([stream(0, 3)])
    for route.stratified in _STRATIFIED[:-1]:
        trials = route.moments(reference.repeat(repeats), random, Effort(_USUAL_DRAWS))
        noise = np.nan_to_num(quotient(trials[0].var(0, ddof=1), trials[1].mean(0)))
        of_spread = np.log(np.where(trials[1] > 0, trials[1], np.nan)).var(0, ddof=1) / 4
        if (
            noise.mean(0).max() < _NOISE
            and np.nan_to_num(of_spread).mean(0).max() < _NOISE_OF_SPREAD
        ):
            return route.stratified
    return _STRATIFIED[-1]


class Part(NamedTuple):
    """What a ``route`` has claimed: some ``areas``, with their ``domains``, and indicators.

    ``declined`` (areas, columns) marks any of those that it leaves to other routes after all.
    """

    route: Route
    areas: Array
    domains: Array
    columns: Array
    declined: Array = np.zeros((1, 1), dtype=bool)


@dataclass(frozen=True)
class Task:
    """What a plan is made for.

    Attributes
    ----------
    reference : a batch of one typical member, at which the accuracy of a route is judged.
    algorithm : one of `ALGORITHMS`.
    quick : whether it predicts inside a bootstrap, which needs less accuracy.
    joint : whether it wants joint draws, so that a route must take all of an area's indicators.
    """

    census: Census
    indicators: Sequence[Indicator]
    reference: Batch
    algorithm: str = "auto"
    quick: bool = False
    joint: bool = False
    _results: dict[Any, Any] = field(default_factory=dict, repr=False)

    def once(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return ``function(self, *arguments)``, which several claims may need, computed once."""
        if (key := (function, arguments)) not in self._results:
            self._results[key] = function(self, *arguments)
        return self._results[key]

    def bundles(self, left: Array, *, custom_apart: bool = True) -> list[tuple[Array, Array]]:
        """Split what is ``left`` (A, indicators) into areas with the columns that they all lack.

        A user's function that must be simulated should not take the ready indicators with it.
        """
        found: dict[Any, list[int]] = {}
        for column in np.flatnonzero(left.any(0)).tolist():
            is_apart = (
                custom_apart and not self.joint and self.indicators[column]._is_users_function
            )
            found.setdefault((left[:, column].tobytes(), is_apart and column + 1), []).append(
                column
            )
        return [(np.flatnonzero(left[:, x[0]]), np.array(x)) for x in found.values()]

    def may_stratify(self, indicators: Sequence[Indicator]) -> bool:
        """Say whether a few stratified draws will do. A function of a whole area may need more."""
        is_rough = self.quick and not self.joint and self.algorithm == "auto"
        return is_rough and not any(item._is_unknown_statistic for item in indicators)

    def chosen(self, columns: Array) -> list[Indicator]:
        """Return the indicators in some columns."""
        return [self.indicators[column] for column in columns]
