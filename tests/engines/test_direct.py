import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bnerkit as bk
from tests import synthetic


def test_unweighted_mean_has_the_textbook_variance_and_interval(fit, survey, population):
    result = bk.direct(fit.model, population)
    food = survey.groupby("area")["food"]
    error = food.sem() * np.sqrt(1 - 6 / 40)
    assert_allclose(result.wide()["mean_food"], food.mean())
    assert_allclose(result.wide("rmse")["mean_food"], error)
    assert_allclose(result.wide("upper")["mean_food"], food.mean() + stats.t.ppf(0.975, 5) * error)
    alone = bk.direct(fit.model)
    assert_allclose(alone.wide("rmse")["mean_food"], food.sem())
    assert alone.table["N"].isna().all()


def test_weighted_estimates_have_the_jackknifes_variance():
    survey = synthetic.survey(synthetic.census(1, [1500] * 2, 1500))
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
    units = synthetic.census(sizes=[10] * 6, sampled=[0, 1, 10, 5, 5, 5])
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
