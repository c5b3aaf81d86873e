"""A census of distinct rows, summarised in a few hundred stand-in cells for each domain.

The model reads a row only through its *locations*, x'beta. So rows are put in narrow bins by their
fitted locations, and each bin keeps its weight, its mean terms and the spread of its locations.
Another beta, of a replicate or a posterior draw, also sees how the terms vary inside the bins, so
each domain keeps that covariance too. All of these are sums, which add up over pieces.

Stand-ins are then placed so as to have exactly those moments. Under any beta, a domain's locations
have the right mean and variance; under the fitted one, so do those of every bin.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..core.matrices import Array, transpose
from .census import Cells
from .keys import number_distinct

_NARROWEST = 0.45
_MOST_BINS = 400  # about, in one domain
_POINTS_PER_TERM = 3  # among a domain's heavier bins, to carry the covariance of the terms


class Bins(NamedTuple):
    """Sums over some rows. A *group* is a domain, or a cluster in it.

    Attributes
    ----------
    group, place : (B,), (B, J) each bin's group and its whole-number coordinates.
    sums : (B, 3 + q + J J) units, weight and squared weight; then, weighted, the terms and the
        products of the locations.
    groups, products : (G,), (G, q, q) each group's weighted sum of x x'.
    """

    group: Array
    place: Array
    sums: Array
    groups: Array
    products: Array

    def plus(self, other: Bins) -> Bins:
        """Add the sums of other rows."""
        group, place, sums, groups, products = map(np.concatenate, zip(self, other, strict=True))
        own, first = _number_bins(group, place)
        groups, position = np.unique(groups, return_inverse=True)
        flat = _summing(position) @ products.reshape(len(position), -1)
        return Bins(
            group[first],
            place[first],
            _summing(own) @ sums,
            groups,
            flat.reshape(-1, *products.shape[1:]),
        )


@dataclass(frozen=True)
class Binning:
    """How rows are binned. It works on the q distinct columns of the terms, standardised.

    Attributes
    ----------
    columns : (p,) each term's distinct column.
    centre, scale : (q,)
    rulers : (J, q) give the locations, in units of the errors that blur them.
    widths : of the bins of each group.
    """

    columns: Array
    centre: Array
    scale: Array
    rulers: Array
    widths: Array

    @classmethod
    def of(cls, x: Array, columns: Array, rulers: Array, sizes: Array, widen: float = 1) -> Binning:
        """Suit the bins to rows like ``x`` ``(n, q)``, in groups whose domains have these sizes."""
        scale = np.where(np.ptp(x, axis=0) > 0, x.std(0), 1)
        rulers = rulers @ np.eye(x.shape[1])[columns] * scale
        # The error grows as the width's fourth power, and must stay below the units' own noise.
        widths = np.maximum((15 / np.sqrt(np.maximum(sizes, 1))) ** 0.25, _NARROWEST) * widen
        spreads = np.sqrt(np.linalg.eigvalsh(np.atleast_2d(np.cov(rulers @ (x / scale).T))).clip(0))
        least = _NARROWEST
        while np.prod(1 + 5 * spreads / least) > _MOST_BINS:
            least *= 1.1
        return cls(columns, x.mean(0), scale, rulers, np.maximum(widths, least))

    def summarise(self, x: Array, group: Array, rows: Cells) -> Bins:
        """Bin rows, sorted by group, whose distinct terms are ``x``."""
        x = np.subtract(x, self.centre, order="F")
        x /= self.scale
        mass, located = rows.weight_sum(), self.rulers @ x.T
        # The offset keeps a typical value from lying on an edge, where rounding would decide.
        place = np.floor(located / self.widths[group] + 1 / np.pi).astype(np.int64).T
        own, first = _number_bins(group, place)
        unit = (mass == 1).all()
        values = chain(x.T, (one * other for one in located for other in located))
        plain = [rows.units, mass, rows.weight_sum(2)]
        columns = chain(plain, values if unit else (mass * column for column in values))
        sums = np.column_stack([np.bincount(own, column) for column in columns])

        if not unit:
            x *= np.sqrt(mass)[:, None]
        starts = np.flatnonzero(np.diff(group, prepend=-1))
        products = np.array([part.T @ part for part in np.split(x, starts[1:])])
        return Bins(group[first], place[first], sums, group[starts], products)

    def stand_ins(self, bins: Bins, groups: Cells) -> Cells:
        """Return the cells for some bins. ``groups`` gives each group's domain and cluster."""
        starts, parts = np.flatnonzero(np.diff(bins.group, prepend=-1)), []
        for sums, products in zip(np.split(bins.sums, starts[1:]), bins.products, strict=True):
            parts.append(self._of_group(sums, products))
        x, own = (np.concatenate(values) for values in zip(*parts, strict=True))
        sizes = [len(part[0]) for part in parts]
        own += np.repeat(starts, sizes)

        units, weight, squares = bins.sums[own, :3].T / np.bincount(own)[own]
        # Whole counts can be simulated. With this weight they keep the total, and nearly its noise.
        count = np.round(weight**2 / squares + 1e-6).clip(1)
        shared = groups.take(np.repeat(bins.groups, sizes))
        x *= self.scale
        x += self.centre
        return Cells(
            x[:, self.columns],
            shared.domain,
            count,
            weight / count,
            shared.cluster,
            None,
            shared.copies,
            units,
        )

    def _of_group(self, sums: Array, products: Array) -> tuple[Array, Array]:
        """Return the stand-ins' terms, and the bin of each."""
        (size, terms), mass = self.rulers.shape, sums[:, 1]
        means = sums[:, 3 : 3 + terms] / mass[:, None]
        located = means @ self.rulers.T
        spreads = sums[:, 3 + terms :].reshape(-1, size, size) / mass[:, None, None]
        spreads -= located[:, :, None] * located[:, None]
        within = (products - means.T @ (means * mass[:, None])) / mass.sum()

        # A bin has a pair of points along each of its axes, and a heavy bin has several such sets.
        several = mass**2 > sums[:, 2] * (1 + 1e-9)
        share = mass * several / max(mass @ several, 1e-300)
        sets = np.ceil(share * _POINTS_PER_TERM * (terms + size) / (2 * size - 1) - 1e-6).clip(1)
        points = np.where(several, 2 * size * sets, 1).astype(int)
        own = np.repeat(np.arange(len(mass)), points)
        nth = np.arange(len(own)) - (np.cumsum(points) - points)[own]
        offsets = (
            _power(spreads, 0.5)[own, nth // 2 % size] * (np.sqrt(size) * (-1) ** nth)[:, None]
        )

        # The terms follow the locations by their regression, and the rest is spread at random.
        slopes = _power(self.rulers @ within @ self.rulers.T, -1) @ self.rulers @ within
        left = within - within @ self.rulers.T @ slopes
        chance = (mass / points / mass.sum())[own, None]
        noise = np.random.default_rng(0).standard_normal((len(own), terms))
        noise -= (_summing(own) @ noise / points[:, None])[own]
        noise -= (
            offsets @ _power(offsets.T @ (chance * offsets), -1) @ (offsets.T @ (chance * noise))
        )
        noise = noise @ (_power(noise.T @ (chance * noise), -0.5) @ _power(left, 0.5))
        return means[own] + offsets @ slopes + noise, own


def _number_bins(group: Array, place: Array) -> tuple[Array, Array]:
    return number_distinct(group, (place - place.min(0)).T)


def _summing(index: Array) -> csr_array:
    """Return the matrix that sums rows by their index."""
    return csr_array((np.ones(len(index)), (index, np.arange(len(index)))))


def _power(cov: Array, power: float) -> Array:
    """Raise covariances to a power, leaving out the directions in which they are mere rounding."""
    values, vectors = np.linalg.eigh(cov)
    values = np.where(values > 1e-10, np.maximum(values, 1e-10) ** power, 0)
    return (vectors * values[..., None, :]) @ transpose(vectors)
