"""Probability samples within groups of rows, with their inclusion probabilities.

The rows are units or clusters, and ``group`` holds the number of each row's group, such as its
stratum. ``sample_sizes`` has one value for each group. A *size measure* is a positive number for
each row, to which its probability of being drawn is proportional (PPS sampling).
"""

from __future__ import annotations

import numpy as np

from ..core.arrays import Array

_ROUNDING = 1e-12  # a probability this close to 1 counts as 1


def draw_sample(
    group: Array,
    sample_sizes: Array,
    size_measure: Array | None,
    poisson: bool,
    random: np.random.Generator,
) -> tuple[Array, Array]:
    """Return which rows are drawn, and every row's probability of that.

    Poisson sampling tosses a coin for each row. Otherwise each group's size is fixed: the sample is
    simple random without a size measure, and systematic in a random order with one.
    """
    uniform = random.random(len(group))
    measure = np.ones(len(group)) if size_measure is None else size_measure
    probabilities = inclusion_probabilities(group, sample_sizes, measure)
    if poisson:
        return uniform < probabilities, probabilities

    order = np.lexsort((uniform, group))  # by group, and at random within each
    sorted_group = group[order]
    is_drawn = np.empty(len(group), dtype=bool)
    if size_measure is None:
        is_drawn[order] = _first_rows_of_groups(sorted_group, sample_sizes)
    else:
        random_starts = random.random(len(sample_sizes))
        is_drawn[order] = _systematic_sample(probabilities[order], random_starts[sorted_group])
    return is_drawn, probabilities


def inclusion_probabilities(group: Array, sample_sizes: Array, size_measure: Array) -> Array:
    """Return probabilities in proportion to the size measure, that sum to each sample size.

    A row whose probability would pass 1 is drawn with certainty, and the others share the remainder
    of the sample. That can push further rows past 1, so it is repeated.
    """
    group_count = len(sample_sizes)
    is_certain = np.zeros(len(group), dtype=bool)
    while True:
        remaining_sizes = sample_sizes - np.bincount(group[is_certain], minlength=group_count)
        remaining_measure = np.bincount(group, np.where(is_certain, 0, size_measure), group_count)
        rates = np.divide(
            remaining_sizes,
            remaining_measure,
            out=np.zeros(group_count),
            where=remaining_measure > 0,
        )
        probabilities = np.where(is_certain, 1.0, rates[group] * size_measure)
        becomes_certain = ~is_certain & (probabilities > 1 - _ROUNDING)
        if not becomes_certain.any():
            return probabilities
        is_certain |= becomes_certain


def _first_rows_of_groups(sorted_group: Array, sample_sizes: Array) -> Array:
    """Mark as many rows at the start of each group as its sample size."""
    start_of_group = np.searchsorted(sorted_group, sorted_group)
    rank_in_group = np.arange(len(sorted_group)) - start_of_group
    return rank_in_group < sample_sizes[sorted_group]


def _systematic_sample(probabilities: Array, random_starts: Array) -> Array:
    """Mark the rows of a systematic sample. The rows are sorted by their group.

    The probabilities are laid end to end on a line, and each group's are shifted by its random
    start. A row is drawn if its stretch of the line contains a whole number. Each group's
    probabilities sum to a whole number, so all the groups can share one line.
    """
    ends = np.cumsum(probabilities) + random_starts
    beginnings = ends - probabilities
    return np.floor(ends) > np.floor(beginnings)
