"""The non-sampled units of some areas, given their effects, as a mixture of a few components.

Cells with nearly the same locations make one component, which keeps their mean and covariance.
Whatever else is normal and differs between its units, such as the effects of many clusters, is
added to that covariance. A unit of the component is a draw from that normal law, plus its error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ...census.census import Census
from ...core.arrays import Array, quotient
from ...core.laws import Density, Law
from ...core.quadrature import OVER_EFFECTS, normal_rule
from ...survey.keys import number_distinct


class Sites:
    """The effects that are drawn for a census. A *site* is a domain, a cluster, or many alike.

    A cluster with at most ``singly`` copies has a site for each.

    Attributes
    ----------
    group : (C,) each cell's group at the last level: its cluster, or its domain.
    first, count : by group, its first site and how many it has.
    levels : the census's levels, with the sites as the groups of the last.
    """

    def __init__(self, census: Census, singly: int) -> None:
        *above, last = census.levels
        self.census, self.group = census, last.of_row
        self.count = np.where(last.copies <= singly, last.copies, 1)
        self.first = np.cumsum(self.count) - self.count
        self.levels = [*above, last.split(self.count)]

    @property
    def domain(self) -> Array:
        """Each site's domain."""
        return self.levels[-1].domain


def density_of(law: Law) -> Density:
    """Return a law's density. The claim has made sure that it offers one."""
    density = law.density()
    assert density is not None
    return density


@dataclass(frozen=True)
class Mixture:
    """P components for each of b members, over the J locations of a `Density`.

    Attributes
    ----------
    mean, cov : (..., P, b, J), (..., P, b, J, J) without the errors.
    scale : (P, b, K) what the errors are multiplied by.
    shares : (A, P) each component's share of its area's weight.
    """

    density: Density
    mean: Array
    cov: Array
    scale: Array
    shares: csr_array

    def average(self, values: Array) -> Array:
        """Turn values ``(P, b, ...)`` into their part of each area's mean, ``(b, A, ...)``."""
        totals = self.shares @ values.reshape(len(values), -1)
        return np.swapaxes(totals.reshape(-1, *values.shape[1:]), 0, 1)

    def with_errors(self, cov_e: Array, mean_e: Array | None = None) -> Mixture:
        """Add errors of this covariance ``(..., b, K, K)`` and mean, before their scales."""
        size, scale = self.scale.shape[-1], self.scale
        more = [(0, self.mean.shape[-1] - size)]
        errors = cov_e * scale[..., None] * scale[..., None, :]
        cov = self.cov + np.pad(errors, [(0, 0)] * (errors.ndim - 2) + 2 * more)
        if mean_e is None:
            return replace(self, cov=cov)
        errors = mean_e * scale
        return replace(
            self, cov=cov, mean=self.mean + np.pad(errors, [(0, 0)] * (errors.ndim - 1) + more)
        )

    def patterns(self, loadings: Sequence[Array], nodes: Sequence[Array]) -> dict[tuple, Array]:
        """Return the chance of each set of responses being the zeros, given y at some nodes.

        At a node, the locations have moved by each of ``loadings`` (..., J) times that one of
        ``nodes`` (..., n). Call it after `with_errors`.
        """
        found: dict[tuple, Array] = {(): np.ones(1)}
        responses = self.scale.shape[-1]
        for position, response in enumerate(self.density.zeros):
            other, before, found = responses - 1 - response, found, {}
            on_other = self.density.on_other[position]
            for zeros, chance in before.items():
                contrast = np.zeros((len(on_other), self.mean.shape[-1]))
                contrast[:, responses + position] = 1
                contrast[:, other] = on_other[:, 1] * (other not in zeros)
                projections = [(loading * contrast).sum(-1) for loading in loadings]
                variance = np.einsum("...i,...ij,...j->...", contrast, self.cov, contrast)
                odds = (self.mean * contrast).sum(-1) + on_other[:, 0] * (other in zeros)
                odds = odds[..., None] + sum(
                    s[..., None] * x for s, x in zip(projections, nodes, strict=True)
                )
                zero = _logistic_mean(odds, variance - sum(slope**2 for slope in projections))
                found[zeros], found[(*zeros, response)] = chance * (1 - zero), chance * zero
        return found


def _logistic_mean(odds: Array, variance: Array) -> Array:
    spread, against = np.sqrt(np.maximum(variance, 0))[..., None], np.exp(-np.clip(odds, -300, 300))
    nodes, weights = normal_rule(float(spread.max(initial=0)), OVER_EFFECTS)
    if not (spread > 1e-3).any():
        return 1 / (1 + against)
    mean = np.zeros(np.broadcast_shapes(odds.shape, spread.shape))
    for node, weight in zip(nodes, weights, strict=True):
        mean += weight / (1 + against * np.exp(spread * node))
    return mean


class Components:
    """Which cells make one component: a site's, if their standardised locations are near."""

    def __init__(self, sites: Sites, standardised: Array, width: float) -> None:
        census, cells = sites.census, sites.census.cells
        self._census, mass = census, cells.weight_sum() * cells.unsampled
        crowded = np.bincount(sites.group)[sites.group] > 6 / width
        bins = np.floor(standardised @ cells.x.T / width)
        keys = [np.where(crowded, 0, np.arange(len(cells))), *bins]
        pool, first = number_distinct(sites.group, keys)
        total, cluster = np.bincount(pool, mass, len(first)), sites.group[first]
        self._pool = pool
        self._last: tuple[Array, Array, Array] | None = None
        self._means = csr_array(
            (quotient(mass, total[pool]), (pool, np.arange(len(pool)))), (len(first), len(pool))
        )
        # A cluster with several sites gives each of them its part of every pool.
        repeats = sites.count[cluster] * (total > 0)
        self._source = source = np.repeat(np.arange(len(first)), repeats)
        nth = np.arange(len(source)) - (np.cumsum(repeats) - repeats)[source]
        self._site = sites.first[cluster[source]] + nth
        area = census.slices.area[sites.domain[self._site]]
        shares = total[source] / repeats[source] / census.total_weight[area]
        self._shares = csr_array(
            (shares, (area, np.arange(len(area)))), (census.area_count, len(area))
        )

    def __len__(self) -> int:
        return len(self._site)

    def given(self, density: Density) -> Mixture:
        """Return the mixture under the density of a law whose sites' effects have been drawn."""
        (mean, cov), site, start = self._locations(density), self._site, 0
        mean = np.repeat(mean, len(density.linear[0]) // mean.shape[1], axis=1)
        cov = np.repeat(cov, len(density.linear[0]) // cov.shape[1], axis=1)
        for effects in (law.effects for law in density.linear):
            entries = slice(start, start := start + effects.mean.shape[-1])
            mean[..., entries] += np.swapaxes(effects.mean, 0, 1)[site]
            if effects.cov.any():
                cov[..., entries, entries] += np.swapaxes(effects.cov, 0, 1)[site]
        scale = np.swapaxes(density.scale, 0, 1)
        return Mixture(density, mean, cov, scale[site] if len(scale) > 1 else scale, self._shares)

    def _locations(self, density: Density) -> tuple[Array, Array]:
        """Return the components' mean locations and their covariances, cached by coefficients."""
        directions, last = density.coefficients.T, self._last
        if last is None or not np.array_equal(last[0], directions):
            shape, cells = directions.shape[1:], len(self._pool)
            of_cells = self._census.cells.x @ directions.reshape(len(directions), -1)
            mean = self._means @ of_cells
            apart = (of_cells - mean[self._pool]).reshape(cells, *shape)
            cov = self._means @ (apart[..., None] * apart[..., None, :]).reshape(cells, -1)
            mean, cov = mean.reshape(-1, *shape), cov.reshape(-1, *shape, shape[-1])
            last = self._last = directions, mean[self._source], cov[self._source]
        return last[1:]
