"""The collapsed form: named priors, and a likelihood with the effects integrated out."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.matrices import Array
from .clustered import clustered_data, clustered_likelihood
from .libraries import pm, pt
from .named import Spread, add_coefficients, add_spread, whitening
from .quadratic import Quadratic
from .target import Target
from .uneven import add_scales, uneven_data, uneven_likelihood
from .zeros import add_zeros, zero_data


def collapsed_model(target: Target, coords: dict[str, Array]) -> pm.Model:
    """Build the model from sufficient statistics, so that its cost does not grow with n."""
    stats, priors, quadratic = target.stats, target.priors, target.quadratic
    with pm.Model(coords=coords, model=None) as built:
        beta = add_coefficients(stats, priors, quadratic)
        spreads = [add_spread(name, priors, level) for level, name in enumerate(priors.levels)]
        if "beta_whitened" not in built:
            pm.Deterministic("beta_whitened", whitening(stats, quadratic).forward(beta))
        if (survey := target.uneven) is not None:
            data = {name: pm.Data(name, x) for name, x in uneven_data(survey, quadratic).items()}
            scale = add_scales(stats.regressors.responses) if survey.scaled else None
            likelihood = uneven_likelihood(data, built["beta_whitened"], spreads, scale)
            if survey.zeros:
                arrays = zero_data(survey)
                data = {name: pm.Data(name, x) for name, x in arrays.items()}
                add_zeros(data, arrays["zero_terms"].shape[-1])
        elif target.cluster_domain is None:
            likelihood = _likelihood(quadratic, built["beta_whitened"], *spreads)
        else:
            data = {name: pm.Data(name, x) for name, x in clustered_data(target).items()}
            likelihood = clustered_likelihood(data, built["beta_whitened"], spreads)
        pm.Potential("likelihood", likelihood)
    return built


def _likelihood(quadratic: Quadratic, whitened: Any, effects: Spread, errors: Spread) -> Any:
    """Return the log density of the transformed responses."""
    size, count = pm.Data("size", quadratic.size), pm.Data("count", quadratic.count)
    terms = pm.Data(
        "terms", quadratic.terms.reshape(-1, len(quadratic.size), *quadratic.prior.shape)
    )
    augmented = pt.concatenate([whitened, [1.0]])
    scatter = (terms * augmented[:, None] * augmented).sum((-2, -1))
    variance = errors.sigma[:, None] ** 2 + size * effects.sigma[:, None] ** 2
    if effects.rho is None:
        determinant, weighted = variance[0], scatter[0]
    else:
        within, between = (part.rho * part.sigma[0] * part.sigma[1] for part in (errors, effects))
        shared = within + size * between
        determinant = variance[0] * variance[1] - shared**2
        weighted = variance[1] * scatter[0] - shared * scatter[1] + variance[0] * scatter[2]
    constant = len(quadratic.cov_e) * np.log(2 * np.pi)
    return -(count * (constant + pt.log(determinant)) + weighted / determinant).sum() / 2
