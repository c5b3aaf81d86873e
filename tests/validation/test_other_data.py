"""Recognising another program's data and terms whatever their labels, and naming any difference."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.regression.mixed_linear_model import MixedLMParams

import bnerkit as bk
from bnerkit.validation import other_fits, validate
from tests import expect
from tests.validation.r_fits import write

FOLDER = Path(os.environ.get("BNERKIT_R_FITS", write.HERE)) / "format_2"
SURVEY = write.survey_with_traps()
COMPLETE = SURVEY.dropna(subset="part")
MODEL = bk.Model("food ~ C(band)", SURVEY, domain="area")

# For each fit in write_more.R, how its model differs from MODEL.
RIGHT_FITS = {
    "sum_contrasts": {},
    "scaled_first": {"formulas": "part ~ scale(size)", "data": COMPLETE},
    "empty_cell": {"formulas": "food ~ kind * owner"},
    "round_codes": {"formulas": "food ~ size", "domain": "code", "cluster": "psu"},
    "subset": {"formulas": "part ~ size + I(size**2)", "data": COMPLETE.query("band != 1")},
    "dispersions": {"formulas": ["food ~ size", "other ~ size"], "data": COMPLETE},
}


@pytest.fixture
def only_the_reported_figures(monkeypatch):
    """The slowest rows check our own code, and have tests of their own."""
    monkeypatch.setattr(other_fits, "_LARGEST_FOR_STATSMODELS", 0)
    monkeypatch.setattr(validate, "check_predictions", lambda *_: [])


def stored(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def without_fingerprint(report):
    return {key: report[key] for key in report.keys() - {"rows", "response", "fingerprint"}}


def checked(model, reported):
    return bk.validate(model, reported=reported, correlated=False, restarts=2)


@expect.empty_cell
@pytest.mark.usefixtures("only_the_reported_figures")
@pytest.mark.parametrize("name", RIGHT_FITS)
def test_right_fits_from_r_pass_and_spoiled_ones_do_not(name):
    model = MODEL.replace(**RIGHT_FITS[name])
    report = stored(name)
    validation = checked(model, report)
    assert validation.passed, validation
    figures = {"coefficients", "standard errors", "reported log-likelihood", "domain effects"}
    assert figures <= set(validation.table["check"])

    last = list(report["coefficients"])[-1]
    report["coefficients"][last] += 0.3 * report["standard_errors"][last]
    assert "coefficients" in set(checked(model, report).table.query("verdict == 'fail'")["check"])


@pytest.mark.usefixtures("only_the_reported_figures")
def test_labels_and_the_order_of_rows_do_not_matter():
    text = json.dumps(stored("sum_contrasts")).replace("band", "anything")
    assert checked(MODEL.replace(data=SURVEY[::-1]), json.loads(text)).passed


@pytest.mark.usefixtures("only_the_reported_figures")
def test_rounding_in_the_data_is_no_difference():
    rounded = SURVEY.assign(food=SURVEY["food"].astype("float32"))
    assert checked(MODEL.replace(data=rounded), stored("sum_contrasts")).passed


@pytest.mark.usefixtures("only_the_reported_figures")
def test_round_codes_need_no_fingerprint():
    report = without_fingerprint(stored("round_codes"))
    assert "1e+05" in report["effects"]
    assert checked(MODEL.replace(**RIGHT_FITS["round_codes"]), report).passed


@pytest.mark.parametrize(
    ("words", "changes"),
    [
        ("Other rows were used", {"data": SURVEY[1:]}),
        ("other values of the response.*log\\(food\\)", {"data": SURVEY.eval("food = 12 * food")}),
        ("was logged, but", {"transform": "identity"}),
        ("Other domains", {"data": SURVEY.eval("area = area // 2")}),
        ("Other covariates.*has 4", {"formulas": "food ~ C(band) + size"}),
        ("Other covariates.*in any coding", {"formulas": "food ~ kind"}),
        ("Other covariates.*in any coding", {"data": SURVEY.assign(band=SURVEY["unit"] % 3)}),
    ],
)
def test_a_difference_is_named_in_one_row(words, changes):
    validation = checked(MODEL.replace(**changes), stored("sum_contrasts"))
    assert validation.table["verdict"].tolist() == ["fail"]
    assert re.search(words, validation.cause)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("words", "values", "formula"),
    [
        ("not logged", "1000 * food", "food ~ size"),
        pytest.param("base 10", "log10(1000 * food)", "food ~ size", marks=pytest.mark.slow),
        pytest.param("Other covariates", "log(1000 * food)", "food ~ 1", marks=pytest.mark.slow),
    ],
)
def test_causes_are_named_from_printed_figures_alone(words, values, formula):
    model = MODEL.replace(formulas="food ~ size", data=SURVEY.eval("food = 1000 * food"))
    data = SURVEY.eval(f"food = {values}")
    fit = bk.fit_reml(model.replace(formulas=formula, data=data, transform="identity"))
    report = {"cov_u": fit.cov_u, "cov_e": fit.cov_e, "coefficients": fit.beta["food"]}
    assert words in checked(model, report | {"loglik": fit.loglik}).cause


@pytest.mark.parametrize(("words", "response"), [("not logged", "food"), ("10", "np.log10(food)")])
def test_the_scale_of_a_statsmodels_fit_is_named(words, response):
    result = smf.mixedlm(f"{response} ~ C(band)", SURVEY, groups="area").fit()
    assert words in checked(MODEL, result).cause


@pytest.mark.usefixtures("only_the_reported_figures")
def test_a_statsmodels_result_outlives_a_refit_and_needs_no_labels():
    columns = np.column_stack([SURVEY["band"] ** 2, SURVEY["band"], np.ones(len(SURVEY))])
    theirs = sm.MixedLM(np.log(SURVEY["food"].to_numpy()), columns, SURVEY["area"].to_numpy())
    by_reml = theirs.fit()
    by_ml = theirs.fit(reml=False)
    assert checked(MODEL, by_reml).passed
    assert checked(MODEL, by_ml).passed
    assert not theirs.reml


@pytest.mark.slow
@pytest.mark.usefixtures("only_the_reported_figures")
@pytest.mark.parametrize("name", ["a", "z"])
def test_variance_components_may_be_in_any_order(name):
    components = {"domain": "1", name: "0 + C(psu)"}
    theirs = smf.mixedlm("np.log(food) ~ C(band)", SURVEY, groups="area", vc_formula=components)
    validation = checked(MODEL.replace(cluster="psu"), theirs.fit())
    assert validation.passed and "domain effects" in set(validation.table["check"])


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("words", "effects"),
    [
        ("random slopes", {"re_formula": "1 + size"}),
        ("random slopes", {"re_formula": "0 + size"}),
        ("random slopes", {"re_formula": "1", "vc_formula": {"size": "0 + size"}}),
        ("crossed", {"vc_formula": {"band": "0 + C(band)", "owner": "0 + C(owner)"}}),
    ],
)
def test_another_model_from_statsmodels_is_refused(words, effects):
    theirs = smf.mixedlm("np.log(food) ~ C(band)", SURVEY, groups="area", **effects)
    with pytest.raises(bk.InputError, match=words):
        checked(MODEL, theirs.fit(maxiter=1, method="bfgs"))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_fixed_parameters_and_other_kinds_of_result_are_refused():
    theirs = smf.mixedlm("np.log(food) ~ C(band)", SURVEY, groups="area")
    free = MixedLMParams.from_components(np.ones(3), np.zeros((1, 1)))
    with pytest.raises(bk.InputError, match="fixed parameters"):
        checked(MODEL, theirs.fit(free=free))
    with pytest.raises(bk.InputError, match="result of MixedLM's fit"):
        checked(MODEL, smf.wls("np.log(food) ~ C(band)", SURVEY, weights=SURVEY["size"]).fit())
