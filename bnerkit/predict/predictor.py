"""The shared predictor: decides what is integrated and what is simulated, and does both."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..core.matrices import Array, diagonal
from ..core.noise import Stratified, Streams
from ..data.census import Census
from ..data.transforms import Identity, Log
from . import cluster_sums, curves, sums
from .batch import CHUNK, Batch, spans, sum_by
from .curves import curve_for
from .indicators import Additive, Indicator, Mean, MeanOfRatios, NonAdditive, RatioOfMeans
from .integration.integrator import Integrator
from .integration.rule import can_integrate, integrators
from .lines import with_one_line
from .sampler import Advance, Drawer, Sampler, has_matched_totals, observed_totals
from .sums import (
    all_logs,
    ratio_moments,
    share_log_variance,
    share_moments,
    shifted_away,
    sum_cells,
)

ALGORITHMS = ("auto", "simulate", "paper")

ESTIMATE_TOLERANCE = 0.02
# A bias b in a replicate's prediction adds only b^2 to its squared error, so replicates can
# tolerate more: this much costs less than the noise of 200 draws would.
_REPLICATE_TOLERANCE = 0.3
_WIDEST_SHARE = 0.05  # variance of the logit of a domain's mean share, given its effect
_FEWEST_DRAWS = 20

Way = TypeVar("Way", Integrator, Sampler)


class _Route(NamedTuple):
    """The closed forms for the totals of a census's domains."""

    lognormal_moments: Callable[[Census, Batch], tuple[Array, Array]]
    linear_moments: Callable[[Census, Batch], tuple[Array, Array]]
    curve_moments: Callable[[curves.Curve, Census, Batch], tuple[Array, Array]]
    roughness: Callable[[Census, Batch, Array], Array]


def _route(census: Census) -> _Route:
    if census.clusters is None:
        return _Route(
            sums.lognormal_moments, sums.linear_moments, curves.curve_moments, sums.roughness
        )
    return _Route(*(getattr(cluster_sums, name) for name in _Route._fields))


@dataclass(frozen=True)
class _Part(Generic[Way]):
    """Some areas and indicators with no accurate closed form, and the way to them instead."""

    way: Way
    areas: Array
    domains: Array
    columns: Array


class Predictor:
    """Turns batches of parameters into the indicators of a census's areas.

    Each takes the quickest way that is accurate: a closed form, else integration, else simulation.

    Parameters
    ----------
    reference : Batch
        One typical member, at which the accuracy of each approximation is judged.
    algorithm : {"auto", "simulate", "paper"}
    tolerance : float
        The `roughness` above which a domain's totals are not matched to a lognormal.
    quick : bool
        Whether it predicts inside a bootstrap, which needs less accuracy.
    """

    def __init__(
        self,
        census: Census,
        indicators: Sequence[Indicator],
        reference: Batch,
        algorithm: str,
        tolerance: float = ESTIMATE_TOLERANCE,
        quick: bool = False,
    ) -> None:
        self.census, self.indicators, self._quick = census, indicators, quick
        self._reference, self.algorithm, self._tolerance = reference, algorithm, tolerance
        is_plain = reference.law.is_normal and census.cells.row is None
        self._integrates = algorithm == "auto" and is_plain

    @cached_property
    def sampler(self) -> Drawer:
        """Draws all the indicators jointly."""
        every = np.arange(len(self.census.labels))
        matched = self._matched(self.indicators)
        unmatched = every if matched is None else np.unique(self.census.area[~matched])
        parts: list[tuple[Sampler | Integrator, Array, Array]] = [
            *self._integrators(self.indicators, unmatched)
        ]
        left = np.setdiff1d(every, [area for _, own, _ in parts for area in own])
        if len(left):
            parts.append(self._sampler(left, self.indicators))
        return Drawer(self.census, parts)

    def for_replicates(self) -> Predictor:
        """Return a quicker predictor, which is accurate enough inside a bootstrap."""
        census = self.census
        if self.algorithm == "auto":
            census = census.with_even_clusters()
        return Predictor(
            census, self.indicators, self._reference, self.algorithm, _REPLICATE_TOLERANCE, True
        )

    def units_drawn(self, draws: int) -> float:
        """Return how many units `moments` simulates for each member."""
        return sum(self._draws(part, draws) * part.way.units for part in self._parts[1])

    def variance_noise(self, draws: int) -> Array:
        """Return the relative variance ``(A, indicators)`` of the variances from `moments`."""
        noise = np.zeros((len(self.census.labels), len(self.indicators)))
        for part in self._parts[1]:
            noise[np.ix_(part.areas, part.columns)] = 2 / (self._draws(part, draws) - 1)
        return noise

    def moments(
        self,
        batch: Batch,
        streams: Streams,
        draws: int,
        *,
        spare_units: float = 0,
        advance: Advance = None,
        spread: bool = True,
    ) -> tuple[Array, Array]:
        """Return the predictive mean and variance, ``(b, A, indicators)``.

        What must be simulated is averaged over ``draws`` draws, or over as many as ``spare_units``
        simulated units pay for. Without ``spread``, a rough variance will do.
        """
        mean, variance = self.closed_forms(batch, spread=spread)
        for part in self._parts[1]:
            count = afford(part.way, self._draws(part, draws), spare_units)
            where, drawer = np.ix_(part.areas, part.columns), Drawer.of(part.way)
            for row, one in enumerate(spans(len(batch), 1)):
                member, own = batch.take(one).in_domains(part.domains), streams.take(one)
                own = Stratified(own.generators) if count < draws else own
                values = drawer.draw_many(member, count, own, advance)
                mean[row][where], variance[row][where] = mean_and_variance(values)
        return mean, variance

    def closed_forms(self, batch: Batch, *, spread: bool = True) -> tuple[Array, Array]:
        """Return the mean and variance where they need no simulation, and NaN elsewhere."""
        shape = (len(batch), len(self.census.labels), len(self.indicators))
        mean, variance = np.full((2, *shape), np.nan)
        for rows in spans(len(batch), CHUNK // max(1, len(self.census.cells))):
            totals = _Totals(self.census, batch.take(rows))
            for column, indicator in enumerate(self.indicators):
                if self._has_closed_form(indicator):
                    mean[rows, :, column], variance[rows, :, column] = totals.moments(indicator)
        integrated, simulated = self._parts
        for part, (row, one) in product(integrated, enumerate(spans(len(batch), 1))):
            member, where = (
                batch.take(one).in_domains(part.domains),
                np.ix_(part.areas, part.columns),
            )
            mean[row][where], variance[row][where] = (
                part.way.quick_moments(member)
                if self._quick
                else part.way.moments(member, spread=spread)
            )
        for own in simulated:
            where = np.ix_(np.arange(len(batch)), own.areas, own.columns)
            mean[where] = variance[where] = np.nan
        return mean, variance

    def _draws(self, part: _Part[Sampler], draws: int) -> int:
        """Stratified draws leave so little noise in a mean that a replicate needs far fewer."""
        law, own = self._reference.law, part.way.indicators
        if not self._quick or self.algorithm != "auto" or any(type(x) is NonAdditive for x in own):
            return draws
        only_normals = law.errors.is_plain and not law.zeros
        return min(draws, max(_FEWEST_DRAWS, draws // (10 if only_normals else 3)))

    def _has_closed_form(self, indicator: Indicator) -> bool:
        transforms = self._reference.transforms
        if not self._integrates:
            return False
        if isinstance(indicator, Mean):
            return type(transforms[indicator.response]) in (Log, Identity)
        if isinstance(indicator, RatioOfMeans):
            return all_logs(transforms) and len(self.census.area) == len(self.census.labels)
        return curve_for(indicator, transforms) is not None

    @cached_property
    def _parts(self) -> tuple[list[_Part[Integrator]], list[_Part[Sampler]]]:
        """What is integrated, and what is simulated."""
        every, batch = np.arange(len(self.census.labels)), self._reference
        wanted: dict[object, tuple[Array, list[int]]] = {}
        for column, item in enumerate(self.indicators):
            if not self._has_closed_form(item):
                # One indicator that must be simulated should not take the others with it.
                is_custom = type(item) in (Additive, NonAdditive) or not can_integrate(item, batch)
                wanted.setdefault(column if is_custom else "ready", (every, []))[1].append(column)
            elif isinstance(item, RatioOfMeans):
                wanted[column] = np.flatnonzero(self._rough), [column]

        integrated: list[_Part[Integrator]] = []
        left: dict[bytes, tuple[Array, list[int]]] = {}
        for areas, columns in wanted.values():
            own = [self.indicators[column] for column in columns]
            matched = self._matched(own)
            # Draws of matched totals are cheap, and serve a ratio of several domains well.
            asked = areas if matched is None else np.intersect1d(areas, self.census.area[~matched])
            for found in self._integrators(own, asked):
                integrated.append(_Part(*found, np.array(columns)))
                areas = np.setdiff1d(areas, found[1])
            if len(areas):
                left.setdefault(areas.tobytes(), (areas, []))[1].extend(columns)
        return integrated, [
            _Part(*self._sampler(areas, [self.indicators[c] for c in columns]), np.array(columns))
            for areas, columns in left.values()
        ]

    def _integrators(
        self, indicators: Sequence[Indicator], areas: Array
    ) -> Iterator[tuple[Integrator, Array, Array]]:
        if self.algorithm == "auto" and not self.census.means_only:
            for fixed, own in with_one_line(self.census, indicators, areas):
                yield from integrators(self.census, fixed, self._reference, own, quick=self._quick)

    def _sampler(
        self, areas: Array, indicators: Sequence[Indicator]
    ) -> tuple[Sampler, Array, Array]:
        (census, domains), matched = self.census.in_areas(areas), self._matched(indicators)
        matched, shared = None if matched is None else matched[domains], self.algorithm != "paper"
        return Sampler(census, indicators, matched, shared_effect=shared), areas, domains

    def _matched(self, indicators: Sequence[Indicator]) -> Array | None:
        """Mark the domains whose totals can be drawn from their moments, if any can."""
        census, transforms = self.census, self._reference.transforms
        if not self._integrates or census.clusters is not None:
            return None
        if not has_matched_totals(indicators, transforms):
            return None
        matched = census.rest_weight > 0
        if all_logs(transforms):
            means = any(isinstance(indicator, Mean) for indicator in indicators)
            matched &= ~(self._rough_for_means if means else self._rough)
        if any(isinstance(indicator, MeanOfRatios) for indicator in indicators):
            matched &= ~self._small & ~self._wide_share
        return matched

    @cached_property
    def _rough(self) -> Array:
        return self._too_rough(_route(self.census).roughness)

    @cached_property
    def _rough_for_means(self) -> Array:
        return self._too_rough(partial(sums.roughness, means=True))

    def _too_rough(self, roughness: Callable[[Census, Batch, Array], Array]) -> Array:
        census, batch = self.census, self._reference
        observed = census.observed(batch.survey)[0].T
        if census.observed_weight is not None:
            observed = observed * census.observed_weight
        domain = census.unit_domain[: observed.shape[1]]
        known = sum_by(observed, domain, len(census.area)).T + shifted_away(
            census, batch.transforms
        )
        return (roughness(census, batch, known) > self._tolerance) & (census.rest_weight > 0)

    @property
    def _small(self) -> Array:
        """Mark the domains in which drawing the units costs no more than matching moments."""
        return self.census.rest <= 10 + 2 * np.minimum(np.diff(self.census.cell_edges), 50)

    @cached_property
    def _wide_share(self) -> Array:
        batch = self._reference
        cell_sums = sum_cells(self.census, batch.law.beta, share=True)
        mean, variance, _ = share_moments(cell_sums, batch.law.effects.mean, batch.law.errors.cov)
        rest = np.where(self.census.rest_weight > 0, self.census.rest_weight, 1)
        return share_log_variance(mean, variance, rest)[1][0] > _WIDEST_SHARE


class _Totals:
    """Closed-form moments for one part of a batch, sharing the passes over the cells."""

    def __init__(self, census: Census, batch: Batch) -> None:
        self._census, self._batch = census, batch

    def moments(self, indicator: Indicator) -> tuple[Array, Array]:
        census = self._census
        if isinstance(indicator, RatioOfMeans):
            seen = observed_totals(census, self._batch, [Mean("z", 0), Mean("z", 1)])
            known = np.moveaxis(seen, 0, -1) + shifted_away(census, self._batch.transforms)
            with np.errstate(divide="ignore", invalid="ignore"):
                return ratio_moments(known, *self._lognormal)
        assert isinstance(indicator, Additive)
        mean, variance = (
            sum_by(values, census.area, len(census.labels)) for values in self._rest(indicator)
        )
        seen = observed_totals(census, self._batch, [indicator])[0]
        return (mean + seen) / census.total_weight, variance / census.total_weight**2

    def _rest(self, indicator: Additive) -> tuple[Array, Array]:
        transforms = self._batch.transforms
        if curve := curve_for(
            indicator._for(self._census.cells.trait, self._batch.medians), transforms
        ):
            return _route(self._census).curve_moments(curve, self._census, self._batch)
        assert isinstance(indicator, Mean)
        k = indicator.response
        if type(transforms[k]) is Identity:
            mean, cov = self._linear
            return mean[..., k], cov[..., k, k]
        mean, log_cov = self._lognormal
        shift = self._census.rest_weight * transforms[k].lower
        return mean[..., k] + shift, mean[..., k] ** 2 * np.expm1(diagonal(log_cov)[..., k])

    @cached_property
    def _linear(self) -> tuple[Array, Array]:
        return _route(self._census).linear_moments(self._census, self._batch)

    @cached_property
    def _lognormal(self) -> tuple[Array, Array]:
        # Beside a log, an untransformed response may overflow; its column is never read.
        with np.errstate(
            all="warn" if all_logs(self._batch.transforms) else "ignore", under="ignore"
        ):
            return _route(self._census).lognormal_moments(self._census, self._batch)


def afford(sampler: Sampler | Drawer, draws: int, spare_units: float, most: int = 20_000) -> int:
    """Return at least ``draws``, and more while they cost under ``spare_units`` units."""
    cost = sampler.work
    return max(draws, int(min(most, spare_units / cost)))


def mean_and_variance(draws: Array) -> tuple[Array, Array]:
    """Summarise the first axis; draws that are all alike give their value and zero, exactly."""
    centred = draws - draws[0]
    return draws[0] + centred.mean(0), centred.var(0, ddof=1)
