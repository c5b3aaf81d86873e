"""How far the estimates would *move* if some cells of the census had other terms.

A *cell* is a set of population units that the model cannot tell apart. Its units are drawn at both
values of the terms, with the same random numbers, and the differences are added up by area. That
works only for a mean over units. So for any other indicator, such as a Gini, the means of the
responses that it reads are looked at instead.

A move is measured in *typical errors*, which is the median rmse over the A areas.

The *terms* are the columns of the design matrix. A *proxy* is a response's mean that is looked at
in place of another indicator. ``problem.typical`` is the distribution at the fit's point estimates.
A *slice* is the part of a domain that lies in one area, and ``census.rest_weight`` is the total
weight of each slice's cells.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..census.cells import Cells, unless_shared
from ..census.census import Census
from ..core.arrays import Array, quotient
from ..core.noise import Stratified, Streams
from ..display import number
from ..errors import counted, listing
from ..indicators.indicator import Indicator
from ..indicators.standard import Mean
from ..predict.predictor import Predictor
from ..predict.problem import Problem
from ..predict.routes import Effort
from ..predict.simulation import draw_rows
from ..running import stream
from ..survey.model import survey_of

_AVERAGE_MOVE = 0.5  # typical errors, by which the average area must move for that to matter
# Some area is always the unluckiest, so one alone must move further: by this share of its
# estimate, though by no fewer and no more than these typical errors.
_SINGLE_AREA_SHARE = 0.2
_SINGLE_AREA_LEAST_ERRORS = 1.5
_SINGLE_AREA_MOST_ERRORS = 4.0
_NEGLIGIBLE_SHARE = 0.01  # of an estimate; no typical error counts as less
_ASSUMED_ERROR_SHARE = 0.1  # of the median estimate, if no area has an rmse

# One move is worked out from about this many drawn units, within these limits for each cell.
_DRAWN_UNITS = 100_000
_FEWEST_DRAWS_PER_CELL = 4
_MOST_DRAWS_PER_CELL = 100
# About this many cells represent a whole census, within these limits for each slice.
_REPRESENTATIVE_CELLS = 10_000
_FEWEST_CELLS_PER_SLICE = 2
_MOST_CELLS_PER_SLICE = 50
_DRAWS_FOR_MEANS = 20  # for a rough estimate of a response's mean that was not asked for
_MOVES_STREAM = 8  # the key of the random numbers, whose seed is fixed


class Move(NamedTuple):
    """How far an indicator's estimates would move. The default is no move.

    Attributes
    ----------
    severity : the move, divided by the least move that would matter.
    effect : the move in one area, which serves as the example, as a share of its estimate.
    description : that example in words.
    """

    severity: float = 0.0
    effect: float = 0.0
    description: str = ""

    @property
    def matters(self) -> bool:
        """Whether the move is large enough to warn of."""
        return self.severity > 1


def largest_move(moves: list[Move]) -> Move:
    """Return the most severe of some moves, or no move if there are none."""
    return max(moves, key=lambda move: move.severity, default=Move())


class Yardstick(NamedTuple):
    """One indicator's estimates and their rmse, ``(A,)`` each, against which a move is judged."""

    name: str
    areas: pd.Index
    estimate: Array
    rmse: Array
    errors_are_relative: bool  # whether they grow in proportion to the estimates


class Meter(Protocol):
    """Whatever can measure moves: `MoveMeter` for a fit, and a simpler one for the rivals."""

    def measure(self, cells: Cells, other_x: Array, *, single_areas: bool) -> Move:
        """Return the most severe move of any indicator, if ``cells`` had the terms ``other_x``."""

    def representative_cells(self) -> Cells:
        """Return a few cells that stand for the whole census."""


class MoveMeter:
    """Measures moves of a problem's estimates. ``estimate`` and ``rmse`` are by area, indicator."""

    def __init__(self, problem: Problem, estimate: Array, rmse: Array) -> None:
        """Choose the indicators whose moves are watched.

        A move can be computed only for a mean over units. So any other indicator, such as a Gini,
        is represented by the means of the responses that it reads, its *proxies*.
        """
        self._problem = problem
        # The indicators that were asked for, and are means over units.
        self._additive: dict[Indicator, Yardstick] = {}
        for column, indicator in enumerate(problem.indicators):
            if indicator._is_additive:
                self._additive[indicator] = self._yardstick(
                    indicator, estimate[:, column], rmse[:, column]
                )
        self._proxies = _proxy_means(problem)

    def measure(self, cells: Cells, other_x: Array, *, single_areas: bool) -> Move:
        """Return the most severe move of any indicator, if ``cells`` had the terms ``other_x``.

        With ``single_areas``, a large move in one area matters even if the others stay put.

        This tells whether a difference between the census's covariates and the survey's deserves a
        warning. Responses are simulated under both sets of terms with the same random numbers, so
        that their difference is the effect of the terms alone.
        """
        responses = self._draw(cells)
        other_responses = self._draw(replace(cells, x=other_x))
        moves = [Move()]
        for indicator in [*self._additive, *self._proxies]:
            change = self._change_by_area(indicator, cells, responses, other_responses)
            if indicator in self._additive:
                # A yardstick is the indicator's estimates and errors, with which the change is
                # compared.
                yardstick = self._additive[indicator]
            elif self._is_negligible(indicator, change):
                continue  # which saves estimating the proxy
            else:
                yardstick = self._proxy_estimates[indicator]
            moves.append(weigh_move(change, yardstick, single_areas=single_areas))
        return largest_move(moves)

    def _draw(self, cells: Cells) -> list[Array]:
        """Draw each response ``(draws, cells)``, with the same random numbers at every call.

        `measure` calls this twice, with different terms, and Monte Carlo noise cancels in the
        difference. The draws come from the fitted model at its point estimates (``typical``).
        """
        affordable = _DRAWN_UNITS // max(len(cells), 1)
        draws = int(np.clip(affordable, _FEWEST_DRAWS_PER_CELL, _MOST_DRAWS_PER_CELL))
        # `Stratified` spreads the random numbers evenly, as a Latin hypercube does.
        streams = Stratified([stream(0, _MOVES_STREAM)])
        return draw_rows(self._problem.census, self._problem.typical, cells, draws, streams)

    def _change_by_area(
        self, indicator: Indicator, cells: Cells, responses: list[Array], others: list[Array]
    ) -> Array:
        """Return a mean over units with one set of drawn responses, less that with the others.

        Each cell's value of the indicator is averaged over the draws. The difference between the
        two averages, times the cell's count, is summed by area and divided by the area's total
        weight.
        """
        census = self._problem.census
        of_cells = indicator._for_units(cells.trait)  # with any columns that it reads filled in
        weight = unless_shared(cells.weight)  # None if the cells have no weights of their own
        unit_mean = of_cells._weighted_unit_values(responses, weight).mean(axis=0)
        other_unit_mean = of_cells._weighted_unit_values(others, weight).mean(axis=0)
        change_by_cell = (unit_mean - other_unit_mean) * cells.count
        area_of_cell = census.slices.area[cells.slice_index]
        return np.bincount(area_of_cell, change_by_cell, census.area_count) / census.total_weight

    def _is_negligible(self, mean: Indicator, change: Array) -> bool:
        """Say whether a response's mean changes everywhere by a tiny share of its usual size.

        Such a change could not lead to a warning, so `measure` need not estimate that mean and its
        error. ``mean._averaged_response`` is the response's column in the survey's values ``z``.
        """
        response = survey_of(self._problem.model).z[:, mean._averaged_response]
        usual_size = np.nanmean(np.abs(response))
        return bool(np.abs(change).max() < _AVERAGE_MOVE * _NEGLIGIBLE_SHARE * usual_size)

    @cached_property
    def _proxy_estimates(self) -> dict[Indicator, Yardstick]:
        """Rough estimates of the `_proxy_means`, with errors that take the parameters as known.

        A proxy is a response's mean that is watched in place of an indicator such as a Gini. The
        user did not ask for it, so its estimate and error, by which a move is judged, are computed
        here. The bootstrap's quick predictor (`for_replicates`) is accurate enough for that.
        """
        problem = self._problem
        predictor = Predictor(problem.census, self._proxies, problem.typical).for_replicates()
        streams = Streams([stream(0, _MOVES_STREAM)])
        # Both are by member, area and indicator, for a single member.
        mean, variance = predictor.moments(problem.typical, streams, Effort(_DRAWS_FOR_MEANS))
        return {
            proxy: self._yardstick(proxy, mean[0, :, column], np.sqrt(variance[0, :, column]))
            for column, proxy in enumerate(self._proxies)
        }

    def representative_cells(self) -> Cells:
        """Return a few cells that stand for the whole census."""
        return _representative_cells(self._problem.census)

    def _yardstick(self, indicator: Indicator, estimate: Array, rmse: Array) -> Yardstick:
        """Put an indicator's estimates and errors together with what describes them.

        `weigh_move` compares a change in the estimates with this. An indicator whose intervals are
        formed on the log scale is a positive amount, whose errors grow in proportion to it.
        """
        problem = self._problem
        errors_are_relative = indicator._interval_scale(problem.model.transforms) == "log"
        areas = problem.census.areas.labels
        return Yardstick(indicator.name, areas, estimate, rmse, errors_are_relative)


def weigh_move(change: Array, yardstick: Yardstick, *, single_areas: bool) -> Move:
    """Judge an indicator's change ``(A,)`` against its errors, and pick an area to show it.

    The severity is the mean move in typical errors, over `_AVERAGE_MOVE`. With ``single_areas`` it
    is instead the worst area's move over the least that matters there, if that is larger. A
    severity above 1 leads to a warning.
    """
    size = np.abs(yardstick.estimate)
    typical_error = _typical_error(size, yardstick.rmse, yardstick.errors_are_relative)
    in_errors = _in_units_of(change, typical_error)
    severity = in_errors.mean() / _AVERAGE_MOVE

    if single_areas:
        least_that_matters = np.clip(
            _SINGLE_AREA_SHARE * size,
            _SINGLE_AREA_LEAST_ERRORS * typical_error,
            _SINGLE_AREA_MOST_ERRORS * typical_error,
        )
        severity_by_area = _in_units_of(change, least_that_matters)
        severity = max(severity, severity_by_area.max())
        area = int(severity_by_area.argmax())
    else:
        area = int(np.argsort(in_errors)[len(size) // 2])  # the one with the median move

    label = listing(yardstick.areas[[area]])
    description = (
        f"{yardstick.name!r} in {label} by about {number(change[area])} of its "
        f"{number(yardstick.estimate[area])}, beside a typical error of "
        f"{number(typical_error[area])}"
    )
    other_areas = int((in_errors > _AVERAGE_MOVE).sum()) - 1
    if other_areas > 0:
        description += f", and {counted(other_areas, 'other area')} by over half such an error"
    effect = float(quotient(np.abs(change[area]), size[area]))
    return Move(severity, effect, description)


def _proxy_means(problem: Problem) -> list[Mean]:
    """List the responses' means that stand in for the indicators that are no mean over units.

    A mean that is itself among the indicators is left out.

    The effect of a doubtful covariate can be added up cell by cell only for a mean over units. So
    for a Gini or a quantile, the check watches the means of the responses that it reads.
    """
    already_asked = {indicator._averaged_response for indicator in problem.indicators}
    non_additive = [indicator for indicator in problem.indicators if not indicator._is_additive]
    proxies = []
    for k, name in enumerate(problem.model.responses):
        # An indicator whose `_response` is None may read either.
        is_read = any(indicator._response in (None, k) for indicator in non_additive)
        if is_read and k not in already_asked:
            proxies.append(Mean(f"mean_{name}", k))
    return proxies


def _typical_error(size: Array, rmse: Array, is_relative: bool) -> Array:
    """Return the error ``(A,)`` that is typical for estimates of this ``size``.

    The cells in doubt swell their own area's rmse, so the median over the areas is the yardstick.
    If errors are relative, the median is taken of the rmse as a share of the estimate.
    """
    scale = size if is_relative else np.ones(len(size))
    scaled_rmse = rmse / scale
    usable = scaled_rmse[np.isfinite(scaled_rmse) & (rmse > 0)]
    if len(usable):
        error = scale * np.median(usable)
    else:
        error = np.full(len(size), _ASSUMED_ERROR_SHARE * np.median(size))
    return np.maximum(error, _NEGLIGIBLE_SHARE * size)


def _in_units_of(change: Array, unit: Array) -> Array:
    """Return |change| / unit. It is infinite for a change that is not finite, and 0 for 0 / 0.

    So a change that overflows always counts as large, and no change never does.
    """
    return np.where(np.isfinite(change), np.nan_to_num(np.abs(change) / unit), np.inf)


def _representative_cells(census: Census) -> Cells:
    """Pick a few cells of each slice (a domain's part of an area) to stand for all its cells.

    This is systematic sampling with probability proportional to weight. The counts of the chosen
    cells are set so that they share the slice's weight equally.

    A cell is a set of alike units. A census may have millions, and a few thousand are enough to
    show how far a shift in a covariate moves the estimates.
    """
    affordable = _REPRESENTATIVE_CELLS // census.slice_count
    per_slice = int(np.clip(affordable, _FEWEST_CELLS_PER_SLICE, _MOST_CELLS_PER_SLICE))

    # Lay all the cells' weights end to end, and put evenly spaced marks on each slice's stretch.
    # (`rest_weight` is the total weight of a slice's cells, which are sorted by slice.)
    slices = np.flatnonzero(census.rest_weight > 0)
    slice_ends = np.cumsum(census.rest_weight)[slices, None]
    slice_weights = census.rest_weight[slices, None]
    marks = slice_ends - slice_weights * (np.arange(per_slice) + 0.5) / per_slice
    cell_ends = np.cumsum(census.cells.weight_sum())
    chosen = census.cells.take(np.searchsorted(cell_ends, marks.ravel()))

    weight_of_each = census.rest_weight[chosen.slice_index] / per_slice
    return replace(chosen, count=weight_of_each / chosen.weight)
