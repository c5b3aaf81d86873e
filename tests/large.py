"""Models and indicators to try on areas so large that the predictor integrates over them."""

import numpy as np

import bnerkit as bk
from bnerkit.census.joining import JoinOptions, join
from bnerkit.indicators.resolving import resolve_indicators
from tests import synthetic
from tests.synthetic import TWO_LEVEL

INDICATORS = [
    *["mean_food", "mean_of_ratios", "ratio_of_means"],
    *[bk.head_count("food", 4), bk.poverty_gap("other", 7), bk.squared_poverty_gap("food", 6)],
    *[bk.ratio_above(0.5), bk.quantile("food", 0.6), bk.quantile("other", 0.2), bk.gini("food")],
    *[bk.theil("food"), bk.quintile_share_ratio("other")],
    bk.Additive("log_total", lambda food, other: np.log1p(food + other)),
]
CASES = {
    "log, a continuous covariate, unit weights": {"continuous": True, "unit_weights": "w"},
    "Box-Cox, groups": {"box_cox": True, "groups": {1: "a", 2: "b", 99: "a"}},
    "Box-Cox, scales": {"box_cox": True, "variance": "domain"},
    "Box-Cox, zeros": {"box_cox": True, "zeros": ["food"], "continuous": True},
    "zeros in both": {"zeros": ["food", "other"]},
    "residuals": {"errors": "empirical"},
    "missing halves": {"missing": "keep"},
    "few clusters": {"per_cluster": 400},
    "many clusters": {"per_cluster": 20, "continuous": True},
    "cluster_size, with every option": {
        "per_cluster": 20,
        "cluster_size": 20,
        "zeros": ["food"],
        "variance": "domain",
        "errors": "empirical",
        "weighted": True,
    },
}


# A cluster is a town by the toss of a coin. The spare tosses set which weights are drawn next, and
# that matters: with some weights, one far draw puts the rough spread of Theil's index 20% too high.
TOWN = synthetic.TOWN._replace(
    draw=lambda rng, layout: rng.integers(2, size=layout.n_units)[layout.cluster]
)
# Whole numbers, so that many units still share a cell.
UNIT_WEIGHT = synthetic.Covariate("w", lambda rng, layout: rng.integers(1, 4, layout.n_units))


def rest(size, per_cluster=100, continuous=False, areas=(1, 2, 99)):
    """Return ``size`` non-sampled units in each of the ``areas``. Area 99 has no sample."""
    household_size = synthetic.CONTINUOUS_SIZE if continuous else synthetic.SIZE
    units = TWO_LEVEL.census(
        covariates=[household_size, TOWN, UNIT_WEIGHT],
        areas=len(areas),
        sizes=size,
        cluster_size=per_cluster,
        weights=False,
    )
    units["area"] = np.repeat(areas, size)
    return units[["area", "psu", "size", "town", "w"]]


def fit_of(box_cox=False, zeros=(), per_cluster=None, weighted=False, **options):
    units = TWO_LEVEL.census(seed=1, areas=12, sizes=60, cluster_size=10)
    units = synthetic.with_scales(units) if "variance" in options else units
    survey = synthetic.even_sample(synthetic.with_zeros(units, zeros), 5, 8)
    survey = synthetic.with_halves(survey) if "missing" in options else survey
    transform = [bk.BoxCox(0.3), bk.BoxCox(0.1)] if box_cox else "log"
    cluster = "psu" if per_cluster else None
    model = TWO_LEVEL.model(
        survey, cluster=cluster, transform=transform, zeros=bool(zeros), **options
    )
    return bk.fit_reml(model, weighted=weighted)


def setting(size, groups=None, unit_weights=None, cluster_size=None, continuous=False, **options):
    """Return a census, the indicators, and the fit's batch."""
    fit, frame = fit_of(**options), rest(size, options.get("per_cluster", 100), continuous)
    population = bk.Population(frame, link="rest", cluster_size=cluster_size)
    census = join(fit.model, population, JoinOptions(groups, unit_weights=unit_weights)).census
    # The lowest fifth of a response with many zeros has no total, and its quantile no spread.
    undefined = ("quintile_share_ratio_other", "q20_other") * ("other" in options.get("zeros", ()))
    indicators = [x for x in resolve_indicators(INDICATORS, fit.model) if x.name not in undefined]
    return census, indicators, fit._inference.typical(census)
