"""The rivals that work from a survey and a population. All the data are synthetic."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression

import bnerkit as bk
from bnerkit.files import pieces
from tests import expect, synthetic
from tests.rivals.outside import write as outside
from tests.synthetic import TWO_LEVEL

UNITS = TWO_LEVEL.census(seed=2, areas=30).assign(age=lambda x: x["unit"] % 7)
SURVEY = synthetic.uneven_sample(UNITS[UNITS["area"] < 29])
CENSUS = UNITS.drop(columns=["food", "other", "w"])
POPULATION = bk.Population(CENSUS, id="unit")
MODEL = TWO_LEVEL.model(SURVEY, cluster=None)
POOR = bk.head_count("food", 5, name="poor")
RATIOS = ["mean_food", "mean_of_ratios", "ratio_of_means", POOR]
RIVALS = [bk.fay_herriot, bk.greg, bk.synthetic]
FIGURES = ["estimate", "rmse", "lower", "upper"]


def test_greg_and_synthetic_match_rs_survey():
    model = TWO_LEVEL.model(
        synthetic.uneven_sample(outside.UNITS), ["food ~ size + town", "other ~ size"]
    )
    given = model, bk.Population(outside.UNITS)
    asked = {"indicators": ["mean_food", POOR, "ratio_of_means"]}
    greg, regression = bk.greg(*given, **asked), bk.synthetic(*given, **asked)
    for name, answer in json.loads(outside.ANSWERS.read_text())["survey"].items():
        found = [regression.wide()[name], greg.wide()[name], greg.wide("rmse")[name]]
        assert_allclose(found, [answer[x] for x in ("synthetic", "estimate", "se")], rtol=1e-8)
    assert regression.table[FIGURES[1:]].isna().all(axis=None) and regression.level is None


@pytest.mark.parametrize("rival", RIVALS)
def test_every_form_of_the_population_gives_the_same(rival, tmp_path, monkeypatch):
    expected = rival(MODEL, POPULATION, indicators=RATIOS).table
    means = CENSUS.groupby("area")[["size", "town"]].mean().assign(N=48).reset_index()
    cells = CENSUS.value_counts(["area", "size", "town"]).reset_index()
    CENSUS.to_parquet(tmp_path / "census.parquet")
    monkeypatch.setattr(pieces, "ROWS_AT_ONCE", 500)
    for population in [
        bk.Population.from_means(means, count="N"),
        bk.Population(cells.assign(area=cells["area"].map("{:02d}".format)), count="count"),
        bk.Population(CENSUS.drop(SURVEY.index), link="rest"),
        bk.Population(tmp_path / "census.parquet", id="unit"),
    ]:
        found = rival(MODEL, population, indicators=RATIOS).table
        assert_allclose(found[FIGURES], expected[FIGURES], rtol=1e-6)
    is_missing = expected["estimate"].isna()
    assert is_missing.eq((expected["n"] == 0) & (rival is bk.greg)).all()


@pytest.mark.parametrize("rival", RIVALS)
def test_results_follow_the_units_and_not_the_order(rival):
    def mean(survey, census):
        model = TWO_LEVEL.model(survey, "food ~ size + town", cluster=None)
        return rival(model, bk.Population(census, id="unit")).table[FIGURES]

    other = SURVEY.eval("food = food / 1000").eval("size = 1e6 + size").iloc[::-1]
    assert_allclose(
        1000 * mean(other, CENSUS.eval("size = 1e6 + size")), mean(SURVEY, CENSUS), 1e-5
    )


@pytest.mark.parametrize("rival", [bk.fay_herriot, bk.greg])
def test_a_domain_that_was_taken_whole_is_known(rival):
    survey = pd.concat([SURVEY[SURVEY["area"] > 1], whole := UNITS[UNITS["area"] == 1]])
    options = {"indicators": RATIOS, "unit_weights": "size"}
    found = rival(TWO_LEVEL.model(survey, cluster=None), POPULATION, **options).table.head(4)
    truth = bk.true_values(whole, ["food", "other"], domain="area", **options)["value"]
    assert_allclose(found[FIGURES], np.c_[truth, 0 * truth, truth, truth], atol=1e-10)


@expect.rows_without_response
def test_fay_herriot_stays_in_range_with_zeros_lone_units_and_missing_halves():
    survey = SURVEY[(SURVEY["area"] > 5) | ~SURVEY["area"].duplicated()]
    survey = survey.assign(other=survey["other"].mask(survey["unit"] % 11 == 3))
    shares = [bk.head_count("food", x, name=str(x)) for x in (1e-3, 1.5, 5, 1e3)]
    shares += ["mean_of_ratios", bk.gini("food"), bk.poverty_gap("food", bk.Relative(0.6))]
    asked = [*shares, "mean_other", bk.theil("food"), bk.quantile("food", 0.5)]
    model = TWO_LEVEL.model(survey, cluster=None, missing="keep")
    table = bk.fay_herriot(model, POPULATION, indicators=asked).table
    assert np.isfinite(table[FIGURES]).all(axis=None) and (table["rmse"] > 0).all()
    assert table.eval("0 <= lower <= estimate <= upper").all()
    assert table["upper"].to_numpy().reshape(30, -1)[:, : len(shares)].max() <= 1
    assert table.query("indicator == '0.001'")["estimate"].max() < 0.01


@pytest.mark.slow
def test_the_rivals_are_unbiased_and_cover_under_unequal_weights():
    scenario = bk.DesignScenario(
        TWO_LEVEL.formulas, UNITS, domain="area", sample_size=8, proportional_to="w", poisson=True
    )
    asked, methods = [*RATIOS, bk.gini("food")], ["direct", "fay-herriot", bk.greg]
    study = bk.run_study(scenario, methods, replicates=15, indicators=asked, rng=1)
    assert study.notes == ["Method 'greg' does not estimate 'gini_food'."]
    found = study.summary().droplevel(0).dropna(subset="RE").swaplevel().sort_index()
    assert (found.loc["fay-herriot", "RE"] < found.loc["direct", "RE"]).all()
    for method in ("fay-herriot", "greg"):
        assert 0.91 < found.loc[method, "coverage"].mean() < 0.985
        assert (abs(found.loc[method, "bias"]) < 0.3 * found.loc[method, "RE"]).all()


def test_the_small_sample_factors_are_those_of_the_quadratic_form():
    found = bk.DomainData(TWO_LEVEL.model(SURVEY), POPULATION).small_sample
    for area, units in SURVEY.groupby("area"):
        a = units.groupby("psu")["w"].sum().to_numpy() / units["w"].sum()
        residuals = a[:, None] * (np.eye(len(a)) - a)
        sizes = np.linalg.eigvalsh(residuals @ residuals.T) * len(a) / (len(a) - 1)
        assert_allclose(found.loc[area], [a @ a / sizes.sum(), sizes.sum() ** 2 / (sizes @ sizes)])


def test_what_cannot_be_done_is_refused_by_name():
    custom = bk.NonAdditive("largest", lambda food, other, weights: food.max())
    for rival in RIVALS:
        with pytest.raises(bk.IndicatorError, match="'largest'") as caught:
            rival(MODEL, POPULATION, indicators=["mean_food", custom])
        assert caught.value.names == ["largest"]
    for rival in RIVALS[:2]:
        with pytest.raises(bk.InputError, match="population that is a sample"):
            rival(MODEL, bk.Population(SURVEY, weights="w"))
    means = bk.Population.from_means(
        CENSUS.groupby("area").mean().reset_index().assign(N=48), count="N"
    )
    with pytest.raises(bk.InputError, match="does not follow from covariate means"):
        bk.greg(TWO_LEVEL.model(SURVEY, "food ~ log(size)"), means)
    with pytest.raises(bk.InputError, match="units or cells"):
        bk.boosted(MODEL, means)
    with pytest.raises(bk.InputError, match="too few for Fay-Herriot"):
        bk.fay_herriot(TWO_LEVEL.model(SURVEY.query("area < 6")), POPULATION)


@pytest.mark.slow
def test_a_rivals_results_go_wherever_others_do(tmp_path):
    results = [rival(MODEL, POPULATION) for rival in RIVALS]
    assert (results[0].release()["gain"].dropna().median()) > 1
    for result in results:
        result.to_excel(tmp_path / "table.xlsx")
    bk.compare(*results).to_html(tmp_path / "report.html")
    assert "Fay-Herriot estimate" in (tmp_path / "report.html").read_text()


class Memoriser(BaseEstimator):
    """Returns the very response of any row that it has seen, and otherwise a rough guess."""

    def fit(self, x, y):
        self.seen_ = dict(zip(map(bytes, x), y, strict=True))
        self.guess_ = LinearRegression().fit(x**2, y)
        return self

    def predict(self, x):
        guesses = self.guess_.predict(x**2)
        return np.array([self.seen_.get(bytes(row), y) for row, y in zip(x, guesses, strict=True)])


def test_boosted_never_predicts_a_domain_from_itself():
    found = bk.boosted(MODEL, POPULATION, regressor=Memoriser(), columns="unit", bootstrap=0, rng=1)
    survey = found.model.data
    assert not np.isclose(survey["boosted_food"], np.log(survey["food"])).any()
    assert set(found.table["method"]) == {"boosted"} and found.table["rmse"].notna().all()


@expect.short_intervals
def test_boosting_finds_a_curve_that_the_formula_lacks():
    units = UNITS.assign(food=UNITS["food"] * np.exp(1.5 * UNITS["age"].isin([2, 5])))
    model = TWO_LEVEL.model(survey := units.loc[SURVEY.index], "food ~ size + age", cluster=None)
    options = {"bootstrap": 5, "rng": 1, "indicators": [POOR, bk.gini("food")]}
    found = bk.boosted(model, POPULATION, **options)
    assert found.fit.cov_e.iloc[0, 0] < 0.7 * bk.fit_reml(model).cov_e.iloc[0, 0]
    assert set(found.table["uncertainty"]) == {"bootstrap"}
    # Cells are linked by their covariates, which now include the predictions.
    cells = bk.Population(CENSUS.value_counts(["area", "size", "age"]).reset_index(), count="count")
    again = bk.boosted(model.replace(data=survey.iloc[::-1]), cells, **options)
    assert_allclose(again.fit.beta, found.fit.beta)
    assert_allclose(again.wide()["poor"], found.wide()["poor"], atol=1e-6)


def test_fay_herriot_has_the_finite_population_correction():
    """Every domain has 10 sampled units: of 11 in half the domains, and of 1,000 in the others."""
    rng = np.random.default_rng(1)
    areas = pd.DataFrame({"area": range(40), "N": np.resize([11, 1000], 40)})
    survey = pd.DataFrame({"area": np.arange(400) // 10})
    survey["y"] = rng.normal(size=40).repeat(10) + rng.normal(size=400)
    model = bk.Model("y ~ 1", survey, domain="area", transform="identity")
    found = bk.fay_herriot(model, bk.Population(areas, count="N")).table

    # The textbook's variance of a sample mean, with the variance of one unit pooled.
    by_area = survey.groupby("area")["y"]
    areas["y"] = by_area.mean()
    areas["se"] = np.sqrt(by_area.var().mean() * (1 / 10 - 1 / areas["N"]))
    expected = bk.fit_fay_herriot("y ~ 1", areas, domain="area", se="se").predict().table
    ratios = (found["rmse"] / expected["rmse"]).groupby(areas["N"]).mean()
    assert_allclose(ratios, 1, atol=0.02)


# Unit weights as skewed as the populations of counties. A few are zero.
PEOPLE = np.exp(2 * np.random.default_rng(1).normal(size=len(UNITS)) + UNITS["size"]).round(1)
COUNTIES = UNITS.assign(people=PEOPLE.mask(UNITS["unit"] % 48 == 1, 0))
OF_COUNTIES = TWO_LEVEL.model(COUNTIES.loc[SURVEY.index].assign(w=SURVEY["w"]), cluster=None)


@expect.out_of_range
def test_unit_weights_weight_the_regression_and_every_mean(tmp_path, monkeypatch):
    def means(table, values, weights):
        totals = values.mul(weights, axis=0).groupby(table["area"]).sum()
        return totals.div(weights.groupby(table["area"]).sum(), axis=0)

    survey = OF_COUNTIES.data
    terms = list(OF_COUNTIES.terms.to_frame().loc["food", "term"].iloc[1:])
    weights = survey["w"] * survey["people"]
    line = LinearRegression().fit(survey[terms], survey["food"], weights)
    regression = line.predict(means(COUNTIES, COUNTIES[terms], COUNTIES["people"]))
    residuals = survey.assign(food=survey["food"] - line.predict(survey[terms]))
    options = {"indicators": "mean_food", "unit_weights": "people"}
    of_residuals = OF_COUNTIES.replace(data=residuals, transform="identity")
    direct = bk.direct(of_residuals, POPULATION, **options).table

    census = COUNTIES.drop(columns=["food", "other", "w"])
    census.to_csv(tmp_path / "census.csv", index=False)
    monkeypatch.setattr(pieces, "ROWS_AT_ONCE", 1400)
    for population in [
        bk.Population(census.drop(SURVEY.index), link="rest"),
        bk.Population(census, id="unit"),
        bk.Population(tmp_path / "census.csv", id="unit"),
    ]:
        greg = bk.greg(OF_COUNTIES, population, **options).table
        assert_allclose(greg["estimate"], regression + direct["estimate"])
        assert_allclose(greg["rmse"], direct["rmse"])
    assert_allclose(bk.synthetic(OF_COUNTIES, population, **options).table["estimate"], regression)


def test_an_impossible_estimate_is_named_and_never_published():
    data = bk.DomainData(MODEL, POPULATION, indicators=["mean_food", "ratio_of_means"])
    values = np.r_[-0.2, 1.5, np.full(28, 0.5)]
    figures = {name: [values, 0.01 * abs(values)] for name in data.indicators.index}
    with pytest.warns(bk.ModelWarning) as caught:
        released = data.estimates("mine", "none", figures).release()
    assert "'mean_food' is below 0 in 1 domain (1)" in str(caught[0].message)
    assert "outside 0 to 1 in 2 domains (2, 1), and 1.5 at worst" in str(caught[1].message)
    assert list(released.index[released["quality"] != "publish"]) == [0, 1, 3]
    assert set(released["reason"][[0, 1, 3]]) == {"out of range"}
