"""The route of matched totals: joint draws of the means and ratios, without drawing any unit.

A domain's totals of the responses and of the shares are drawn from a law with their exact means
and covariances. A domain in which that is not accurate, or saves no time, is simulated instead.

A sum of lognormals is not lognormal: the match has its mean and variance, but not its skewness.
That hardly matters where the sum is nearly symmetric, or where the effect makes most of the
uncertainty. The *roughness* measures both, and is about the relative error left in the spread:

    |k3 - 3 v^2| / v  x  the sum's share in the variance of the indicator

The sum is divided by its mean, v is its variance, and k3 its third cumulant. Totals are matched
where that is under 0.02. In a bootstrap's predictions 0.3 will do, since a small error enters an
MSE only through its square. A draw of A_d also takes its logit as normal given the effect, which is
safe while its variance is under 0.05. Matching costs about as much as drawing 10 units, plus 2 for
each of up to 50 cells.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.special import expit, logit
from typing_extensions import override

from ...census.census import Census
from ...core.arrays import CHUNK, Array, add_by, spans
from ...core.batches import members
from ...core.laws import NestedErrorLaw
from ...core.matrices import apply, diagonal, root
from ...core.noise import Streams
from ...indicators.curves import SHARE, logistic_at_nodes
from ...indicators.indicator import Indicator
from ...indicators.standard import MeanOfRatios
from ...survey.transforms import Log, Transform
from ..chunks import Chunks
from ..inference import Batch
from ..routes import Advance, Part, Task
from ..simulation import Simulation, simulate, unit_count
from .exact import are_linear, formulas_for, is_normal, too_rough
from .totals import CellSums, all_logs, shifted_away, sum_cells

_WIDEST_SHARE = 0.05  # variance of the logit of a domain's mean share, given its effect
_STRATIFIED = 16  # draws, which are enough where all is normal


def claim_whole_areas(task: Task, left: Array) -> Iterator[Part]:
    """Claim the areas in which no domain is left to simulate."""
    return _claim(task, left, whole=True)


def claim_parts_of_areas(task: Task, left: Array) -> Iterator[Part]:
    """Claim the areas in which some domains can be matched, and simulate the others."""
    return _claim(task, left, whole=False)


def _claim(task: Task, left: Array, *, whole: bool) -> Iterator[Part]:
    census = task.census
    if not is_normal(task):
        return
    for areas, columns in task.bundles(left):
        indicators = task.chosen(columns)
        transforms = task.reference.transforms
        if not (
            are_linear(indicators, transforms) or _are_lognormal(indicators, transforms, census)
        ):
            continue
        matched = _matched(task, indicators)
        areas = np.intersect1d(areas, census.slices.area[matched])
        if whole:
            areas = np.setdiff1d(areas, census.slices.area[~matched & (census.rest_weight > 0)])
        if len(areas):
            part, domains = census.in_areas(areas)
            route = MatchedTotals(part, indicators, matched[domains])
            route.stratified = _STRATIFIED * task.may_stratify(indicators)
            yield Part(route, areas, domains, columns)


def _are_lognormal(
    indicators: Sequence[Indicator], transforms: tuple[Transform, ...], census: Census
) -> bool:
    """Say whether all the indicators follow from the totals that `draw_matched` draws."""
    if not all(item._response_totals or _is_mean_share(item) for item in indicators):
        return False
    if any(map(_is_mean_share, indicators)):
        return len(census.levels) == 1 and all(transform == Log() for transform in transforms)
    return len(census.levels) == 1 and all_logs(transforms)


def _is_mean_share(indicator: Indicator) -> bool:
    """Say whether it is A_d, whose sum this route draws jointly with the responses' totals."""
    return isinstance(indicator, MeanOfRatios)


def _matched(task: Task, indicators: Sequence[Indicator]) -> Array:
    """Mark the domains whose totals are drawn from their moments."""
    census = task.census
    matched = census.rest_weight > 0
    if all_logs(task.reference.transforms):
        has_means = any(item._averaged_response is not None for item in indicators)
        matched &= ~task.once(too_rough, has_means)
    if any(map(_is_mean_share, indicators)):
        # In a small domain, drawing the units costs no more than matching their moments.
        matched &= census.rest_sizes > 10 + 2 * np.minimum(np.diff(census.cell_edges), 50)
        matched &= ~task.once(_has_wide_share)
    return matched


def _has_wide_share(task: Task) -> Array:
    census, law = task.census, task.reference.normal
    sums = sum_cells(census, law, share=True)
    mean, variance, _ = share_moments(sums, law.effects.mean, law.errors.cov)
    rest = np.where(census.rest_weight > 0, census.rest_weight, 1)
    return share_log_variance(mean, variance, rest)[1][0] > _WIDEST_SHARE


class MatchedTotals(Simulation):
    """Draws the totals of the ``matched`` (D,) domains from their moments."""

    def __init__(self, census: Census, indicators: Sequence[Indicator], matched: Array) -> None:
        super().__init__(census, indicators)
        self.additive = list(dict.fromkeys([*self.means, *self.additive]))  # as they are drawn
        self._matched, self._simulated = np.flatnonzero(matched), np.flatnonzero(~matched)
        self._matched_census = _only_domains(census, self._matched)
        self._simulated_census = _only_domains(census, self._simulated)
        self.units = unit_count(self._simulated_census)
        self.work = self.units + 10 * (self._simulated_census.effect_count + len(self._matched))
        self._last_sums: tuple[Array, CellSums] | None = None

    @override
    def draw_unobserved(
        self, batch: Batch, streams: Streams, advance: Advance
    ) -> tuple[Array, Array]:
        totals = np.zeros((len(self.additive), len(batch), self.census.slice_count))
        if len(self._simulated):
            part = batch.in_domains(self._simulated)
            totals[..., self._simulated], _ = simulate(
                self._chunks, part, streams, self.additive, (), advance
            )
        totals[..., self._matched] = self._draw_matched(batch.in_domains(self._matched), streams)
        return totals, totals[:0]

    @cached_property
    @override
    def _chunks(self) -> Chunks:
        return Chunks(self._simulated_census)

    def _draw_matched(self, batch: Batch, streams: Streams) -> Array:
        census, parts = self._matched_census, []
        # Members that share their coefficients also share one pass over the cells.
        size = len(batch) if len(batch.normal.beta) == 1 else CHUNK // len(census.cells)
        for rows in spans(len(batch), size):
            part, random = batch.take(rows), streams.take(rows)
            if all_logs(batch.transforms):
                parts.append(draw_matched(census, self._sum_cells(part.normal), part, random))
            else:
                mean, cov = formulas_for(census).linear_moments(census, part)
                parts.append(
                    np.moveaxis(mean + apply(root(cov), random.normal(*mean.shape)), -1, 0)
                )
        return np.concatenate(parts, axis=1)

    def _sum_cells(self, law: NestedErrorLaw) -> CellSums:
        """Return `sum_cells`, reusing the last result if beta is the same, as in a bootstrap."""
        last = self._last_sums
        if last is None or not np.array_equal(last[0], law.beta):
            shares = len(self.additive) > self.census.response_count
            last = self._last_sums = law.beta, sum_cells(self._matched_census, law, share=shares)
        return last[1]


def _only_domains(census: Census, domains: Array) -> Census:
    """Return a census of some domains, each its own area."""
    if len(domains) == census.slice_count == census.area_count:
        return census
    return census.take_slices(
        domains, np.arange(len(domains)), census.areas.labels[census.slices.area[domains]]
    )


def share_moments(sums: CellSums, effects: Array, cov_e: Array) -> tuple[Array, Array, Array]:
    """Describe each domain's sum of shares, given effects ``(b, D, 2)``.

    Returns its mean and variance ``(b, D)``, and its covariance with each relative total
    ``(b, D, 2)``.
    """
    pools = sums.pools
    assert pools is not None
    spread = SHARE.spread(cov_e)[:, None]
    # E[exp(e_k) | e_1 - e_2], over its mean, is exp(tilt Z - tilt^2 / 2).
    tilt = (cov_e @ SHARE.contrast / spread)[..., None]
    centre = effects @ SHARE.contrast
    moments = np.zeros((4, *centre.shape))
    for rows in spans(len(centre), CHUNK // (4 * len(pools.domain) + 1)):
        part_tilt = members(tilt, rows)
        for cells in spans(len(pools.domain), CHUNK // 4):
            domain = pools.domain[cells]
            location = members(pools.location, rows)[:, cells] + centre[rows][:, domain]
            values, nodes, weights = logistic_at_nodes(location, members(spread, rows))
            tilted = (weights * np.expm1(part_tilt * nodes - part_tilt**2 / 2)) @ values
            mean = weights @ values
            variance = weights @ np.square(values, out=values) - mean**2
            terms = [mean, variance, tilted[:, 0], tilted[:, 1]]
            for total, term, weight in zip(moments, terms, pools.weights, strict=True):
                add_by(total[rows], term * members(weight, rows)[:, cells], domain)
    with_totals = np.moveaxis(moments[2:], 0, -1) / np.where(sums.total > 0, sums.total, 1)
    return moments[0], np.maximum(moments[1], 0), with_totals


def share_log_variance(mean: Array, variance: Array, count: Array) -> tuple[Array, Array]:
    """Return the mean share, and the variance of its logit."""
    share = np.clip(mean / count, 1e-100, 1 - 1e-15)
    return share, np.log1p(variance / (count * share * (1 - share)) ** 2)


def draw_matched(census: Census, sums: CellSums, batch: Batch, streams: Streams) -> Array:
    """Draw each domain's totals of the responses and of the shares jointly, ``(K [+ 1], b, D)``.

    Shares are drawn if ``sums`` has their pools. Every domain must have non-sampled units.
    """
    responses, cov_e = len(batch.transforms), batch.normal.errors.cov
    effects = batch.normal.effects.draw(streams).mean
    normals = streams.normal(len(batch), census.slice_count, responses + 1)
    noise = normals[..., :-1]
    log_cov = sums.log_cov(cov_e)
    factor = root(log_cov)
    totals = sums.expected(effects + apply(factor, noise), diagonal(cov_e[:, None] - log_cov))
    totals = np.moveaxis(totals + shifted_away(census, batch.transforms), -1, 0)
    if sums.pools is None:
        return totals

    mean, variance, with_totals = share_moments(sums, effects, cov_e)
    # Extend the Cholesky factor by the standardised sum of shares.
    link = with_totals / np.sqrt(np.maximum(variance, 1e-300))[..., None]
    first = np.clip(link[..., 0] / factor[..., 0, 0], -1, 1)
    room = np.sqrt(1 - first**2)
    second = (link[..., 1] - factor[..., 1, 0] * first) / np.maximum(factor[..., 1, 1], 1e-100)
    second = np.clip(second, -room, room)
    independent = np.sqrt(np.maximum(room**2 - second**2, 0))
    standard = first * noise[..., 0] + second * noise[..., 1] + independent * normals[..., -1]
    # On the logit scale the draw cannot leave (0, 1); the offset keeps its mean.
    centre, log_variance = share_log_variance(mean, variance, census.rest_weight)
    drawn = expit(logit(centre) - log_variance * (0.5 - centre) + np.sqrt(log_variance) * standard)
    return np.concatenate([totals, (drawn * census.rest_weight)[None]])
