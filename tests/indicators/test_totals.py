"""`Total` and `Ratio`: against pandas, the same written by hand, and an empty denominator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from tests import expect, synthetic

pytestmark = expect.contradicted_estimates
UNITS = synthetic.census(areas=12, sizes=60, sampled=12).assign(
    people=lambda x: 1 + x["unit"] % 4, line=lambda x: 5.0 + x["area"] % 3
)
SURVEY = synthetic.survey(UNITS)
PER_HEAD = bk.Total(per="people")
POPULATION = bk.Population(UNITS.drop(columns=["food", "other"]), id="unit")
FIT = bk.fit_reml(synthetic.model(SURVEY))


def ready(amount):
    lined = {"head": bk.head_count, "gap": bk.poverty_gap, "square": bk.squared_poverty_gap}
    plain = (bk.mean, bk.gini, bk.theil, bk.quintile_share_ratio)
    return [
        *(make(amount, 6, name=name) for name, make in lined.items()),
        *(make(amount, name=make.__name__) for make in plain),
        bk.head_count(amount, "line", name="own line"),
        bk.poverty_gap(amount, bk.Relative(0.6), name="relative"),
        bk.quantile(amount, 0.3, name="quantile"),
    ]


def share_of_poor(line):
    def part(name, amount):
        def of_unit(food, other, people):
            return amount(food, other) * (food + other < line * people)

        return bk.Additive(name, of_unit, columns="people")

    return bk.Ratio("share", part("food", lambda food, _: food), part("spent", np.add))


@pytest.mark.parametrize("unit_weights", [None, "people"])
@pytest.mark.parametrize("per", [None, "people"])
def test_true_and_direct_values_are_those_of_a_column_that_holds_the_total(per, unit_weights):
    units = UNITS.eval(f"amount = (food + other) / {per or 1}").assign(w=1 + UNITS["unit"] % 3)
    ways = [(["food", "other"], bk.Total(per)), (["amount"], "amount")]
    truths, directs = [], []
    for names, amount in ways:
        asked = {"indicators": ready(amount), "unit_weights": unit_weights}
        truths.append(bk.true_values(units, names, domain="area", **asked))
        model = synthetic.model(synthetic.survey(units), [f"{x} ~ 1" for x in names], weights="w")
        directs.append(bk.direct(model, POPULATION, **asked).table)
    pd.testing.assert_frame_equal(*truths)
    pd.testing.assert_frame_equal(*directs)


def test_a_total_is_predicted_as_the_same_function_written_by_hand():
    def gini(food, other, people):
        amount = (food + other) / people
        return np.abs(amount[:, None] - amount).mean() / 2 / amount.mean()

    by_hand = [
        bk.Additive("head", lambda a, b, people: (a + b) / people < 6, columns="people"),
        bk.NonAdditive("gini", gini, columns="people"),
    ]
    ours = [bk.head_count(PER_HEAD, 6, name="head"), bk.gini(PER_HEAD, name="gini")]
    options = {"algorithm": "simulate", "draws": 40, "bootstrap": 0, "rng": 1}
    tables = [FIT.predict(POPULATION, indicators=x, **options).table for x in (ours, by_hand)]
    pd.testing.assert_frame_equal(*tables)


def test_every_ready_indicator_of_a_total_has_an_error_that_is_the_real_one():
    asked = [*ready(PER_HEAD), share_of_poor(6)]
    found = FIT.predict(POPULATION, indicators=asked, unit_weights="people", bootstrap=60, rng=1)
    truth = bk.true_values(
        UNITS, ["food", "other"], domain="area", indicators=asked, unit_weights="people"
    )
    both = found.table.merge(truth)
    assert len(both) == 12 * len(asked)
    assert 0.7 < ((both["estimate"] - both["value"]) / both["rmse"]).std() < 1.3
    assert both["value"].between(both["lower"], both["upper"]).mean() > 0.85


def test_the_mean_total_is_the_sum_of_the_means_and_can_be_benchmarked():
    asked = ["mean_food", bk.mean("other"), bk.mean(bk.Total())]
    wide = FIT.predict(POPULATION, indicators=asked, algorithm="simulate", bootstrap=0).wide()
    assert_allclose(wide["mean_total"], wide["mean_food"] + wide["mean_other"])
    moved = FIT.predict(POPULATION, indicators=asked[2], benchmark={"mean_total": 17}, bootstrap=0)
    assert moved.table["estimate"].mean() == pytest.approx(17)


def test_a_relative_line_is_of_the_surveys_median_total():
    asked = [bk.head_count("food", bk.Relative(0.5)), bk.head_count(PER_HEAD, bk.Relative(0.6))]
    lines = 0.5 * SURVEY["food"].median(), 0.6 * SURVEY.eval("(food + other) / people").median()
    fixed = [bk.head_count("food", lines[0]), bk.head_count(PER_HEAD, lines[1])]
    options = {"algorithm": "simulate", "bootstrap": 0, "rng": 1}
    assert_allclose(
        *(FIT.predict(POPULATION, indicators=x, **options).wide() for x in (asked, fixed))
    )


@pytest.mark.parametrize("estimator", ["ebp", "direct", "greg"])
def test_a_ratio_of_the_means_is_the_ratio_of_means(estimator):
    asked = ["ratio_of_means", bk.Ratio("own", "mean_food", bk.mean(bk.Total()))]
    options = {"algorithm": "simulate", "bootstrap": 39, "draws": 20} if estimator == "ebp" else {}
    found = bk.Method(estimator, **options)(FIT.model, POPULATION, 1, indicators=asked)
    for column in ("estimate", "rmse"):
        assert_allclose(*found.wide(column).to_numpy().T)


def test_an_empty_denominator_gives_a_missing_value_and_is_named():
    def if_open(food, other, area):
        return food * (area != 3)

    asked = [
        "mean_food",
        bk.Ratio("odd", "mean_other", bk.Additive("open", if_open, columns="area")),
    ]
    ways = [
        lambda: bk.true_values(UNITS, ["food", "other"], domain="area", indicators=asked),
        lambda: bk.direct(FIT.model, POPULATION, indicators=asked).table,
        lambda: FIT.predict(POPULATION, indicators=asked, bootstrap=0).table,
        lambda: FIT.predict(POPULATION, indicators=asked, bootstrap=39).table,
        lambda: FIT.predict(POPULATION, indicators=asked, bootstrap=39, mse="conditional").table,
        lambda: bk.fit_bayes(FIT.model, rng=1).predict(POPULATION, indicators=asked).table,
    ]
    for way in ways:
        with pytest.warns(bk.DataWarning, match="'odd' is missing in 3, where .*'open' is zero"):
            table = way()
        missing = table.filter(["value", "estimate", "rmse", "lower", "upper"]).isna()
        assert missing.eq((table["domain"] == 3) & (table["indicator"] == "odd"), axis=0).all(
            axis=None
        )


@expect.absent_domains
@expect.other_traits
@expect.survey_exceeds_population
def test_a_ratio_that_is_sometimes_undefined_is_estimated_given_that_it_is_defined():
    # One unit is predicted in an unsampled area, and is poor about half the time.
    unit = pd.DataFrame({"area": [1, 99], "kind": "a", "size": 2, "people": 2})
    population, share = bk.Population(unit, link="none"), share_of_poor(5)
    found = FIT.predict(population, indicators=share, bootstrap=0, rng=1).table.iloc[1]
    beta = FIT.beta
    centre = [beta[name]["Intercept"] + 2 * beta[name]["size"] for name in ("food", "other")]
    z = np.exp(np.random.default_rng(1).multivariate_normal(centre, FIT.cov_u + FIT.cov_e, 50_000))
    shares = (z[:, 0] / z.sum(1))[z.sum(1) < 10]
    assert 0.2 < len(shares) / len(z) < 0.8
    assert found["estimate"] == pytest.approx(shares.mean(), abs=4 * shares.std() / np.sqrt(4000))
    assert found["rmse"] == pytest.approx(shares.std(), rel=0.05)
    refitted = FIT.predict(population, indicators=share, rng=1).table.iloc[1]
    assert refitted["rmse"] == pytest.approx(shares.std(), rel=0.25)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bk.Total(per=2), "name of a column"),
        (lambda: bk.gini(bk.Total(per="food")), "divides by the response"),
        (lambda: bk.gini(bk.Total(per="persons")), "persons"),
        (lambda: bk.gini(bk.Total(per="nought")), "must be positive, but holds 0"),
        (lambda: bk.gini("food + other"), r"bk\.Total"),
        (lambda: bk.Ratio("r", "mean_food", bk.gini("food")), "two means over units"),
        (lambda: bk.Ratio("r", "mean_food", "ratio_of_means"), "two means over units"),
        (lambda: bk.Ratio("r", "mean_food", np.add), r"bk\.Additive"),
        (lambda: bk.Ratio("r", "mean_food", "mean_othre"), "mean_other"),
    ],
)
def test_faults_are_named(make, message):
    population = bk.Population(UNITS.assign(nought=UNITS["unit"] % 2), id="unit")
    with pytest.raises(bk.InputError, match=message):
        FIT.predict(population, indicators=make(), bootstrap=0)


def test_a_checkpoint_tells_totals_and_ratios_apart(tmp_path):
    def run(indicator):
        scenario = bk.DesignScenario(
            synthetic.FORMULAS, UNITS, domain="area", sample_size=8, columns=["people"]
        )
        options = {"replicates": 2, "rng": 1, "checkpoint": tmp_path}
        return bk.run_study(scenario, ["direct"], indicators=[indicator], **options)

    def ratio(amount):
        return bk.Ratio("r", "mean_food", bk.mean(amount, name="m"))

    pd.testing.assert_frame_equal(run(ratio(PER_HEAD)).table, run(ratio(PER_HEAD)).table)
    with pytest.raises(bk.InputError, match="indicators"):
        run(ratio(bk.Total()))
