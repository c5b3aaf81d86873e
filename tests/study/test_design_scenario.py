import numpy as np
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from bnerkit.study.sampling import draw_sample
from tests import expect, synthetic
from tests.synthetic import SUBGROUPS, TWO_LEVEL

UNITS = TWO_LEVEL.census(areas=4).eval("lean = other ** 2").query("rank < 3 + psu")
TWO_STAGE = {"cluster": "psu", "clusters": 3, "sample_size": 3}


def scenario(**options):
    return bk.DesignScenario("food ~ 1", UNITS, domain="area", **options)


@pytest.mark.parametrize("poisson", [False, True])
@pytest.mark.parametrize("measure", [None, np.array([1, 2, 3, 30, 1, 1, 5, 2, 2, 9.0])])
def test_rows_are_drawn_as_often_as_their_probabilities_say(measure, poisson):
    group = np.array([0, 0, 0, 0, 1, 1, 1, 2, 2, 3])
    wanted = np.array([2, 1, 5, 0])
    rng = np.random.default_rng(1)
    draws, (probability, *_) = zip(
        *(draw_sample(group, wanted, measure, poisson, rng) for _ in range(2000)), strict=True
    )
    assert_allclose(np.bincount(group, probability), [2, 1, 2, 0])
    if measure is not None:
        assert_allclose(probability[:4], [1 / 6, 2 / 6, 3 / 6, 1])
    error = np.sqrt(probability * (1 - probability) / 2000)
    assert (np.abs(np.mean(draws, axis=0) - probability) <= 4 * error).all()
    assert (np.ptp(np.sum(draws, axis=1)) > 0) == poisson


@pytest.mark.parametrize(
    "options",
    [
        {"sample_size": {0: 20, 1: 8}, "strata": "town"},
        {"sample_size": 10, "proportional_to": "other", "poisson": True},
        TWO_STAGE | {"proportional_to": "lean", "clusters_proportional_to": "other"},
    ],
)
def test_weighted_totals_are_unbiased(options):
    own = scenario(**options)
    totals = [own.draw(seed).model.data.eval("_weight * food").sum() for seed in range(40)]
    assert abs(np.mean(totals) - UNITS["food"].sum()) < 4 * np.std(totals) / np.sqrt(40)


def test_a_replicate_knows_its_design():
    own = scenario(**TWO_STAGE, strata=["area"], unit_weights="size")
    model, population, truth = own.draw(1)
    sizes = model.data.groupby(["area", "psu"]).size()
    assert (
        (model.cluster, model.strata) == ("psu", "area") and len(sizes) == 12 and set(sizes) == {3}
    )
    assert_allclose(model.data["_weight"], 6 / 3 * np.minimum(3 + model.data["psu"], 8) / 3)
    expected = UNITS.groupby("area").apply(lambda d: np.average(d["food"], weights=d["size"]))
    assert_allclose(truth["value"], expected)
    assert {"psu", "size"} < set(population.data) and "food" not in population.data


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "psu"}, "needs both"),
        ({"clusters_proportional_to": "lean"}, "needs both"),
        ({"proportional_to": "town"}, "zero or negative"),
        ({"strata": "town", "sample_size": {0: 3}}, "sample_size lacks 1"),
    ],
)
def test_bad_designs(options, message):
    with pytest.raises(bk.InputError, match=message):
        scenario(**{"sample_size": 3} | options)


@expect.boundary
def test_cluster_codes_that_restart_in_each_stratum_stay_apart():
    units = SUBGROUPS.census().assign(psu=lambda table: table.index % 3)
    design = {"domain": "area", "strata": ["area", "sex"], "cluster": "psu"}
    source = bk.DesignScenario(synthetic.FORMULAS, units, **design, clusters=2, sample_size=3)
    model = source.draw(rng=1).model
    assert len(bk.fit_reml(model).cluster_effects) == 12 * 2 * 2
    with pytest.warns(bk.DataWarning, match=r"cluster=\['area', 'sex', 'psu'\]"):
        bk.Model(model.formulas, model.data, **design)
