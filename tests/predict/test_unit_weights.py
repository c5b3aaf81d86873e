"""Indicators of persons, from rows of households."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from tests import expect, synthetic

STANDARD = ["mean_food", "mean_of_ratios", "ratio_of_means"]
EVERY = [
    *STANDARD,
    bk.head_count("food", 5),
    bk.poverty_gap("food", 5),
    bk.ratio_above(0.5),
    bk.quantile("other", 0.37),
    bk.gini("food"),
    bk.Additive("total", lambda food, other: food + other),
    bk.NonAdditive("spread", lambda food, other: food.std()),
]
RESPONSES = ["food", "other"]


def persons(units):
    return units.loc[units.index.repeat(units["size"])]


def test_true_and_direct_values_are_those_of_the_persons(units, survey, fit):
    def truth(data, **options):
        return bk.true_values(data, RESPONSES, domain="area", indicators=EVERY, **options)

    pd.testing.assert_frame_equal(truth(units, unit_weights="size"), truth(persons(units)))
    direct = bk.direct(fit.model, indicators=EVERY, unit_weights="size").table
    assert_allclose(direct["estimate"], truth(persons(survey))["value"])
    # A household is one draw, however many live in it.
    as_weights = bk.direct(synthetic.model(survey, weights="size"), indicators=STANDARD)
    assert_allclose(direct.query("indicator in @STANDARD")["rmse"], as_weights.table["rmse"])


def test_members_share_their_households_error(fit, units, survey, population):
    """Draw one domain's households in plain NumPy, and repeat each for its members."""
    one, rng = units[units["area"] == 4], np.random.default_rng(1)
    x = pd.get_dummies(one["kind"], dtype=float).assign(a=1.0, size=one["size"])
    fixed = np.c_[x @ fit.beta["food"].to_numpy(), x[["a", "size"]] @ fit.beta["other"].to_numpy()]
    cov_u, cov_e = fit.cov_u.to_numpy(), fit.cov_e.to_numpy()
    left = cov_u - cov_u @ np.linalg.solve(cov_u + cov_e / 6, cov_u)
    y = fixed + rng.multivariate_normal(fit.random_effects.loc[4], left, (3000, 1))
    z = np.exp(y + rng.multivariate_normal([0, 0], cov_e, (3000, 40)))
    z[:, :6] = one[RESPONSES][:6]
    draws = pd.DataFrame(np.concatenate(z.repeat(one["size"], axis=1)), columns=RESPONSES)
    draws["draw"] = np.arange(3000).repeat(one["size"].sum())
    values = bk.true_values(draws, RESPONSES, domain="draw", indicators=EVERY[:-1])
    expected = values.groupby("indicator", sort=False)["value"].agg(["mean", "std"])

    for asked in (EVERY[:-1], STANDARD):
        result = fit.predict(
            population, indicators=asked, unit_weights="size", draws=3000, bootstrap=0, rng=1
        )
        own = expected.iloc[: len(asked)]
        assert (abs(result.wide().loc[4] - own["mean"]) < 4 * own["std"] / np.sqrt(1500)).all()
        assert_allclose(result.wide("rmse").loc[4], own["std"], rtol=0.08)
    assert set(result.table["N"]) == {40}


def test_totals_drawn_from_their_moments_know_the_weights(fit, units):
    cells = synthetic.cells(units).eval("N = 30 * N").eval("people = size ** 2 / 3")
    population = bk.Population(cells.query("area < 3"), count="N", link="none")
    options = {"unit_weights": "people", "draws": 1000, "bootstrap": 0, "rng": 1}
    with pytest.warns(bk.DataWarning, match="lacks 8"):
        auto, plain = (
            fit.predict(population, algorithm=a, **options).table for a in ("auto", "simulate")
        )
    for column, error in [("estimate", 0.032), ("lower", 0.12), ("upper", 0.2), ("rmse", 0.04)]:
        assert (abs(auto[column] - plain[column]) < 4 * error * plain["rmse"]).all()


@expect.short_intervals
def test_every_link_and_scale_of_the_weights_agree(units):
    units = units.assign(people=1 + units["unit"] % 3, tenths=lambda own: own["people"] / 10)
    fit = bk.fit_reml(synthetic.model(synthetic.survey(units)))
    cells = units.groupby(["area", "kind", "size", "people"]).size().rename("N").reset_index()
    cases = [
        (bk.Population(units, id="unit"), "people"),
        (bk.Population(units, id="unit"), "tenths"),
        (bk.Population(cells, count="N"), "people"),
        (bk.Population(units[~units["sampled"]], link="rest"), "people"),
    ]
    first, *others = (
        fit.predict(own, unit_weights=name, bootstrap=20, rng=1).table for own, name in cases
    )
    for other in others:
        pd.testing.assert_frame_equal(first, other)


@expect.short_intervals
def test_custom_indicators_may_take_the_weights(units, fit, population):
    asked = [
        bk.Additive("per_head", lambda food, other, weights: food / weights),
        bk.NonAdditive("mean", lambda food, other, *, weights: np.average(food, weights=weights)),
        bk.NonAdditive("own", lambda food, other, weights=2.0: np.mean(weights)),
        bk.Additive("named", lambda heights, weights: weights),
        "mean_food",
    ]
    one = units[units["area"] == 1]
    by_size, plain = (
        bk.true_values(one, RESPONSES, domain="area", indicators=asked, unit_weights=name)["value"]
        for name in ("size", None)
    )
    assert by_size[0] == pytest.approx(one["food"].sum() / one["size"].sum())
    assert list(plain) == pytest.approx([plain[4], plain[4], 2, one["other"].mean(), plain[4]])
    options = {"unit_weights": "size", "algorithm": "simulate", "draws": 5, "bootstrap": 0}
    wide = fit.predict(population, indicators=asked, **options).wide()
    assert_allclose(wide["mean"], wide["mean_food"])


def test_units_of_weight_zero_count_for_nothing(units):
    units = units.assign(children=(units["size"] - 2).clip(lower=0) * (units["area"] != 3))
    fit = bk.fit_reml(synthetic.model(synthetic.survey(units)))
    options = {"indicators": EVERY[:4], "unit_weights": "children", "bootstrap": 0}
    with pytest.warns(bk.DataWarning, match="no estimate: 3"):
        every, some = (
            fit.predict(bk.Population(own), level=None, **options).wide().iloc[:, [0, 1, 3]]
            for own in (units, units.query("children > 0 or area == 3"))
        )
    assert_allclose(every, some, rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "indicators", "message"),
    [
        (lambda own: own.drop(columns="people"), None, "population has no column 'people'"),
        (lambda own: own.assign(people=-1), None, "'people' is negative"),
        (lambda own: own.assign(people=np.nan), None, "'people' is missing"),
        (lambda own: own.assign(people=own["size"] / 3), EVERY[-1:], "argument named weights"),
    ],
)
def test_bad_weights(fit, units, change, indicators, message):
    population = bk.Population(change(units.assign(people=1)))
    with pytest.raises(bk.InputError, match=message):
        fit.predict(population, indicators=indicators, unit_weights="people", bootstrap=0)
    with pytest.raises(bk.InputError, match="survey has no column 'people'"):
        fit.predict(bk.Population(units.assign(people=1), id="unit"), unit_weights="people")
