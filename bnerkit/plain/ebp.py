"""The empirical best predictor (EBP) as section 3 of the paper defines it, by simulating units.

The target is delta_d = h(z_d): any function of all the units of a domain, on the original scale
z = g^-1(y). Its best predictor is E[delta_d | y_s], and an average over L simulated domains
approximates that. Subscript s marks the sampled units, and r the rest.

The paper draws each unit on its own. Here the units of one simulated domain share one u_d, as they
do in the model. That matters to the EBP unless h is a mean over units, and always to its spread.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .likelihood import Array, Domain, blup


def plain_ebp(
    h: Callable[[Array], Array],
    g_inverse: Callable[[Array], Array],
    beta: Array,
    sample: Domain,
    y_s: Array,
    rest: Domain,
    z_s: Array,
    L: int,
    rng: np.random.Generator,
) -> Array:
    """Return L draws of delta_d given the sample. Their mean is the EBP.

    Parameters
    ----------
    h : callable
        Takes L whole domains ``(L, N_d, K)``, and returns the target of each.
    g_inverse : callable
        Takes y ``(L, units, K)`` back to the original scale.
    beta : (p,)
    sample, y_s : Domain, (K n_d,)
        The sampled units and their transformed responses. There may be none.
    rest : Domain
        The units to simulate.
    z_s : (n_d, K) or (0, K)
        The observed units that are part of the target. If the sample cannot be linked to the
        population there are none, and ``rest`` is the whole domain.
    L : int
    rng : numpy.random.Generator
    """
    u_mean, u_cov = blup(sample, y_s, beta)
    u = rng.multivariate_normal(u_mean, u_cov, size=L)
    e = rng.multivariate_normal(np.zeros(len(rest.Ve)), rest.Ve, size=L, method="cholesky")
    y_r = rest.X @ beta + u @ rest.Z.T + e
    z_r = g_inverse(y_r.reshape(L, -1, z_s.shape[1]))
    z_d = np.concatenate([np.tile(z_s, (L, 1, 1)), z_r], axis=1)
    return h(z_d)
