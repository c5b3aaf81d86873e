"""Descriptions of one problem that must give one answer."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from tests import expect, synthetic

pytestmark = expect.short_intervals

NUMBERS = ["estimate", "rmse", "lower", "upper", "n", "N"]


def analyse(units, formulas=synthetic.FORMULAS, convert=lambda frame: frame):
    fit = bk.fit_reml(synthetic.model(convert(synthetic.survey(units)), formulas))
    population = bk.Population(convert(synthetic.frame(units)), id="unit")
    return fit.predict(population, bootstrap=20, rng=1)


@pytest.fixture(scope="module")
def expected():
    return analyse(synthetic.census()).table[NUMBERS]


def as_category(column, categories):
    return lambda u: u.assign(**{column: pd.Categorical(u[column], categories)})


SAME_PROBLEM = {
    "shuffled rows": lambda u: u.sample(frac=1, random_state=0),
    "text labels 1, 2, 10": lambda u: u.assign(area=u["area"].astype(str)),
    "renamed domains": lambda u: u.assign(area=u["area"].map(lambda d: f"Región {d:02d}")),
    "categories unused and reordered": as_category("kind", ["z", "c", "a", "b"]),
    "domain categories": as_category("area", list(range(12, 0, -1))),
    "repeated index": lambda u: u.set_axis([0] * len(u)),
    "nullable types": lambda u: u.convert_dtypes(),
    "arrow types": lambda u: u.convert_dtypes(dtype_backend="pyarrow"),
    "digits as a string factor": lambda u: u.assign(
        kind=u["kind"].map({"a": "1", "b": "2", "c": "10"}).astype("string")
    ),
    "object columns": lambda u: u.astype({"size": object, "food": object, "kind": object}),
    "rescaled covariate": lambda u: u.assign(size=u["size"] * 1e4 - 7),
}


@pytest.mark.parametrize("change", SAME_PROBLEM)
def test_same_problem_same_answer(units, expected, change):
    assert_allclose(analyse(SAME_PROBLEM[change](units)).table[NUMBERS], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "convert", [polars.from_pandas, lambda f: pyarrow.Table.from_pandas(f, preserve_index=False)]
)
def test_polars_and_arrow_tables(units, expected, convert):
    assert_allclose(analyse(units, convert=convert).table[NUMBERS], expected, rtol=1e-9)


@pytest.mark.parametrize(
    "formulas",
    [
        ["gasto en café ~ tipo de hogar + n.º", "other ~ I(n.º * 2)"],
        ["`gasto en café` ~ C(`tipo de hogar`) + center(`n.º`)", "other ~ scale(n.º)"],
    ],
)
def test_awkward_column_names(units, expected, formulas):
    names = {"food": "gasto en café", "kind": "tipo de hogar", "size": "n.º"}
    result = analyse(units, formulas, lambda frame: frame.rename(columns=names))
    assert_allclose(result.table[NUMBERS], expected, rtol=1e-6)


def test_an_accent_may_be_one_character_or_two(units, expected):
    formulas = ["food ~ kind + center(tamaño)", "other ~ taman\u0303o"]
    result = analyse(units, formulas, lambda frame: frame.rename(columns={"size": "taman\u0303o"}))
    assert_allclose(result.table[NUMBERS], expected, rtol=1e-6)


def test_rows_cells_and_rest_describe_one_population(fit, units, expected):
    rest = units[~units["sampled"]]
    for population in [
        bk.Population(synthetic.cells(units), count="N"),
        bk.Population(synthetic.frame(units), link="cells"),
        bk.Population(synthetic.frame(rest), link="rest"),
        bk.Population(synthetic.cells(rest), count="N", link="rest"),
    ]:
        assert_allclose(
            fit.predict(population, bootstrap=20, rng=1).table[NUMBERS], expected, rtol=1e-9
        )


def test_reordering_domains_moves_their_estimates(units):
    plain, reverse = analyse(units).wide(), analyse(units.assign(area=-units["area"])).wide()
    assert_allclose(reverse.iloc[::-1], plain, rtol=1e-6)
    assert list(reverse.index) == list(range(-10, 0))


def test_swapping_the_responses_complements_the_ratios(units):
    plain, swapped = analyse(units).wide(), analyse(units, synthetic.FORMULAS[::-1]).wide()
    ratios = ["mean_of_ratios", "ratio_of_means"]
    assert_allclose(swapped[ratios], 1 - plain[ratios], atol=1e-6)
    assert_allclose(swapped["mean_food"], plain["mean_food"], rtol=1e-6)


@pytest.mark.parametrize("algorithm", ["auto", "simulate", "paper"])
@pytest.mark.parametrize("bootstrap", [0, 10])
def test_fully_sampled_domain_is_observed_without_error(algorithm, bootstrap):
    units = synthetic.census(areas=6, sizes=15, sampled=[0, 1, 15, 6, 6, 6])
    fit = bk.fit_reml(synthetic.model(synthetic.survey(units)))
    indicators = ["mean_food", "mean_of_ratios", "ratio_of_means", bk.gini("food")]
    table = fit.predict(
        bk.Population(units, id="unit"),
        indicators=indicators,
        algorithm=algorithm,
        bootstrap=bootstrap,
        draws=20,
        rng=1,
    ).table.set_index("domain")
    truth = bk.true_values(units, ["food", "other"], domain="area", indicators=indicators)
    assert_allclose(table.loc[3, "estimate"], truth.set_index("domain").loc[3, "value"], rtol=1e-13)
    if algorithm != "paper" or bootstrap:
        assert (table.loc[3, "rmse"] == 0).all() and (table.drop(3)["rmse"] > 0).all()
        assert (table.loc[3, "lower"] == table.loc[3, "upper"]).all()


def test_a_census_is_predictable_when_every_unit_is_sampled():
    units = synthetic.census(areas=8, sizes=6, sampled=6)
    table = analyse(units).table
    assert_allclose(
        table["estimate"], bk.true_values(units, ["food", "other"], domain="area")["value"]
    )
    assert (table["rmse"] == 0).all()


def test_inputs_are_never_modified_and_later_edits_do_not_leak_in(units):
    survey, frame = synthetic.survey(units).copy(), synthetic.frame(units).copy()
    before = survey.copy(), frame.copy()
    model, population = synthetic.model(survey), bk.Population(frame, id="unit")
    first = bk.fit_reml(model).predict(population, bootstrap=5, rng=1).table
    bk.direct(model, population)
    pd.testing.assert_frame_equal(survey, before[0])
    pd.testing.assert_frame_equal(frame, before[1])
    survey.loc[:, "unit"], frame.loc[:, "size"] = 0, 9
    pd.testing.assert_frame_equal(
        bk.fit_reml(model).predict(population, bootstrap=5, rng=1).table, first
    )


def test_table_has_the_documented_columns(fit, population):
    table = fit.predict(population, bootstrap=0).table
    assert list(table.columns) == [
        "domain",
        "indicator",
        "method",
        "estimate",
        "rmse",
        "cv",
        "lower",
        "upper",
        "uncertainty",
        "n",
        "N",
    ]
    assert list(table["indicator"][:4]) == [
        "mean_food",
        "mean_other",
        "mean_of_ratios",
        "ratio_of_means",
    ]
    assert table["domain"].dtype == np.int64 and set(table["uncertainty"]) == {"plug-in"}
    assert_allclose(table["cv"], table["rmse"] / table["estimate"])
    assert set(table["n"]) == {6} and set(table["N"]) == {40}
