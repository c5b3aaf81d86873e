"""What domain means determine, and populations that the survey takes whole."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from tests import expect, synthetic
from tests.synthetic import NATIONAL, TWO_LEVEL

pytestmark = expect.boundary
UNITS = NATIONAL.census(areas=12)
SURVEY = synthetic.cluster_sample(UNITS)
MEANS = UNITS.groupby("area")[["educ", "urban"]].mean().assign(N=400).reset_index()
ASKED = ["mean_food", "mean_other", "ratio_of_means"]


@pytest.mark.parametrize("cluster", [None, "psu"])
@expect.nonpositive_totals
def test_means_and_their_ratio_are_those_of_simulating_the_census(cluster):
    fit = bk.fit_reml(NATIONAL.model(SURVEY, transform="identity", cluster=cluster))
    named = {"link": "none", "cluster_size": 20 if cluster else None}
    options = {"indicators": ASKED, "bootstrap": 0, "level": None, "rng": 1}
    found = fit.predict(bk.Population.from_means(MEANS, count="N", **named), **options).table
    census, draws = bk.Population(UNITS.drop(columns="psu"), **named), 2000
    expected = fit.predict(census, algorithm="simulate", draws=draws, **options).table
    gap = (found["estimate"] - expected["estimate"]) / expected["rmse"]
    assert gap.abs().max() < 4 / np.sqrt(draws)
    assert_allclose(found["rmse"], expected["rmse"], rtol=4 / np.sqrt(2 * draws))


@pytest.mark.parametrize("cluster_size", [None, 50, 500_000])
def test_a_hundred_million_units_need_no_simulation(cluster_size):
    model = NATIONAL.model(SURVEY, transform="identity", cluster=cluster_size and "psu")
    means = bk.Population.from_means(MEANS.assign(N=1e7), count="N", cluster_size=cluster_size)
    estimates = bk.fit_reml(model).predict(
        means, indicators=ASKED, bootstrap=40, max_units=1e6, rng=1
    )
    wide = estimates.wide()
    assert (estimates.table["rmse"] > 0).all()
    quotient = wide["mean_food"] / (wide["mean_food"] + wide["mean_other"])
    assert_allclose(wide["ratio_of_means"], quotient, rtol=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variance": "domain"},
        {"errors": "empirical"},
        {"zeros": True},
        {"transform": "box-cox"},
    ],
)
def test_a_wholly_sampled_population_with_clusters_is_known(options):
    units = TWO_LEVEL.census(areas=6, sizes=15, cluster_size=5).drop(columns="w")
    units = synthetic.with_zeros(units) if "zeros" in options else units
    model = bk.Model(TWO_LEVEL.formulas, units, domain="area", cluster="psu", **options)
    asked = ["mean_food", "ratio_of_means", bk.gini("other")]
    table = bk.fit_reml(model).predict(
        bk.Population(units, id="unit"), indicators=asked, bootstrap=5, level=None, rng=1
    )
    truth = bk.true_values(units, ["food", "other"], domain="area", indicators=asked)
    assert_allclose(table.table["estimate"], truth["value"])
    assert_allclose(table.table["rmse"], 0, atol=1e-9)
