"""The error that comes from knowing the population only through a weighted sample of it.

The estimates average the model over that sample's covariates, so they have its sampling error too.
It is measured by replicate weights, which work for any distribution and indicator:

1. Draw a few units for each *row* of the sample.
2. Perturb the rows' weights at random, 64 times, and see how far each indicator moves. This is done
   row by row and, if the sample has clusters, again cluster by cluster.
3. A few rows or clusters show their variance poorly. So an area's variance for one row, and its
   design effect, are shrunk towards those of all areas, which count for 8 degrees of freedom.

The error is taken as normal, with a variance that follows the estimate's size. It is added to
plug-in variances, and drawn into every bootstrap truth and posterior draw.

A replicate's *move* is the change that its weights make in an indicator. A *scheme* is one way to
perturb the weights, and a *PSU* (primary sampling unit) is what it perturbs as a whole: a row or a
cluster. The ``rows`` hold their sampling weights as their ``count``.

An indicator's *scale*, such as "log" or "logit", implies its range. It also gives its *variance
function* f, to which the variance is taken as proportional: on the log scale, f(value) = value^2.

Shapes in this file: b members (sets of parameter values), A areas, I indicators, m rows, R sets of
replicate weights, and P ways to perturb (by rows, and perhaps by clusters).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from ..census.cells import Cells, select, unless_shared
from ..census.census import Census
from ..census.population import are_relative
from ..core.arrays import Array, quotient, spans
from ..core.noise import Stratified, Streams
from ..indicators.functionals import share
from ..indicators.indicator import Indicator
from ..running import stream
from ..survey.keys import number_distinct
from .conditional import variance_function
from .inference import Batch
from .simulation import draw_rows

_REPLICATES = 64
_PERTURBATION = 0.4  # the typical relative change in a weight; at this size none turns negative
_PRIOR_DF = 8  # the degrees of freedom that the other areas count for
_UNITS_AT_ONCE = 2_000_000  # about this many units are drawn for all the rows together
_DRAWS_PER_ROW = (2, 40)  # the fewest and the most
_COPIES_PER_UNIT = 5  # on average, when weights are turned into whole numbers of copies
_SHARE_OF_ROOM = 0.95  # an error may take a value this share of the way to the end of its range
_ROUNDING_ERROR = 1e-10  # a smaller relative move of an indicator counts as none
_TINY = 1e-300  # keeps a divisor above zero

# The keys of this file's random numbers. Their seed is fixed, so the error is always the same.
_BY_ROWS, _BY_CLUSTERS, _INDEPENDENT_LOADINGS, _UNIT_DRAWS, _ROUNDING = range(5)


def _fixed_generator(key: int) -> np.random.Generator:
    """Return a new generator for one of the purposes above.

    ``key`` is one such as `_BY_ROWS`. The seed is fixed, so the measured error does not depend on
    the user's seed.
    """
    return stream(0, 7, key)


class PopulationError:
    """The error of a census, which is none. `SamplingError` is that of a weighted sample."""

    def added_to(self, values: Array, streams: Streams) -> Array:
        """Add a draw of the error, which has mean zero, to each member's values ``(b, A, I)``."""
        return values

    def variance(self, values: Array) -> Array | float:
        """Return the error's variance, for indicators at these values."""
        return 0.0


@dataclass(frozen=True)
class SamplingError(PopulationError):
    """A normal error, whose variance is a constant times the `variance_function` of the value.

    Attributes
    ----------
    loadings : (J, A, I)
        The error's coefficients on J independent standard normals, which make the errors of areas
        and indicators covary. Their squares sum to that constant.
    scales
        Each indicator's `Indicator._interval_scale`.
    """

    loadings: Array
    scales: tuple[str, ...]

    @override
    def added_to(self, values: Array, streams: Streams) -> Array:
        """Add a draw of the error to ``values`` ``(b, A, I)``, and keep them within their range.

        This lets bootstrap truths and posterior draws reflect that the population is known only
        through a sample. The error is a sum of ``loadings`` times independent normals, scaled to
        suit the size of each value.
        """
        normals = streams.normal(len(values), len(self.loadings))
        noise = np.tensordot(normals, self.loadings, 1)
        errors = noise * np.sqrt(_variance_functions(values, self.scales))
        # An indicator's scale gives its range: "identity" is unbounded, "log" and "root" are
        # positive, and the others lie between 0 and 1.
        for column, scale in enumerate(self.scales):
            value = values[..., column]
            if scale == "log":
                # A positive value is multiplied by a lognormal factor whose mean is 1.
                log_variance = (self.loadings[..., column] ** 2).sum(0)
                errors[..., column] = value * np.expm1(noise[..., column] - log_variance / 2)
            elif scale != "identity":
                # Clipping the error alike on both sides keeps a draw in range, and keeps its mean.
                to_bound = value if scale == "root" else np.minimum(value, 1 - value)
                largest = _SHARE_OF_ROOM * np.abs(to_bound)
                errors[..., column] = np.clip(errors[..., column], -largest, largest)
        return values + errors

    @override
    def variance(self, values: Array) -> Array:
        """Return the error's variance, for indicators at these values ``(..., A, I)``."""
        return (self.loadings**2).sum(0) * _variance_functions(values, self.scales)


def _variance_functions(values: Array, scales: Sequence[str]) -> Array:
    """Return each indicator's `variance_function` at its ``values`` ``(..., I)``.

    That function says how a variance grows with the size of the value: on the log scale, as its
    square. It lets an error that was measured at one value be used at another.
    """
    infinite_size = np.array(np.inf)  # leaves out the noise of a finite number of units
    by_indicator = [
        variance_function(values[..., column], scale, infinite_size)
        for column, scale in enumerate(scales)
    ]
    return np.stack(by_indicator, axis=-1)


def population_error(
    census: Census, rows: Cells, typical: Batch, indicators: Sequence[Indicator]
) -> PopulationError:
    """Measure the error of a population that is the weighted sample ``rows``; none if no rows.

    Another sample would have given other estimates. To see how different, the rows' weights are
    perturbed at random many times (replicate weights). A *move* is the change that one perturbation
    makes in an indicator, under the ``typical`` fitted distribution.

    The moves give each area's variance, which is smoothed across the areas, and multiplied by a
    design effect if there are clusters. The moves are then rescaled so that their squares sum to
    that variance. They become the error's *loadings*: a draw of the error is the sum of each
    loading times an independent standard normal, so errors covary as the moves did.
    """
    if not len(rows):
        return PopulationError()
    # A scheme perturbs the weights row by row or, below, cluster by cluster.
    schemes = [_ReplicateWeights(census, rows, np.arange(len(rows)), _BY_ROWS)]
    has_clusters = len(np.unique(rows.cluster)) < len(rows)
    if has_clusters:
        schemes.append(_ReplicateWeights(census, rows, rows.cluster, _BY_CLUSTERS))

    # Scale the moves so that their squares sum to the variance, relative to the variance function.
    values, moves = _values_and_moves(census, rows, typical, indicators, schemes)
    scales = tuple(indicator._interval_scale(typical.transforms) for indicator in indicators)
    moves /= np.sqrt(_REPLICATES * _variance_functions(values, scales) + _TINY)
    raw_variances = (moves**2).sum(1)  # (P, A, I)

    variance = _variance_without_clusters(raw_variances[0], schemes[0])
    if has_clusters:
        variance *= _design_effect(raw_variances[0], raw_variances[1], *schemes)

    # The replicates say how areas and indicators move together. Where they show no movement at
    # all, an area's error is made independent of the others'.
    loadings = np.concatenate(moves)
    shape = (len(loadings), census.area_count, 1)
    independent = _fixed_generator(_INDEPENDENT_LOADINGS).standard_normal(shape)
    loadings = np.where(raw_variances.any(0), loadings, independent)
    rescaling = np.sqrt(variance / (loadings**2).sum(0))
    return SamplingError(loadings * rescaling, scales)


def _variance_without_clusters(raw_variance: Array, by_rows: _ReplicateWeights) -> Array:
    """Return the variance ``(A, I)`` if rows were sampled singly, smoothed across the areas.

    Areas differ in their numbers of rows, so it is the variance of one row that is smoothed.

    An area with few rows gives a noisy ``raw_variance``, so it is shrunk towards the average of all
    areas, weighted by their degrees of freedom.
    """
    # This is 1 / n, for an area with n equally weighted rows.
    variance_of_mean = by_rows.variance_of_mean[:, None]
    variance_of_one_row = quotient(raw_variance, variance_of_mean)
    pooled = quotient(by_rows.df @ variance_of_one_row, by_rows.df.sum())
    return variance_of_mean * _shrunk(variance_of_one_row, by_rows.df, pooled)


def _design_effect(
    variance_by_rows: Array,
    variance_by_clusters: Array,
    by_rows: _ReplicateWeights,
    by_clusters: _ReplicateWeights,
) -> Array:
    """Return the factor ``(A, I)`` by which clustering raises the variance, smoothed across areas.

    Each area's own ratio is shrunk towards Kish's 1 + (c - 1) rho, for clusters of c rows. The
    intraclass correlation rho is estimated from all the areas together.
    """
    ratio = quotient(variance_by_clusters, variance_by_rows)
    raw_effect = np.where(variance_by_rows > 0, ratio, 1)
    # `variance_of_mean` is one over the effective number of clusters, or of rows. So this ratio is
    # the effective number of rows in a cluster.
    cluster_size = quotient(by_clusters.variance_of_mean, by_rows.variance_of_mean)
    size_less_one = np.maximum(cluster_size - 1, 0)
    df = by_clusters.df
    rho = quotient(df @ (raw_effect - 1), df @ size_less_one).clip(0, 1)
    return _shrunk(raw_effect, df, 1 + size_less_one[:, None] * rho)


def _shrunk(raw: Array, df: Array, expected: Array) -> Array:
    """Average ``raw`` values ``(A, I)`` and ``expected`` ones, by their degrees of freedom.

    An area's own value counts for its ``df`` ``(A,)``, and the expected one for `_PRIOR_DF`. So an
    area with little data gets nearly the expected value, which comes from all the areas.
    """
    area_df = df[:, None]
    return (area_df * raw + _PRIOR_DF * expected) / (area_df + _PRIOR_DF)


class _ReplicateWeights:
    """R random perturbations of the rows' weights, which imitate drawing the sample again.

    ``psu`` (m,) numbers each row's primary sampling unit: the row itself, or its cluster. The
    domains are the strata. In each replicate a coin is tossed for every sampling unit, and the
    weights of its rows go up or down together. ``key`` names the random numbers.

    Attributes
    ----------
    df : (A,)
        Each area's degrees of freedom: its sampling units less its strata.
    variance_of_mean : (A,)
        The variance of the area's weighted mean, if each sampling unit had an independent value
        with a variance of 1. It is one over the effective number of sampling units.
    """

    def __init__(self, census: Census, rows: Cells, psu: Array, key: int) -> None:
        stratum = census.slices.domain[rows.slice_index]
        self._psu = psu
        self._stratum = stratum
        shape = (_REPLICATES, psu.max() + 1)
        self._coins = _fixed_generator(key).integers(2, size=shape, dtype=bool)

        # The coins are centred within each stratum, whose number of sampling units is fixed.
        _, first_rows = number_distinct(stratum, [psu])
        stratum_of_psu = stratum[first_rows]
        psu_count = np.bincount(stratum_of_psu)
        heads = [np.bincount(stratum_of_psu, coins[psu[first_rows]]) for coins in self._coins]
        self._share_of_heads = quotient(np.array(heads), psu_count)

        # The finite population correction: a row with a weight of 1 stands for itself alone.
        fpc = 1.0 if are_relative(rows.count) else np.maximum(1 - 1 / rows.count, 0)
        # A coin has the standard deviation 1/2, and centring n coins leaves (n - 1) / n of their
        # variance. The step undoes both.
        centring_correction = quotient(psu_count, psu_count - 1)[stratum]
        self._step = 2 * _PERTURBATION * np.sqrt(fpc * centring_correction)

        self.variance_of_mean, self.df = self._precision_by_area(census, rows, fpc)

    def _precision_by_area(
        self, census: Census, rows: Cells, fpc: Array | float
    ) -> tuple[Array, Array]:
        """Return `variance_of_mean`, which is sum(fpc w^2) / sum(w)^2 over the PSUs, and `df`.

        Here w is the total weight of a PSU's rows in the area, and fpc is the finite population
        correction. The degrees of freedom are the area's PSUs less its strata.

        A PSU is a row or a cluster, whichever was sampled as a whole. The results are used to
        smooth the areas' variances: the first puts areas of different sample sizes on one footing,
        and the second says how far to trust each.
        """
        area = census.slices.area[rows.slice_index]
        # Number the distinct combinations of area, stratum and PSU, and find a row of each.
        psu_in_area, first_rows = number_distinct(area, [self._stratum, self._psu])
        area_of_psu = area[first_rows]

        weight = rows.weight_sum()
        psu_weight = np.bincount(psu_in_area, np.sqrt(fpc) * weight)
        sum_of_squares = np.bincount(area_of_psu, psu_weight**2, census.area_count)
        total_weight = np.bincount(area, weight, census.area_count)
        variance_of_mean = quotient(sum_of_squares, total_weight**2)

        _, first_rows_of_strata = number_distinct(area, [self._stratum])
        stratum_count = np.bincount(area[first_rows_of_strata], minlength=census.area_count)
        psu_count = np.bincount(area_of_psu, minlength=census.area_count)
        df = np.where(variance_of_mean > 0, psu_count - stratum_count, 0)
        return variance_of_mean, df

    def factors(self, replicates: slice, rows: slice) -> Array:
        """Return the factors ``(replicates, rows)`` by which these replicates multiply weights.

        A factor is 1 + step x (coin - the share of heads in its stratum), where the coin is 1 for
        heads and 0 for tails. So the factors average 1 over a stratum's sampling units.
        """
        coins = self._coins[replicates][:, self._psu[rows]]
        share_of_heads = self._share_of_heads[replicates][:, self._stratum[rows]]
        return 1 + self._step[rows] * (coins - share_of_heads)


def _values_and_moves(
    census: Census,
    rows: Cells,
    typical: Batch,
    indicators: Sequence[Indicator],
    schemes: list[_ReplicateWeights],
) -> tuple[Array, Array]:
    """Return the indicators ``(A, I)``, and how far each replicate moves them ``(P, R, A, I)``.

    The spread of these moves measures the error of knowing the population only through the sample
    ``rows``. Responses are drawn for the rows once, from the ``typical`` fitted distribution. Each
    indicator is then computed with the real weights, and again with each of the R perturbed sets of
    weights of each of the P ``schemes``.

    A move is divided by the size of the perturbation, so that its mean square is a variance.
    """
    draws_per_row = int(np.clip(_UNITS_AT_ONCE // len(rows), *_DRAWS_PER_ROW))
    # Evenly spread random numbers, so that a few draws represent each row well.
    streams = Stratified([_fixed_generator(_UNIT_DRAWS)])
    z = draw_rows(census, typical, rows, draws_per_row, streams)

    values = np.zeros((census.area_count, len(indicators)))
    moves = np.zeros((len(schemes), _REPLICATES, *values.shape))
    area_of_row = census.slices.area[rows.slice_index]
    row_edges = np.searchsorted(area_of_row, np.arange(census.area_count + 1))
    for area in range(census.area_count):
        in_area = slice(row_edges[area], row_edges[area + 1])
        area_rows = rows.take(in_area)
        weights = area_rows.weight_sum()
        if not weights.any():
            continue
        area_z = [response[:, in_area] for response in z]
        replicates_at_once = _UNITS_AT_ONCE // (draws_per_row * len(area_rows))
        for column, indicator in enumerate(indicators):
            indicator_at = _as_function_of_weights(indicator, area_z, area_rows)
            value = indicator_at(weights[None])[0]
            values[area, column] = value
            for scheme, scheme_moves in zip(schemes, moves, strict=True):
                for replicates in spans(_REPLICATES, replicates_at_once):
                    perturbed = indicator_at(weights * scheme.factors(replicates, in_area))
                    scheme_moves[replicates, area, column] = (perturbed - value) / _PERTURBATION

    # An indicator that the weights cannot move still shows rounding error.
    is_real_move = np.abs(moves) > _ROUNDING_ERROR * np.abs(values)
    return values, np.where(is_real_move, moves, 0)


def _as_function_of_weights(
    indicator: Indicator, z: list[Array], rows: Cells
) -> Callable[[Array], Array]:
    """Return a function from sets of the rows' weights ``(R, m)`` to the indicator ``(R,)``.

    ``z`` has each response of the units that were drawn for the rows, ``(draws, m)``.

    The units are drawn once, and only their weights change between replicates. There are three
    ways, the quickest first: a ratio of weighted sums, the indicator's own shortcut, or repeating
    each unit in proportion to its weight.
    """
    if indicator._is_ratio_of_sums:
        return _reweighted_ratio(indicator, z, rows)

    # Put all the draws side by side, as the units of one large area.
    draws_per_row = len(z[0])
    row_of_unit = np.tile(np.arange(len(rows)), draws_per_row)
    units = [response.reshape(1, -1) for response in z]
    # Give the indicator any other columns that it reads (`trait`), such as a poverty line.
    for_units = indicator._for_units(select(rows.trait, row_of_unit))
    shortcut = for_units._as_function_of_weights(units, row_of_unit)
    if shortcut is not None:
        return shortcut

    def by_copying_units(weights: Array) -> Array:
        """Round the weights at random to whole numbers of copies of each unit.

        A user's function may take no weights, but any function can be given repeated units.
        """
        unit_count = len(row_of_unit)
        shares = weights[:, row_of_unit]
        shares /= shares.sum(1, keepdims=True)
        uniform = _fixed_generator(_ROUNDING).random(unit_count)  # the same in every replicate
        copies = np.floor(_COPIES_PER_UNIT * unit_count * shares + uniform)
        return np.concatenate([for_units._area_values(units, counts) for counts in copies])

    return by_copying_units


def _reweighted_ratio(
    indicator: Indicator, z: list[Array], rows: Cells
) -> Callable[[Array], Array]:
    """Return `_as_function_of_weights` for a ratio of sums, which needs only each row's means.

    Each row's numerator and denominator are averaged over its drawn units once. Any set of weights
    w then gives sum(w numerator) / sum(w denominator), without another pass over the draws.
    """
    # Give the indicator any other columns that it reads (`trait`), such as a poverty line.
    for_rows = indicator._for_units(rows.trait)
    # `rows.weight` is what a unit counts for, such as a household's size; None if all are 1.
    numerators, denominators = for_rows._ratio_parts(z, unless_shared(rows.weight))
    numerator_by_row = numerators.mean(0)
    denominator_by_row = denominators.mean(0)

    def ratio(weights: Array) -> Array:
        return share(weights @ numerator_by_row, weights @ denominator_by_row)

    return ratio
