"""A census of distinct rows, summarised in a few hundred stand-in cells for each domain.

The model reads a row only through its *locations*, x'beta. So rows are put in narrow bins by their
fitted locations, and each bin keeps its weight, its mean terms and the spread of its locations.
Another beta, of a replicate or a posterior draw, also sees how the terms vary inside the bins, so
each domain keeps that covariance too. All of these are sums, which add up over pieces.

Stand-ins are then placed so as to have exactly those moments. Under any beta, a domain's locations
have the right mean and variance; under the fitted one, so do those of every bin.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...core.arrays import Array, run_starts
from ...core.matrices import transpose
from ...survey.keys import number_distinct
from ..cells import Cells

_NARROWEST = 0.45
_MOST_BINS = 400  # about, in one domain


class Bins(NamedTuple):
    """Sums over some rows. A *group* is a domain, or a cluster in it.

    Attributes
    ----------
    group, place : (B,), (B, J) each bin's group and its whole-number coordinates.
    sums : (B, 4 + q + J J) units, weight and squared weight; then, weighted, x'x, the terms, and
        the products of the locations.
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
        bin_of, first = _number_bins(group, place)
        groups, position = np.unique(groups, return_inverse=True)
        flat = _summing(position) @ products.reshape(len(position), -1)
        return Bins(
            group[first],
            place[first],
            _summing(bin_of) @ sums,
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
    standardised : (J, q) the coefficients of the locations, divided by the errors' spread.
    widths : of the bins of each group.
    pushes : how many directions, for each term, carry the covariance inside a group's bins.
    """

    columns: Array
    centre: Array
    scale: Array
    standardised: Array
    widths: Array
    pushes: float

    @classmethod
    def of(cls, x: Array, columns: Array, standardised: Array, sizes: Array) -> Binning:
        """Suit the bins to a survey's terms ``(n, q)``, and to the size of each group's domain."""
        scale = np.where(np.ptp(x, axis=0) > 0, x.std(0), 1)
        standardised = standardised @ np.eye(x.shape[1])[columns] * scale
        # The error grows as the width's fourth power, and must stay below the units' own noise.
        widths = np.maximum((15 / np.sqrt(np.maximum(sizes, 1))) ** 0.25, _NARROWEST)
        spreads = np.sqrt(
            np.linalg.eigvalsh(np.atleast_2d(np.cov(standardised @ (x / scale).T))).clip(0)
        )
        least = _NARROWEST
        while np.prod(1 + 5 * spreads / least) > _MOST_BINS:
            least *= 1.1
        # The fewer rows a survey has for each term, the further beta moves.
        pushes = min(1.5 + 150 * x.shape[1] / len(x), 25)
        return cls(columns, x.mean(0), scale, standardised, np.maximum(widths, least), pushes)

    def summarise(self, x: Array, group: Array, rows: Cells) -> Bins:
        """Bin rows, sorted by group, whose distinct terms are ``x``. That is overwritten."""
        x = np.require(x, requirements=["F", "W"])
        x -= self.centre
        x /= self.scale
        mass, located = rows.weight_sum(), self.standardised @ x.T
        # The offset keeps a typical value from lying on an edge, where rounding would decide.
        place = np.floor(located / self.widths[group] + 1 / np.pi).astype(np.int64).T
        bin_of, first = _number_bins(group, place)
        unit = (mass == 1).all()
        values = chain(
            [np.einsum("ij,ij->i", x, x)],
            x.T,
            (one * other for one in located for other in located),
        )
        plain = [rows.units, mass, rows.weight_sum(2)]
        columns = chain(plain, values if unit else (mass * column for column in values))
        sums = np.column_stack([np.bincount(bin_of, column) for column in columns])

        if not unit:
            x *= np.sqrt(mass)[:, None]
        starts = run_starts(group)
        products = np.array([part.T @ part for part in np.split(x, starts[1:])])
        return Bins(group[first], place[first], sums, group[starts], products)

    def stand_ins(self, bins: Bins, groups: Cells) -> Cells:
        """Return the cells for some bins. ``groups`` gives each group's domain and cluster."""
        starts, parts = run_starts(bins.group), []
        for sums, products in zip(np.split(bins.sums, starts[1:]), bins.products, strict=True):
            parts.append(self._of_group(sums, products))
        x, bin_of = (np.concatenate(values) for values in zip(*parts, strict=True))
        sizes = [len(part[0]) for part in parts]
        bin_of += np.repeat(starts, sizes)

        units, weight, squares = bins.sums[bin_of, :3].T / np.bincount(bin_of)[bin_of]
        # Whole counts can be simulated. With this weight they keep the total, and nearly its noise.
        count = np.round(weight**2 / squares + 1e-6).clip(1)
        shared = groups.take(np.repeat(bins.groups, sizes))
        x *= self.scale
        x += self.centre
        return replace(
            shared, x=x[:, self.columns], count=count, weight=weight / count, surplus=units - count
        )

    def _of_group(self, sums: Array, products: Array) -> tuple[Array, Array]:
        """Return the stand-ins' terms, and the bin of each."""
        (size, terms), mass = self.standardised.shape, sums[:, 1]
        lengths, means = sums[:, 3] / mass, sums[:, 4 : 4 + terms] / mass[:, None]
        located = means @ self.standardised.T
        spreads = sums[:, 4 + terms :].reshape(-1, size, size) / mass[:, None, None]
        spreads -= located[:, :, None] * located[:, None]
        within = (products - means.T @ (means * mass[:, None])) / mass.sum()
        # Inside a bin the terms follow the locations by their regression, and some is left over.
        slopes = (
            _power(self.standardised @ within @ self.standardised.T, -1)
            @ self.standardised
            @ within
        )
        left = within - within @ self.standardised.T @ slopes
        left_in_bin = lengths - (means**2).sum(1) - (spreads * (slopes @ slopes.T)).sum((1, 2))

        # Points come in fours: two opposite ones along an axis of the bin's locations, pushed one
        # way in the other directions, and two along the next axis, pushed the other way.
        share = np.sqrt(mass) * (mass**2 > sums[:, 2] * (1 + 1e-9))
        fours = share / max(share.sum(), 1e-300) * self.pushes * terms
        least = size // 2 if size % 2 == 0 else size
        fours = np.where(share > 0, least * np.ceil(fours / least - 1e-6).clip(1), 0).astype(int)
        points = np.maximum(4 * fours, 1)
        parent = np.repeat(np.arange(len(mass)), points)
        nth = np.arange(len(parent)) - (np.cumsum(points) - points)[parent]
        offsets = (
            _power(spreads, 0.5)[parent, nth // 2 % size] * (np.sqrt(size) * (-1) ** nth)[:, None]
        )

        bin_of = np.repeat(np.arange(len(mass)), fours)
        pushes = np.random.default_rng(0).standard_normal((len(bin_of), terms))
        pushes *= np.sqrt(np.maximum(left_in_bin[bin_of], 1e-9) / (pushes**2).sum(1))[:, None]
        chance = (mass[bin_of] / fours[bin_of] / mass.sum())[:, None]
        pushes = pushes @ (_power(pushes.T @ (chance * pushes), -0.5) @ _power(left, 0.5))
        x = means[parent] + offsets @ slopes
        x[fours[parent] > 0] += (pushes[:, None] * np.array([[1], [1], [-1], [-1]])).reshape(
            -1, terms
        )
        return x, parent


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
