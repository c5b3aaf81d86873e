"""The chance that a response is zero, as a logistic mixed model in PyMC.

With ``zeros=True``, the normal model describes only the positive values. The log odds of a zero
are x'gamma plus a domain effect and any cluster effect of their own. The two parts share no
parameter, so they can be sampled apart.

Shapes use n units, Z responses that have zeros, and q terms in all their log odds.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import Array
from ...estimation.logistic import orthogonalise
from ...survey.survey import Survey
from ..libraries import Tensor, pm, pt
from ..priors import ZERO_COEFFICIENT_SD, ZERO_SPREAD
from .variables import as_data, times

ZERO_DIMS = ("domain", "cluster", "zero_response", "zero_term")  # those that its variables may have
_SIGMA_DF = 3  # of the half t prior on the effects' standard deviations, as in `HalfT`'s default


def zero_data(survey: Survey) -> dict[str, Array]:
    """Lay out the survey as `add_zeros` reads it.

    ``zero_terms`` (Z, n, q) holds each response's orthogonalised terms, with zeros in the other's
    columns. ``zero_to_user`` (q, q) turns their coefficients into those of the user's terms.
    ``is_zero`` is (Z, n). ``domain_of_row`` and any ``cluster_of_row`` give each unit's groups.
    """
    hurdle = survey.hurdle(survey.weights)
    bases = []
    to_user_maps = []
    for response in survey.zeros:
        basis, to_user = orthogonalise(hurdle.terms(response, survey.y))
        bases.append(basis)
        to_user_maps.append(to_user)

    # A zero has no transformed value, so the survey holds NaN for it.
    is_zero = np.isnan(survey.y.T[list(survey.zeros)])
    data = {
        "zero_terms": block_diag(*bases).reshape(len(bases), len(survey.y), -1),
        "zero_to_user": block_diag(*to_user_maps),
        "is_zero": is_zero.astype(float),
    }
    for name, level in zip(("domain_of_row", "cluster_of_row"), survey.levels, strict=False):
        data[name] = level.of_row.astype(np.int32)
    return data


def add_zeros(data: Mapping[str, Tensor], terms: int) -> None:
    """Add the logistic model of zeros to the open PyMC model, given tensors of `zero_data`."""
    gamma = pm.Normal("zeros_standard", 0.0, ZERO_COEFFICIENT_SD, shape=terms)
    pm.Deterministic("zeros_beta", times(data["zero_to_user"], gamma), dims="zero_term")
    log_odds = times(data["zero_terms"], gamma)

    domain_effects = _add_effects("zeros_u", "zeros_sigma_u", "domain")
    log_odds += domain_effects[data["domain_of_row"]].T
    if "cluster_of_row" in data:
        cluster_effects = _add_effects("zeros_v", "zeros_sigma_cluster", "cluster")
        log_odds += cluster_effects[data["cluster_of_row"]].T

    # The Bernoulli log-likelihood, in which softplus(x) is log(1 + exp(x)).
    log_likelihood = data["is_zero"] * log_odds - pt.softplus(log_odds)
    pm.Potential("zeros_likelihood", log_likelihood.sum())


def _add_effects(name: str, sigma_name: str, groups: str) -> Tensor:
    """Add a normal effect on the log odds for each domain or cluster, as sigma times N(0, 1)."""
    dims = (groups, "zero_response")
    sigma = pm.HalfStudentT(sigma_name, _SIGMA_DF, ZERO_SPREAD, dims="zero_response")
    standard = pm.Normal(f"{name}_standard", 0.0, 1.0, dims=dims)
    return pm.Deterministic(name, sigma * standard, dims=dims)


def zero_model(arrays: Mapping[str, Array], sizes: Mapping[str, int]) -> pm.Model:
    """Build the logistic part alone, around the arrays of `zero_data`.

    ``sizes`` gives the number of ``terms``, and the length of each of `ZERO_DIMS` that it has.
    """
    coords = {name: range(sizes[name]) for name in ZERO_DIMS if name in sizes}
    with pm.Model(coords=coords, model=None) as built:
        add_zeros(as_data(arrays), sizes["terms"])
    return built
