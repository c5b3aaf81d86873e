"""Choosing a transformation's parameter by Jacobian-adjusted REML, one response at a time.

The parameter is the power of a Box-Cox transformation, or the shift of a log. Each candidate value
is scaled so that its Jacobian is 1, as in Box and Cox (1964). The restricted likelihoods of the
candidates are then comparable, and the one with the least *deviance*, -2 log-likelihood, is chosen.

A *family* is a transformation whose parameter is still ``"auto"``. A *position*, from 0 to 1, says
where a candidate lies in the range that is searched, so the search is the same for every family.

The bootstrap chooses again in each replicate, so b data sets are handled at once. Each has n rows
and K responses.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.polynomial.polynomial import polyder, polyfit, polyval

from ..core.arrays import Array, quotient
from ..estimation.likelihood import Likelihood
from ..estimation.optimiser import maximise
from .transforms import Transform

_GRID = np.linspace(0, 1, 9)  # the positions at which a search of the whole range starts
_POSITION_TOLERANCE = 1e-5  # how closely that search locates the best position
_WINDOW = np.linspace(-0.1, 0.1, 5)  # offsets around a position that is known to be nearly best
_POINTS_FOR_SLOPE = 65  # where the slope of the curve through that window is examined
_NEWTON_STEPS = 3
_FAILED = 1e300  # the deviance of a candidate that cannot be fitted: finite, but never the least

# Takes positions (m,) and the numbers of m data sets, and returns the deviance of each at its own.
Deviance: TypeAlias = Callable[[Array, Array], Array]


def choose_transforms(
    requested: tuple[Transform, ...], likelihood: Likelihood, z: Array, near: Array | None = None
) -> list[tuple[Transform, ...]]:
    """Return the K transformations of each of b data sets, with every ``"auto"`` value chosen.

    Parameters
    ----------
    requested : the K transformations. Those without an ``"auto"`` parameter are kept.
    likelihood : gives the regressors and the kind of model. Its own responses do not matter.
    z : (b, n, K) the responses on their original scale. NaN marks a value that is left out.
    near : (K,) the `positions` of an earlier choice, if these data sets were simulated under it.
    """
    likelihood = likelihood.for_transforms()
    # Each response is passed over many times, so its values are put together in memory.
    z_by_response = np.ascontiguousarray(np.moveaxis(z, -1, 0))
    data_set_count = len(z)

    chosen_by_response = []
    for k, family in enumerate(requested):
        if family._is_free:
            start = None if near is None else near[k]
            chosen = _choose_for_response(family, likelihood.response(k), z_by_response[k], start)
        else:
            chosen = [family] * data_set_count
        chosen_by_response.append(chosen)
    return [tuple(chosen[i] for chosen in chosen_by_response) for i in range(data_set_count)]


def positions(requested: tuple[Transform, ...], chosen: tuple[Transform, ...], z: Array) -> Array:
    """Return the position ``(K,)`` at which each parameter was chosen for ``z`` ``(n, K)``.

    A transformation that had nothing to choose gets 0.

    A position runs from 0 to 1 across the range that was searched for a power or a shift. The
    bootstrap starts each replicate's search there. ``_is_free`` marks an ``"auto"`` parameter.
    """
    chosen_positions = np.zeros(len(requested))
    for k, family in enumerate(requested):
        if family._is_free:
            chosen_positions[k] = chosen[k]._position(_without_nan(z[:, k]))
    return chosen_positions


def _choose_for_response(
    family: Transform, likelihood: Likelihood, z: Array, start: float | None
) -> list[Transform]:
    """Return the family's best candidate for each data set of one response, ``z`` ``(b, n)``.

    Given a ``start``, a quick search near that position comes first. The whole range is searched
    only for the data sets in which that fails.
    """
    # Checkpoints of format 1 hash the choice for a real survey to its last digit. So only simulated
    # data sets, which have a start, may use quicker arithmetic that rounds differently.
    deviance = partial(_deviance, family, likelihood, z, quick=start is not None)

    if start is None:
        best_positions = np.full(len(z), np.nan)
    else:
        best_positions = _search_near(deviance, start, len(z))
    unsolved = np.flatnonzero(np.isnan(best_positions))
    if len(unsolved):
        best_positions[unsolved] = _search_whole_range(deviance, unsolved)

    return [
        family._candidate(position, _without_nan(values))
        for position, values in zip(best_positions, z, strict=True)
    ]


def _without_nan(values: Array) -> Array:
    """Return the values that are not NaN, without copying them if that is all of them."""
    is_nan = np.isnan(values)
    return values[~is_nan] if is_nan.any() else values


def _deviance(
    family: Transform,
    likelihood: Likelihood,
    z: Array,
    positions: Array,
    data_sets: Array,
    *,
    quick: bool,
) -> Array:
    """Transform each ``z[data_sets[i]]`` at ``positions[i]``, fit it, and return its deviance.

    With ``quick``, the family may transform in a faster way of its own, which rounds differently.

    This is the function that is minimised to choose a power or a shift. A position, from 0 to 1,
    picks that parameter. ``_normalised`` transforms and then divides by the geometric mean of the
    derivative, so that the deviances (-2 log-likelihood) of different candidates are comparable.
    """
    positions = _reflect_into_range(positions)
    data_sets = data_sets.astype(int)  # SciPy's minimiser passes them as floats
    if quick:
        y = family._normalised(positions, z, data_sets)
    else:
        y = Transform._normalised(family, positions, z, data_sets)

    with np.errstate(all="ignore"):
        candidates = likelihood.of_responses(y[..., None])
        deviances = maximise(candidates, candidates.moment_start()).deviance
    return np.where(np.isfinite(deviances), deviances, _FAILED)


def _search_whole_range(deviance: Deviance, data_sets: Array) -> Array:
    """Return each data set's best position: the best one on a coarse grid, then refined."""
    from scipy.optimize.elementwise import find_minimum  # slow to import, and seldom needed

    on_grid = [deviance(np.full(len(data_sets), position), data_sets) for position in _GRID]
    best_on_grid = _GRID[np.argmin(on_grid, axis=0)]

    grid_step = _GRID[1] - _GRID[0]
    bracket = (best_on_grid - grid_step, best_on_grid, best_on_grid + grid_step)
    tolerances = {"xatol": _POSITION_TOLERANCE}
    refined = find_minimum(deviance, bracket, args=(data_sets,), tolerances=tolerances).x
    return _reflect_into_range(np.where(np.isfinite(refined), refined, best_on_grid))


def _search_near(deviance: Deviance, start: float, data_set_count: int) -> Array:
    """Return each data set's best position in a window around ``start``, or NaN if it is not there.

    The deviance is smooth, so it is computed at only five positions. The polynomial through those
    five values is minimised in its place.
    """
    half_width = _WINDOW[-1]
    centre = np.clip(start, half_width, 1 - half_width)
    window = centre + _WINDOW

    # Fit every data set at every position in one call. The result is (positions, data sets).
    all_positions = window.repeat(data_set_count)
    all_data_sets = np.tile(np.arange(data_set_count), len(window))
    deviances = deviance(all_positions, all_data_sets).reshape(len(window), data_set_count)

    were_all_fitted = (deviances < _FAILED).all(axis=0)
    is_convex = (np.diff(deviances, n=2, axis=0) > 0).all(axis=0)
    is_usable = were_all_fitted & is_convex
    relative_to_centre = np.where(is_usable, deviances - deviances[len(window) // 2], 0)
    coefficients = polyfit(_WINDOW, relative_to_centre, deg=len(window) - 1)

    best_offsets = _minimise_polynomials(coefficients)
    return np.where(is_usable, centre + best_offsets, np.nan)


def _minimise_polynomials(coefficients: Array) -> Array:
    """Return the offset at which each polynomial is least, or NaN if that is outside the window.

    ``coefficients`` has one column for each polynomial. A minimum counts only if the polynomial
    falls and then rises just once. It is bracketed on a fine grid, and refined by Newton's method.
    """
    first_derivative = polyder(coefficients)
    second_derivative = polyder(coefficients, 2)

    grid = np.linspace(_WINDOW[0], _WINDOW[-1], _POINTS_FOR_SLOPE)
    is_rising = polyval(grid, first_derivative) > 0  # (polynomials, grid points)
    turn_count = (is_rising[:, 1:] != is_rising[:, :-1]).sum(axis=1)
    has_one_minimum = (turn_count == 1) & is_rising[:, -1]

    offsets = grid[is_rising.argmax(axis=1)]  # the first point at which each one rises
    for _ in range(_NEWTON_STEPS):
        slope = polyval(offsets, first_derivative, tensor=False)
        curvature = polyval(offsets, second_derivative, tensor=False)
        offsets = offsets - quotient(slope, curvature)
    return np.where(has_one_minimum, offsets, np.nan)


def _reflect_into_range(positions: Array) -> Array:
    """Reflect positions at 0 and at 1, so that -0.1 becomes 0.1, and 1.1 becomes 0.9.

    A best value at an end of the range then has a worse one on each side, as the minimiser needs.
    """
    return 1 - np.abs(1 - np.abs(positions))
