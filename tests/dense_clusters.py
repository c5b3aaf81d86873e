"""The two-level model's formulas with full matrices, for data of `synthetic.TWO_LEVEL`."""

import numpy as np

from tests import dense


def matrices(data, responses=2):
    """Return the stacked X and y of the recipe's formulas."""
    ones = np.ones(len(data))
    xs = [np.c_[ones, data["size"], data["town"]], np.c_[ones, data["size"]]]
    y = np.log(data[["food", "other"][:responses]].to_numpy())
    return dense.stacked_design(xs[:responses]), y.ravel()


def covariance(data, covs):
    """V = Zu Vu Zu' + Zc Vc Zc' + Ve, with no Vc if there are only two matrices."""
    area = data["area"].to_numpy()
    psu = data["psu"].to_numpy()
    same_area = area[:, None] == area
    same_cluster = same_area & (psu[:, None] == psu)
    same_unit = np.eye(len(area))
    shared = [same_area, same_cluster, same_unit] if len(covs) == 3 else [same_area, same_unit]
    return sum(np.kron(same, cov) for same, cov in zip(shared, covs, strict=True))


def covs_of(fit):
    return [cov.to_numpy() for cov in (fit.cov_u, fit.cov_cluster, fit.cov_e) if cov is not None]
