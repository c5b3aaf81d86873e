"""The route of closed forms: predictive means and variances without a single random draw.

It needs normal effects and errors, and serves three kinds of indicator:

- the mean of a response that is untransformed or a log, from ``totals.py``;
- the ratio of means, R_d = T1 / (T1 + T2) for the responses' totals, also from ``totals.py``;
- the mean of any function of a unit that has a `Curve`, such as a head count, from ``curves.py``.

Those files give the moments of each slice's *unobserved total*, the weighted sum over its units
that were not observed. This one decides where they apply, and adds the observed units.

A `Curve` gives a function's mean and variance for one unit, as formulas in x'beta + u. A ``task``
holds the census, the indicators and a typical distribution, its ``reference``. To *claim* part of
it is to take on computing that part. A ``batch`` holds each member's distribution.

Shapes in this file: b members (sets of parameter values), A areas, D slices (the parts of domains
that make up the areas), I indicators and K responses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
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

# The `totals.roughness` above which a slice's totals are not taken to be lognormal.
_TOLERANCE = 0.02
# A bias b in a replicate's prediction adds only b^2 to its squared error, so more is tolerated.
_REPLICATE_TOLERANCE = 0.3


def claim(task: Task, unclaimed: Array) -> Iterator[Part]:
    """Claim the moments of the indicators that have a closed form, wherever it is accurate.

    `plan` asks this first, since a formula is quicker than simulation and has no Monte Carlo error.
    ``unclaimed`` ``(A, I)`` marks what is still to do. At most one `Part` is yielded. It spans all
    areas, and its ``declined`` marks the entries that it leaves to other routes.
    """
    # `task.joint` asks for random draws of the indicators, and formulas give only moments.
    if task.joint or not is_normal(task):
        return
    columns = np.flatnonzero([_has_closed_form(task, item) for item in task.indicators])
    if not len(columns):
        return
    indicators = task.chosen(columns)
    declined = ~unclaimed[:, columns]
    for position, indicator in enumerate(indicators):
        if _is_ratio_of_means(indicator):
            declined[:, position] |= _ratio_is_inaccurate(task, indicator)

    census = task.census
    # `task.quick` marks bootstrap replicates, for which fewer quadrature nodes will do.
    route = ClosedForms(census, indicators, coarse=task.quick)
    all_areas = np.arange(census.area_count)
    all_slices = np.arange(census.slice_count)
    yield Part(route, all_areas, all_slices, columns, declined)


def is_normal(task: Task) -> bool:
    """Say whether there are units to predict, and all follow the paper's normal distribution.

    A unit with a partly observed response does not, as it is conditioned on what was observed.

    The closed forms and the matched totals both rest on this.
    """
    # `normal()` is None if the fitted distribution is another, such as one with zeros.
    if task.reference.law.normal() is None:
        return False
    cells = task.census.cells
    return len(cells) > 0 and bool(cells.unsampled.all())


def are_linear(indicators: Sequence[Indicator], transforms: tuple[Transform, ...]) -> bool:
    """Say whether all the indicators follow from the totals of untransformed responses.

    Such totals are sums of normal values, and so are exactly normal.
    """
    # `_response_totals` lists the responses whose totals determine an indicator. It is empty for
    # one that needs more, like a quantile.
    if not all(item._response_totals for item in indicators):
        return False
    return all(transforms[k] == Identity() for item in indicators for k in item._response_totals)


def _is_ratio_of_means(indicator: Indicator) -> bool:
    """Say whether it is R_d, the one function of two totals that has formulas of its own here."""
    return isinstance(indicator, RatioOfMeans)


def _has_closed_form(task: Task, indicator: Indicator) -> bool:
    """Say whether a formula gives this indicator's predictive mean and variance.

    There are three kinds: the mean of an untransformed or logged response; the ratio of means; and
    the mean of a function of one unit whose moments under normal errors are known (it has a
    `Curve`), such as a head count.
    """
    transforms = task.reference.transforms
    if indicator._averaged_response is not None:
        return type(transforms[indicator._averaged_response]) in (Log, Identity)
    if _is_ratio_of_means(indicator):
        if are_linear([indicator], transforms):
            return True
        # The lognormal approximation is for one slice's totals, and not for a sum of several.
        areas_are_slices = task.census.slice_count == task.census.area_count
        return totals.all_logs(transforms) and areas_are_slices
    return indicator._curve(transforms) is not None


def _ratio_is_inaccurate(task: Task, ratio: Indicator) -> Array:
    """Mark the areas ``(A,)`` in which the formula for the ratio of means cannot be trusted.

    They are left to other routes. For untransformed responses the danger is a denominator T1 + T2
    near zero. For logged ones it is totals that are far from lognormal.
    """
    if are_linear([ratio], task.reference.transforms):
        return _AreaMoments(task.census, task.reference).may_sum_to_zero()[0]
    # Under logs each area is one slice, and the formula needs its totals to be nearly lognormal.
    for_means = False
    return task.once(too_rough, for_means)  # calls `too_rough`, and remembers the result


def too_rough(task: Task, for_means: bool) -> Array:
    """Mark the slices ``(D,)`` whose totals are too unlike a lognormal to be treated as one.

    The quick routes replace a sum of lognormal units by one lognormal, which can be poor if the
    units are few or very skewed. The test is made at typical parameters (``task.reference``).

    They are judged by the error in the ratio of means and, with ``for_means``, in the means too.

    The *roughness* estimates that relative error, from how far the totals' skewness is from a
    lognormal's. It depends on the part of each total that is ``known``: the observed units, and the
    constant of a shifted log.
    """
    census = task.census
    batch = task.reference
    observed_values = census.observed(batch.survey)[0].T * census.observed_weight
    observed = sum_by(observed_values, census.observed_slice, census.slice_count).T
    known = observed + totals.total_of_shifts(census, batch.transforms)
    if for_means:
        roughness = totals.roughness(census, batch, known, means=True)
    else:
        roughness = formulas_for(census).roughness(census, batch, known)
    # `task.quick` marks bootstrap replicates, which need less accuracy.
    tolerance = _REPLICATE_TOLERANCE if task.quick else _TOLERANCE
    has_unobserved_units = census.rest_weight > 0
    return (roughness > tolerance) & has_unobserved_units


class _Formulas(NamedTuple):
    """The functions that give the moments of each slice's unobserved totals."""

    lognormal_moments: Callable[[Census, Batch], tuple[Array, Array]]
    linear_moments: Callable[[Census, Batch], tuple[Array, Array]]
    curve_moments: Callable[[Curve, Census, Batch], tuple[Array, Array]]
    roughness: Callable[[Census, Batch, Array], Array]


def formulas_for(census: Census) -> _Formulas:
    """Return the formulas for a model with clusters, or those for one with domains alone."""
    # This counts the survey's clusters, and is 0 if the model has no cluster effects.
    if census.clusters.sampled:
        return _Formulas(
            lognormal_moments=clusters.lognormal_moments,
            linear_moments=clusters.linear_moments,
            curve_moments=clusters.curve_moments,
            roughness=clusters.roughness,
        )
    return _Formulas(
        lognormal_moments=totals.lognormal_moments,
        linear_moments=totals.linear_moments,
        curve_moments=curves.curve_moments,
        roughness=totals.roughness,
    )


class ClosedForms(Route):
    """The route that gives moments by formula, or by quadrature over the random effect.

    A ``coarse`` one uses fewer quadrature nodes, which is enough for bootstrap replicates.
    """

    def __init__(self, census: Census, indicators: Sequence[Indicator], coarse: bool) -> None:
        super().__init__(census, indicators)
        self._coarse = coarse

    @override
    def moments(self, batch: Batch, streams: Streams, effort: Effort) -> tuple[Array, Array]:
        """Return the predictive mean and variance, each ``(b, A, I)``. Nothing is drawn.

        The members (sets of parameter values) are taken in blocks, to bound the memory, since each
        needs x'beta for every cell. ``streams`` and ``effort`` matter only to routes that simulate.
        """
        shape = (len(batch), self.census.area_count, len(self.indicators))
        means = np.empty(shape)
        variances = np.empty(shape)
        members_at_once = CHUNK // max(1, len(self.census.cells))
        for members in spans(len(batch), members_at_once):
            area_moments = _AreaMoments(self.census, batch.take(members), self._coarse)
            for column, indicator in enumerate(self.indicators):
                mean, variance = area_moments.of_indicator(indicator)
                means[members, :, column] = mean
                variances[members, :, column] = variance
        return means, variances

    @override
    def draws_for(self, draws: int) -> int:
        """Return 0, since formulas need no draws."""
        return 0


class _AreaMoments:
    """The closed forms for one batch. Sums over the cells are cached for the next indicator."""

    def __init__(self, census: Census, batch: Batch, coarse: bool = False) -> None:
        self._census = census
        self._batch = batch
        self._coarse = coarse
        self._formulas = formulas_for(census)

    def of_indicator(self, indicator: Indicator) -> tuple[Array, Array]:
        """Return an indicator's predictive mean and variance, each ``(b, A)``."""
        if _is_ratio_of_means(indicator):
            return self._of_ratio_of_means(indicator)
        return self._of_unit_mean(indicator)

    def _of_unit_mean(self, indicator: Indicator) -> tuple[Array, Array]:
        """Return the moments of (observed total + unobserved total) / total weight.

        The slices of an area lie in different domains, and so their variances add up.
        """
        census = self._census
        slice_mean, slice_variance = self._of_unobserved_total(indicator)
        mean = sum_by(slice_mean, census.slices.area, census.area_count)
        variance = sum_by(slice_variance, census.slices.area, census.area_count)
        observed = observed_totals(census, self._batch, [indicator])[0]
        return (mean + observed) / census.total_weight, variance / census.total_weight**2

    def _of_unobserved_total(self, indicator: Indicator) -> tuple[Array, Array]:
        """Return the mean and variance ``(b, D)`` of an additive indicator's unobserved totals.

        There are three cases. A function with a `Curve` is integrated over the effect. The total of
        an untransformed response is normal. That of a logged one is a sum of lognormals.
        """
        transforms = self._batch.transforms
        # Fix any poverty line, from the cells' own columns (`trait`) or from each member's median.
        for_cells = indicator._for_units(self._census.cells.trait, self._batch.medians)
        curve = for_cells._curve(transforms)
        if curve is not None:
            curve = replace(curve, coarse=self._coarse)
            return self._formulas.curve_moments(curve, self._census, self._batch)

        k = indicator._averaged_response
        assert k is not None  # without a curve, only a response's mean is claimed
        if type(transforms[k]) is Identity:
            mean, cov = self._linear_moments
            return mean[..., k], cov[..., k, k]

        # A lognormal with the mean m and the log variance s^2 has the variance m^2 (exp(s^2) - 1).
        mean, log_cov = self._lognormal_moments
        variance = mean[..., k] ** 2 * np.expm1(diagonal(log_cov)[..., k])
        # Under a shifted log, z = exp(y) + `lower`. `rest_weight` is the unobserved units' weight.
        total_of_shifts = self._census.rest_weight * transforms[k].lower
        return mean[..., k] + total_of_shifts, variance

    def _of_ratio_of_means(self, indicator: Indicator) -> tuple[Array, Array]:
        """Return the moments of T1 / (T1 + T2), for totals that are normal or nearly lognormal.

        T1 and T2 are an area's totals of the two responses. They are normal if the responses are
        untransformed. Under logs, each is a known part (the observed units, and any shift of the
        log) plus a nearly lognormal one.
        """
        transforms = self._batch.transforms
        with np.errstate(divide="ignore", invalid="ignore"):
            if are_linear([indicator], transforms):
                mean, cov = self._linear_area_totals
                return totals.linear_ratio_moments(mean, cov)
            known = self._observed_totals + totals.total_of_shifts(self._census, transforms)
            mean, log_cov = self._lognormal_moments
            return totals.ratio_moments(known, mean, log_cov)

    def may_sum_to_zero(self) -> Array:
        """Mark the areas ``(b, A)`` in which the untransformed T1 + T2 could be near zero.

        A ratio with that denominator is too erratic to integrate.

        Near means within `totals.SAFE_DISTANCE` standard deviations. The ratio of means in those
        areas is left to other routes.
        """
        mean, cov = self._linear_area_totals
        mean_of_sum = mean.sum(-1)
        variance_of_sum = cov.sum((-2, -1))
        return mean_of_sum**2 <= totals.SAFE_DISTANCE**2 * variance_of_sum

    @cached_property
    def _observed_totals(self) -> Array:
        """The totals of the two responses over each area's observed units, ``(b, A, 2)``."""
        responses = [response_term(0), response_term(1)]
        by_response = observed_totals(self._census, self._batch, responses)
        return np.moveaxis(by_response, 0, -1)

    @cached_property
    def _linear_area_totals(self) -> tuple[Array, Array]:
        """The mean ``(b, A, 2)`` and covariance of each area's totals of y, over all its units."""
        census = self._census
        slice_mean, slice_cov = self._linear_moments
        mean = totals.sum_groups(slice_mean, census.slices.area, census.area_count)
        cov = totals.sum_groups(slice_cov, census.slices.area, census.area_count)
        return mean + self._observed_totals, cov

    @cached_property
    def _linear_moments(self) -> tuple[Array, Array]:
        """The mean ``(b, D, K)`` and covariance of the unobserved totals of y."""
        return self._formulas.linear_moments(self._census, self._batch)

    @cached_property
    def _lognormal_moments(self) -> tuple[Array, Array]:
        """The mean ``(b, D, K)`` of the unobserved totals of exp(y), and their logs' covariance."""
        # Beside a log, exp of an untransformed response may overflow. Its column is never read.
        are_all_read = totals.all_logs(self._batch.transforms)
        with np.errstate(all="warn" if are_all_read else "ignore", under="ignore"):
            return self._formulas.lognormal_moments(self._census, self._batch)
