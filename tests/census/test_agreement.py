"""Tables that can be joined but should not be trusted, and labels that are nearly the same."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from tests import expect, synthetic
from tests.synthetic import NATIONAL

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
        (lambda u: u.assign(size=u["size"] * 100), {}, r"'size' .*2\d\d.*same (codes and )?units"),
        (lambda u: u, {"id": "unit", "link": "rest"}, r'60 sampled units.*use link="id"'),
        (lambda u: u.astype({"unit": str}), {"id": "unit", "link": "rest"}, "60 sampled units"),
        (lambda u: u.iloc[38:], {}, r"more units than the population in 1 domain \(1\)"),
    ],
)
@expect.contradicted_estimates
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


UNITS = NATIONAL.census()
SURVEY = synthetic.random_sample(UNITS)
CENSUS = synthetic.without_responses(UNITS)


def test_weights_that_were_scaled_within_parts_of_the_survey():
    units = UNITS[(UNITS["area"] >= 10) | (UNITS["unit"] % 400 < 60)]
    survey = synthetic.random_sample(units)
    population = bk.Population(synthetic.without_responses(units))
    model = NATIONAL.model(survey.assign(w=1.0), weights="w")
    for call in (synthetic.rough_estimates, bk.direct):
        with pytest.warns(bk.DataWarning, match=r"give 10 domains \(0, 1.* 33% .* gives them 7%"):
            call(model, population)


@pytest.mark.parametrize("scale", [1 / 20, 1e-6, 1e4])
def test_one_common_rescaling_of_the_weights_is_harmless(scale):
    expected, found = (
        synthetic.rough_estimates(
            NATIONAL.model(x, weights="w"), bk.Population(CENSUS), benchmark="direct"
        )
        for x in (SURVEY, SURVEY.assign(w=SURVEY["w"] * scale))
    )
    assert not found.notes
    pd.testing.assert_frame_equal(found.table, expected.table)


@pytest.mark.parametrize("cluster", [None, "psu"])
@pytest.mark.parametrize("named", [{"id": "unit"}, {}])
@expect.boundary
def test_the_survey_given_as_its_own_census(cluster, named):
    survey = synthetic.cluster_sample(UNITS)
    model = NATIONAL.model(survey, weights="w", cluster=cluster)
    with pytest.warns(bk.DataWarning, match=r"sum to 12,000.* only 600 .*table, weights='w'"):
        synthetic.rough_estimates(model, bk.Population(survey, **named), bootstrap=5)


@pytest.mark.parametrize(
    "table",
    [
        SURVEY.rename(columns={"w": "N"}),
        synthetic.without_responses(synthetic.random_sample(UNITS, 80, 1)).rename(
            columns={"w": "hh_weight"}
        ),
    ],
)
def test_a_count_that_is_plainly_a_surveys_weights(table):
    name = table.columns[-1]
    with pytest.warns(bk.DataWarning, match=rf"bk.Population\(table, weights='{name}'\)"):
        synthetic.rough_estimates(
            NATIONAL.model(SURVEY), bk.Population(table, count=name, link="none")
        )


def test_real_cells_are_not_taken_for_a_survey():
    cells = CENSUS.groupby(["area", "educ", "urban"]).size().rename("N").reset_index()
    for table in (cells, cells.assign(N=cells["N"] * 1.37)):
        assert not synthetic.rough_estimates(
            NATIONAL.model(SURVEY), bk.Population(table, count="N")
        ).notes


@pytest.mark.parametrize(
    ("food", "message"),
    [
        (SURVEY["food"].mask(np.arange(600) % 100 == 7, 99999), "it is 99999 in 6 rows"),
        (SURVEY["food"].mask(np.arange(600) == 7, 999998), "it is 999998 in "),
        (SURVEY["food"].clip(upper=1500), r"it is 1500 in \d\d rows"),
        (SURVEY["food"].round(-1).clip(upper=1200), r"it is 1200 in \d+ rows"),
    ],
)
def test_a_spike_at_the_largest_value(food, message):
    with pytest.warns(bk.DataWarning, match=f"'food' has a spike.*{message}"):
        NATIONAL.model(SURVEY.assign(food=food))


@pytest.mark.parametrize(
    "survey",
    [
        SURVEY.assign(food=SURVEY["food"].round(-2)),
        SURVEY.assign(food=np.ceil(SURVEY["food"] / 200).clip(upper=5)),  # a score
        SURVEY.loc[SURVEY.index.repeat(6)],  # a row for each member
    ],
)
def test_other_ties_are_no_spike(survey):
    assert not NATIONAL.model(survey).notes


@pytest.mark.parametrize("link", ["cells", "none", "rest"])
def test_domain_means_given_as_cells_never_give_a_head_count(link):
    means = CENSUS.groupby("area")[["educ", "urban"]].mean().assign(N=400).reset_index()
    population, poor = bk.Population(means, count="N", link=link), bk.head_count("food", 500)
    with pytest.raises(bk.InputError, match=r"bk\.Population\.from_means") as caught:
        synthetic.rough_estimates(NATIONAL.model(SURVEY), population, indicators=poor)
    assert 'link="none"' not in str(caught.value)
