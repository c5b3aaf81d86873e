"""Direct errors under real designs, against R's survey package: see survey/write.py."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bnerkit as bk
from tests.design_based.survey import write

pytestmark = pytest.mark.filterwarnings("error::bnerkit.errors.DataWarning")

SURVEY = write.synthetic()
ANSWERS = json.loads(write.ANSWERS.read_text())
ASKED = ["mean_food", "mean_of_ratios", "ratio_of_means"]
JACKKNIFE = {"replicate_weights": SURVEY.filter(like="jack").columns, "replicate_factor": 7 / 8}
FAY = {"replicate_weights": list(SURVEY.filter(like="fay")), "replicate_factor": write.FACTORS}
STAGES = {"cluster": "psu", "strata": "stratum"}
UNANSWERED = SURVEY.assign(food=SURVEY["food"].where(SURVEY["answered"]))


def model(data=SURVEY, **design):
    return bk.Model(["food ~ 1", "other ~ 1"], data, domain="area", **{"weights": "w"} | design)


def national(*data, **design):
    return bk.direct(model(*data, **design), groups="all", indicators="mean_food").table["rmse"][0]


def errors(*data, **design):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bk.DataWarning)
        made = model(*data, **design)
        parts = [bk.direct(made, indicators=ASKED, groups=x).wide("rmse") for x in ("all", None)]
    return pd.concat(parts).to_numpy()


@pytest.mark.parametrize(
    ("case", "data", "design"),
    [
        ("across domains", SURVEY, STAGES),
        ("across domains", SURVEY, STAGES | {"nest": False}),
        ("within domains", SURVEY, STAGES | {"nest": True}),
        ("no strata", SURVEY, {"cluster": "psu", "nest": False}),
        ("empty clusters", UNANSWERED, STAGES),
        ("empty clusters", SURVEY.eval("w = w * answered"), STAGES),
        (
            "empty clusters",
            UNANSWERED.assign(area=SURVEY["area"].where(SURVEY["answered"])),
            STAGES,
        ),
        ("empty units", UNANSWERED, {"strata": "stratum"}),
        ("certainty", SURVEY, STAGES | {"certainty": "sure"}),
        (
            "certainty",
            SURVEY.replace({"sure": {True: "Yes", False: "no"}}),
            STAGES | {"certainty": "sure"},
        ),
        (
            "certainty",
            SURVEY.eval("stratum = stratum + sure * (100 + psu)"),
            STAGES | {"certainty": "sure"},
        ),
        ("jackknife", SURVEY, JACKKNIFE),
        ("jackknife", SURVEY.sample(frac=1, random_state=1), JACKKNIFE | {"cluster": "psu"}),
        ("factors", SURVEY, FAY),
    ],
)
def test_errors_are_those_of_r(case, data, design):
    assert_allclose(errors(data, **design), list(ANSWERS[case].values()), rtol=1e-8)


@pytest.mark.parametrize(("case", "strata"), [("US", None), ("US by region", "region")])
def test_the_us_households_clusters_cross_states(reference_folder, case, strata):
    us, expected = write.us_households(reference_folder), np.array([*ANSWERS[case].values()])
    found = errors(us, cluster="psu", strata=strata, nest=False)
    # R gives a state with one cluster an error of zero.
    lone = np.r_[False, us.groupby("area")["psu"].nunique() == 1]
    assert np.isnan(found[lone]).all() and (expected[lone] < 1e-9).all()
    assert_allclose(found[~lone], expected[~lone], rtol=1e-8)


@pytest.mark.parametrize(
    ("data", "design"),
    [
        (SURVEY, {"cluster": "psu"}),
        (SURVEY.eval("psu = psu % 8"), STAGES),
        (SURVEY.eval("psu = psu % 8"), {"cluster": ["stratum", "psu"], "strata": "stratum"}),
        # Codes 0 to 3 are urban and 4 to 7 rural, in every domain.
        (SURVEY.eval("psu = psu % 8").eval("stratum = psu // 4"), STAGES),
    ],
)
def test_codes_in_doubt_keep_to_their_domains_and_say_so(data, design):
    with pytest.warns(bk.DataWarning, match=r"nest=False \(--no-nest\)") as caught:
        found = national(data, **design)
    assert found == national(data, **design, nest=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Several strata share")
        whole = national(data, **design, nest=False)
    assert f"is {whole:.3g}, not {found:.3g}" in str(caught[0].message)


def test_a_doubt_that_changes_no_error_is_not_raised():
    assert bk.direct(model(cluster="psu")).notes == []
    assert "48 clusters, kept whole" in str(model(**STAGES))


def test_the_advice_for_a_lone_cluster_cures_each_cause():
    lone_stratum = SURVEY.eval("stratum = stratum + 99 * (psu == 0)").eval("sure = psu == 0")
    with pytest.warns(bk.DataWarning, match="Merge that stratum.*certainty="):
        assert np.isnan(national(lone_stratum, **STAGES))
    assert national(lone_stratum.replace({"stratum": {99: 0}}), **STAGES) > 0
    assert national(lone_stratum, **STAGES, certainty="sure") > 0

    lone_area = SURVEY.query("stratum > 0 or psu == 0").eval("area = stratum").eval("all = 1")
    with pytest.warns(bk.DataWarning, match="of 0 are missing.*larger areas") as caught:
        bk.direct(model(lone_area, cluster="psu"))
    assert "strat" not in str(caught[0].message)
    with pytest.warns(bk.DataWarning, match="name larger ones in strata="):
        national(lone_area, cluster="psu")
    assert national(lone_area, cluster="psu", strata="all") > 0


def test_certainty_does_not_hide_the_second_stage():
    data = SURVEY.eval("sure = stratum == 0 or (stratum == 1 and psu % 8 > 1)")
    with pytest.warns(bk.DataWarning) as caught:
        found = bk.direct(model(data, **STAGES, certainty="sure")).wide("rmse")
    said = " ".join(str(warning.message) for warning in caught)
    assert "errors of 0, 1, 2 are missing: every cluster" in said and "a stratum of its own" in said
    assert found.loc[:2].isna().all(axis=None)
    recoded = data.assign(
        stratum=data["stratum"].mask(data["sure"], 100 + data["psu"]),
        psu=data["psu"].mask(data["sure"], 100 + data.index),
    )
    assert (bk.direct(model(recoded, **STAGES)).wide("rmse") > 0).all(axis=None)


def test_replicates_serve_every_indicator_and_count_degrees_of_freedom():
    def spread(food, other, weights):
        return np.sqrt(np.cov(food, aweights=weights, ddof=0))

    def gini(z, w):
        return w @ abs(z - z[:, None]) @ w / (2 * w.sum() * (w @ z))

    asked = ["mean_food", bk.gini("food"), bk.NonAdditive("sd", spread), bk.quantile("food", 0.5)]
    found, one = bk.direct(model(**JACKKNIFE), indicators=asked), SURVEY.query("area == 4")
    food, weights = one["food"].to_numpy(), one.filter(regex="^w$|jack").to_numpy().T
    for name, function in {"gini_food": gini, "sd": lambda z, w: spread(z, z, w)}.items():
        main, *others = (function(food, weight) for weight in weights)
        expected = np.sqrt(7 / 8 * ((np.array(others) - main) ** 2).sum())
        assert found.wide("rmse").loc[4, name] == pytest.approx(expected)
    assert (found.wide("rmse")["q50_food"] > 0).all()
    mean = found.table.query("indicator == 'mean_food'")
    assert_allclose(np.log(mean["upper"] / mean["estimate"]) / mean["cv"], stats.t.ppf(0.975, 7))


def test_replicates_that_miss_an_area():
    data = SURVEY.assign(fay0=SURVEY["fay0"] * (SURVEY["area"] != 5))
    with pytest.warns(bk.DataWarning, match="give no weight to 5, and are left out"):
        assert bk.direct(model(data, **FAY)).wide("rmse").notna().all(axis=None)
    assert national(data, **FAY) > 0
    with pytest.warns(bk.DataWarning, match="errors of 0 are missing: a lone sampling unit"):
        bk.direct(model(SURVEY.query("area > 0 or psu == 0"), **JACKKNIFE))


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        ({}, {"weights": ["w", "fay0"]}, r"not a list.*replicate_weights=\["),
        ({}, {"weights": SURVEY["w"]}, "not a Series"),
        ({}, FAY | {"replicate_factor": None}, r"need replicate_factor=.*\(R - 1\) / R"),
        ({}, FAY | {"replicate_factor": [1, 2]}, "one for each of the 12"),
        ({}, FAY | {"replicate_factor": -1}, "positive number"),
        ({}, FAY | {"replicate_factor": np.nan}, "positive number"),
        ({}, FAY | {"replicate_weights": "fay"}, "two or more different columns"),
        ({}, {"replicate_factor": 1}, "two or more different columns"),
        ({}, FAY | {"weights": None}, "need the main weight"),
        ({}, FAY | {"weights": "fay0"}, "lists the main weight"),
        ({}, FAY | {"certainty": "sure"}, "Leave certainty out"),
        ({"fay3": np.nan}, FAY, "'fay3' is missing in 432 rows"),
        ({"w": SURVEY["w"] * 100}, FAY, "multiply each by the main weight"),
        ({}, {"nest": True}, "Name them in cluster="),
        ({}, STAGES | {"nest": "no"}, "True or False"),
        ({}, STAGES | {"certainty": True}, "name of a column"),
        ({"sure": SURVEY["sure"] + 1}, STAGES | {"certainty": "sure"}, "'sure' is 2 in 27 rows"),
        ({"sure": SURVEY.index == 3}, STAGES | {"certainty": "sure"}, "only some units.* 9 rows"),
    ],
)
def test_bad_designs_are_refused(change, design, message):
    with pytest.raises(bk.InputError, match=message):
        model(SURVEY.assign(**change), **design)


def test_flags_see_degrees_of_freedom(tmp_path):
    data = SURVEY.eval("area = stratum").query("psu % 8 < 2 + stratum")
    data = data.assign(food=data["food"] / data.groupby("psu")["food"].transform("mean") ** 0.9)
    estimates = bk.direct(model(data, cluster="psu"), indicators="mean_food")
    table = estimates.release()
    assert (table["cv"] < 0.05).all()
    assert table["quality"].tolist() == ["caution"] * 3 + ["publish"] * 3
    assert table["reason"][:2].tolist() == ["1 degree of freedom", "2 degrees of freedom"]
    # On one degree of freedom an interval is 6.5 times as wide as a normal one.
    for times, quality in {6: "suppress", 7: "caution"}.items():
        assert estimates.release(cv_limits=times * table["cv"][0])["quality"][0] == quality
    estimates.table = estimates.table[::-1]
    assert estimates.release()["quality"].iloc[-1] == "caution"
    bk.compare(estimates).to_html(tmp_path / "page.html", cv_limits=0.3)
    assert "caution: 1 degree of freedom" in (tmp_path / "page.html").read_text()
