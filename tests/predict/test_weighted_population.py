"""A weighted sample in place of the census brings its own sampling error."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from bnerkit.files import pieces
from tests import expect, synthetic
from tests.synthetic import NATIONAL

pytestmark = [pytest.mark.filterwarnings("error::bnerkit.errors.DataWarning"), expect.boundary]
UNITS = NATIONAL.census(areas=12, sizes=2000)
SURVEY = synthetic.random_sample(UNITS, 200)
TABLE = synthetic.without_responses(synthetic.random_sample(UNITS, 20, seed=1))
PLUG_IN = {"bootstrap": 0, "level": None, "draws": 200, "rng": 1}


def as_cells(table, **named):
    """The same table, taken as exact."""
    return bk.Population(table.rename(columns={"w": "N"}), count="N", link="none", **named)


@pytest.fixture(scope="module")
def fit():
    return bk.fit_reml(NATIONAL.model(SURVEY))


@pytest.mark.parametrize("groups", [None, "region", "urban"])
def test_the_added_variance_of_a_mean_is_the_textbooks(groups):
    fit = bk.fit_reml(NATIONAL.model(SURVEY, "other ~ educ", transform="identity"))
    table = synthetic.without_responses(synthetic.random_sample(UNITS, 500, seed=1))
    sampled, exact = (
        fit.predict(population, groups=groups, **PLUG_IN)
        for population in (bk.Population(table, weights="w"), as_cells(table))
    )
    assert_allclose(sampled.wide(), exact.wide())
    effects = table["area"].map(fit.random_effects.iloc[:, 0])
    value, area = fit.beta.iloc[1] * table["educ"] + effects, table[groups or "area"]
    linearised = (value - value.groupby(area).transform("mean")) / area.map(area.value_counts())
    within = linearised - linearised.groupby([area, table["area"]]).transform("mean")
    expected = (within**2).groupby(area).sum() * (1 - 1 / 4)
    ratio = (sampled.wide("rmse") ** 2 - exact.wide("rmse") ** 2).iloc[:, 0] / expected
    # Each variance comes from 64 replicates.
    assert abs(ratio.mean() - 1) < 3 * np.sqrt(2 / 64 / len(ratio))


@pytest.mark.slow
@pytest.mark.parametrize("clustered", [False, True])
def test_the_added_variance_is_that_between_tables(clustered):
    draw = synthetic.cluster_sample if clustered else synthetic.random_sample
    asked = ["mean_other", "mean_of_ratios", "ratio_of_means", bk.head_count("other", 700)]
    asked += [bk.quantile("other", 0.5), bk.gini("other")]
    model = NATIONAL.model(SURVEY, cluster="psu" if clustered else None)
    fit, named = bk.fit_reml(model), {"cluster_size": 20} if clustered else {}
    options = PLUG_IN | {"indicators": asked, "draws": 50}
    tables = [synthetic.without_responses(draw(UNITS, seed=seed)) for seed in range(16)]
    sampled = [fit.predict(bk.Population(x, weights="w", **named), **options) for x in tables]
    real = np.var([x.wide() for x in sampled], axis=0, ddof=1).mean(0)
    with pytest.warns(bk.DataWarning, match="disagrees"):  # as a sample does, if taken as exact
        exact = fit.predict(as_cells(tables[0], **named), **options)
    added = [x.wide("rmse") ** 2 - exact.wide("rmse") ** 2 for x in sampled]
    # Both are variances on about 200 degrees of freedom.
    assert_allclose(np.mean(added, axis=(0, 1)) / real, 1, atol=3 * np.sqrt(2 * 2 / 200))


@pytest.mark.parametrize(
    ("engine", "options"),
    [
        (bk.fit_reml, {"bootstrap": 100}),
        (bk.fit_reml, {"bootstrap": 100, "mse": "conditional"}),
        (bk.fit_reml, {"bootstrap": 0}),
        (bk.fit_reml, {"bootstrap": 100, "unit_weights": "persons"}),
        (bk.fit_reml, {"bootstrap": 100, "benchmark": {"mean_other": UNITS["other"].mean()}}),
        (bk.fit_reml, {"bootstrap": 0, "algorithm": "simulate", "draws": 100}),
        (bk.fit_univariate, {"bootstrap": 100}),
        pytest.param(lambda model: bk.fit_bayes(model, rng=1), {}, marks=pytest.mark.slow),
    ],
)
def test_every_engines_errors_and_intervals_hold_the_truth_again(engine, options):
    fit = engine(NATIONAL.model(SURVEY))
    truth = bk.true_values(UNITS, "other", domain="area", unit_weights=options.get("unit_weights"))[
        ["value"]
    ]
    scores = []
    for population in (bk.Population(TABLE, weights="w"), as_cells(TABLE)):
        with warnings.catch_warnings(action="error" if population.weights else "ignore"):
            estimates = fit.predict(population, indicators="mean_other", rng=1, **options)
        error = estimates.wide().to_numpy() - truth.to_numpy()
        width = (estimates.wide("upper") - estimates.wide("lower")) / 3.92
        scores.append(
            [np.mean((error / x.to_numpy()) ** 2) for x in (estimates.wide("rmse"), width)]
        )
    # A mean of 12 squared normals is within these limits 999 times in 1,000.
    assert all(0.16 < x < 2.9 for x in scores[0]) and min(scores[1]) > 2.9


def test_a_users_own_indicators_get_the_error_too(fit):
    asked = [
        "mean_other",
        bk.Additive("additive", lambda food, other: other),
        bk.NonAdditive("whole", lambda food, other: other.mean(-1)),
    ]
    rmse = fit.predict(bk.Population(TABLE, weights="w"), indicators=asked, **PLUG_IN).wide("rmse")
    assert_allclose(rmse.mean(), rmse["mean_other"].mean(), rtol=0.07)


def test_a_table_that_is_the_whole_population_adds_nothing(fit):
    census = synthetic.without_responses(UNITS)
    sampled, exact = (
        fit.predict(bk.Population(census.assign(w=1.0), id="unit", **named), **PLUG_IN).table
        for named in ({"weights": "w"}, {})
    )
    pd.testing.assert_frame_equal(sampled, exact)


@pytest.mark.parametrize("named", [{"id": "unit"}, {"link": "cells"}])
def test_the_survey_may_be_linked_to_itself(named):
    survey = synthetic.random_sample(UNITS, 20)
    fit = bk.fit_reml(NATIONAL.model(survey, weights="w"))
    linked, apart = (
        fit.predict(bk.Population(survey, weights="w", **x), **PLUG_IN).table for x in (named, {})
    )
    assert (linked["N"] == 2000).all() and (linked["n"] == 20).all()
    assert_allclose(linked[["estimate", "rmse"]], apart[["estimate", "rmse"]], rtol=0.03)


def test_a_file_in_pieces_is_the_table(monkeypatch, tmp_path):
    table = synthetic.cluster_sample(UNITS, seed=1)
    fit = bk.fit_reml(NATIONAL.model(synthetic.cluster_sample(UNITS), cluster="psu"))
    expected = fit.predict(bk.Population(table, weights="w"), **PLUG_IN).table
    monkeypatch.setattr(pieces, "ROWS_AT_ONCE", 50)
    table.to_parquet(path := tmp_path / "table.parquet", row_group_size=50)
    found = fit.predict(bk.Population(path, weights="w"), **PLUG_IN).table
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("named", "message"),
    [
        ({"weights": "w", "count": "w"}, "not both"),
        ({"weights": ["w", "w"]}, "one column's name"),
        ({"weights": "W"}, "no column 'W'"),
        ({"weights": "minus"}, "negative"),
        ({"count": "w", "id": "unit"}, r"weights= \(--population-weights\)"),
    ],
)
def test_bad_weights_are_refused(named, message):
    with pytest.raises(bk.InputError, match=message):
        bk.Population(TABLE.assign(minus=-1), **named)
