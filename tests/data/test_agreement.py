"""Tables that can be joined but should not be trusted, and labels that are nearly the same."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from tests import synthetic

pytestmark = pytest.mark.filterwarnings("error::bnerkit.errors.DataWarning")


def predict(survey, frame, groups=None, **options):
    return synthetic.plug_in(survey, bk.Population(frame, **options), groups=groups, level=None)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda u: u.assign(kind=u["kind"].mask(u.index == 41, "b").mask(u.index == 2, "a")),
            {"id": "unit"},
            r"other covariates than the survey for \d sampled unit.*'kind'",
        ),
        (lambda u: u.assign(size=u["size"] * 100), {}, r"'size' averages 2\d\d.*same units"),
        (lambda u: u, {"id": "unit", "link": "rest"}, r'60 sampled units.*use link="id"'),
        (lambda u: u.astype({"unit": str}), {"id": "unit", "link": "rest"}, "60 sampled units"),
        (lambda u: u.iloc[38:], {}, r"more units than the population in 1 domain \(1\)"),
    ],
)
def test_contradictions_are_pointed_out(survey, units, change, options, message):
    with pytest.warns(bk.DataWarning, match=message):
        predict(survey, change(units), **options)


def test_tables_that_agree_raise_no_warning(survey, units):
    by_id = predict(survey, units.astype({"size": float}), id="unit")
    rest = predict(survey, units[~units["sampled"]], id="unit", link="rest")
    assert_allclose(by_id["estimate"], rest["estimate"])


def test_two_spellings_in_one_table(survey, units):
    survey, units = survey.astype({"area": str}), units.astype({"area": str})
    with pytest.warns(bk.DataWarning, match="population has both '07' and '7'"):
        table = predict(survey, units.assign(area=units["area"].mask(units.index == 270, "07")))
    assert table["domain"].nunique() == 11
    with pytest.warns(bk.DataWarning, match="'kind' in the survey has both 'b' and 'b '"):
        synthetic.model(survey.assign(kind=survey["kind"].mask(survey.index < 4, "b ")))
    with pytest.warns(bk.DataWarning, match="groups has both 'N' and 'N '"):
        predict(survey, units, groups={d: "N" + " " * (d > 5) for d in range(1, 11)})
    mixed = units["area"].astype(object).mask(units.index == 270, 7)
    with pytest.raises(bk.InputError, match="a number and a text"):
        predict(survey, units.assign(area=mixed))


def test_a_column_of_groups_is_not_mistaken_for_a_mapping(survey, units):
    units = units.assign(region=np.where(units["area"] > 5, "south", "north"))
    expected = predict(survey, units, groups="region")
    pd.testing.assert_frame_equal(predict(survey, units, groups=units["region"]), expected)
    with pytest.raises(bk.InputError, match="may be row numbers"):
        predict(survey, units.drop(columns="region"), groups=units["region"])
    with pytest.raises(bk.InputError, match="not to a list"):
        predict(survey, units, groups={d: ["north", "all"] for d in range(1, 11)})


@pytest.mark.parametrize("column", ["kind", "area"])
def test_value_labels_against_codes_name_the_option(survey, units, column):
    survey = survey.assign(area="area " + survey["area"].astype(str))
    units = units.assign(area="area " + units["area"].astype(str))
    with pytest.raises(bk.InputError, match="value_labels=False"):
        predict(survey, units.assign(**{column: pd.factorize(units[column])[0]}))


@pytest.mark.parametrize("formula", ["food ~ C(size)", "food ~ I(size > 0.2)"])
def test_stata_floats_mean_the_decimals_that_were_typed(units, tmp_path, formula):
    units = units.assign(size=(units["size"] / 10))
    survey, population = synthetic.survey(units), bk.Population(synthetic.cells(units), count="N")
    single = survey.astype({"size": "float32"})
    single.to_stata(tmp_path / "survey.dta", write_index=False)
    expected = synthetic.plug_in(survey, population, formula, level=None)
    for table in (single, bk.read_table(tmp_path / "survey.dta")):
        found = synthetic.plug_in(table, population, formula, level=None)
        assert_allclose(found["estimate"], expected["estimate"], rtol=1e-9)
