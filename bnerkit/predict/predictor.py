"""The shared predictor: decides what is integrated and what is simulated, and does both."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..core.matrices import Array, diagonal
from ..core.noise import Streams
from ..data.census import Census
from ..data.transforms import Identity, Log
from . import cluster_sums, curves, sums
from .batch import CHUNK, Batch, spans, sum_by
from .curves import curve_for
from .indicators import Additive, Indicator, Mean, MeanOfRatios, RatioOfMeans
from .sampler import Advance, Sampler, has_matched_totals, observed_totals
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
class _Simulated:
    """Areas and indicators with no accurate closed form, and how to draw them instead."""

    sampler: Sampler
    domains: Array
    areas: Array
    columns: Array


class Predictor:
    """Turns batches of parameters into the indicators of a census's areas.

    Parameters
    ----------
    reference : Batch
        One typical member, at which the accuracy of each approximation is judged.
    algorithm : {"auto", "simulate", "paper"}
    tolerance : float
        The `roughness` above which a domain is simulated.
    """

    def __init__(
        self,
        census: Census,
        indicators: Sequence[Indicator],
        reference: Batch,
        algorithm: str,
        tolerance: float = ESTIMATE_TOLERANCE,
    ) -> None:
        self.census, self.indicators = census, indicators
        self._reference, self._algorithm, self._tolerance = reference, algorithm, tolerance
        is_plain = reference.law.is_normal and census.cells.row is None
        self._integrates = algorithm == "auto" and is_plain

    @cached_property
    def sampler(self) -> Sampler:
        """Draws all the indicators jointly."""
        return self._sampler(np.arange(len(self.census.labels)), self.indicators)[0]

    def for_replicates(self) -> Predictor:
        """Return a quicker predictor, which is accurate enough inside a bootstrap."""
        census = self.census.with_even_clusters() if self._integrates else self.census
        return Predictor(
            census, self.indicators, self._reference, self._algorithm, _REPLICATE_TOLERANCE
        )

    def units_drawn(self, draws: int) -> float:
        """Return how many units `moments` simulates for each member."""
        return sum(draws * part.sampler.units for part in self._simulated)

    def moments(
        self,
        batch: Batch,
        streams: Streams,
        draws: int,
        *,
        spare_units: float = 0,
        advance: Advance = None,
    ) -> tuple[Array, Array]:
        """Return the predictive mean and variance, ``(b, A, indicators)``.

        What has no closed form is averaged over ``draws`` draws, or over as many as
        ``spare_units`` simulated units pay for.
        """
        mean, variance = self.closed_forms(batch)
        for part in self._simulated:
            count, where = (
                afford(part.sampler, draws, spare_units),
                np.ix_(part.areas, part.columns),
            )
            for row in range(len(batch)):
                one = slice(row, row + 1)
                member = batch.take(one).in_domains(part.domains)
                values = part.sampler.draw_many(member, count, streams.take(one), advance)
                mean[row][where], variance[row][where] = mean_and_variance(values)
        return mean, variance

    def closed_forms(self, batch: Batch) -> tuple[Array, Array]:
        """Return the mean and variance where they need no simulation, and NaN elsewhere."""
        shape = (len(batch), len(self.census.labels), len(self.indicators))
        mean, variance = np.full((2, *shape), np.nan)
        for rows in spans(len(batch), CHUNK // max(1, len(self.census.cells))):
            totals = _Totals(self.census, batch.take(rows))
            for column, indicator in enumerate(self.indicators):
                if self._has_closed_form(indicator):
                    mean[rows, :, column], variance[rows, :, column] = totals.moments(indicator)
        for part in self._simulated:
            where = np.ix_(np.arange(len(batch)), part.areas, part.columns)
            mean[where] = variance[where] = np.nan
        return mean, variance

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
    def _simulated(self) -> list[_Simulated]:
        every_area, parts = np.arange(len(self.census.labels)), []
        closed = [self._has_closed_form(indicator) for indicator in self.indicators]
        wanted = [(every_area, [column for column, has in enumerate(closed) if not has])]
        for column, indicator in enumerate(self.indicators):
            if closed[column] and isinstance(indicator, RatioOfMeans):
                wanted.append((np.flatnonzero(self._rough), [column]))
        for areas, columns in wanted:
            if len(areas) and columns:
                sampler, domains = self._sampler(areas, [self.indicators[c] for c in columns])
                parts.append(_Simulated(sampler, domains, areas, np.array(columns)))
        return parts

    def _sampler(self, areas: Array, indicators: Sequence[Indicator]) -> tuple[Sampler, Array]:
        census, transforms = self.census, self._reference.transforms
        domains = np.flatnonzero(np.isin(census.area, areas))
        matched = None
        if (
            self._integrates
            and census.clusters is None
            and has_matched_totals(indicators, transforms)
        ):
            matched = census.rest_weight > 0
            if all_logs(transforms):
                means = any(isinstance(indicator, Mean) for indicator in indicators)
                matched &= ~(self._rough_for_means if means else self._rough)
            if any(isinstance(indicator, MeanOfRatios) for indicator in indicators):
                matched &= ~self._small & ~self._wide_share
            matched = matched[domains]
        if len(areas) < len(census.labels):
            area = np.searchsorted(areas, census.area[domains])
            census = census.keep(domains, area, census.labels[areas])
        shared = self._algorithm != "paper"
        return Sampler(census, indicators, matched, shared_effect=shared), domains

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
            seen = observed_totals(census, self._batch.survey, [Mean("z", 0), Mean("z", 1)])
            known = np.moveaxis(seen, 0, -1) + shifted_away(census, self._batch.transforms)
            with np.errstate(divide="ignore", invalid="ignore"):
                return ratio_moments(known, *self._lognormal)
        assert isinstance(indicator, Additive)
        mean, variance = (
            sum_by(values, census.area, len(census.labels)) for values in self._rest(indicator)
        )
        seen = observed_totals(census, self._batch.survey, [indicator])[0]
        return (mean + seen) / census.total_weight, variance / census.total_weight**2

    def _rest(self, indicator: Additive) -> tuple[Array, Array]:
        transforms = self._batch.transforms
        if curve := curve_for(indicator, transforms):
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


def afford(sampler: Sampler, draws: int, spare_units: float, most: int = 20_000) -> int:
    """Return at least ``draws``, and more while they cost under ``spare_units`` units."""
    cost = sampler.units + 10 * sampler.census.effect_count
    return max(draws, int(min(most, spare_units / cost)))


def mean_and_variance(draws: Array) -> tuple[Array, Array]:
    """Summarise the first axis; draws that are all alike give their value and zero, exactly."""
    centred = draws - draws[0]
    return draws[0] + centred.mean(0), centred.var(0, ddof=1)
