"""Which random effects integration draws.

Without clusters, there is one effect for each domain. With them, a large area may have thousands of
effects, and drawing them all would cost nearly as much as simulating. So the census's unsampled
clusters are first sorted into at most eight kinds by their mean of x'beta. Each kind is one group,
which stands for several clusters, its *copies*. For a group with many copies, only the mean and
the covariance of their effects are drawn.

A *site* is whatever gets one such draw: a domain, one cluster, or all the copies in a group.
"""

from __future__ import annotations

import numpy as np

from ...census.census import Census
from ...core.arrays import Array


class Sites:
    """The sites of a census with C cells, in G groups (its clusters, or else its slices).

    A group with at most ``most_separate`` copies has a site for each. A larger one is one site.

    Attributes
    ----------
    group_of_cell : (C,)
        Each cell's group.
    count, first : (G,)
        The number of sites in each group, and the position of the first of them.
    levels
        The census's levels of random effects, with the sites as the groups of the last level.
    """

    def __init__(self, census: Census, most_separate: int) -> None:
        """Give each group its number of sites, and number the sites group after group.

        Groups with 1, 3 and 500 copies get 1, 3 and 1 sites if ``most_separate`` is 24. Their first
        sites are then 0, 1 and 4.
        """
        *upper_levels, last_level = census.levels
        self.census = census
        self.group_of_cell = last_level.of_row
        # `copies` is the number of alike clusters that a group stands for, and is often 1.
        self.count = np.where(last_level.copies <= most_separate, last_level.copies, 1)
        self.first = np.cumsum(self.count) - self.count
        self.levels = [*upper_levels, last_level.split(self.count)]

    @property
    def area(self) -> Array:
        """The area in which each site lies."""
        # In a census, a level's `domain` is a slice: the part of a domain that lies in one area.
        slice_of_site = self.levels[-1].domain
        return self.census.slices.area[slice_of_site]


def positions_in_runs(lengths: Array) -> Array:
    """Count from zero within successive runs of these lengths: [0, 1, 0, 1, 2] for [2, 3]."""
    starts = np.cumsum(lengths) - lengths
    return np.arange(lengths.sum()) - np.repeat(starts, lengths)
