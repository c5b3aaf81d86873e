"""The error that comes from knowing the population only through a weighted sample of it.

The estimates average the model over that sample's covariates, so they have its sampling error too.
To measure it for any law and indicator, each row gets a few drawn units, and the indicators are
worked out again with the rows' weights shaken at random, row by row and cluster by cluster. A few
rows or clusters show their variance poorly, so each area's is shrunk towards what the others show.

There are 64 sets of weights. An area's variance for one row, and its design effect, are shrunk
towards those of all areas, which count for 8 degrees of freedom. The error is taken as normal, with
a variance that follows the estimate's level. It is added to plug-in variances, and drawn into every
bootstrap truth and posterior draw.
"""

from __future__ import annotations

from collections.abc import Sequence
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
_SHAKE = 0.4  # of a weight, by a replicate; at this size none turns negative
_PRIOR_DF = 8  # the degrees of freedom that the other areas count for
_UNITS, _MOST_DRAWS = 2e6, 40  # drawn in all, and for one row


class PopulationError:
    """The error of a census, which is none. `SamplingError` is that of a weighted sample."""

    def added_to(self, values: Array, streams: Streams) -> Array:
        """Add a draw of the error to each member's values ``(b, A, I)``, and keep their mean."""
        return values

    def variance(self, values: Array) -> Array | float:
        """Return the error's variance, for indicators at these values."""
        return 0.0


@dataclass(frozen=True)
class SamplingError(PopulationError):
    """A normal error, whose variance is the `variance_function` of the value times a constant.

    Attributes
    ----------
    loadings : (J, A, I) on J independent normals. Their squares sum to that constant.
    scales : each indicator's.
    """

    loadings: Array
    scales: tuple[str, ...]

    @override
    def added_to(self, values: Array, streams: Streams) -> Array:
        noise = np.tensordot(streams.normal(len(values), len(self.loadings)), self.loadings, 1)
        moved = noise * np.sqrt(_variance_function(values, self.scales))
        for column, scale in enumerate(self.scales):
            value = values[..., column]
            if scale == "log":
                spread = (self.loadings[..., column] ** 2).sum(0)
                moved[..., column] = value * np.expm1(noise[..., column] - spread / 2)
            elif scale != "identity":
                # Cutting the error alike on both sides keeps a draw in range, and keeps its mean.
                room = 0.95 * np.abs(value if scale == "root" else np.minimum(value, 1 - value))
                moved[..., column] = np.clip(moved[..., column], -room, room)
        return values + moved

    @override
    def variance(self, values: Array) -> Array:
        return (self.loadings**2).sum(0) * _variance_function(values, self.scales)


def population_error(
    census: Census, rows: Cells, typical: Batch, indicators: Sequence[Indicator]
) -> PopulationError:
    """Measure the error of a population that is the weighted sample ``rows``, if it has any."""
    if not len(rows):
        return PopulationError()
    area, areas = census.slices.area[rows.slice_index], census.area_count
    stratum = census.slices.domain[rows.slice_index]
    stages = [_Stage(np.arange(len(rows)), stratum, area, areas, rows, 0)]
    if len(np.unique(rows.cluster)) < len(rows):
        stages.append(_Stage(rows.cluster, stratum, area, areas, rows, 1))
    scales = tuple(item._interval_scale(typical.transforms) for item in indicators)
    values, moves = _shaken(census, rows, typical, indicators, stages)
    moves /= np.sqrt(_REPLICATES * _variance_function(values, scales) + 1e-300)
    shown = (moves**2).sum(1)

    # By rows: a variance for each unit of `_Stage.size`.
    by_row, size = stages[0], stages[0].size[:, None]
    of_unit = quotient(shown[0], size)
    variance = size * _shrunk(of_unit, by_row.df, quotient(by_row.df @ of_unit, by_row.df.sum()))
    # By clusters: a design effect of 1 + (b - 1) rho, for clusters of b rows.
    for stage, of_clusters in zip(stages[1:], shown[1:], strict=True):
        effect = np.where(shown[0] > 0, quotient(of_clusters, shown[0]), 1)
        excess = np.maximum(quotient(stage.size, by_row.size) - 1, 0)
        rho = quotient(stage.df @ (effect - 1), stage.df @ excess).clip(0, 1)
        variance *= _shrunk(effect, stage.df, 1 + excess[:, None] * rho)

    # The replicates say how areas and indicators move together, where they show any movement.
    loadings = np.concatenate(moves)
    apart = stream(0, 7, 2).standard_normal((len(loadings), areas, 1))
    loadings = np.where(shown.any(0), loadings, apart)
    return SamplingError(loadings * np.sqrt(variance / (loadings**2).sum(0)), scales)


class _Stage:
    """Replicate weights that take the rows' ``draw`` as sampling units, within each ``stratum``.

    Attributes
    ----------
    df, size : (A,) the degrees of freedom, and the variance that an area's mean would have if each
        sampling unit had a value of its own, with a variance of 1.
    """

    def __init__(
        self, draw: Array, stratum: Array, area: Array, areas: int, rows: Cells, key: int
    ) -> None:
        self._draw, self._stratum = draw, stratum
        self._signs = stream(0, 7, key).integers(2, size=(_REPLICATES, draw.max() + 1), dtype=bool)
        first = number_distinct(stratum, [draw])[1]
        count = np.bincount(stratum[first])
        sums = np.array([np.bincount(stratum[first], signs[draw[first]]) for signs in self._signs])
        self._centres = quotient(sums, count)
        # A row with a weight of 1 stands for itself alone.
        left = 1.0 if are_relative(rows.count) else np.maximum(1 - 1 / rows.count, 0)
        self._size = 2 * _SHAKE * np.sqrt(left * quotient(count, count - 1)[stratum])

        piece, first = number_distinct(area, [stratum, draw])
        strata = np.bincount(area[number_distinct(area, [stratum])[1]], minlength=areas)
        mass = rows.weight_sum()
        squares = np.bincount(area[first], np.bincount(piece, np.sqrt(left) * mass) ** 2, areas)
        self.size = quotient(squares, np.bincount(area, mass, areas) ** 2)
        self.df = (np.bincount(area[first], minlength=areas) - strata) * (self.size > 0)

    def factors(self, replicates: slice, rows: slice) -> Array:
        """Return what some replicates multiply some rows' weights by."""
        signs = self._signs[replicates][:, self._draw[rows]]
        return 1 + self._size[rows] * (signs - self._centres[replicates][:, self._stratum[rows]])


def _shaken(
    census: Census,
    rows: Cells,
    typical: Batch,
    indicators: Sequence[Indicator],
    stages: list[_Stage],
) -> tuple[Array, Array]:
    """Return the indicators ``(A, I)``, and how far each replicate of each stage moves them."""
    count = int(np.clip(_UNITS // len(rows), 2, _MOST_DRAWS))
    z = draw_rows(census, typical, rows, count, Stratified([stream(0, 7, 3)]))
    values = np.zeros((census.area_count, len(indicators)))
    moves = np.zeros((len(stages), _REPLICATES, *values.shape))
    edges = np.searchsorted(census.slices.area[rows.slice_index], np.arange(len(values) + 1))
    for area in np.flatnonzero(np.diff(edges)):
        within = slice(*edges[area : area + 2])
        part = rows.take(within)
        if not (mass := part.weight_sum()).any():
            continue
        for column, indicator in enumerate(indicators):
            of_weights = _Reweighted(indicator, [x[:, within] for x in z], part)
            values[area, column] = value = of_weights(mass[None])[0]
            for stage, moved in zip(stages, moves, strict=True):
                for some in spans(_REPLICATES, int(_UNITS) // (count * len(part))):
                    found = of_weights(mass * stage.factors(some, within))
                    moved[some, area, column] = (found - value) / _SHAKE
    # What is left of an indicator that the weights cannot move is rounding.
    return values, np.where(np.abs(moves) > 1e-10 * np.abs(values), moves, 0)


class _Reweighted:
    """An indicator of the units ``z`` (draws, m) of m rows, as a function of the rows' weights."""

    def __init__(self, indicator: Indicator, z: list[Array], rows: Cells) -> None:
        self._indicator, self._row = indicator, np.tile(np.arange(len(rows)), len(z[0]))
        if indicator._is_ratio_of_sums:
            parts = indicator._for_units(rows.trait)._ratio_parts(z, unless_shared(rows.weight))
            self._parts = [part.mean(0) for part in parts]
            return
        self._z = [values.reshape(1, -1) for values in z]
        self._indicator = indicator = indicator._for_units(select(rows.trait, self._row))
        self._shortcut = indicator._as_function_of_weights(self._z, self._row)

    def __call__(self, weights: Array) -> Array:
        if self._indicator._is_ratio_of_sums:
            return share(*(weights @ part for part in self._parts))
        if self._shortcut is not None:
            return self._shortcut(weights)
        weights = weights[:, self._row]
        weights /= weights.sum(1, keepdims=True)
        # A user's function may take no weights, but it does take whole ones, as repeated units.
        repeats = np.floor(5 * len(self._row) * weights + stream(0, 7, 4).random(len(self._row)))
        return np.concatenate([self._indicator._area_values(self._z, whole) for whole in repeats])


def _shrunk(shown: Array, df: Array, expected: Array) -> Array:
    return (df[:, None] * shown + _PRIOR_DF * expected) / (df[:, None] + _PRIOR_DF)


def _variance_function(values: Array, scales: Sequence[str]) -> Array:
    pairs = zip(np.moveaxis(values, -1, 0), scales, strict=True)
    return np.stack([variance_function(*pair, np.array(np.inf)) for pair in pairs], axis=-1)
