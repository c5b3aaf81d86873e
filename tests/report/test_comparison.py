import numpy as np
import pandas as pd
import pytest

import bnerkit as bk
from tests import expect


@pytest.fixture
def truth(units):
    return bk.true_values(units, ["food", "other"], domain="area")


def test_true_values(units, truth):
    one, values = units[units["area"] == 2], truth.query("domain == 2")["value"]
    total = one["food"] + one["other"]
    expected = [
        one["food"].mean(),
        one["other"].mean(),
        (one["food"] / total).mean(),
        one["food"].sum() / total.sum(),
    ]
    np.testing.assert_allclose(values, expected)


def test_summary_measures_against_the_truth_in_any_layout(fit, population, truth):
    ebp, direct = fit.predict(population, bootstrap=0, rng=1), bk.direct(fit.model, population)
    summary = bk.compare(ebp, direct, truth=truth).summary()
    wide = truth.pivot(index="domain", columns="indicator", values="value")
    true, row = wide["mean_food"], summary.loc["mean_food", "ebp"]
    assert row["root_mse"] == pytest.approx(np.sqrt(((ebp.wide()["mean_food"] - true) ** 2).mean()))
    assert (
        row["coverage"]
        == true.between(ebp.wide("lower")["mean_food"], ebp.wide("upper")["mean_food"]).mean()
    )
    respelt = truth.assign(domain=truth["domain"].map("{:02d}".format))
    for layout in (wide, wide.rename_axis("area").reset_index(), wide.stack(), respelt):
        pd.testing.assert_frame_equal(bk.compare(ebp, direct, truth=layout).summary(), summary)


@expect.short_intervals
def test_repeated_methods_get_distinct_names(fit, population):
    plug_in, bootstrap = (fit.predict(population, bootstrap=b, rng=1) for b in (0, 5))
    comparison = bk.compare(plug_in, bootstrap, bootstrap, mine=plug_in)
    assert list(comparison.estimates) == [
        "ebp (plug-in)",
        "ebp (bootstrap)",
        "ebp (bootstrap) 3",
        "mine",
    ]
    assert len(comparison.table) == 160 and set(plug_in.table["method"]) == {"ebp"}


def test_gaps_in_the_truth_are_named(fit, truth):
    direct = bk.direct(fit.model)
    with pytest.warns(bk.DataWarning, match="lacks 4 values"):
        assert (
            bk.compare(direct, truth=truth.query("domain > 1")).table["covered"].isna().sum() == 4
        )
    with pytest.raises(bk.InputError, match="matches none"):
        bk.compare(direct, truth=truth.assign(indicator=truth["indicator"] + "!"))
    with pytest.raises(bk.InputError, match="one or more Estimates"):
        bk.compare(fit)


def test_common_summary_leaves_out_domains_that_a_method_cannot_reach(analysis):
    comparison = analysis.comparison
    assert set(comparison.summary()["domains"]) == {9, 10} and "common=True" in repr(comparison)
    common = comparison.summary(common=True)
    expected = analysis.ebp.wide("rmse").drop(2)["mean_food"].mean()
    assert set(common["domains"]) == {9}
    assert common.loc[("mean_food", "ebp"), "mean_rmse"] == pytest.approx(expected)
