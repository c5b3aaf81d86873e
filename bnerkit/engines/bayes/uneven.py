"""The likelihood of `core.uneven` in ordinary PyMC, and the prior of the domains' error scales.

Rows show both responses, the first alone or the second alone. Within each of those patterns, the
sums of the residuals and of their squares are all that matters, so the cost does not grow with n.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...core.laws import WIDEST_SCALE
from ...core.matrices import Array
from ...data.survey import Survey
from .libraries import pm, pt
from .named import Spread, times
from .quadratic import Quadratic
from .resolved import SCALE_SPREAD
from .symmetric import Evidence, Symmetric


def uneven_data(survey: Survey, quadratic: Quadratic) -> dict[str, Array]:
    """Lay out the survey as `uneven_likelihood` reads it, as forms in ``[w, 1]``."""
    grouping, regressors, (n, responses) = survey.grouping, survey.regressors, survey.y.shape
    seen, residuals = np.zeros((2, n), dtype=bool), np.zeros((2, n, len(quadratic.prior)))
    seen[:responses] = ~np.isnan(survey.y.T)
    x = regressors.x * regressors.membership.T[:, None]
    residuals[:responses, :, :-1] = -x @ quadratic.whitener
    centre = survey.stats.offset[0] + quadratic.centre
    residuals[:responses, :, -1] = np.nan_to_num(survey.y.T) - x @ centre
    both = seen[0] & seen[1]
    # The two responses of the whole rows, then those of the rows that show one.
    kinds = np.concatenate([residuals * both[:, None], residuals * (seen & ~both)[..., None]])
    edges = np.cumsum(regressors.sizes)[: -1 if survey.scaled else 0]
    squares = np.array(
        [
            [(own[i].T @ own[j]).ravel() for own in np.split(kinds, edges, axis=1)]
            for i, j in [(0, 0), (0, 1), (1, 1), (2, 2), (3, 3)]
        ]
    )
    data = {
        "counts": grouping.total(1.0 * np.c_[both, (seen & ~both).T]).T,
        "sums": np.array([grouping.total(own) for own in kinds]),
        "squares": squares if survey.scaled else squares[:, 0],
    }
    if responses == 1:
        data["zero"] = np.zeros(1)
    if survey.clusters is not None:
        data["domain_of_cluster"] = grouping.domain.astype(np.int32)
        data["zero_by_domain"] = np.zeros((len(regressors.sizes), 5))
    return data


def add_scales(responses: int) -> Any:
    """Add each domain's error ``scale``: lognormal with a mean square near 1, and bounded."""
    sigma = pm.HalfNormal("sigma_scale", SCALE_SPREAD, dims="response")
    spread = Spread(sigma, pm.Uniform("rho_scale", -1.0, 1.0) if responses == 2 else None)
    logs = spread.correlate(pm.Normal("scale_standard", 0.0, 1.0, dims=("domain", "response")))
    bound = np.log(WIDEST_SCALE)
    scale = pt.exp(bound * pt.tanh(logs / bound) - sigma**2)
    return pm.Deterministic("scale", scale, dims=("domain", "response"))


def uneven_likelihood(
    data: Mapping[str, Any], whitened: Any, spreads: Sequence[Spread], scale: Any = None
) -> Any:
    """Return the log density of the responses that are shown, given tensors of `uneven_data`."""
    errors, has_clusters = spreads[-1], "domain_of_cluster" in data
    zero: Any = data["zero"][0] if errors.rho is None else None
    rho = zero if errors.rho is None else errors.rho
    of_whole_rows = 1 / (1 - rho**2)

    def precisions(scales: Any) -> tuple[Symmetric, Any, Any]:
        """Return the precision of a whole row, and of each response alone."""
        sd = errors.sigma if scales is None else (errors.sigma * scales).T
        a, b = 1 / sd[0], 1 + zero if errors.rho is None else 1 / sd[1]
        return Symmetric(a * a, -rho * a * b, b * b).over(1 - rho**2), a * a, b * b

    augmented = pt.concatenate([whitened, [1.0]])
    squares = times(data["squares"], (augmented[:, None] * augmented).ravel())
    whole, first, second = precisions(scale)
    deviance = (
        whole.first * squares[0]
        + 2 * whole.shared * squares[1]
        + whole.second * squares[2]
        + first * squares[3]
        + second * squares[4]
    ).sum()

    if scale is not None and has_clusters:
        whole, first, second = precisions(scale[data["domain_of_cluster"]])
    counts, sums = data["counts"], times(data["sums"], augmented)
    deviance += (
        (counts[0] + counts[1]) * pt.log(2 * np.pi / first)
        + (counts[0] + counts[2]) * pt.log(2 * np.pi / second)
        - counts[0] * pt.log(of_whole_rows)
    ).sum()

    score = whole.times(sums[0], sums[1])
    evidence = Evidence(
        Symmetric(
            counts[0] * whole.first + counts[1] * first,
            counts[0] * whole.shared,
            counts[0] * whole.second + counts[2] * second,
        ),
        (score[0] + first * sums[2], score[1] + second * sums[3]),
    )
    if has_clusters:
        of_clusters, evidence = evidence.integrate(Symmetric.of(spreads[1], zero, 0.0))
        deviance += of_clusters
        evidence = evidence.by_domain(data["zero_by_domain"], data["domain_of_cluster"])
    return -(deviance + evidence.integrate(Symmetric.of(spreads[0], zero, 0.0))[0]) / 2
