"""The parameters of a posterior with clusters, and the covariance matrices that they make."""

import numpy as np

from bnerkit.core.matrices import covariance

LEVELS = ("u", "cluster", "e")
PARAMETERS = ["beta", *(f"{kind}_{level}" for kind in ("sigma", "rho") for level in LEVELS)]


def covs_in(found):
    levels = [level for level in LEVELS if f"sigma_{level}" in found]
    return np.array([covariance(found[f"sigma_{n}"], found.get(f"rho_{n}", 0.0)) for n in levels])
