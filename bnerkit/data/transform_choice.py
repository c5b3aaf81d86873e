"""Choice of a transformation's parameter by Jacobian-adjusted REML, response by response."""

from __future__ import annotations

import numpy as np
from scipy.optimize.elementwise import find_minimum

from ..core.matrices import Array
from ..core.objective import Likelihood
from ..core.optimiser import maximise
from .transforms import Transform

_GRID = np.linspace(0, 1, 9)


def choose_transforms(
    requested: tuple[Transform, ...], likelihood: Likelihood, z: Array
) -> list[tuple[Transform, ...]]:
    """Return the transformations for each of b data sets ``(b, n, K)``.

    ``likelihood`` gives the regressors and the kind of model; its own responses do not matter.
    NaN marks a value that is not shown.
    """
    likelihood = likelihood.for_transforms()
    by_response = [
        _choose(family, likelihood.response(k), z[..., k]) if family._is_free else [family] * len(z)
        for k, family in enumerate(requested)
    ]
    return list(zip(*by_response, strict=True))


def _choose(family: Transform, likelihood: Likelihood, z: Array) -> list[Transform]:
    def deviance(positions: Array, members: Array) -> Array:
        scaled = []
        for position, values in zip(_fold(positions), z[members.astype(int)], strict=True):
            shown = values[~np.isnan(values)]
            candidate = family._candidate(position, shown)
            # With a Jacobian of 1, restricted likelihoods of different candidates are comparable.
            scaled.append(candidate.forward(values) / np.exp(candidate.log_jacobian(shown).mean()))
        with np.errstate(all="ignore"):
            candidates = likelihood.of_responses(np.array(scaled)[..., None])
            found = maximise(candidates, candidates.moment_start()).deviance
        return np.where(np.isfinite(found), found, 1e300)

    members = np.arange(len(z))
    on_grid = [deviance(np.full(len(z), position), members) for position in _GRID]
    best = _GRID[np.argmin(on_grid, axis=0)]
    bracket = (best - _GRID[1], best, best + _GRID[1])
    refined = find_minimum(deviance, bracket, args=(members,), tolerances={"xatol": 1e-5})
    positions = _fold(np.where(np.isfinite(refined.x), refined.x, best))
    return [family._candidate(p, own[~np.isnan(own)]) for p, own in zip(positions, z, strict=True)]


def _fold(positions: Array) -> Array:
    """Reflect at the ends of the range, so that a best value there is bracketed too."""
    return 1 - np.abs(1 - np.abs(positions))
