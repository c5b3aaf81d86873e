"""Synthetic clustered populations, and the two-level formulas with full matrices."""

import numpy as np
import pandas as pd

import bnerkit as bk
from tests import dense

COV_U, COV_E = dense.covariances((0.1, 0.15, 0.5, 0.3, 0.25, 0.4))
COV_C = dense.covariances((0.12, 0.08, -0.3, 1, 1, 0))[0]
FORMULAS = ["food ~ size + town", "other ~ size"]


def census(seed=0, domains=8, clusters=6, units=8, covs=(COV_U, COV_C, COV_E)):
    """Return every unit. The codes of ``psu`` restart in each area."""
    rng = np.random.default_rng(seed)
    area, psu, rank = np.indices((domains, clusters, units)).reshape(3, -1)
    cluster = area * clusters + psu
    size, town = rng.integers(1, 5, len(area)), rng.integers(2, size=domains * clusters)[cluster]
    y = np.column_stack([1 + 0.2 * size + 0.3 * town, 1.5 + 0.1 * size])
    for cov, group in zip(covs, (area, cluster, np.arange(len(area))), strict=True):
        y += rng.multivariate_normal([0, 0], cov, group.max() + 1)[group]
    columns = {"area": area + 1, "psu": psu + 1, "rank": rank, "size": size, "town": town}
    frame = pd.DataFrame({"unit": np.arange(len(area)), **columns})
    return frame.assign(food=np.exp(y[:, 0]), other=np.exp(y[:, 1]), w=rng.uniform(1, 5, len(area)))


def survey(units):
    """Take two to four clusters of each area, and one to five units of each."""
    clusters, taken = 2 + units["area"] % 3, 1 + (units["area"] + 2 * units["psu"]) % 5
    return units[(units["psu"] <= clusters) & (units["rank"] < taken)]


def model(data, formulas=FORMULAS, cluster="psu", **options):
    return bk.Model(formulas, data, domain="area", cluster=cluster, weights="w", **options)


def matrices(data, responses=2):
    """Return the stacked X and y of `FORMULAS`."""
    ones = np.ones(len(data))
    xs = [np.c_[ones, data["size"], data["town"]], np.c_[ones, data["size"]]][:responses]
    return dense.stacked_design(xs), np.log(data[["food", "other"][:responses]].to_numpy()).ravel()


def covariance(data, covs):
    """V = Zu Vu Zu' + Zc Vc Zc' + Ve, with no Vc if there are only two matrices."""
    area, psu = (data[name].to_numpy() for name in ("area", "psu"))
    same = area[:, None] == area
    shared = [same, same & (psu[:, None] == psu)][: len(covs) - 1]
    return sum(np.kron(z, cov) for z, cov in zip([*shared, np.eye(len(area))], covs, strict=True))


def covs_of(fit):
    return [cov.to_numpy() for cov in (fit.cov_u, fit.cov_cluster, fit.cov_e) if cov is not None]
