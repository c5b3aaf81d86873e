"""Settings of studies, whose digests in each format are stored in stored_digests.json.

Those of format 1 were made by commit 945b0dd, and those that bc447bf could make are the same.
"""

import warnings

import numpy as np
import pandas as pd

import bnerkit as bk

UNITS = pd.DataFrame(
    {
        "area": np.arange(60) // 10,
        "x": np.arange(60) % 7,
        "food": 1 + np.arange(60) ** 2 % 23 + np.arange(60) // 10 * 5,
        "other": 2 + np.arange(60) ** 3 % 19,
    }
)
FORMULAS = ["food ~ x", "other ~ 1"]
MODEL = bk.Model(FORMULAS, UNITS, domain="area")


class Own(bk.DesignScenario):
    pass


def design(data=UNITS, **options):
    return bk.DesignScenario(FORMULAS, data, **{"domain": "area", "sample_size": 4} | options)


TWO_STAGE = {"cluster": "psu", "clusters": 2, "clusters_proportional_to": "food"}
SETTINGS = {
    "model scenario": bk.ModelScenario(errors="skewed", transform=bk.BoxCox(0.5)),
    "design scenario": design(),
    "own scenario": Own(FORMULAS, UNITS, domain="area", sample_size=4, transform=bk.Log(1)),
    "two-stage": design(UNITS.assign(psu=np.arange(60) % 3), variance="domain", **TWO_STAGE),
    "informative": design(proportional_to="other", poisson=True, unit_weights="food"),
    "population": bk.Population(UNITS, count="x"),
    "means": bk.Population.from_means(UNITS[::10], count="food", cluster_size=3),
    "method": bk.Method("ebp", bootstrap=10, groups="all"),
    "priors": bk.Method("bayes", fit={"priors": bk.Priors(sigma_u=bk.HalfT(1), rho_e=0)}),
    "more priors": bk.Priors(beta=bk.Normal(0, 2), rho_cluster=bk.LKJ(2)),
    "head count": bk.head_count("food", 3),
    "lines": [bk.head_count("food", bk.Relative(0.6)), bk.squared_poverty_gap("food", "x")],
    "poverty gap": bk.poverty_gap("food", 3),
    "quantile": bk.quantile("food", 0.3),
    "gini": bk.gini("food"),
    "inequality": [bk.theil("food"), bk.quintile_share_ratio("food")],
    "ratio above": bk.ratio_above(0.5),
    "ratio above a column": bk.ratio_above("x"),
    "custom": [bk.Additive("a", np.add), bk.NonAdditive("b", np.max, vectorized=True)],
    "columns": bk.Additive("a", np.add, columns="x"),
}
# A user's function may read these. Format 1 hashed their private arrays.
with warnings.catch_warnings(action="ignore", category=bk.BoundaryWarning):
    HOLDERS = {"model": MODEL, "fit": bk.fit_reml(MODEL), "ml": bk.fit_ml(MODEL)}
