"""A grid of options, engines and indicators on synthetic data, through public names alone.

Run as a script by a released bnerkit, it wrote ``<commit>.npz``: the mean and the standard
deviation of every figure over `SEEDS` seeds. Never write those files again with later code. The
file of 945b0dd holds `CASES`, and that of acd63fa also holds the cases of `methods`.
"""

import sys
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import bnerkit as bk
from tests import synthetic
from tests.released import methods
from tests.synthetic import TWO_LEVEL

SEEDS = 12
BOX_COX = [bk.BoxCox(0.3), bk.BoxCox(0.1)]
ADDITIVE = [
    *["mean_food", "mean_of_ratios", "ratio_of_means"],
    *[bk.head_count("food", 4), bk.poverty_gap("other", 7), bk.ratio_above(0.5)],
]
READY = [
    *ADDITIVE,
    *[bk.squared_poverty_gap("food", 6), bk.quantile("food", 0.6), bk.gini("food")],
    *[bk.theil("food"), bk.quintile_share_ratio("other")],
]
CUSTOM = [
    bk.Additive("per_head", lambda food, other, size: (food + other) / size, columns="size"),
    bk.NonAdditive("spread", lambda food, other: np.log1p(food).std(-1), vectorized=True),
]
LINES = [bk.head_count("food", bk.Relative(0.8)), bk.poverty_gap("other", "line")]


class Case(NamedTuple):
    """Options of the model, the fit and the prediction. Under ``large``, areas are integrated."""

    engine: str
    model: dict
    fit: dict
    predict: dict
    population: str = "id"


def _cases():
    halves, weighted = {"missing": "keep"}, {"weighted": True}
    clusters, scales = {"cluster": "psu"}, {"variance": "domain"}
    zeros, residuals = {"zeros": True}, {"errors": "empirical"}
    # Weights with clusters are here only beside an option that 945b0dd fitted by pseudo-likelihood.
    models = {
        "paper": ({}, {}),
        "uncorrelated": ({}, {"correlated": False}),
        "box-cox": ({"transform": BOX_COX}, {}),
        "weights": ({}, weighted),
        "unscaled weights": ({}, {"weighted": "unscaled"}),
        "clusters": (clusters, {}),
        "zeros": (zeros, {}),
        "scales": (scales, {}),
        "residuals": (residuals, {}),
        "halves": (halves, {}),
        "halves, clusters, weights": (halves | clusters | scales, weighted),
        "everything": (zeros | scales | residuals | clusters, weighted),
    }
    for name, (model, fit) in models.items():
        yield f"{name}: plug-in", Case("reml", model, fit, {"indicators": READY, "bootstrap": 0})
        yield f"{name}: bootstrap", Case("reml", model, fit, {"indicators": ADDITIVE})
        options = {"indicators": READY, "bootstrap": 0}
        yield f"{name}: large", Case("reml", model, fit, options, "large")
    requests = {
        "default": {},
        "simulate": {"algorithm": "simulate"},
        "paper's recipe": {"algorithm": "paper"},
        "groups": {"groups": {area: area % 3 for area in range(1, 13)}, "indicators": READY},
        "subgroups": {"groups": ["area", "sex"]},
        "unit weights": {"unit_weights": "size", "indicators": READY},
        "custom": {"indicators": CUSTOM},
        "lines": {"indicators": LINES},
        "conditional": {"mse": "conditional", "indicators": ADDITIVE},
        "direct benchmark": {"benchmark": "direct", "indicators": ADDITIVE},
        "known benchmark": {"benchmark": {"mean_food": 7.0, "ratio_of_means": 0.5}},
    }
    for name, predict in requests.items():
        yield f"paper: {name}", Case("reml", {}, {}, predict)
    for name in ("subgroups", "lines", "direct benchmark"):
        yield f"clusters: {name}", Case("reml", clusters, {}, requests[name])
        yield f"bayes: {name}", Case("bayes", {}, {}, requests[name])
    yield "zeros: subgroups", Case("reml", zeros | scales | clusters, {}, requests["subgroups"])
    yield "paper: large bootstrap", Case("reml", {}, {}, {"indicators": READY}, "large")
    yield "paper: unlinked", Case("reml", {}, {}, {}, "none")
    yield "paper: cells", Case("reml", {}, {}, {}, "cells")
    yield "cluster size", Case("reml", clusters, {}, {}, "cluster size")
    yield "means", Case("reml", {"transform": "identity"}, {}, {}, "means")
    yield "chosen power", Case("reml", {"transform": "box-cox"}, {}, {"draws": 40})
    yield "one response", Case("reml", {"formulas": "food ~ size"}, {}, {})
    yield "ml", Case("ml", {}, {}, {})
    yield "baseline", Case("univariate", {}, {}, {})
    yield "baseline: weights", Case("univariate", {}, weighted, {})
    yield "direct", Case("direct", {}, {}, {"indicators": READY})
    yield "direct: clusters", Case("direct", clusters, {}, requests["groups"])
    for name in ("paper", "weights", "clusters", "zeros", "scales", "halves"):
        yield f"bayes: {name}", Case("bayes", *models[name], {"indicators": ADDITIVE})
    yield "bayes: large", Case("bayes", {}, {}, {"indicators": READY}, "large")


CASES = dict(_cases())


@cache
def _units(zeros, scales):
    units = TWO_LEVEL.census(seed=1, areas=12, sizes=60, cluster_size=10).assign(
        sex=lambda frame: frame["rank"] % 2
    )
    units = synthetic.with_scales(units) if scales else units
    return synthetic.with_zeros(units, ["food"] * zeros).assign(line=6.0 + units["town"])


def _population(kind, units):
    cells = units.groupby(["area", "psu", "size", "town"]).size().rename("N").reset_index()
    if kind == "id":
        return bk.Population(units, id="unit")
    if kind == "none":
        return bk.Population(units)
    if kind == "cluster size":
        return bk.Population(units.drop(columns="psu"), id="unit", cluster_size=10)
    if kind == "means":
        means = units.groupby("area")[["size", "town"]].mean().assign(N=60).reset_index()
        return bk.Population.from_means(means, count="N")
    if kind == "cells":
        return bk.Population(cells, count="N")
    return bk.Population(cells[cells["area"] > 8].eval("N = 3000 * N"), count="N", link="rest")


def _figures_of_case(case, seed):
    units = _units("zeros" in case.model, "variance" in case.model)
    survey = synthetic.even_sample(units[units["area"] < 12], 4, 5)
    survey = synthetic.with_halves(survey) if "missing" in case.model else survey
    model = TWO_LEVEL.model(survey, **{"cluster": None} | case.model)
    population, found = _population(case.population, units), {}
    if case.engine == "direct":
        estimates = bk.direct(model, population, **case.predict)
    else:
        sampling = {"draws": 200, "tune": 300, "chains": 2, "rng": seed}
        fit = getattr(bk, f"fit_{case.engine}")(
            model, **case.fit, **(sampling if case.engine == "bayes" else {})
        )
        estimates = fit.predict(population, **{"bootstrap": 60, "rng": seed} | case.predict)
        effects = pd.concat([fit.random_effects, fit.cluster_effects])
        found = {
            "coefficients": np.r_[fit.beta, fit.beta_se],
            "covariances": pd.concat([fit.cov_u, fit.cov_cluster, fit.cov_e]),
            "effects": effects,
            "checks": estimates.check().query("check == 'level'")["figure"],
        }
    table = estimates.table
    found |= {"estimates": table["estimate"], "rmse": table["rmse"]}
    found |= {"limits": table[["lower", "upper"]], "sizes": table[["n", "N"]]}
    return found


NAMES = [*CASES, *methods.CASES]


def figures(name, seed):
    """Return each group of a case's figures by name, as a flat array."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bk.BnerWarning)
        found = _figures_of_case(CASES[name], seed) if name in CASES else methods.CASES[name](seed)
    return {group: np.asarray(values, dtype=float).ravel() for group, values in found.items()}


if __name__ == "__main__":
    stored = {}
    for name in NAMES:
        print(name, file=sys.stderr)
        runs = [figures(name, seed) for seed in range(SEEDS)]
        for group in runs[0]:
            values = np.array([run[group] for run in runs])
            stored[f"{name}/{group}"] = values.mean(0), values.std(0, ddof=1)
    np.savez_compressed(sys.argv[1], **stored)
