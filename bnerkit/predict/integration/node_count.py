"""How many quadrature nodes the indicators need, found by adding nodes until the results settle.

The trial uses a dozen areas and a few values of their random effects. Shapes in this file: A areas
and I indicators.

Only a function of both responses needs this. Integrals come in two grades: *fine* ones for the real
estimates, and *coarse* ones where many are needed, as in the bootstrap. A *ready* indicator is one
that the package provides, as opposed to a user's function.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from ...census.census import Census
from ...core.arrays import Array, quotient
from ...core.noise import Streams
from ...errors import InputError
from ...indicators.indicator import Indicator
from ...running import stream
from ..inference import Batch
from .integration import (
    COARSE,
    DEFAULT_NODES,
    Integration,
    NodeCounts,
    ValuesGivenEffects,
    may_read_both_responses,
)
from .mixture import density_of

_CANDIDATES = (3, 5, 7, 11, 15, 23, 31, 47)  # the last only serves to test the one before it
_IF_UNSETTLED = NodeCounts(fine=31, coarse=15)
# The errors allowed in fine and in coarse integrals, in predictive standard deviations.
_FINE_TOLERANCE = 0.01
_COARSE_TOLERANCE = 0.07
_TRIAL_AREAS = 12
_TRIAL_POINTS = 8  # values of the random effects


def nodes_needed(
    census: Census, indicators: Sequence[Indicator], batch: Batch, areas: Array, pair_counts: Array
) -> NodeCounts | None:
    """Return the fewest nodes that meet the fine and the coarse tolerance in some ``areas``.

    A function of both responses is integrated by quadrature, whose cost grows with the square of
    the number of nodes. So ever more nodes are tried on a few areas, until the results stop
    changing. The *fine* count is for the real estimates, and the *coarse* one for where many
    integrals are needed, as in the bootstrap.

    Return None if a user's function fails at the nodes, or is too rough for its integral to settle.
    It must then be simulated. ``pair_counts`` is as in `Integration`, for all the census's areas.
    """
    tested = [indicator for indicator in indicators if may_read_both_responses(indicator)]
    if not tested:
        return DEFAULT_NODES

    trial_areas = _trial_areas(census, batch, areas)
    trial_census, slices = census.in_areas(trial_areas)
    route = Integration(trial_census, tested, batch.law, pair_counts[trial_areas])
    # Fix a few values of the random effects, at which every number of nodes is tried.
    points = route.at_points(batch.in_domains(slices), _TRIAL_POINTS)

    coarse_nodes = None
    try:
        # `errors` (A, I) is how far the results move with more nodes, in predictive sds.
        for nodes, errors in _errors_by_node_count(route, points):
            if coarse_nodes is None and errors.max() < _COARSE_TOLERANCE:
                coarse_nodes = nodes
            if coarse_nodes is not None and errors.max() < _FINE_TOLERANCE:
                return NodeCounts(fine=nodes, coarse=coarse_nodes)
    except InputError:
        return None

    # Even the most nodes missed the tolerance. Only a ready indicator is trusted in spite of that.
    for indicator, largest_error in zip(tested, errors.max(0), strict=True):
        if indicator._is_users_function and largest_error >= _FINE_TOLERANCE:
            return None
    if coarse_nodes is None:
        return _IF_UNSETTLED
    return NodeCounts(fine=_IF_UNSETTLED.fine, coarse=coarse_nodes)


def _trial_areas(census: Census, batch: Batch, areas: Array) -> Array:
    """Pick some of the ``areas``, from the lowest random effect to the highest, and the largest.

    `nodes_needed` tests the accuracy of quadrature on them.

    Trying every area would be slow, so these few stand for the whole range. An area's effect is the
    plain mean of the predicted effects of its slices, the parts of domains that make it up.
    """
    regression_of_responses = density_of(batch.law).linear[0]  # any others are for zeros
    effect_of_slice = regression_of_responses.effects.mean[0, :, 0]  # first member and response
    area_of_slice = census.slices.area
    mean_effect = np.bincount(area_of_slice, effect_of_slice) / np.bincount(area_of_slice)

    # Take areas at evenly spaced ranks of their effect, and add the one with the most units.
    in_order_of_effect = areas[np.argsort(mean_effect[areas])]
    even_ranks = np.linspace(0, len(areas) - 1, _TRIAL_AREAS).round().astype(int)
    largest = areas[census.sizes[areas].argmax()]
    return np.unique([*in_order_of_effect[even_ranks], largest])


def _errors_by_node_count(route: Integration, points: Batch) -> Iterator[tuple[int, Array]]:
    """Yield each candidate number of nodes, with the errors ``(A, I)`` that it leaves.

    An error is the root mean squared difference from the next candidate's values, over the
    ``points`` at which the effects are fixed. It is in predictive standard deviations.

    The exact integral is unknown, so the result with more nodes takes its place. `nodes_needed`
    stops at the first candidate that is accurate enough.
    """

    def evaluate(nodes: int) -> ValuesGivenEffects:
        resolution = COARSE._replace(nodes=nodes)
        return route.evaluate(points, resolution, Streams([stream(0, 1)]), with_noise=True)

    current = evaluate(_CANDIDATES[0])
    for nodes, more_nodes in pairwise(_CANDIDATES):
        finer = evaluate(more_nodes)
        mean_squared_difference = ((current.expected - finer.expected) ** 2).mean(0)
        # The variance of an indicator over the effects, plus that from having finitely many units.
        predictive_variance = finer.expected.var(0) + finer.noise_variance.mean(0)
        yield nodes, np.sqrt(quotient(mean_squared_difference, predictive_variance))
        current = finer
