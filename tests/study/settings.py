"""Settings of studies whose digests, in stored_digests.json, were made by release 0.1.0."""

import json

import numpy as np
import pandas as pd

import bnerkit as bk
from bnerkit.study.fingerprint import _describe, fingerprint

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


SETTINGS = {
    "model scenario": bk.ModelScenario(errors="skewed", transform=bk.BoxCox(0.5)),
    "design scenario": bk.DesignScenario(FORMULAS, UNITS, domain="area", sample_size=4),
    "own scenario": Own(FORMULAS, UNITS, domain="area", sample_size=4, transform=bk.Log(1)),
    "population": bk.Population(UNITS, count="x"),
    "method": bk.Method("ebp", bootstrap=10, groups="all"),
    "priors": bk.Method("bayes", fit={"priors": bk.Priors(sigma_u=bk.HalfT(1), rho_e=0)}),
    "head count": bk.head_count("food", 3),
    "poverty gap": bk.poverty_gap("food", 3),
    "quantile": bk.quantile("food", 0.3),
    "gini": bk.gini("food"),
    "ratio above": bk.ratio_above(0.5),
    "custom": [bk.Additive("a", np.add), bk.NonAdditive("b", np.max, vectorized=True)],
}
# A user's function may read these. Their last digits depend on the machine, and their codings on
# formulaic, so only the names in their descriptions are stored.
HOLDERS = {"model": MODEL, "fit": bk.fit_reml(MODEL), "baseline": bk.fit_univariate(MODEL)}


def names_in(description):
    if not isinstance(description, list) or description[:1] == ["_codings"]:
        return [description] if isinstance(description, str) and len(description) < 24 else []
    return [name for item in description for name in names_in(item)]


def digests():
    outlines = {name: names_in(_describe(value, ())) for name, value in HOLDERS.items()}
    return {name: fingerprint(value) for name, value in (SETTINGS | outlines).items()}


if __name__ == "__main__":
    print(json.dumps(digests(), indent=1))
