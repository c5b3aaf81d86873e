"""The likelihood with clusters, in ordinary PyMC, with both levels of effects integrated out.

It is that of `core.two_level` or, with weights, the size classes of `core.weighting`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...core.matrices import Array
from .libraries import pt
from .named import Spread, times
from .symmetric import Evidence, Symmetric
from .target import Target


def clustered_data(target: Target) -> dict[str, Array]:
    """Lay out the survey as `clustered_likelihood` reads it, as forms in ``[w, 1]``."""
    quadratic, stats = target.quadratic, target.stats
    responses, width = stats.regressors.responses, len(quadratic.prior)
    terms = np.zeros((3, len(quadratic.count), width * width))
    terms[: 2 * responses - 1] = quadratic.terms.reshape(-1, *terms.shape[1:])
    if target.weighted is not None:
        loadings = target.weighted.weighting.loadings[:2]
        return {"terms": terms, "count": quadratic.count, "loadings": loadings}

    # Only the deviations within clusters form a class. The cluster means enter one by one.
    assert target.cluster_domain is not None
    regressors = stats.regressors
    x = regressors.x_mean * regressors.membership.T[:, None]
    residuals = np.zeros((2, len(regressors.sizes), width))
    residuals[:responses, :, :-1] = -x @ quadratic.whitener
    residuals[:responses, :, -1] = stats.y_mean[0].T - x @ quadratic.centre
    return {
        "terms": terms[:, :1].copy(),
        "count": quadratic.count[:1],
        "loadings": np.zeros((2, 1)),
        "cluster_residuals": residuals,
        "cluster_size": regressors.sizes.astype(float),
        "domain_of_cluster": target.cluster_domain.astype(np.int32),
        "zero_by_domain": np.zeros((target.cluster_domain[-1] + 1, 5)),
    }


def clustered_likelihood(data: Mapping[str, Any], whitened: Any, spreads: Sequence[Spread]) -> Any:
    """Return the log density of the transformed responses, given tensors of `clustered_data`."""
    zero = data["loadings"][0, 0]  # the deviations hold none of Vu
    cov_u, cov_c, cov_e = map(Symmetric.of, spreads, [zero] * 3, (0.0, 0.0, 1.0))
    constant = (1 if spreads[0].rho is None else 2) * np.log(2 * np.pi)
    augmented = pt.concatenate([whitened, [1.0]])

    scatter = times(data["terms"], (augmented[:, None] * augmented).ravel())
    cov = cov_e.plus(data["loadings"][0], cov_u).plus(data["loadings"][1], cov_c)
    spread = sum(entry * scatter[i] for i, entry in enumerate(cov.adjugate))
    deviance = (
        data["count"] * (constant + pt.log(cov.determinant)) + spread / cov.determinant
    ).sum()
    if "cluster_size" not in data:
        return -deviance / 2

    size, residuals = data["cluster_size"], times(data["cluster_residuals"], augmented)
    cov = cov_e.plus(size, cov_c)
    precision = Symmetric(*(size * entry / cov.determinant for entry in cov.adjugate))  # Q_c
    deviance += (
        constant + pt.log(cov.determinant) + precision.form(residuals[0], residuals[1])
    ).sum()

    # A domain's effect ties its clusters together, through T = sum Q_c and s = sum Q_c r_c.
    evidence = Evidence(precision, precision.times(residuals[0], residuals[1]))
    evidence = evidence.by_domain(data["zero_by_domain"], data["domain_of_cluster"])
    return -(deviance + evidence.integrate(cov_u)[0]) / 2
