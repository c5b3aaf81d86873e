"""A census that disagrees with the survey is pointed out, and one that agrees is left in peace."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bnerkit as bk
from bnerkit.census import extrapolation
from bnerkit.files import pieces
from tests import synthetic
from tests.synthetic import NATIONAL

pytestmark = pytest.mark.filterwarnings("error::bnerkit.errors.BnerWarning")
UNITS = NATIONAL.census()
SURVEY = synthetic.random_sample(UNITS)
CENSUS = synthetic.without_responses(UNITS)
MODEL = NATIONAL.model(SURVEY, weights="w")
UNKNOWN = CENSUS.assign(educ=CENSUS["educ"].mask(CENSUS["unit"] % 200 == 199, 99))
FAULTS = {
    "1 and 2": ("urban", CENSUS.assign(urban=2 - CENSUS["urban"])),
    "reversed": ("urban", CENSUS.assign(urban=1 - CENSUS["urban"])),
    "unknown": ("educ", UNKNOWN),
    "within range": ("educ", CENSUS.assign(educ=CENSUS["educ"] * 2 // 3)),
}


def predict(table, model=MODEL, population=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bk.BnerWarning)
        return synthetic.rough_estimates(
            model, bk.Population(table, **(population or {})), **options
        )


def failed(estimates):
    return set(estimates.check_population().query("verdict == 'fail'")["column"])


def disagreement(estimates):
    (note,) = (x for x in estimates.notes if x.startswith("The population disagrees"))
    return note


def test_the_comparison_holds_the_two_tables_means():
    estimates = synthetic.rough_estimates(MODEL, bk.Population(CENSUS))
    table = estimates.check_population().set_index("column")
    assert_allclose(table["survey"], SURVEY[table.index].mean())
    assert_allclose(table["population"], CENSUS[table.index].mean())
    gaps = SURVEY[table.index] - CENSUS.groupby("area")[table.index].transform("mean")
    assert_allclose(table["std_error"], gaps.sem(), rtol=0.01)
    assert set(table["verdict"]) == {"pass"} and not table["outside"].any()


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("indicators", ["mean_food", "ratio_of_means", bk.gini("food")])
def test_the_faulty_column_is_named_whatever_is_estimated(fault, indicators):
    column, table = FAULTS[fault]
    estimates = predict(table, indicators=indicators)
    assert failed(estimates) == {column} and f"in {column!r}" in disagreement(estimates)


def test_a_head_count_is_moved_by_other_codes_but_hardly_by_a_few_rows():
    poor = bk.head_count("food", 600)
    assert failed(predict(FAULTS["1 and 2"][1], indicators=poor)) == {"urban"}
    faulty, sound = (predict(table, indicators=poor) for table in (UNKNOWN, CENSUS))
    assert ((faulty.wide() - sound.wide()).abs() < 0.2 * sound.wide("rmse")).all(axis=None)
    assert not failed(faulty)


@pytest.mark.parametrize("fault", ["1 and 2", "unknown"])
@pytest.mark.parametrize("bootstrap", [0, 40])
def test_the_check_of_level_fails(fault, bootstrap):
    estimates = predict(FAULTS[fault][1], indicators="mean_food", bootstrap=bootstrap)
    level = estimates.check().query("check == 'level'")
    assert level["verdict"].item() == "fail" and "covariates" in level["detail"].item()


@pytest.mark.parametrize(
    "engine", [bk.fit_univariate, pytest.param(bk.fit_bayes, marks=pytest.mark.slow)]
)
def test_every_engine_compares_the_tables(engine):
    options = {} if engine is bk.fit_bayes else {"bootstrap": 0}
    fit = engine(MODEL, **({"rng": 1} if engine is bk.fit_bayes else {}))
    with pytest.warns(bk.BnerWarning):
        estimates = fit.predict(bk.Population(UNKNOWN), indicators="mean_food", rng=1, **options)
    assert failed(estimates) == {"educ"}
    assert estimates.check().query("check == 'level'")["verdict"].item() == "fail"


def test_the_warning_gives_the_rows_and_their_real_effect():
    faulty, capped = (
        predict(table, indicators="mean_food")
        for table in (UNKNOWN, UNKNOWN.assign(educ=UNKNOWN["educ"].clip(upper=16)))
    )
    note = disagreement(faulty)
    assert "It is 99 in 60 rows of the population (199, 399, " in note and "0 to 16" in note
    area, move = re.search(r"in (\d+) by about ([\d,.]+)", note).groups()
    real = (faulty.wide() - capped.wide()).loc[int(area), "mean_food"]
    assert float(move.replace(",", "")) == pytest.approx(real, rel=0.05)
    row = faulty.check_population().set_index("column").loc["educ"]
    assert row["outside"] == 60
    assert row["effect"] == pytest.approx(real / faulty.wide().iloc[int(area), 0], rel=0.05)


def test_one_real_outlier_counts_only_if_it_moves_its_area():
    mild, wild = (
        predict(CENSUS.assign(educ=CENSUS["educ"].mask(CENSUS["unit"] == 4321, value)))
        for value in (25, 80)
    )
    assert not failed(mild) and not mild.notes and mild.check_population()["outside"].max() == 1
    assert "1 row of the population (4321)" in disagreement(wild)
    assert " in 10 by about" in disagreement(wild)


def test_a_clear_difference_that_moves_nothing_passes():
    rng = np.random.default_rng(1)
    survey = SURVEY.assign(noise=rng.normal(size=len(SURVEY)))
    residual = np.log(survey["food"]) - 0.06 * survey["educ"]
    residual -= residual.groupby(survey["area"]).transform("mean")
    survey["noise"] -= residual * (residual @ survey["noise"]) / (residual @ residual)
    model = NATIONAL.model(survey, "food ~ educ + noise")
    estimates = predict(CENSUS.assign(noise=rng.normal(0.5, 1, len(CENSUS))), model)
    row = estimates.check_population().set_index("column").loc["noise"]
    assert row["population"] - row["survey"] > 8 * row["std_error"] and row["verdict"] == "pass"


def test_the_levels_of_a_factor_are_compared():
    def labelled(table, labels):
        return table.assign(town=np.array(labels)[(table["educ"] > 11).astype(int)])

    model = NATIONAL.model(labelled(SURVEY, ["a", "b"]), "food ~ town")
    assert not failed(predict(labelled(CENSUS, ["a", "b"]), model))
    assert failed(predict(labelled(CENSUS, ["b", "a"]), model)) == {"town"}


def test_the_design_is_allowed_for():
    """Urban households are taken five times as often, and whole clusters vary together."""
    chance = np.where(UNITS["urban"], 0.15, 0.03)
    survey = UNITS.assign(w=1 / chance)[np.random.default_rng(1).random(len(UNITS)) < chance]
    unweighted = predict(CENSUS, NATIONAL.model(survey))
    assert failed(unweighted) == {"urban"} and "name its weights=" in disagreement(unweighted)
    assert not failed(predict(CENSUS, NATIONAL.model(survey, weights="w")))
    for seed in range(8):
        survey = synthetic.cluster_sample(UNITS, 2, 15, seed)
        assert not failed(predict(CENSUS, NATIONAL.model(survey, cluster="psu", weights="w")))


@pytest.mark.parametrize("form", ["pieces", "cells", "thinned"])
def test_every_form_of_the_census_gives_one_comparison(form, monkeypatch, tmp_path):
    table, named = UNKNOWN.assign(educ=UNKNOWN["educ"] + 20 * (UNKNOWN["unit"] % 7 == 0)), {}
    expected = predict(table).check_population()
    if form == "cells":
        table = table.groupby(["area", "educ", "urban"]).size().rename("N").reset_index()
        named = {"count": "N", "link": "none"}
    else:
        monkeypatch.setattr(pieces, "ROWS_AT_ONCE", 1000)
        monkeypatch.setattr(extrapolation, "_MOST_KEPT", 200 if form == "thinned" else 4000)
        table.to_parquet(path := tmp_path / "census.parquet", row_group_size=1000)
        table = path
    found = predict(table, population=named).check_population()
    rough = ["effect", "outside"] if form == "cells" else ["effect"]
    assert_frame_equal(found.drop(columns=rough), expected.drop(columns=rough))
    assert_allclose(found["effect"], expected["effect"], rtol=0.1 if form == "thinned" else 1e-6)


def test_estimates_without_a_model_have_no_comparison():
    assert bk.direct(MODEL).check_population().empty
    assert predict(CENSUS, NATIONAL.model(SURVEY, "food ~ 1")).check_population().empty
