"""An area whose units were all sampled is known, whatever the design and the options."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from tests import expect, publishing, synthetic
from tests.synthetic import SUBGROUPS

ASKED = {"indicators": "mean_food", "bootstrap": 20, "level": None, "rng": 1}


@pytest.fixture
def units():
    """Domain 1 is taken whole, and so is every domain's subgroup `big`."""
    table = SUBGROUPS.census()
    table.loc[table["area"] == 1, "sampled"] = True
    table["big"] = 1 * (table["sampled"] & (table.groupby("area").cumcount() < 3))
    return table


def population(units, **options):
    return bk.Population(units[[*publishing.COLUMNS, "big"]], **options or {"id": "unit"})


def weighted_model(units, **options):
    return synthetic.model(synthetic.survey(units), weights="weight", **options)


def assert_known(row, truth):
    assert_allclose(row[["estimate", "rmse"]].to_numpy(float), [truth, 0], atol=1e-9)


@pytest.mark.parametrize("engine", [bk.fit_reml, bk.fit_bayes])
@expect.uneven_weights
@expect.unreliable_draws
def test_a_weighted_fit_leaves_a_whole_subgroup_as_it_is(units, engine):
    options = {"draws": 200, "rng": 1} if engine is bk.fit_bayes else {}
    fit = engine(weighted_model(units), weighted=True, **options)
    asked = {"indicators": "mean_food", "rng": 1} if options else ASKED
    table = fit.predict(population(units), groups="big", **asked).table
    assert_known(table.iloc[1], units.query("big == 1")["food"].mean())


@expect.uneven_weights
def test_a_direct_estimate_needs_no_weights_there(units):
    table = bk.direct(weighted_model(units), population(units), indicators="mean_food").table
    assert_known(table.iloc[0], units.query("area == 1")["food"].mean())


@pytest.mark.parametrize("benchmark", [None, "direct"])
@expect.uneven_weights
def test_a_missing_half_leaves_the_other_response_known(units, benchmark):
    units.loc[units.index[0], "other"] = np.nan
    fit = bk.fit_reml(weighted_model(units, missing="keep"), weighted=True)
    table = fit.predict(population(units), benchmark=benchmark, **ASKED).table
    assert_known(table.iloc[0], units.query("area == 1")["food"].mean())


def test_the_rest_of_a_population_need_not_hold_every_subgroup(units):
    units = units.query("area > 1")
    fit, asked = publishing.fit(units), ASKED | {"bootstrap": 0, "groups": "big"}
    with pytest.warns(bk.DataWarning, match="'big' is 1 in the survey alone"):
        found = fit.predict(population(units[~units["sampled"]], link="rest"), **asked)
    columns = ["n", "N", "estimate", "rmse"]
    assert_allclose(found.table[columns], fit.predict(population(units), **asked).table[columns])


def test_the_error_of_a_relative_line_reaches_it(units):
    asked = ASKED | {"indicators": bk.head_count("food", bk.Relative(1)), "bootstrap": 200}
    one_more = units.iloc[[0, *range(len(units))]].assign(unit=np.r_[-1, units["unit"]])
    whole, nearly = (
        publishing.fit(units).predict(population(own), **asked).table["rmse"].iloc[0]
        for own in (units, one_more)
    )
    assert whole == pytest.approx(nearly, rel=0.25)
