"""Probability samples within groups of rows, with their inclusion probabilities."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Array


def inclusion_probabilities(group: Array, wanted: Array, measure: Array) -> Array:
    """Return probabilities in proportion to ``measure`` that sum to each group's ``wanted``.

    One that would pass 1 is set to 1, and the others share what is left.
    """
    certain = np.zeros(len(group), dtype=bool)
    while True:
        left = wanted - np.bincount(group, certain, len(wanted))
        totals = np.bincount(group, measure * ~certain, len(wanted))
        share = np.divide(left, totals, out=np.zeros(len(left)), where=totals > 0)
        probability = np.where(certain, 1.0, share[group] * measure)
        if not (over := ~certain & (probability > 1 - 1e-12)).any():
            return probability
        certain |= over


def draw_sample(
    group: Array, wanted: Array, measure: Array | None, poisson: bool, random: np.random.Generator
) -> tuple[Array, Array]:
    """Return which rows are drawn, and every row's probability of that.

    Poisson sampling tosses a coin for each row. Otherwise each group's size is fixed: the sample is
    simple random without a ``measure``, and systematic in a random order with one.
    """
    uniform = random.random(len(group))
    probability = inclusion_probabilities(
        group, wanted, np.ones(len(group)) if measure is None else measure
    )
    if poisson:
        return uniform < probability, probability
    order = np.lexsort((uniform, group))
    sorted_group, drawn = group[order], np.empty(len(group), dtype=bool)
    if measure is None:
        drawn[order] = (
            np.arange(len(sorted_group)) - np.searchsorted(sorted_group, sorted_group)
            < wanted[sorted_group]
        )
    else:
        # Each group's probabilities sum to a whole number, so the groups can share one line.
        ends = np.cumsum(probability[order]) + random.random(len(wanted))[sorted_group]
        drawn[order] = np.floor(ends) > np.floor(ends - probability[order])
    return drawn, probability
