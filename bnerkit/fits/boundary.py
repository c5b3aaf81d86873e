"""The words that say why a likelihood fit is on the boundary.

A maximum is *on the boundary* if the covariance of some random effects is singular: a variance is
zero, or a correlation is 1 or -1. Variances are judged here by lambda = n var(effect) / var(error),
where n units share an effect on average. A small lambda is about the weight that a domain's own
sample gets in its predicted effect.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.arrays import Array
from ..errors import listing
from ..estimation.optimiser import canonical

_LEVEL_NOUNS = ("domain", "cluster")
_ZERO = 1e-6  # a lambda that counts as zero
_NEARLY_ZERO = 0.01  # a lambda so small that a correlation with that effect means little


def describe_boundary(
    covs: Array, mean_sizes: Array, responses: Sequence[str], correlated: bool
) -> str:
    """Say which effects have a singular covariance, and in what way.

    ``covs`` holds the covariance of each level's effects and then of the errors, and ``mean_sizes``
    holds n for each level.

    The words go into the warning of a fit on the boundary. A level is singular if, for some
    combination of the responses, lambda = n var(effect) / var(error) is zero, where n units share
    an effect on average.
    """
    effect_covs = covs[:-1]
    error_cov = covs[-1]
    # The eigenvalues of Ve^-1 Vu: the extremes of var(effect) / var(error) over combinations.
    _, variance_ratios = canonical(effect_covs, error_cov[None])
    least_lambdas = variance_ratios.min(axis=-1) * mean_sizes  # in any direction, at each level

    causes = []
    for level in np.flatnonzero(_zero_or_smallest(least_lambdas)):
        cov = effect_covs[level]
        lambdas = np.diag(cov) / np.diag(error_cov) * mean_sizes[level]
        causes.append(_describe_level(_LEVEL_NOUNS[level], cov, lambdas, responses, correlated))
    return ", and ".join(causes)


def _describe_level(
    noun: str, cov: Array, lambdas: Array, responses: Sequence[str], correlated: bool
) -> str:
    """Say how one level's ``cov`` is singular, given the lambda of each response.

    Lambda is n var(effect) / var(error), for n units that share an effect. A 2 x 2 covariance is
    singular if a variance is zero, or else if the correlation is 1 or -1. The ``noun`` is "domain"
    or "cluster".
    """
    names = np.array(responses)
    # Without a correlation, only a variance can be the cause.
    is_zero = lambdas == 0 if correlated else _zero_or_smallest(lambdas)
    if is_zero.any():
        return f"the {noun} variance is zero for {listing(names[is_zero])}"

    cause = f"the {noun} effects have correlation {np.sign(cov[0, -1]):+.0f}"
    is_nearly_zero = lambdas < _NEARLY_ZERO
    if is_nearly_zero.any():
        cause += f", though their variance is nearly zero for {listing(names[is_nearly_zero])}"
    return cause


def _zero_or_smallest(lambdas: Array) -> Array:
    """Mark the lambdas that count as zero or, if none does, the smallest.

    The fit is known to be on the boundary, but statsmodels' optimisers stop short of zero.
    """
    return lambdas <= max(_ZERO, lambdas.min())
