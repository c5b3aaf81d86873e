"""The route of closed forms: predictive means and variances without a single random draw."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from ...census.census import Census
from ...core.arrays import CHUNK, Array, spans, sum_by
from ...core.matrices import diagonal
from ...core.noise import Streams
from ...indicators.curves import Curve
from ...indicators.indicator import Indicator
from ...indicators.standard import RatioOfMeans, response_term
from ...survey.transforms import Identity, Log, Transform
from ..inference import Batch
from ..routes import Effort, Part, Route, Task
from ..simulation import observed_totals
from . import clusters, curves, totals

# The `totals.roughness` above which a domain's totals are not matched to a lognormal. A bias b in
# a replicate's prediction adds only b^2 to its squared error, so replicates can tolerate more.
_TOLERANCE, _REPLICATE_TOLERANCE = 0.02, 0.3


class _Formulas(NamedTuple):
    """The moments of each domain's unobserved totals."""

    lognormal_moments: Callable[[Census, Batch], tuple[Array, Array]]
    linear_moments: Callable[[Census, Batch], tuple[Array, Array]]
    curve_moments: Callable[[Curve, Census, Batch], tuple[Array, Array]]
    roughness: Callable[[Census, Batch, Array], Array]


def formulas_for(census: Census) -> _Formulas:
    """Return the formulas for a census of one level, or of two."""
    if census.clusters.sampled:
        return _Formulas(*(getattr(clusters, name) for name in _Formulas._fields))
    return _Formulas(
        totals.lognormal_moments, totals.linear_moments, curves.curve_moments, totals.roughness
    )


def claim(task: Task, left: Array) -> Iterator[Part]:
    """Claim the moments of the indicators that have a closed form, in all areas."""
    if task.joint or not is_normal(task):
        return
    columns = np.flatnonzero([_has_closed_form(task, item) for item in task.indicators])
    if len(columns):
        census, indicators = task.census, task.chosen(columns)
        declined = ~left[:, columns]
        for column, item in enumerate(indicators):
            if not isinstance(item, RatioOfMeans):
                continue
            if are_linear([item], task.reference.transforms):
                declined[:, column] |= _Totals(census, task.reference).may_sum_to_zero()[0]
            else:
                declined[:, column] |= task.once(too_rough, False)
        areas, domains = np.arange(census.area_count), np.arange(census.slice_count)
        yield Part(ClosedForms(census, indicators, task.quick), areas, domains, columns, declined)


def is_normal(task: Task) -> bool:
    """Say whether there are units to predict, all by the paper's law. A missing half is not."""
    unsampled = task.census.cells.unsampled
    return task.reference.law.normal() is not None and bool(unsampled.all() and len(unsampled))


def are_linear(indicators: Sequence[Indicator], transforms: tuple[Transform, ...]) -> bool:
    """Say whether all the indicators follow from the totals of untransformed responses."""
    if not all(item._response_totals for item in indicators):
        return False
    return all(transforms[k] == Identity() for item in indicators for k in item._response_totals)


def _has_closed_form(task: Task, indicator: Indicator) -> bool:
    transforms = task.reference.transforms
    if indicator._averaged_response is not None:
        return type(transforms[indicator._averaged_response]) in (Log, Identity)
    if isinstance(indicator, RatioOfMeans):
        by_domain = task.census.slice_count == task.census.area_count
        return are_linear([indicator], transforms) or (totals.all_logs(transforms) and by_domain)
    return indicator._curve(transforms) is not None


def too_rough(task: Task, for_means: bool) -> Array:
    """Mark the domains whose totals are too unlike a lognormal for R_d, or for their means too."""
    census, batch = task.census, task.reference
    observed = census.observed(batch.survey)[0].T * census.observed_weight
    known = sum_by(observed, census.sample.slice_index[: observed.shape[1]], census.slice_count).T
    known += totals.shifted_away(census, batch.transforms)
    roughness = (
        partial(totals.roughness, means=True) if for_means else formulas_for(census).roughness
    )
    tolerance = _REPLICATE_TOLERANCE if task.quick else _TOLERANCE
    return (roughness(census, batch, known) > tolerance) & (census.rest_weight > 0)


class ClosedForms(Route):
    """Gives moments by formula or by quadrature over a single variable, which may be ``coarse``."""

    def __init__(self, census: Census, indicators: Sequence[Indicator], coarse: bool) -> None:
        super().__init__(census, indicators)
        self._coarse = coarse

    @override
    def moments(self, batch: Batch, streams: Streams, effort: Effort) -> tuple[Array, Array]:
        mean, variance = np.empty((2, len(batch), self.census.area_count, len(self.indicators)))
        for rows in spans(len(batch), CHUNK // max(1, len(self.census.cells))):
            block = _Totals(self.census, batch.take(rows), self._coarse)
            for column, indicator in enumerate(self.indicators):
                mean[rows, :, column], variance[rows, :, column] = block.moments(indicator)
        return mean, variance

    @override
    def draws_for(self, draws: int) -> int:
        return 0


class _Totals:
    """Closed-form moments for one part of a batch, sharing the passes over the cells."""

    def __init__(self, census: Census, batch: Batch, coarse: bool = False) -> None:
        self._census, self._batch, self._coarse = census, batch, coarse

    def moments(self, indicator: Indicator) -> tuple[Array, Array]:
        census = self._census
        if isinstance(indicator, RatioOfMeans):
            with np.errstate(divide="ignore", invalid="ignore"):
                if are_linear([indicator], self._batch.transforms):
                    return totals.linear_ratio_moments(*self._linear_by_area)
                known = self._seen + totals.shifted_away(census, self._batch.transforms)
                return totals.ratio_moments(known, *self._lognormal)
        mean, variance = (
            sum_by(values, census.slices.area, census.area_count)
            for values in self._rest(indicator)
        )
        seen = observed_totals(census, self._batch, [indicator])[0]
        return (mean + seen) / census.total_weight, variance / census.total_weight**2

    def may_sum_to_zero(self) -> Array:
        """Mark the areas in which R_d of untransformed responses is too erratic to integrate."""
        mean, cov = self._linear_by_area
        return mean.sum(-1) ** 2 <= 6**2 * cov.sum((-2, -1))

    @cached_property
    def _seen(self) -> Array:
        seen = observed_totals(self._census, self._batch, [response_term(0), response_term(1)])
        return np.moveaxis(seen, 0, -1)

    @cached_property
    def _linear_by_area(self) -> tuple[Array, Array]:
        """The mean ``(b, A, 2)`` and covariance of each area's totals, with the observed units."""
        area, count = self._census.slices.area, self._census.area_count
        mean, cov = (
            np.moveaxis(sum_by(np.moveaxis(x, 1, -1), area, count), -1, 1) for x in self._linear
        )
        return mean + self._seen, cov

    def _rest(self, indicator: Indicator) -> tuple[Array, Array]:
        transforms = self._batch.transforms
        for_cells = indicator._for_units(self._census.cells.trait, self._batch.medians)
        if curve := for_cells._curve(transforms):
            curve = replace(curve, coarse=self._coarse)
            return formulas_for(self._census).curve_moments(curve, self._census, self._batch)
        k = indicator._averaged_response
        assert k is not None
        if type(transforms[k]) is Identity:
            mean, cov = self._linear
            return mean[..., k], cov[..., k, k]
        mean, log_cov = self._lognormal
        shift = self._census.rest_weight * transforms[k].lower
        return mean[..., k] + shift, mean[..., k] ** 2 * np.expm1(diagonal(log_cov)[..., k])

    @cached_property
    def _linear(self) -> tuple[Array, Array]:
        return formulas_for(self._census).linear_moments(self._census, self._batch)

    @cached_property
    def _lognormal(self) -> tuple[Array, Array]:
        # Beside a log, an untransformed response may overflow; its column is never read.
        with np.errstate(
            all="warn" if totals.all_logs(self._batch.transforms) else "ignore", under="ignore"
        ):
            return formulas_for(self._census).lognormal_moments(self._census, self._batch)
