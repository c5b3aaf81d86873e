"""The route of subsamples: a large area, under any distribution, from only some of its units.

Given the random effects, an indicator of a large area is nearly that of a few thousand of its
units. But those few are noisier than the whole area, so their noise is measured and replaced. Each
draw of the effects is followed by three small simulations:

- Two *halves* of the subsample are picked independently. Their mean is the drawn value. Their
  difference shows the subsample's noise, which `Excess` takes out afterwards.
- One much smaller subsample is drawn twice. The difference shows the noise of independent units,
  which is scaled to the size of the real area and added to the value.

Units with very large weights are drawn once, along with the effects, and are part of all three
(see ``heavy_units.py``). What is said below of the effects then holds for these units too.

A *pick* is one choice of the subsamples' units, which serves several draws. A ``task`` holds the
census, the indicators and a typical distribution, its ``reference``. To *claim* areas and
indicators (*columns*) is to take on computing them, by yielding a `Part` of the plan.

Shapes in this file: b members (sets of parameter values, or draws), A areas and I indicators. A
*cell* holds alike units, and a *group* is the domain or cluster whose random effect a unit has.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from ...census.census import Census
from ...core.arrays import Array, quotient, spans
from ...core.noise import Balanced, Even, Streams
from ...indicators.indicator import Indicator
from ...running import stream
from ..draws import Drawn, Excess, where_defined, within_range
from ..inference import Batch
from ..routes import WORK_PER_EFFECT, Advance, Effort, Part, Route, Task
from ..simulation import Simulation
from .heavy_units import HeavyUnits, find_heavy
from .sampler import SystematicSampler

FEWEST_UNITS = 20_000  # unsampled units in an area; a smaller area is simulated whole
_SMALLEST_SIZE = 4000  # of a subsample
_SMALLEST_SIZE_FOR_RANKS = 20_000  # for indicators such as quantiles, which a small one biases
_LARGEST_SIZE = 200_000
_NOISE_SHARE = 0.15  # a subsample's noise should be under this share of the predictive variance
_TRIAL_DRAWS = 32  # in the trial that chooses the size
_TIMES_SMALLER = 16  # the subsample that is drawn twice is this many times smaller than the main
_DRAWS_PER_PICK = 8  # the draws that use the same units, before others are picked
_EFFECTS_AT_ONCE = 250_000  # this many effects are held at once, for `_DRAWS_PER_PICK` draws each
_BOUND_MARGIN = 10  # the factor of safety in `Subsample._bound_on_variance_from_effects`
# The noise of a few heavy units is far from normal. Its variance takes this many times the draws.
_TIMES_DRAWS_IF_HEAVY = 10


def claim(task: Task, unclaimed: Array) -> Iterator[Part]:
    """Claim the large areas in which a subsample would hold at most half of the units.

    A user's function of a whole area is never claimed, since it may be a total or a maximum.
    """
    census = task.census
    # `rest_sizes` counts the units to predict in each slice, the part of a domain in one area.
    is_large = np.bincount(census.slices.area, census.rest_sizes) >= FEWEST_UNITS
    # A bundle is a set of indicators (`columns`) that are still to do in the same `areas`.
    for areas, columns in task.bundles(unclaimed & is_large[:, None], custom_apart=False):
        is_suitable = np.array([not item._is_unknown_statistic for item in task.chosen(columns)])
        # Joint draws of an area's indicators must all come from one route.
        can_claim = is_suitable.all() if task.joint else is_suitable.any()
        if not can_claim:
            continue
        suitable_columns = columns[is_suitable]
        indicators = task.chosen(suitable_columns)

        # Areas with heavy units need more draws, so they get a route of their own.
        has_heavy = find_heavy(census.in_areas(areas)[0]).units_in_area > 0
        yield from _claim_if_cheaper(task, areas[~has_heavy], suitable_columns)
        # Heavy units get other weights in a subsample, which a user's function must not read.
        if not any(item._needs_every_unit(census.response_count) for item in indicators):
            yield from _claim_if_cheaper(task, areas[has_heavy], suitable_columns)


def _claim_if_cheaper(task: Task, areas: Array, columns: Array) -> Iterator[Part]:
    """Claim those of the areas that are at least twice as large as the subsample that they need.

    In those, simulating the subsample saves work. They are yielded as one `Part` of the plan: the
    route that will compute them, with the areas, their slices (the domains within them) and the
    indicators' ``columns``. The other areas are left to a later route.
    """
    if not len(areas):
        return
    indicators = task.chosen(columns)
    candidates, slices = task.census.in_areas(areas)
    sizes = _sizes_needed(candidates, indicators, task.reference.in_domains(slices))
    saves_work = candidates.sizes >= 2 * sizes
    if saves_work.any():
        claimed, slices = task.census.in_areas(areas[saves_work])
        route = Subsample(claimed, indicators, sizes[saves_work], quick=task.quick)
        yield Part(route, areas[saves_work], slices, columns)


def _sizes_needed(census: Census, indicators: Sequence[Indicator], reference: Batch) -> Array:
    """Return the subsample size ``(A,)`` whose noise is a small share of the predictive variance.

    Both are measured in a trial of the smallest size, and noise falls in proportion to the size.

    The trial draws the effects several times, and each time computes the indicators in two
    independent halves of a subsample. The halves' mean has the noise variance E(first - second)^2 /
    4. The predictive variance is the sum of parts from the effects, the area's own units and the
    parameters. Then

        size = trial size * noise variance / (allowed share * predictive variance),

    for the indicator that needs the most, and within limits.
    """
    trial = Subsample(census, indicators, np.full(census.area_count, _SMALLEST_SIZE))
    streams = Streams([stream(0, 4)])  # a fixed seed, so that the plan is always the same
    given_effects = trial.draw_effects(reference.repeat(_TRIAL_DRAWS), streams)
    drawn = trial.draw_halves(given_effects, streams)
    first = np.nan_to_num(drawn.first)
    second = np.nan_to_num(drawn.second)
    noise_variance = ((first - second) ** 2).mean(0) / 4
    total_variance = ((first + second) / 2).var(0)

    # To be safe, take the total variance two standard errors below its estimate.
    relative_error = np.sqrt(2 / _TRIAL_DRAWS)
    from_effects = np.maximum(total_variance * (1 - 2 * relative_error) - noise_variance, 0)
    # The trial takes the parameters as known. But a Gini coefficient's error is nearly all theirs,
    # and is then about that of as many units as the survey has. So that much is added.
    survey_size = reference.survey.shape[1]
    # `area_noise` is a draw of the noise that the whole area's own units would add.
    from_units = (drawn.area_noise**2).mean(0)
    from_units_and_parameters = from_units * (1 + census.sizes / survey_size)[:, None]
    variance = from_effects + from_units_and_parameters

    needed = _SMALLEST_SIZE * quotient(noise_variance, _NOISE_SHARE * variance)
    needed = np.where(variance > 0, needed, np.inf)  # what never varied may yet be a rare event
    uses_ranks = any(indicator._needs_whole_area for indicator in indicators)
    smallest = _SMALLEST_SIZE_FOR_RANKS if uses_ranks else _SMALLEST_SIZE
    largest = np.clip(2 * survey_size, _SMALLEST_SIZE_FOR_RANKS, _LARGEST_SIZE)
    return needed.max(1).clip(smallest, largest).astype(int)


class DrawnHalves(NamedTuple):
    """What the subsamples show of the indicators, for each draw of the effects.

    Attributes
    ----------
    first, second : (b, A, I) the indicators in two halves that were picked independently.
    area_noise : (b, A, I) a draw of the noise that the real area's own units would add.
    """

    first: Array
    second: Array
    area_noise: Array

    @classmethod
    def joined(cls, blocks: Sequence[DrawnHalves]) -> DrawnHalves:
        """Put blocks of draws together, one after another."""
        return cls(
            first=np.concatenate([block.first for block in blocks]),
            second=np.concatenate([block.second for block in blocks]),
            area_noise=np.concatenate([block.area_noise for block in blocks]),
        )


class Subsample(Route):
    """The route that simulates only ``sizes`` (A,) of each area's units.

    A ``quick`` one, for bootstrap replicates, takes its moments from fewer draws of half the size.
    """

    adds_noise = True

    def __init__(
        self, census: Census, indicators: Sequence[Indicator], sizes: Array, *, quick: bool = False
    ) -> None:
        """Set up the sampler, and state the cost of one draw, by which the predictor plans.

        *Heavy* units have very large weights, and are in every subsample. ``units`` counts the
        units simulated in one draw: the subsample, a much smaller one twice, and the heavy ones.
        ``work`` adds the cost of drawing the effects.
        """
        super().__init__(census, indicators)
        self._sizes = sizes
        self._quick = quick
        heavy = find_heavy(census)
        self._sizes_without_heavy = census.sizes - heavy.units_in_area
        self._sampler = SystematicSampler(census, sizes, heavy)
        self._heavy: HeavyUnits | None = None
        if heavy.units_in_area.any():
            # A fixed seed settles which copy of its cluster each heavy unit lies in.
            self._heavy = HeavyUnits(self._sampler.heavy_units(stream(0, 5)))
        self.units = float(sizes.sum() * (1 + 2 / _TIMES_SMALLER) + heavy.units_in_area.sum())
        self.work = self.units + WORK_PER_EFFECT * self._sampler.group_count

    @override
    def draws_for(self, draws: int) -> int:
        """Round ``draws`` up to whole picks of units. A replicate gets just one pick.

        Areas with heavy units get ten times the draws, since the noise of those few units is far
        from normal, and its variance is harder to estimate.
        """
        if self._quick:
            return _DRAWS_PER_PICK
        if self._heavy is not None:
            draws *= _TIMES_DRAWS_IF_HEAVY
        picks = (draws + _DRAWS_PER_PICK - 1) // _DRAWS_PER_PICK
        return picks * _DRAWS_PER_PICK

    # The two steps of a draw

    def draw_effects(self, batch: Batch, streams: Streams) -> Batch:
        """Draw the random effects, which all the subsamples of one draw share."""
        return replace(batch, law=batch.law.draw_effects(self._sampler.levels, streams))

    def draw_halves(
        self, batch: Batch, streams: Streams, advance: Advance = None, size_factor: float = 1
    ) -> DrawnHalves:
        """Pick and simulate the subsamples, for a batch whose effects have been drawn.

        Their sizes are multiplied by ``size_factor``.

        Two half-sized subsamples are picked independently, and give the indicators ``first`` and
        ``second``. A small one of m units is simulated twice. Its difference times sqrt(m / (2 N))
        has the variance of the noise in the real area of N units, and is the ``area_noise``. The
        same picked units serve a few draws.
        """
        rng = streams.generators[0]
        small_factor = size_factor / _TIMES_SMALLER
        # Noise has a variance in proportion to 1 / size, and a difference has twice that of a draw.
        size_ratio = np.ceil(self._sizes * small_factor) / self._sizes_without_heavy
        to_real_size = np.sqrt(size_ratio / 2)[:, None]

        survey_size = batch.survey.shape[1]
        blocks = []
        for members in spans(len(batch), _DRAWS_PER_PICK):
            block = self._with_heavy_units_drawn(batch.take(members), rng)
            first_half = self._pick(size_factor / 2, survey_size, rng)
            second_half = self._pick(size_factor / 2, survey_size, rng)
            small = self._pick(small_factor, survey_size, rng)

            # Evenly spread errors keep the halves' noise low.
            first = first_half.draw(block, Even([rng]), advance)
            second = second_half.draw(block, Even([rng]), advance)
            # A real area's covariates are fixed, so its noise is that of the same units, redrawn.
            once = small.draw(block, Streams([rng]), advance)
            again = small.draw(block, Streams([rng]), advance)
            area_noise = np.nan_to_num(once - again) * to_real_size
            blocks.append(DrawnHalves(first, second, area_noise))
        return DrawnHalves.joined(blocks)

    def _with_heavy_units_drawn(self, given_effects: Batch, rng: np.random.Generator) -> Batch:
        """Draw any heavy units, whose values all the subsamples of one draw share."""
        if self._heavy is None:
            return given_effects
        return self._heavy.with_drawn_values(given_effects, Streams([rng]))

    def _pick(self, size_factor: float, survey_size: int, rng: np.random.Generator) -> Simulation:
        """Pick a subsample of ``size_factor`` times the usual size, and return its simulation.

        The subsample is a systematic sample of each area's units, held as a small census. Any units
        with very large weights are added to it, with their weights scaled down by the sampling
        fraction. Their values follow the ``survey_size`` rows of the survey.
        """
        sizes = np.ceil(self._sizes * size_factor).astype(int)
        subsample = self._sampler.sample(sizes, rng)
        if self._heavy is not None:
            sampling_fraction = sizes / self._sampler.area_lengths
            subsample = self._heavy.added_to(subsample, sampling_fraction, survey_size)
        return Simulation(subsample, self.indicators)

    # Joint draws

    @override
    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        """Draw the indicators ``(b, A, I)``, with the subsample's noise still in them."""
        return self.draw_with_excess(batch, streams, advance).values

    @override
    def draw_with_excess(self, batch: Batch, streams: Streams, advance: Advance = None) -> Drawn:
        """Draw the indicators, and record the subsample's noise so that it can be taken out.

        A draw is the mean of two independent half subsamples, plus a simulated noise of the size
        that the real area's units would add. So it varies too much, by the subsample's own noise.
        `Excess` records the squares of both noises, from which that extra variance is removed
        later.
        """
        blocks = []
        for members in spans(len(batch), _DRAWS_PER_PICK):
            block_streams = streams.take(members)
            given_effects = self.draw_effects(batch.take(members), block_streams)
            blocks.append(self.draw_halves(given_effects, block_streams, advance))
        first, second, area_noise = DrawnHalves.joined(blocks)

        values = (first + second) / 2
        subsample_noise = np.nan_to_num(first - second) / 2  # varies as much as the halves' mean
        # An indicator's scale, such as "log", implies a range that the noise must not leave.
        scales = [indicator._interval_scale(batch.transforms) for indicator in self.indicators]
        values = values + within_range(area_noise, values, scales)
        return Drawn(values, Excess(added=subsample_noise**2, real=area_noise**2))

    # Means and variances

    @override
    def moments(self, batch: Batch, streams: Streams, effort: Effort) -> tuple[Array, Array]:
        """Return the predictive mean and variance, each ``(b, A, I)``, one member at a time."""
        means = []
        variances = []
        for member in spans(len(batch), 1):
            mean, variance = self._member_moments(batch.take(member), streams.take(member), effort)
            means.append(mean)
            variances.append(variance)
        return np.stack(means), np.stack(variances)

    def _member_moments(
        self, batch: Batch, streams: Streams, effort: Effort
    ) -> tuple[Array, Array]:
        """Return one member's mean and variance ``(A, I)``, over `Balanced` values of the effects.

        The variance is that due to the effects, plus that due to the area's own units. The halves
        share only their effects, so their covariance estimates the first, free of their noise.
        """
        size_factor = 0.5 if self._quick else 1
        draws_at_once = _DRAWS_PER_PICK * max(_EFFECTS_AT_ONCE // self._sampler.group_count, 1)
        blocks = []
        for block in spans(self.draws_for(effort.draws), draws_at_once):
            repeated = batch.repeat(block.stop - block.start)
            # `Balanced` gives effects in opposite pairs, with exactly the right variance.
            given_effects = self.draw_effects(repeated, Balanced(streams.generators))
            blocks.append(self.draw_halves(given_effects, streams, effort.advance, size_factor))
        # Each is (draws, A, I): the indicators in two independent half subsamples, and a draw of
        # the noise that the real area's units would add.
        first, second, area_noise = DrawnHalves.joined(blocks)

        is_undefined = np.isnan(first) | np.isnan(second)
        halves = np.array([where_defined(first, is_undefined), where_defined(second, is_undefined)])
        mean = halves.mean((0, 1))
        deviations = halves - halves.mean(1, keepdims=True)
        covariance = (deviations[0] * deviations[1]).mean(0)

        bound = self._bound_on_variance_from_effects(given_effects, streams, size_factor)
        from_effects = np.fmin(np.maximum(covariance, 0), bound)
        from_units = (area_noise**2).mean(0)
        return mean, from_effects + from_units

    def _bound_on_variance_from_effects(
        self, given_effects: Batch, streams: Streams, size_factor: float
    ) -> Array:
        """Return a generous upper limit ``(A, I)`` on the variance that the effects cause.

        If the effects hardly matter to an indicator, the halves' covariance is all noise. Common
        random numbers reveal that: a few draws of the same units, with one seed, then nearly agree.

        So one small subsample is simulated under a few values of the effects, with the same errors
        each time. The variance of the results, times a factor of safety, is the limit.
        """
        few_draws = given_effects.take(slice(_DRAWS_PER_PICK))
        seed = int(streams.generators[0].integers(2**63))
        common = Streams([stream(seed) for _ in range(len(few_draws))])
        survey_size = few_draws.survey.shape[1]
        small = self._pick(size_factor / _TIMES_SMALLER, survey_size, common.generators[0])
        few_draws = self._with_heavy_units_drawn(few_draws, streams.generators[0])
        return _BOUND_MARGIN * small.draw(few_draws, common).var(0)
