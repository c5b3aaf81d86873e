import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import bnerkit as bk
from tests import expect, publishing, synthetic
from tests.synthetic import SUBGROUPS

PLUG_IN = {"bootstrap": 0, "level": None, "rng": 1}
POVERTY = [bk.head_count, bk.poverty_gap, bk.squared_poverty_gap]


@pytest.fixture(scope="module")
def units():
    return SUBGROUPS.census()


@pytest.fixture(scope="module")
def fit(units):
    return publishing.fit(units)


def test_each_unit_is_held_against_its_own_line(units, fit):
    found = fit.predict(
        publishing.population(units), indicators=bk.head_count("food", "own_line"), **PLUG_IN
    )
    beta, cov_u, cov_e = fit.beta["food"], fit.cov_u.to_numpy(), fit.cov_e.to_numpy()
    centre = beta["Intercept"] + beta["size"] * units["size"]
    centre += units["kind"].map({"a": 0, "b": beta["kind[T.b]"], "c": beta["kind[T.c]"]})
    centre += units["area"].map(fit.random_effects["food"])
    left = cov_u - cov_u @ np.linalg.solve(cov_u + cov_e / 12, cov_u)
    chance = ndtr((np.log(units["own_line"]) - centre) / np.sqrt(left[0, 0] + cov_e[0, 0]))
    chance = chance.mask(units["sampled"], 1.0 * (units["food"] < units["own_line"]))
    assert_allclose(found.table["estimate"], chance.groupby(units["area"]).mean(), atol=1e-4)


@pytest.mark.parametrize(("size", "transform"), [(60, "log"), (6000, bk.BoxCox(0.2))])
@expect.boundary
def test_regional_lines_are_each_regions_own_number(size, transform):
    """Large areas are integrated, and so are not refused even with no unit to simulate."""
    units = SUBGROUPS.census(areas=6, sizes=size)
    fit, population = publishing.fit(units, transform=transform), publishing.population(units)
    asked = PLUG_IN | {"draws": 3000, "max_units": 0 if size > 60 else 1e9}
    kinds = POVERTY if size == 60 else POVERTY[:2]
    found, *fixed = (
        fit.predict(population, indicators=[kind("food", line) for kind in kinds], **asked)
        for line in ("line", 5, 7)
    )
    for own, rows in zip(fixed, (np.s_[::2], np.s_[1::2]), strict=True):
        error = (found.wide() - own.wide()) / own.wide("rmse")
        assert np.abs(error.iloc[rows]).max(axis=None) < 4 * np.sqrt(2 / 3000)


def test_custom_indicators_read_columns_of_numbers_and_of_text(units, fit):
    indicators = [
        bk.head_count("food", "own_line"),
        bk.Additive("poor", lambda food, _, line: food < line, columns="own_line"),
        bk.NonAdditive("all", lambda food, _, line: np.mean(food < line), columns=["own_line"]),
        bk.Additive("women", lambda food, _, sex: sex == "f", columns="sex"),
    ]
    population = publishing.population(units)
    expected = units.assign(poor=units["food"] < units["own_line"], women=units["sex"] == "f")
    truth = bk.true_values(units, ["food", "other"], domain="area", indicators=indicators)
    drawn = fit.predict(population, indicators=indicators, algorithm="simulate", **PLUG_IN)
    for values, rows in [
        (truth.pivot(index="domain", columns="indicator", values="value"), expected),
        (bk.direct(fit.model, indicators=indicators).wide(), expected[units["sampled"]]),
    ]:
        assert_allclose(
            values[["head_count_food", "poor", "all", "women"]],
            rows.groupby("area")[["poor"] * 3 + ["women"]].mean(),
        )
    assert_allclose(drawn.wide()[["poor", "all"]], drawn.wide()[["head_count_food"] * 2])
    assert_allclose(drawn.wide()["women"], expected.groupby("area")["women"].mean())
    assert pickle.loads(pickle.dumps(drawn)).release().equals(drawn.release())


def test_cells_give_up_the_sampled_units_with_their_own_line(units, fit):
    cells = units.value_counts(["area", "kind", "size", "own_line"]).reset_index()
    asked = PLUG_IN | {"indicators": [kind("food", "own_line") for kind in POVERTY[:2]]}
    by_cells = fit.predict(bk.Population(cells, count="count"), **asked)
    assert_allclose(
        by_cells.wide(), fit.predict(publishing.population(units), **asked).wide(), atol=1e-4
    )


def test_a_relative_line_is_a_fraction_of_the_weighted_median(units):
    fit, survey = publishing.fit(units, weights="weight"), synthetic.survey(units)
    median = np.quantile(
        survey["food"], 0.5, weights=survey.eval("weight * size"), method="inverted_cdf"
    )
    lines = [
        bk.poverty_gap("food", bk.Relative(0.6)),
        bk.poverty_gap("food", 0.6 * median, name="fixed"),
    ]
    asked = {"indicators": lines, "unit_weights": "size"}
    for found in (
        fit.predict(publishing.population(units), **asked, **PLUG_IN),
        bk.direct(fit.model, **asked),
    ):
        assert_allclose(*found.wide().to_numpy().T)
        assert f"{0.6 * median:.12g}, which is 0.6 of" in found.metadata()["value"].str.cat()
    truth = bk.true_values(
        units, "food", domain="region", indicators=bk.head_count("food", bk.Relative(0.6))
    )
    assert_allclose(
        truth["value"],
        (units["food"] < 0.6 * units["food"].median()).groupby(units["region"]).mean(),
    )


def test_without_weights_the_median_allows_for_the_sizes_of_the_domains():
    units = SUBGROUPS.census(sizes=(400, 400, *[20] * 10))
    fit, survey = publishing.fit(units), synthetic.survey(units)
    sizes = survey["area"].map(units["area"].value_counts())
    median = np.quantile(survey["food"], 0.5, weights=sizes, method="inverted_cdf")
    assert abs(median / survey["food"].median() - 1) > 0.02
    lines = [bk.poverty_gap("food", bk.Relative(1)), bk.poverty_gap("food", median, name="fixed")]
    found = fit.predict(publishing.population(units), indicators=lines, **PLUG_IN)
    assert_allclose(*found.wide().to_numpy().T)


@pytest.mark.parametrize(
    "asked",
    [
        {"indicators": bk.head_count("food", bk.Relative(0.6))},
        {"indicators": "mean_food", "benchmark": "direct"},
    ],
)
def test_a_line_or_target_from_only_some_rows_is_warned_of(units, asked):
    units = units.assign(food=units["food"].mask(units.index % 7 == 0))
    with pytest.warns(bk.DataWarning, match="leaves? out the .*rows"):
        publishing.fit(units, missing="keep").predict(
            publishing.population(units), **asked, **PLUG_IN
        )


@pytest.mark.parametrize(("size", "transform"), [(200, "log"), (2500, bk.BoxCox(0.1))])
def test_a_relative_line_is_estimated_again_in_each_replicate(size, transform):
    """Half of every population is below its own median. So the error is all the survey's line's."""
    units = SUBGROUPS.census(areas=8, sizes=size, sampled=10)
    fit, population = publishing.fit(units, transform=transform), publishing.population(units)
    asked = {"groups": "all", "bootstrap": 100, "level": None, "rng": 1}
    found = fit.predict(
        population, indicators=bk.head_count("food", bk.Relative(1)), benchmark="direct", **asked
    )
    assert found.table["estimate"].item() == pytest.approx(0.5)
    assert found.table["rmse"].item() < 3 * np.sqrt(2 * 0.25 / (8 * size))
    fixed = bk.head_count("food", synthetic.survey(units)["food"].median())
    assert (
        fit.predict(population, indicators=fixed, benchmark="direct", **asked).table["rmse"].item()
        > 0.035
    )


def test_posterior_lines_move_with_each_drawn_population(units):
    fit = bk.fit_bayes(synthetic.model(synthetic.survey(units)), draws=500, rng=1)
    line = synthetic.survey(units)["food"].median()
    lines = [bk.head_count("food", bk.Relative(1)), bk.head_count("food", line, name="fixed")]
    found = fit.predict(publishing.population(units), indicators=lines, groups="all", rng=1)
    (relative, fixed), spread = found.table["estimate"], found.table["rmse"].iloc[0]
    assert abs(relative - fixed) < 0.2 * found.table["rmse"].iloc[1]
    # Half of a population is below its own median, so the error is the distance from that. The
    # median comes from a second draw of the 576 other units, which adds at most this variance.
    assert (
        0.9 * abs(relative - 0.5) < spread < np.sqrt((relative - 0.5) ** 2 + 2 * 576 / 4 / 720**2)
    )


@pytest.mark.parametrize(
    ("make", "change", "message"),
    [
        (lambda: bk.head_count("food", "lin"), {}, "no column 'lin'. Did you mean 'line'"),
        (lambda: bk.head_count("food", "sex"), {}, "'sex' should be numeric"),
        (lambda: bk.head_count("food", "line"), {"line": np.nan}, "'line' is missing in 720 rows"),
        (lambda: bk.poverty_gap("food", "line"), {"line": 0}, "column 'line' holds 0"),
        (lambda: bk.ratio_above("line"), {}, "between 0 and 1, but the column 'line'"),
        (lambda: bk.ratio_above(bk.Relative(0.6)), {}, "threshold must be a number"),
        (lambda: bk.Relative(-1), {}, "fraction must be a number"),
        (lambda: bk.Additive("a", max, columns="food"), {}, "lists the response 'food'"),
    ],
)
@expect.other_traits
def test_bad_lines(units, fit, make, change, message):
    with pytest.raises(bk.InputError, match=message):
        fit.predict(publishing.population(units.assign(**change)), indicators=make(), **PLUG_IN)
