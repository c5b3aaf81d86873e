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

from ...core.grouping import quotient
from ...core.laws import Law
from ...core.matrices import Array
from ...core.noise import Streams
from ...data.census import Census
from ...data.keys import number_distinct
from ..quadrature import OVER_EFFECTS, normal_rule


class Layout:
    """The effects that are drawn for a census, called its *sites*.

    A site is a domain or, if the model has clusters, one cluster or many alike. A cluster with at
    most ``singly`` copies has a site for each.

    Attributes
    ----------
    cluster : (C,) each cell's cluster, or its domain.
    first, sites : by cluster, its first site and how many it has.
    domain, copies : by site.
    """

    def __init__(self, census: Census, singly: int) -> None:
        self.census, clusters = census, census.clusters
        self.cluster, domain = census.cells.domain, np.arange(len(census.area))
        copies, number = np.ones_like(domain), domain
        if clusters is not None:
            self.cluster, domain, number, copies = clusters
        self.sites = np.where(copies <= singly, copies, 1)
        self.first = np.cumsum(self.sites) - self.sites
        self.domain, self.copies, self._number = (
            np.repeat(values, self.sites) for values in (domain, copies // self.sites, number)
        )
        self.drawn = (
            np.ones(len(census.cells), bool) if census.cells.row is None else census.cells.row < 0
        )

    def realise(self, law: Law, streams: Streams) -> Law:
        """Draw the effects. The law returned has the sites as its domains.

        The covariance left in its effects is how the clusters of one site differ.
        """
        law = law.realise(streams)
        if law.clusters is None:
            return law
        return law.by_cluster(self.domain, self._number).of_several(self.copies, streams)


@dataclass(frozen=True)
class Mixture:
    """P components for each of b members, over the J locations of `Law.directions`.

    Attributes
    ----------
    mean, cov : (..., P, b, J), (..., P, b, J, J) without the errors.
    scale : (P, b, K) what the errors are multiplied by.
    shares : (A, P) each component's share of its area's weight.
    """

    law: Law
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
        for position, part in enumerate(self.law.zeros):
            other, before, found = responses - 1 - part.response, found, {}
            for zeros, chance in before.items():
                contrast = np.zeros((len(part.on_other), self.mean.shape[-1]))
                contrast[:, responses + position] = 1
                contrast[:, other] = part.on_other[:, 1] * (other not in zeros)
                slopes = [(own * contrast).sum(-1) for own in loadings]
                variance = np.einsum("...i,...ij,...j->...", contrast, self.cov, contrast)
                odds = (self.mean * contrast).sum(-1) + part.on_other[:, 0] * (other in zeros)
                odds = odds[..., None] + sum(
                    s[..., None] * x for s, x in zip(slopes, nodes, strict=True)
                )
                zero = _logistic_mean(odds, variance - sum(slope**2 for slope in slopes))
                found[zeros], found[(*zeros, part.response)] = chance * (1 - zero), chance * zero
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
    """Which cells make one component: those of a site within ``width`` by each of ``rulers``."""

    def __init__(self, layout: Layout, rulers: Array, width: float) -> None:
        census, cells = layout.census, layout.census.cells
        self._census, mass = census, cells.weight_sum() * layout.drawn
        crowded = np.bincount(layout.cluster)[layout.cluster] > 6 / width
        bins = np.floor(rulers @ cells.x.T / width)
        keys = [np.where(crowded, 0, np.arange(len(cells))), *bins]
        pool, first = number_distinct(layout.cluster, keys)
        total, cluster = np.bincount(pool, mass, len(first)), layout.cluster[first]
        self._pool = pool
        self._last: tuple[Array, Array, Array] | None = None
        self._means = csr_array(
            (quotient(mass, total[pool]), (pool, np.arange(len(pool)))), (len(first), len(pool))
        )
        # A cluster with several sites gives each of them its part of every pool.
        repeats = layout.sites[cluster] * (total > 0)
        self._source = source = np.repeat(np.arange(len(first)), repeats)
        nth = np.arange(len(source)) - (np.cumsum(repeats) - repeats)[source]
        self._site = layout.first[cluster[source]] + nth
        area = census.area[layout.domain[self._site]]
        shares = total[source] / repeats[source] / census.total_weight[area]
        self._shares = csr_array(
            (shares, (area, np.arange(len(area)))), (len(census.labels), len(area))
        )

    def __len__(self) -> int:
        return len(self._site)

    def given(self, law: Law) -> Mixture:
        """Return the mixture under a law from `Layout.realise`."""
        (mean, cov), site, start = self._locations(law), self._site, 0
        mean = np.repeat(mean, len(law) // mean.shape[1], axis=1)
        cov = np.repeat(cov, len(law) // cov.shape[1], axis=1)
        for effects in (law.effects, *(part.odds.effects for part in law.zeros)):
            own = slice(start, start := start + effects.mean.shape[-1])
            mean[..., own] += np.swapaxes(effects.mean, 0, 1)[site]
            if effects.cov.any():
                cov[..., own, own] += np.swapaxes(effects.cov, 0, 1)[site]
        scale = np.ones((1, 1, law.effects.mean.shape[-1]))
        if law.scales is not None:
            scale = np.exp(np.swapaxes(law.scales.mean, 0, 1))[site]
        return Mixture(law, mean, cov, scale, self._shares)

    def _locations(self, law: Law) -> tuple[Array, Array]:
        """Pass over the cells, unless the last pass had these coefficients."""
        directions, last = law.directions(self._census.owner).T, self._last
        if last is None or not np.array_equal(last[0], directions):
            shape, cells = directions.shape[1:], len(self._pool)
            own = self._census.cells.x @ directions.reshape(len(directions), -1)
            mean = self._means @ own
            apart = (own - mean[self._pool]).reshape(cells, *shape)
            cov = self._means @ (apart[..., None] * apart[..., None, :]).reshape(cells, -1)
            mean, cov = mean.reshape(-1, *shape), cov.reshape(-1, *shape, shape[-1])
            last = self._last = directions, mean[self._source], cov[self._source]
        return last[1:]
