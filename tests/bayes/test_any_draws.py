"""Any program's draws go through the shared predictor. All the data are synthetic."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bnerkit as bk
from bnerkit.bayes.libraries import pm
from bnerkit.files import pieces
from tests import expect
from tests.bayes import builds

DRAWS, ROWS, DOMAINS = 400, 480, 12
EFFECTS = np.linspace(-0.4, 0.4, DOMAINS)
RANDOM = np.random.default_rng(1)
# The rows are in no order, and their labels are not their positions.
CENSUS = pd.DataFrame(
    {
        "unit": np.arange(ROWS),
        "area": RANDOM.permutation(ROWS) % DOMAINS,
        "size": RANDOM.integers(1, 4, ROWS),
        "sex": RANDOM.integers(0, 2, ROWS),
        "line": RANDOM.uniform(100, 200, ROWS),
    },
    index=RANDOM.permutation(ROWS) + 1000,
)
LOCATION = (5 + 0.1 * CENSUS["size"] + EFFECTS[CENSUS["area"]]).to_numpy()


def drawn(count):
    food = LOCATION + RANDOM.normal(0, 0.4, (count, ROWS))
    return {"food": food, "other": 1 + 0.8 * food + RANDOM.normal(0, 0.3, (count, ROWS))}


TRUTH = CENSUS.assign(**{name: np.exp(y[0]) for name, y in drawn(1).items()})
IS_SAMPLED = ((CENSUS["unit"] < 160) & (CENSUS["area"] < 11)).to_numpy()
SURVEY = TRUTH[IS_SAMPLED]
Y = drawn(DRAWS)
MODEL = bk.Model(["food ~ size", "other ~ size"], SURVEY, domain="area")
FOOD = bk.Model("food ~ size", SURVEY, domain="area")
POPULATION = bk.Population(CENSUS, id="unit")


def predict(draws=Y, model=MODEL, population=POPULATION, **options):
    return bk.predict_from_draws(model, population, draws, name="mine", **options)


def amounts(name, keeps_sample=True):
    return np.where(IS_SAMPLED & keeps_sample, TRUTH[name], np.exp(Y[name]))


def by_hand(food, other, weight, line):
    """Return five indicators of one area in each draw, from its amounts by draw and unit."""

    def mean(values):
        return values @ weight / weight.sum()

    order = np.argsort(food, axis=1)
    midpoints = (weight[order].cumsum(axis=1) - weight[order] / 2) / weight.sum()
    rank = np.take_along_axis(midpoints, np.argsort(order, axis=1), axis=1)
    gini = 2 * mean(food * rank) / mean(food) - 1
    share = mean(food / (food + other))
    return np.c_[mean(food), share, mean(food) / mean(food + other), mean(food < line), gini]


@pytest.mark.parametrize(
    ("link", "groups", "unit_weights"),
    [
        ("id", None, None),
        ("id", ["area", "sex"], "size"),
        ("rest", None, "size"),
        ("none", "sex", None),
    ],
)
def test_indicators_are_the_sums_by_hand(link, groups, unit_weights, monkeypatch):
    monkeypatch.setattr(pieces, "ROWS_AT_ONCE", 100)  # as if the table were large
    rows = ~IS_SAMPLED if link == "rest" else np.ones(ROWS, dtype=bool)
    indicators = ["mean_food", "mean_of_ratios", "ratio_of_means"]
    estimates = predict(
        {name: y[:, rows] for name, y in Y.items()},
        population=bk.Population(CENSUS[rows], id="unit", link=link),
        indicators=[*indicators, bk.head_count("food", "line"), bk.gini("food")],
        groups=groups,
        unit_weights=unit_weights,
        level=0.8,
    )
    food, other = (amounts(name, link != "none") for name in Y)
    weight = CENSUS["size"].to_numpy() if unit_weights else np.ones(ROWS)
    areas = CENSUS.groupby(groups or "area").indices
    line = CENSUS["line"].to_numpy()
    expected = np.stack(
        [by_hand(food[:, i], other[:, i], weight[i], line[i]) for _, i in sorted(areas.items())], 1
    )
    assert_allclose(estimates.draws[0], expected, atol=1e-12)
    table = estimates.table
    assert_allclose(table["estimate"], expected.mean(0).ravel(), atol=1e-12)
    assert_allclose(table["rmse"], expected.std(0, ddof=1).ravel(), atol=1e-12)
    assert set(table["method"]) == {"mine"} and estimates.level == 0.8


def test_without_ids_a_sampled_unit_replaces_a_row_with_its_covariates():
    # The sampled units are the first rows of their kinds, which are the ones that are replaced.
    by_cells = predict(population=bk.Population(CENSUS, link="cells"))
    assert_allclose(by_cells.draws, predict().draws)


def test_a_domain_sampled_whole_has_no_error():
    survey = TRUTH[IS_SAMPLED | (TRUTH["area"] == 0)]
    first = predict(model=FOOD.replace(data=survey)).table.iloc[0]
    assert first["rmse"] == 0
    assert first["estimate"] == pytest.approx(TRUTH.query("area == 0")["food"].mean())


def test_the_same_model_in_fit_pymc_gives_the_same_estimates():
    def build(units):
        beta = pm.Normal("beta", 0, 10, dims="food_term")
        mean = units.x["food"] @ beta + pm.Normal("u", dims="domain")[units.domain]
        pm.Normal("food", mean, 0.4, observed=units.y["food"], dims="unit")

    coords = {"food_term": ["Intercept", "size"], "domain": np.arange(DOMAINS)}
    posterior = builds.near(200, coords, beta=("food_term", [5, 0.1]), u=("domain", EFFECTS))
    indicators = ["mean_food", bk.gini("food"), bk.head_count("food", bk.Relative(0.8))]
    fit = bk.PymcFit.from_idata(FOOD, build, posterior, rng=1)
    expected = fit.predict(POPULATION, indicators=indicators, rng=1).table
    found = predict(model=FOOD, indicators=indicators).table

    columns = ["domain", "indicator", "n", "N"]
    pd.testing.assert_frame_equal(found[columns], expected[columns])
    error = np.hypot(found["rmse"], expected["rmse"]) / np.sqrt(DRAWS)
    assert (abs(found["estimate"] - expected["estimate"]) < 4 * error).all()
    # The log of a standard deviation has a standard error of about 1 / sqrt(2 draws).
    assert abs(np.log(found["rmse"] / expected["rmse"])).max() < 4 / np.sqrt(DRAWS)


def test_chains_are_kept_whatever_the_order_of_the_named_dimensions():
    dims = ("chain", "draw", "row")
    labelled = {name: xr.DataArray(y.reshape(2, -1, ROWS), dims=dims) for name, y in Y.items()}
    labelled["other"] = labelled["other"].transpose("draw", "chain", "row")
    estimates = predict(labelled)
    assert estimates.draws.shape[:2] == (2, DRAWS // 2)
    assert_allclose(estimates.table["estimate"], predict().table["estimate"])


@pytest.mark.parametrize("transform", ["log", "identity"])
def test_zeros(transform):
    is_zero = np.random.default_rng(2).random((DRAWS + 1, ROWS)) < 0.6
    survey = TRUTH.assign(food=TRUTH["food"] * ~is_zero[-1])[IS_SAMPLED]
    model = bk.Model("food ~ size", survey, domain="area", zeros=True, transform=transform)
    food = np.exp(Y["food"]) * ~is_zero[:-1]
    draws = food if transform == "identity" else np.where(is_zero[:-1], -np.inf, Y["food"])
    estimates = predict({"food": draws}, model, bk.Population(CENSUS), groups="all")
    assert_allclose(estimates.draws.squeeze(), food.mean(axis=1))


def test_the_estimates_are_ranked_compared_and_reported(tmp_path):
    estimates = predict(model=FOOD)
    assert len(estimates.ranks("mean_food")) == DOMAINS
    assert "fail" not in set(estimates.check()["verdict"])
    bk.compare(estimates, bk.direct(FOOD, POPULATION)).to_html(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "mine" in page and "Dispersion" in page


def test_the_survey_contradicts_draws_that_are_too_high():
    with pytest.warns(bk.ModelWarning, match="The survey contradicts"):
        predict({"food": Y["food"] + 0.4}, FOOD)


@expect.contradicted_estimates
def test_expected_values_are_told_from_draws_of_the_responses():
    expected_values = LOCATION + np.random.default_rng(2).normal(0, 0.1, (DRAWS, 1))
    with pytest.warns(bk.DataWarning, match="Draw the responses themselves"):
        predict({"food": expected_values}, FOOD)
    assert predict(model=FOOD).notes == []


def test_a_population_of_the_richest_domain_alone_is_not_on_another_scale():
    rows = (CENSUS["area"] == 10).to_numpy()
    with pytest.warns(bk.DataWarning, match="given no estimate"):
        part = predict({"food": Y["food"][:, rows]}, FOOD, bk.Population(CENSUS[rows], id="unit"))
    assert_allclose(part.draws.squeeze(), amounts("food")[:, rows].mean(axis=1))


def test_yes_or_no_draws_give_proportions():
    survey = SURVEY.assign(food=(SURVEY["food"] < 90).astype(float))
    model = bk.Model("food ~ size", survey, domain="area", transform="identity")
    is_poor = np.exp(Y["food"]) < 90
    estimates = predict({"food": is_poor}, model, groups="all")
    assert_allclose(estimates.draws.squeeze(), (amounts("food") < 90).mean(axis=1))


AMOUNTS = FOOD.replace(transform="identity")
SMALL = FOOD.replace(data=SURVEY.assign(food=SURVEY["food"] / 200))


@pytest.mark.parametrize(
    ("model", "draws", "words"),
    [
        (FOOD, Y["food"], "must map each response"),
        (MODEL, {"food": Y["food"]}, "lacks 'other'"),
        (MODEL, Y | {"other": Y["other"][:100]}, "one joint model"),
        (FOOD, {"food": Y["food"].T}, "Move the axis of rows"),
        (FOOD, {"food": Y["food"][:, IS_SAMPLED]}, "Draw for every row"),
        (FOOD, {"food": Y["food"][0]}, "Draw for every row"),
        (FOOD, {"food": Y["food"][:1]}, "draws in each chain"),
        (FOOD, {"food": xr.DataArray(Y["food"].T, dims=("row", "sample"))}, "transpose"),
        (FOOD, {"food": [[1.0], [1.0, 2.0]]}, "real numbers"),
        (FOOD, {"food": np.where(CENSUS["area"] == 11, np.nan, Y["food"])}, "missing or infinite"),
        (FOOD, {"food": np.ma.masked_greater(Y["food"], 6)}, "missing or infinite"),
        (FOOD, {"food": np.broadcast_to(LOCATION, (5_000_000, ROWS))}, "the limit is"),
        (FOOD, {"food": np.exp(Y["food"])}, 'transform="identity"'),
        (SMALL, {"food": np.exp(Y["food"]) / 200}, 'transform="identity"'),
        (FOOD, {"food": Y["food"] / np.log(10)}, "not on the scale"),
        (AMOUNTS, {"food": Y["food"]}, 'transform="log"'),
        (AMOUNTS, {"food": np.exp(Y["food"]) / 1000}, "check their units"),
    ],
)
def test_wrong_draws_are_refused(model, draws, words):
    with pytest.raises(bk.InputError, match=words):
        predict(draws, model)


def test_a_row_must_be_one_unit_in_memory(tmp_path):
    CENSUS.to_csv(tmp_path / "census.csv")
    for population, words in [
        (bk.Population(CENSUS, count="size"), "share one draw"),
        (bk.Population(CENSUS, weights="size"), "share one draw"),
        (bk.Population.from_means(CENSUS.head(3), count="size"), "not domain means"),
        (bk.Population(tmp_path / "census.csv"), "not a path"),
    ]:
        with pytest.raises(bk.InputError, match=words):
            predict(population=population)
