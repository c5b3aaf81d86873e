"""Lifting the variances of the effects off the boundary, for a bootstrap's intervals."""

from __future__ import annotations

import numpy as np

from ..core.chart import canonical
from ..core.matrices import transpose
from ..core.parameters import Parameters
from .bootstrap import World

_NOTABLE_SHRINKAGE = 0.04  # the change in a shrinkage factor that is worth a second bootstrap


def lifted_parameters(world: World) -> Parameters | None:
    """Return parameters for the intervals if the effects are too near singular, else None.

    A world whose effects have no variance in some direction never makes the errors that a small
    one would, so its intervals are too short. So the likelihood of each variance ratio is
    multiplied by ``ratio^(1/4)``, which is zero at zero and nearly flat elsewhere, and the ratio
    moves to the highest point. The formula is exact for a balanced survey.
    """
    parameters, counts = world.parameters, world.likelihood.counts
    # At each level, the effects that are free to vary around those of the level above.
    mean_size, freedom = (
        (counts[-1] / counts[:-1])[:, None],
        np.diff(np.r_[1, counts[:-1]])[:, None],
    )
    covs, moved = parameters.covs.copy(), False
    noise = covs[:, -1].copy()
    for level in reversed(range(len(mean_size))):
        basis, ratios = canonical(covs[:, level], noise)
        ratios *= mean_size[level]
        middle = freedom[level] * ratios + 1
        lifted = (middle + np.sqrt(middle**2 + 2 * freedom[level] - 1)) / (2 * freedom[level] - 1)
        if (1 / (1 + ratios) - 1 / (1 + lifted)).max() >= _NOTABLE_SHRINKAGE:
            covs[:, level] = (basis * lifted[:, None] / mean_size[level]) @ transpose(basis)
            moved = True
        noise += mean_size[level] * covs[:, level]
    return Parameters(parameters.beta, covs) if moved else None
