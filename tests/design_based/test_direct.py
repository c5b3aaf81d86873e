import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bnerkit as bk
from tests import expect, synthetic
from tests.synthetic import TWO_LEVEL


def test_unweighted_mean_has_the_textbook_variance_and_interval(fit, survey, population):
    result = bk.direct(fit.model, population)
    food = survey.groupby("area")["food"]
    error = food.sem() * np.sqrt(1 - 6 / 40)
    assert_allclose(result.wide()["mean_food"], food.mean())
    assert_allclose(result.wide("rmse")["mean_food"], error)
    margin = stats.t.ppf(0.975, 5) * error
    assert_allclose(result.wide("upper")["mean_food"], food.mean() * np.exp(margin / food.mean()))
    signed = synthetic.model(survey.assign(food=survey["food"] - 5), transform="identity")
    assert_allclose(
        bk.direct(signed, population).wide("upper")["mean_food"], food.mean() - 5 + margin
    )
    alone = bk.direct(fit.model)
    assert_allclose(alone.wide("rmse")["mean_food"], food.sem())
    assert alone.table["N"].isna().all()


def test_weighted_estimates_have_the_jackknifes_variance():
    survey = synthetic.survey(synthetic.census(seed=1, areas=2, sizes=1500, sampled=1500))
    survey = survey.assign(w=1 + survey["size"] * np.sqrt(survey["other"]))
    result = bk.direct(synthetic.model(survey, weights="w"))
    one = survey[survey["area"] == 1]
    total = one["food"] + one["other"]
    ratios = {
        "mean_other": (one["other"], 1),
        "mean_of_ratios": (one["food"] / total, 1),
        "ratio_of_means": (one["food"], total),
    }
    for name, (top, bottom) in ratios.items():
        top, bottom = one["w"] * top, one["w"] * bottom
        left_out = (top.sum() - top) / (bottom.sum() - bottom)
        assert result.wide().loc[1, name] == pytest.approx(top.sum() / bottom.sum())
        assert result.wide("rmse").loc[1, name] == pytest.approx(
            np.sqrt(1499 * left_out.var(ddof=0)), rel=0.02
        )


def test_unsampled_single_unit_and_fully_sampled_domains():
    units = synthetic.census(areas=6, sizes=10, sampled=[0, 1, 10, 5, 5, 5])
    result = bk.direct(synthetic.model(synthetic.survey(units)), bk.Population(units, id="unit"))
    estimate, rmse = result.wide(), result.wide("rmse")
    assert estimate.loc[1].isna().all() and rmse.loc[[1, 2]].isna().all(axis=None)
    assert estimate.loc[2].notna().all() and (rmse.loc[3] == 0).all()


def test_groups_are_stratified_by_domain():
    units = synthetic.census(sizes=[20, 60, 100], sampled=8)
    survey = synthetic.survey(units)
    result = bk.direct(synthetic.model(survey), bk.Population(units, id="unit"), groups="all")
    food, sizes = survey.groupby("area")["food"], np.array([20, 60, 100])
    variance = ((sizes / 180) ** 2 * (1 - 8 / sizes) * food.var() / 8).sum()
    assert result.wide().loc["all", "mean_food"] == pytest.approx(food.mean() @ sizes / 180)
    assert result.wide("rmse").loc["all", "mean_food"] == pytest.approx(np.sqrt(variance))


def test_weighted_gini_and_quantile_equal_those_of_repeated_units(survey):
    model = synthetic.model(survey.assign(w=survey["size"]), weights="w")
    result = bk.direct(model, indicators=[bk.gini("food"), bk.quantile("food", 0.31)]).wide()
    one = survey[survey["area"] == 2]
    food = np.repeat(one["food"].to_numpy(), one["size"])
    assert result.loc[2, "gini_food"] == pytest.approx(
        abs(food - food[:, None]).mean() / 2 / food.mean()
    )
    assert result.loc[2, "q31_food"] == np.quantile(food, 0.31, method="inverted_cdf")
    with pytest.raises(bk.InputError, match="takes no weights"):
        bk.direct(model, indicators=[bk.NonAdditive("most", lambda food, other: food.max())])


def test_units_of_zero_weight_count_as_not_sampled(survey, population):
    survey = survey.assign(w=np.where(survey.index.isin([0, 1, 2, 3, 4, 40]), 0, survey["size"]))
    with pytest.warns(bk.DataWarning, match=r"'w' is zero in 6 rows \(0, 1, 2, 3, 4, 40\)"):
        result = bk.direct(synthetic.model(survey, weights="w"), population)
    without = bk.direct(synthetic.model(survey[survey["w"] > 0], weights="w"), population)
    columns = ["estimate", "rmse", "lower", "upper"]
    assert_allclose(result.table[columns], without.table[columns])
    assert result.wide("rmse").loc[1].isna().all()


def test_a_group_with_an_unsampled_domain_is_named(survey, population):
    model = synthetic.model(survey[survey["area"] != 2])
    with pytest.warns(bk.DataWarning, match="groups 'low' have domains without a sample"):
        bk.direct(model, population, groups={d: "low" if d < 5 else "high" for d in range(1, 11)})


CLUSTERED = synthetic.uneven_sample(TWO_LEVEL.census(areas=9)).eval("zone = (area + psu) % 3")


@pytest.mark.parametrize("strata", [None, "zone"])
@pytest.mark.parametrize("groups", [None, {d: d % 2 for d in range(1, 10)}])
@expect.restarting_clusters
def test_errors_are_those_of_cluster_totals_within_strata(strata, groups):
    result = bk.direct(TWO_LEVEL.model(CLUSTERED, strata=strata), groups=groups)
    area = CLUSTERED["area"].map(groups) if groups else CLUSTERED["area"]
    total, stratum = CLUSTERED.eval("food + other"), CLUSTERED[strata or "area"].rename("stratum")
    for label, row in (
        result.table.query("indicator == 'ratio_of_means'").set_index("domain").iterrows()
    ):
        weight = CLUSTERED["w"] * (area == label)
        scores = weight * (CLUSTERED["food"] - row["estimate"] * total) / (weight @ total)
        totals = (
            scores.groupby([stratum, CLUSTERED["area"], CLUSTERED["psu"]]).sum().groupby("stratum")
        )
        assert row["rmse"] == pytest.approx(np.sqrt((totals.size() * totals.var()).sum()))
        assert 0 < row["lower"] < row["estimate"] < row["upper"] < 1


@pytest.mark.parametrize("strata", [None, "zone"])
@expect.restarting_clusters
def test_a_lone_cluster_gives_a_missing_error_and_a_warning(strata):
    model = TWO_LEVEL.model(CLUSTERED.query("area != 2 or psu == 1"), strata=strata)
    asked = ["mean_food", bk.head_count("food", 5), bk.quantile("food", 0.5), bk.gini("food")]
    with pytest.warns(bk.DataWarning, match="errors of 2 are missing: a lone cluster"):
        table = bk.direct(model, indicators=asked).table.set_index("domain")
    assert table.loc[2, "estimate"].notna().all()
    assert table.loc[2, ["rmse", "cv", "lower", "upper"]].isna().all(axis=None)
    assert (table.drop(2).query("indicator == 'mean_food'")["rmse"] > 0).all()


def test_proportions_get_exact_intervals_and_gaps_stay_in_range():
    poor, rank = np.repeat([0, 1, 4, 10], 10), np.tile(np.arange(10), 4)
    data = pd.DataFrame({"area": poor, "food": np.where(rank < poor, 1 + rank / 3, 6.0 + rank)})
    asked = [
        bk.head_count("food", 5),
        bk.poverty_gap("food", 5),
        bk.Additive("own", lambda z: z < 5),
    ]
    result = bk.direct(synthetic.model(data, "food ~ 1"), indicators=asked)
    lower, upper = result.wide("lower"), result.wide("upper")
    exact = [stats.binomtest(hits, 10).proportion_ci() for hits in (0, 1, 4, 10)]
    for name in ("head_count_food", "own"):
        assert_allclose(np.c_[lower[name], upper[name]], exact, atol=1e-9)
    assert ((lower >= 0) & (lower <= result.wide()) & (lower < upper) & (upper <= 1)).all(axis=None)
    assert (upper["poverty_gap_food"] < upper["head_count_food"]).all()


@pytest.mark.parametrize("indicator", [bk.theil("food"), bk.quintile_share_ratio("food")])
def test_the_errors_of_other_measures_of_inequality_are_the_jackknifes(indicator):
    survey = synthetic.survey(synthetic.census(seed=1, areas=2, sizes=900, sampled=900)).eval(
        "w = 1 + size"
    )
    result = bk.direct(synthetic.model(survey, weights="w"), indicators=indicator)
    z, w = survey.query("area == 1")[["food", "w"]].to_numpy().T
    left_out = [
        indicator._area_values([np.delete(z, i)[None]], np.delete(w, i)) for i in range(900)
    ]
    assert result.table["rmse"][0] == pytest.approx(np.sqrt(899 * np.var(left_out)), rel=0.05)


def test_the_ginis_error_is_the_jackknifes():
    survey = synthetic.survey(synthetic.census(seed=1, areas=2, sizes=400, sampled=400)).eval(
        "w = 1 + size"
    )
    result = bk.direct(synthetic.model(survey, weights="w"), indicators=bk.gini("food"))
    z, w = survey.query("area == 1")[["food", "w"]].to_numpy().T
    weights = w * (1 - np.eye(400))
    left_out = ((weights @ np.abs(z - z[:, None])) * weights).sum(1) / (
        2 * weights.sum(1) * (weights @ z)
    )
    assert result.table["rmse"][0] == pytest.approx(np.sqrt(399 * left_out.var()), rel=0.04)


@pytest.mark.parametrize(
    "options", [{"sample_size": 60}, {"sample_size": 4, "cluster": "psu", "clusters": 15}]
)
@pytest.mark.slow
def test_errors_and_intervals_hold_over_repeated_samples(options):
    units = TWO_LEVEL.census(seed=2, areas=8, sizes=1200)
    scenario = bk.DesignScenario("food ~ 1", units, domain="area", **options)
    asked = ["mean_food", bk.quantile("food", 0.5), bk.gini("food")]
    asked += [bk.head_count("food", 4), bk.poverty_gap("food", 4)]
    found = bk.run_study(scenario, ["direct"], replicates=40, indicators=asked, rng=1).summary()
    assert_allclose(found["reported_rmse"], found["RE"], rtol=0.2)
    # 320 intervals have a standard error of 1.2 points. Small samples understate a Gini.
    assert found["coverage"].drop("gini_food", level="indicator").between(0.91, 0.995).all()
    assert found["coverage"].min() > 0.85


def test_a_sample_of_zeros_gives_no_error_of_zero(survey, population):
    survey = survey.assign(food=survey["food"].where(survey["area"] > 1, 0))
    errors = bk.direct(synthetic.model(survey, zeros=True), population).wide("rmse")
    assert errors.iloc[0].drop("mean_other").isna().all() and (errors.iloc[1:] > 0).all(axis=None)


def test_design_weights_do_not_replace_a_functions_own(survey):
    model = synthetic.model(survey.assign(w=survey["size"] + 0.5), weights="w")
    blend = bk.NonAdditive("blend", lambda a, b, weights=(0.3, 0.7): weights[0] * a.max())
    with pytest.raises(bk.InputError, match="takes no weights"):
        bk.direct(model, indicators=blend)


def test_clusters_that_happen_to_agree_give_no_error_of_zero(survey):
    survey = survey.assign(psu=np.arange(len(survey)) // 3 % 2)
    survey.loc[survey["area"] == 1, "food"] = [1, 8, 9, 2, 7, 9]
    model = synthetic.model(survey, cluster="psu")
    row = bk.direct(model, indicators=bk.head_count("food", 3)).table.iloc[0]
    assert row["estimate"] == pytest.approx(1 / 3) and np.isnan(row["rmse"])


def test_a_quintile_share_ratio_claims_nothing_impossible(survey):
    model = synthetic.model(survey[(survey["area"] > 1) | (np.arange(len(survey)) < 3)])
    table = bk.direct(model, indicators=bk.quintile_share_ratio("food")).table
    assert np.isnan(table["rmse"].iloc[0]) and (table["lower"].iloc[1:] >= 1).all()
