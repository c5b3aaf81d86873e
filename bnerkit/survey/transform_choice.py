"""Choice of a transformation's parameter by Jacobian-adjusted REML, response by response."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial.polynomial import polyder, polyfit, polyval

from ..core.arrays import Array, quotient
from ..estimation.likelihood import Likelihood
from ..estimation.optimiser import maximise
from .transforms import Transform

_GRID = np.linspace(0, 1, 9)
_WINDOW = np.linspace(-0.1, 0.1, 5)  # positions around a choice that is known to be close

# The deviance of some data sets, by their numbers, each at its own position in the range.
Deviance = Callable[[Array, Array], Array]


def choose_transforms(
    requested: tuple[Transform, ...], likelihood: Likelihood, z: Array, near: Array | None = None
) -> list[tuple[Transform, ...]]:
    """Return the transformations for each of b data sets ``(b, n, K)``.

    ``likelihood`` gives the regressors and the kind of model; its own responses do not matter.
    NaN marks a value that is not shown. ``near`` holds the `positions` of an earlier choice, for
    data sets that were drawn under it.
    """
    likelihood, by_response = likelihood.for_transforms(), []
    z = np.ascontiguousarray(np.moveaxis(z, -1, 0))  # each response is passed over many times
    for k, family in enumerate(requested):
        chosen = [family] * len(z[k])
        if family._is_free:
            deviance = partial(_deviance, family, likelihood.response(k), z[k], near is not None)
            best = (
                np.full(len(chosen), np.nan)
                if near is None
                else _look_near(deviance, near[k], len(chosen))
            )
            if len(lost := np.flatnonzero(np.isnan(best))):
                best[lost] = _search(deviance, lost)
            chosen = [
                family._candidate(*pair) for pair in zip(best, map(_shown, z[k]), strict=True)
            ]
        by_response.append(chosen)
    return list(zip(*by_response, strict=True))


def positions(requested: tuple[Transform, ...], chosen: tuple[Transform, ...], z: Array) -> Array:
    """Return where in its range each parameter was chosen, for responses ``(n, K)``."""
    pairs = enumerate(zip(requested, chosen, strict=True))
    return np.array(
        [chosen_g._position(_shown(z[:, k])) if g._is_free else 0 for k, (g, chosen_g) in pairs]
    )


def _shown(values: Array) -> Array:
    return values[~missing] if (missing := np.isnan(values)).any() else values


def _deviance(
    family: Transform,
    likelihood: Likelihood,
    z: Array,
    quick: bool,
    positions: Array,
    members: Array,
) -> Array:
    normalise = (type(family) if quick else Transform)._normalised
    # With a Jacobian of 1, restricted likelihoods of different candidates are comparable.
    # Format 1 checkpoints hash a fit's choice, so only replicates may round it otherwise.
    normalised = normalise(family, _fold(positions), z, members.astype(int))
    with np.errstate(all="ignore"):
        candidates = likelihood.of_responses(normalised[..., None])
        found = maximise(candidates, candidates.moment_start()).deviance
    return np.where(np.isfinite(found), found, 1e300)


def _search(deviance: Deviance, members: Array) -> Array:
    from scipy.optimize.elementwise import find_minimum  # slow to import, and seldom needed

    on_grid = [deviance(np.full(len(members), position), members) for position in _GRID]
    best = _GRID[np.argmin(on_grid, axis=0)]
    bracket = (best - _GRID[1], best, best + _GRID[1])
    minimum = find_minimum(deviance, bracket, args=(members,), tolerances={"xatol": 1e-5})
    return _fold(np.where(np.isfinite(minimum.x), minimum.x, best))


def _look_near(deviance: Deviance, position: float, count: int) -> Array:
    """Interpolate the deviance, which is smooth, in a window. NaN if its minimum is not inside."""
    window = np.clip(position, _WINDOW[-1], 1 - _WINDOW[-1]) + _WINDOW
    values = deviance(window.repeat(count), np.tile(np.arange(count), len(window)))
    values = values.reshape(len(window), count)
    usable = (values < 1e300).all(0) & (np.diff(values, 2, 0) > 0).all(0)
    curve = polyfit(_WINDOW, np.where(usable, values - values[2], 0), len(window) - 1)
    grid = np.linspace(_WINDOW[0], _WINDOW[-1], 65)
    rising = polyval(grid, polyder(curve)) > 0
    usable &= (np.diff(rising).sum(1) == 1) & rising[:, -1]
    best = grid[rising.argmax(1)]
    for _ in range(3):  # Newton's method
        slope, bend = (polyval(best, polyder(curve, order), tensor=False) for order in (1, 2))
        best = best - quotient(slope, bend)
    return np.where(usable, window[2] + best, np.nan)


def _fold(positions: Array) -> Array:
    """Reflect at the ends of the range, so that a best value there is bracketed too."""
    return 1 - np.abs(1 - np.abs(positions))
