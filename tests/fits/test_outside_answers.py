import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from tests import expect
from tests.outside import NLME, SAE, numbers

VIETNAM = [f"{z} ~ hhsize + educyr + farm + urban" for z in ("food", "nonfood")]
CORN = [f"{z} ~ CornPix + SoyBeansPix" for z in SAE]


def assert_matches_nlme(fit, key):
    # The largest gaps seen are 7e-6 in the log-likelihood and 4e-4 in a standard error.
    answer = NLME[key]
    assert fit.converged
    assert fit.loglik == pytest.approx(answer["loglik"], abs=1e-4)
    theta = fit.variance_parameters(method="wald")["estimate"]
    assert_allclose(theta, numbers(answer["theta"]), rtol=1e-3)
    assert_allclose(fit.beta, numbers(answer["beta"]), rtol=1e-3)
    assert_allclose(fit.beta_se, numbers(answer["se"]), rtol=1e-3)


@pytest.mark.parametrize(
    ("key", "formulas", "fitter"),
    [
        ("vietnam", VIETNAM, bk.fit_reml),
        ("vietnam_ml", VIETNAM, bk.fit_ml),
        ("vietnam_diff", ["food ~ hhsize + urban", "nonfood ~ educyr + farm + age"], bk.fit_reml),
    ],
)
def test_vietnam_matches_nlme(households, key, formulas, fitter):
    fit = fitter(bk.Model(formulas, households, domain="commune"))
    assert_matches_nlme(fit, key)
    assert not fit.on_boundary


@pytest.mark.parametrize("fitter", [bk.fit_reml, bk.fit_univariate])
def test_one_response_matches_statsmodels(households, fitter):
    fit = fitter(bk.Model(VIETNAM[0], households, domain="commune"))
    assert fit.loglik == pytest.approx(-2326.882668, abs=1e-4)
    assert_allclose([fit.cov_u.iloc[0, 0], fit.cov_e.iloc[0, 0]], [0.047579, 0.116232], rtol=1e-3)


def test_nlme_values_pass_validation(households):
    answer = NLME["vietnam"]
    checked = bk.validate(
        bk.Model(VIETNAM, households, domain="commune"),
        theta=numbers(answer["theta"]),
        beta=numbers(answer["beta"]),
        loglik=answer["loglik"],
        restarts=5,
    )
    assert checked.passed


@pytest.fixture
def corn(reference_folder):
    return pd.read_csv(reference_folder / "cornsoybean.csv")


@pytest.mark.reference
def test_corn_is_on_the_boundary(corn):
    model = bk.Model(CORN, corn, domain="County", transform="identity")
    with pytest.warns(bk.BoundaryWarning, match="correlation -1"):
        fit = bk.fit_reml(model)
    assert_matches_nlme(fit, "corn37")
    assert fit.on_boundary
    assert fit.loglik == pytest.approx(-316.160170, abs=1e-6)
    assert bk.validate(fit).passed
    assert bk.validate(model, theta=numbers(NLME["corn37"]["theta"])).passed


@pytest.mark.reference
def test_corn_without_its_outlier_is_interior(corn):
    fit = bk.fit_reml(bk.Model(CORN, corn.drop(32), domain="County", transform="identity"))
    assert_matches_nlme(fit, "corn36")
    assert not fit.on_boundary


@pytest.mark.reference
@pytest.mark.parametrize("fitter", [bk.fit_reml, bk.fit_univariate])
@pytest.mark.parametrize("formula", CORN)
@expect.short_intervals
def test_corn_eblups_match_sae(corn, reference_folder, formula, fitter):
    counties = pd.read_csv(reference_folder / "cornsoybeanmeans.csv")
    counties.columns = ["County", "name", "n", "N", "CornPix", "SoyBeansPix"]
    fit = fitter(bk.Model(formula, corn, domain="County", transform="identity"))
    var_u, var_e, loglik, eblups = SAE[fit.model.responses[0]]
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    assert_allclose([fit.cov_u.iloc[0, 0], fit.cov_e.iloc[0, 0]], [var_u, var_e], rtol=1e-3)
    table = fit.predict(bk.Population.from_means(counties, count="N"), bootstrap=20, rng=1).table
    assert_allclose(table["estimate"], numbers(eblups), atol=1e-3, rtol=0)
    assert np.isfinite(table["rmse"]).all()


@pytest.fixture(scope="module")
def pakistan_model(reference_folder):
    survey = pd.read_csv(reference_folder / "pakistan.csv").dropna(subset="weight")

    def model(terms="log(hhsize) + rooms + head_reads + region", **options):
        formulas = [f"{z} ~ {terms}" for z in ("food", "nonfood")]
        return bk.Model(formulas, survey, cluster="psu", weights="weight", **options)

    return model


@pytest.mark.reference
def test_two_levels_match_nlme(pakistan_model, reference_folder):
    answer = json.loads((reference_folder / "nlme_extended.json").read_text())[
        "pakistan_two_levels"
    ]
    model = pakistan_model(domain="division")
    theta = [*answer["u"], *answer["cluster"], *answer["e"]]
    fit, beta = bk.fit_reml(model), np.reshape(list(answer["beta"].values()), (-1, 2)).T.ravel()
    # The largest differences seen are 1e-7 in the log-likelihood and 1e-4 of a parameter.
    assert fit.loglik == pytest.approx(answer["loglik"], abs=1e-4)
    assert_allclose(fit.variance_parameters(method="wald")["estimate"], theta, rtol=1e-3)
    assert_allclose(fit.beta, beta, rtol=1e-3)
    assert bk.validate(model, theta=theta, beta=beta, loglik=answer["loglik"], restarts=3).passed


@pytest.mark.reference
@pytest.mark.parametrize("by", ["division", "region"])
def test_direct_errors_match_rs_survey(pakistan_model, reference_folder, by):
    theirs = pd.read_csv(reference_folder / "pakistan_survey.csv").query("by == @by")
    ours = bk.direct(pakistan_model("1", domain=by, strata="division"))
    names = {
        "mean_food": "mean",
        "mean_of_ratios": "mean_of_ratios",
        "ratio_of_means": "ratio_of_means",
    }
    assert list(ours.wide().index.astype(str)) == list(theirs["domain"])
    for column, suffix in [("estimate", ""), ("rmse", "_se")]:
        expected = theirs[[name + suffix for name in names.values()]]
        assert_allclose(ours.wide(column)[list(names)], expected, rtol=1e-9)
