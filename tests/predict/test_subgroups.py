import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from bnerkit.files import pieces
from tests import expect, publishing, synthetic
from tests.publishing import COLUMNS
from tests.synthetic import SUBGROUPS

ADDITIVE = ["mean_food", "mean_of_ratios", bk.head_count("food", 6)]
EXACT = {"indicators": ADDITIVE, "bootstrap": 0, "level": None, "rng": 1}
BY_SEX = ["area", "sex"]


@pytest.fixture(scope="module")
def units():
    return SUBGROUPS.census()


@pytest.fixture(scope="module")
def fit(units):
    return publishing.fit(units)


def populations(units):
    keys = ["area", "kind", "size", "sex", "psu"]
    return {
        "id": publishing.population(units),
        "cells": bk.Population(units.value_counts(keys).reset_index(), count="count"),
        "rest": bk.Population(units.loc[~units["sampled"], keys], link="rest"),
        "none": bk.Population(units[keys]),
    }


@pytest.mark.parametrize("link", ["id", "cells", "rest", "none"])
@pytest.mark.parametrize("options", [{}, {"cluster": "psu", "weights": "weight"}])
@expect.boundary
def test_subgroups_add_up_to_their_domains(units, link, options):
    model = synthetic.model(synthetic.survey(units), **options)
    fit, population = bk.fit_reml(model, weighted=bool(options)), populations(units)[link]
    whole, split = (fit.predict(population, groups=own, **EXACT) for own in (None, BY_SEX))
    area = split.table.groupby("domain")["area"].first()
    assert_allclose(publishing.totals(split, by=area), whole.wide(), rtol=2e-4)
    by_sex = split.table.drop_duplicates("domain").set_index(BY_SEX)
    assert by_sex["N"].equals(units.value_counts(BY_SEX).sort_index())
    assert by_sex["n"].equals(synthetic.survey(units).value_counts(BY_SEX).sort_index())


def test_a_subgroup_is_predicted_as_if_it_were_the_whole_population(units, fit):
    women = units[units["sex"] == "f"]
    alone = fit.predict(bk.Population(women[COLUMNS]), groups="all", **EXACT)
    crossing = fit.predict(bk.Population(units[COLUMNS]), groups="sex", **EXACT)
    for column in ("estimate", "rmse"):
        assert_allclose(crossing.wide(column).loc["f"], alone.wide(column).iloc[0], rtol=2e-4)


@pytest.mark.parametrize(
    ("groups", "options", "size"),
    [
        (BY_SEX, {}, None),
        (BY_SEX, {"cluster": "psu"}, None),
        (["area", "town"], {"cluster": "psu"}, None),
        (BY_SEX, {"cluster": "psu"}, 15),
    ],
)
def test_errors_of_subgroups_are_joint(groups, options, size):
    """Their weighted sum must have the domain's MSE; independent effects would halve that."""
    units = SUBGROUPS.census(sampled=[12] * 9 + [0] * 3)
    units = synthetic.with_cluster_effects(units) if options else units
    fit = publishing.fit(units, **options)
    population = publishing.population(units, cluster_size=size)
    asked = {"indicators": "mean_of_ratios", "bootstrap": 400, "level": None, "rng": 1}
    whole, split = (fit.predict(population, groups=own, **asked) for own in (None, groups))
    rows = split.table.set_index("domain")
    summed = (split.errors("mean_of_ratios") * rows["N"] / 60).T.groupby(rows["area"]).sum()
    ratio = (summed**2).mean(axis=1) / whole.wide("rmse").iloc[:, 0] ** 2
    for part in (ratio.iloc[:9], ratio.iloc[9:]):
        assert abs(part.mean() - 1) < 3.5 * np.sqrt(4 / 400 / len(part))


def test_posterior_draws_of_subgroups_share_their_domains_effect():
    units = SUBGROUPS.census(sampled=[12] * 11 + [0])
    fit = bk.fit_bayes(synthetic.model(synthetic.survey(units)), draws=500, rng=1)
    asked = {"indicators": "mean_of_ratios", "rng": 1}
    whole, split = (
        fit.predict(publishing.population(units), groups=own, **asked) for own in (None, BY_SEX)
    )
    rows = split.table.set_index("domain")
    summed = (split.errors("mean_of_ratios") * rows["N"] / 60).T.groupby(rows["area"]).sum()
    assert_allclose(summed.std(axis=1), whole.wide("rmse").iloc[:, 0], rtol=4 / np.sqrt(2000))
    apart = split.difference("mean_of_ratios", (12, "f"), (12, "m"))
    assert apart["rmse"].item() < 0.5 * rows.loc["12 | f", "rmse"]


def test_direct_estimates_of_subgroups_keep_the_designs_weights():
    units = SUBGROUPS.census(sizes=(40, 200) * 3)
    survey = synthetic.survey(units)
    found = bk.direct(synthetic.model(survey), publishing.population(units), groups="sex")
    weight = survey["area"].map(units["area"].value_counts())
    expected = (survey["food"] * weight).groupby(survey["sex"]).sum() / weight.groupby(
        survey["sex"]
    ).sum()
    assert_allclose(found.wide()["mean_food"], expected)
    alone = bk.direct(synthetic.model(survey), groups=BY_SEX).wide()["mean_food"]
    assert_allclose(alone, survey.groupby(BY_SEX)["food"].mean())


def test_a_subgroup_that_was_sampled_whole_is_known(units, fit):
    rest = units[~units["sampled"] & ~((units["area"] == 1) & (units["sex"] == "f"))]
    found = fit.predict(bk.Population(rest[COLUMNS], link="rest"), groups=BY_SEX, **EXACT)
    seen = synthetic.survey(units).query("area == 1 and sex == 'f'")
    assert found.wide().loc["1 | f", "mean_food"] == pytest.approx(seen["food"].mean())
    assert found.wide("rmse").loc["1 | f", "mean_food"] == 0


def test_subgroups_and_lines_of_a_census_in_pieces(units, fit, tmp_path, monkeypatch):
    asked = EXACT | {"groups": BY_SEX, "indicators": [bk.head_count("food", "own_line")]}
    expected = fit.predict(publishing.population(units), **asked).table
    units[COLUMNS].to_parquet(tmp_path, partition_cols=["sex"])
    monkeypatch.setattr(pieces, "ROWS_AT_ONCE", 100)
    found = fit.predict(bk.Population(tmp_path, id="unit"), **asked).table
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_the_survey_needs_the_column_only_to_place_its_units(units, fit):
    blind = bk.fit_reml(synthetic.model(synthetic.survey(units).drop(columns="sex")))
    own, asked = populations(units), EXACT | {"groups": "sex"}
    assert blind.predict(own["id"], **asked).table.equals(fit.predict(own["id"], **asked).table)
    with pytest.raises(bk.InputError, match=r"'sex' varies within.*Add the column"):
        blind.predict(own["cells"], **asked)
    with pytest.warns(bk.DataWarning, match=r"no column 'sex'.*n is 0"):
        found = blind.predict(own["none"], **asked)
    assert_allclose(found.wide(), fit.predict(own["none"], **asked).wide())
    assert set(found.check()["verdict"]) == {"skipped"} and found.release()["gain"].isna().all()


def test_tables_that_disagree_on_a_subgroup_say_so(units):
    survey = synthetic.survey(units)
    other = bk.fit_reml(synthetic.model(survey.assign(sex=survey["sex"].str.upper())))
    with pytest.raises(bk.InputError, match="'sex' is 'F', 'M' in the survey, but only 'f', 'm'"):
        other.predict(populations(units)["rest"], groups="sex", **EXACT)
    with pytest.warns(bk.DataWarning, match="another 'sex' than the population in 144 rows"):
        other.predict(populations(units)["id"], groups="sex", **EXACT)


@pytest.mark.parametrize("groups", [BY_SEX, "region", "all", {d: d % 3 for d in range(1, 13)}])
def test_true_values_describe_the_same_groups(units, groups):
    whole = bk.direct(synthetic.model(units), groups=groups).table
    truth = bk.true_values(units, ["food", "other"], domain="area", groups=groups)
    assert truth["domain"].tolist() == whole["domain"].tolist()
    assert_allclose(truth["value"], whole["estimate"])


@pytest.mark.parametrize("groups", [["third"], ["third", "sex"]])
def test_a_wide_truth_is_matched_by_the_groups_columns(units, groups):
    units = units.assign(third=units["area"] % 3 + 1)
    whole = bk.direct(synthetic.model(units), indicators="mean_food", groups=groups)
    truth = units.groupby(groups, as_index=False).agg(mean_food=("food", "mean"))
    assert_allclose(bk.compare(whole, truth=truth).table["error"], 0, atol=1e-12)


@expect.failed_replicates
def test_groups_are_not_scored_against_domains_with_the_same_codes(units):
    units = units.assign(third=units["area"] % 3 + 1)
    by_domain = bk.true_values(units, ["food", "other"], domain="area")
    with pytest.warns(bk.DataWarning, match="the truth has other areas"):
        bk.compare(bk.direct(synthetic.model(units), groups="third"), truth=by_domain)
    source = bk.DesignScenario(
        synthetic.FORMULAS, units, domain="area", sample_size=5, columns="third"
    )
    methods = {"direct": "direct", "grouped": bk.Method("direct", groups="third")}
    failures = bk.run_study(source, methods, replicates=2, rng=1).failures
    assert len(failures) == 2 and "truth is of other areas" in failures.to_string()
