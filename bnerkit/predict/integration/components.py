"""Pooling a census's cells into the components of a mixture, so that there are few to integrate.

A *cell* is a set of units that the model cannot tell apart. Its *locations* are x'beta for each
response, and the log odds of a zero for each response that has zeros. Cells of one domain or
cluster whose locations are nearly the same form a *pool*, which is described by the mean and the
covariance of those locations. A *component* is a pool at one site (see ``sites.py``), and so has
one draw of the random effects.

A *group* is a domain or a cluster of the census. A *site* is whatever gets one draw of the effects.
A group usually is one site, but has several if it stands for a few alike clusters.

Shapes in this file: C cells, P components, A areas, b members (sets of parameter values),
J locations and p terms.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...core.arrays import Array, quotient
from ...core.laws import Density
from ...survey.keys import number_distinct
from .mixture import Mixture
from .sites import Sites, positions_in_runs

# A group's cells are pooled only if they outnumber the bins in this many standard deviations.
_SPAN_OF_BINS = 6


class _FixedParts(NamedTuple):
    """The components' locations without random effects, under ``coefficients`` ``(p, b, J)``.

    Their ``mean`` is ``(P, b, J)``, and their covariance ``cov`` is ``(P, b, J, J)``.
    """

    coefficients: Array
    mean: Array
    cov: Array


class Components:
    """The assignment of cells to components, which is made once and serves every member.

    Parameters
    ----------
    sites
        The census, and the places at which its random effects are drawn.
    standardised : (J, p)
        Typical coefficients of the locations, in standard deviations of the errors.
    width
        The width of the bins in which locations are pooled, in the same units.
    """

    def __init__(self, sites: Sites, standardised: Array, width: float) -> None:
        """Pool the cells, and make a component of each pool at each of its sites.

        The arrays are indexed by cell (``_pool_of_cell``), by pool (``pool_weight``) or by
        component (``_pool`` and ``_site``). Two sparse matrices are kept. ``_average_by_pool``
        turns values by cell into weighted means by pool. ``_shares`` ``(A, P)`` holds each
        component's share of the total weight of its area.
        """
        census = sites.census
        self._x = census.cells.x
        self._cached_fixed_parts: _FixedParts | None = None

        self._pool_of_cell, first_cell = _pool_cells(sites, standardised, width)
        pool_count = len(first_cell)
        # Partly observed units get no weight here, since they are simulated one by one.
        cell_weight = census.cells.weight_sum() * census.cells.unsampled
        pool_weight = np.bincount(self._pool_of_cell, cell_weight, pool_count)
        share_of_pool = quotient(cell_weight, pool_weight[self._pool_of_cell])
        self._average_by_pool = _summing_matrix(share_of_pool, self._pool_of_cell, pool_count)

        # A pool is divided equally among the sites of its group. One without weight is dropped.
        # Group g has `sites.count[g]` sites, which are numbered from `sites.first[g]`.
        group_of_pool = sites.group_of_cell[first_cell]
        components_in_pool = np.where(pool_weight > 0, sites.count[group_of_pool], 0)
        self._pool = np.repeat(np.arange(pool_count), components_in_pool)
        first_site = sites.first[group_of_pool[self._pool]]
        self._site = first_site + positions_in_runs(components_in_pool)

        area = sites.area[self._site]
        component_weight = pool_weight[self._pool] / components_in_pool[self._pool]
        share_of_area = component_weight / census.total_weight[area]
        self._shares = _summing_matrix(share_of_area, area, census.area_count)

    def __len__(self) -> int:
        return len(self._site)

    def given(self, density: Density) -> Mixture:
        """Return the mixture under a ``density`` whose effects have been drawn at the sites.

        A component is a pool of similar unsampled units, and a *site* is the domain or cluster
        whose effect they share. The mixture of these components is what gets integrated.

        A component's mean is its mean x'beta plus its site's effect. If the site stands for many
        clusters, the covariance of their effects is added to that of x'beta.
        """
        fixed = self._fixed_parts(density)
        # The members may share one set of coefficients. Repeating also makes copies to add to.
        repeats = len(density.linear[0]) // fixed.mean.shape[1]
        mean = np.repeat(fixed.mean, repeats, axis=1)
        cov = np.repeat(fixed.cov, repeats, axis=1)

        # The responses, and then each log odds of a zero, have effects of their own.
        start = 0
        for linear_model in density.linear:
            # `effects.mean` (b, sites, ...) holds the drawn values. The sites go to the first axis.
            effects = linear_model.effects
            stop = start + effects.mean.shape[-1]
            mean[..., start:stop] += np.swapaxes(effects.mean, 0, 1)[self._site]
            if effects.cov.any():
                cov[..., start:stop, start:stop] += np.swapaxes(effects.cov, 0, 1)[self._site]
            start = stop

        # The factor on each site's errors, which differs only under domain-specific variances.
        error_scale = np.swapaxes(density.scale, 0, 1)
        differs_by_site = len(error_scale) > 1
        if differs_by_site:
            error_scale = error_scale[self._site]
        return Mixture(density, mean, cov, error_scale, self._shares)

    def _fixed_parts(self, density: Density) -> _FixedParts:
        """Return the moments of x'beta in each component, reusing the last ones if beta is equal.

        Computing them takes a pass over all the cells, and often only the effects have changed.
        """
        # (p, b, J): for each member, the coefficients of each response and of any log odds.
        coefficients = density.coefficients.T
        fixed = self._cached_fixed_parts
        if fixed is None or not np.array_equal(fixed.coefficients, coefficients):
            fixed = self._compute_fixed_parts(coefficients)
            self._cached_fixed_parts = fixed
        return fixed

    def _compute_fixed_parts(self, coefficients: Array) -> _FixedParts:
        """Return the weighted mean and covariance of x'beta over the cells of each component.

        A component takes the place of all its cells in the integrals, and keeping these two moments
        makes that accurate. ``coefficients`` is ``(p, b, J)``: for each member, a column for each
        response and for any log odds of zeros.
        """
        terms, members, locations = coefficients.shape
        cell_count = len(self._x)
        # A sparse matrix multiplies only tables, so the trailing axes are flattened meanwhile.
        cell_locations = self._x @ coefficients.reshape(terms, -1)
        # `_average_by_pool` (pools, C) holds each cell's share of its pool's weight.
        pool_mean = self._average_by_pool @ cell_locations

        deviations = cell_locations - pool_mean[self._pool_of_cell]
        deviations = deviations.reshape(cell_count, members, locations)
        products = deviations[..., None] * deviations[..., None, :]
        pool_cov = self._average_by_pool @ products.reshape(cell_count, -1)

        pool_mean = pool_mean.reshape(-1, members, locations)
        pool_cov = pool_cov.reshape(-1, members, locations, locations)
        # `_pool` is each component's pool. Components of one pool differ only in their effects.
        return _FixedParts(coefficients, pool_mean[self._pool], pool_cov[self._pool])


def _pool_cells(sites: Sites, standardised: Array, width: float) -> tuple[Array, Array]:
    """Return each cell's pool ``(C,)``, and the first cell of each pool.

    Pooling cells with nearly the same x'beta leaves far fewer to integrate. ``standardised``
    ``(J, p)`` holds coefficients that give x'beta (the *locations*) in standard deviations of the
    error. A *group* is a domain or a cluster, whose cells share a random effect.

    Cells share a pool if they are in one group, and each of their standardised locations falls in
    the same bin of this ``width``. In a group with few cells, every cell is a pool of its own.
    """
    cells = sites.census.cells
    group = sites.group_of_cell
    cells_in_group = np.bincount(group)[group]
    # Pooling pays only if a group has more cells than the bins that they would fall in.
    is_pooled = cells_in_group > _SPAN_OF_BINS / width
    # A key that differs for every cell keeps the cells of the other groups apart.
    separating_key = np.where(is_pooled, 0, np.arange(len(cells)))
    bins = np.floor(standardised @ cells.x.T / width)
    # Number the distinct combinations of group, key and bins. Each combination is a pool.
    return number_distinct(group, [separating_key, *bins])


def _summing_matrix(weights: Array, group: Array, group_count: int) -> csr_array:
    """Return the sparse matrix M for which ``M @ values`` sums ``weights * values`` by group.

    Row g holds the weights of the elements in group g. Weights [2, 3, 5] in the groups [0, 0, 1]
    give [[2, 3, 0], [0, 0, 5]].
    """
    columns = np.arange(len(group))
    return csr_array((weights, (group, columns)), shape=(group_count, len(group)))
