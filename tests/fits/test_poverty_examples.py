"""The poverty examples of the R packages sae 1.3 and emdi 2.2.2, on their synthetic data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from tests import expect, outside

pytestmark = pytest.mark.reference

PLUG_IN = {"draws": 400, "bootstrap": 0, "level": None, "rng": 1}
INTEGRATED = ["Head_Count", "Poverty_Gap"]  # under a log


@pytest.fixture(scope="module")
def sae_fit(poverty):
    terms = poverty("Xoutsamp_cells").columns.drop(["domain", "count"])
    formula, survey = f"income ~ {' + '.join(terms)}", poverty("incomedata")
    return bk.fit_reml(bk.Model(formula, survey, domain="prov", transform=bk.Log(3600)))


def test_parameters_match_sae(sae_fit, poverty):
    theirs = poverty("sae_ebBHF_fit").set_index("name")["value"]
    # The largest differences seen are 2e-9 of a parameter, and 3e-11 in the log-likelihood.
    assert_allclose(outside.parameters_of(sae_fit), theirs[:"var_e"], rtol=1e-6)
    assert sae_fit.loglik == pytest.approx(theirs["loglik"], abs=1e-6)


def test_estimates_match_sae(sae_fit, poverty):
    cells, line = poverty("Xoutsamp_cells").rename(columns={"domain": "prov"}), 6477.484
    indicators = [
        bk.head_count("income", line, name="head_count"),
        bk.poverty_gap("income", line, name="poverty_gap"),
        "mean_income",
    ]
    population = bk.Population(cells, count="count", link="rest")
    with pytest.warns(bk.DataWarning, match="lacks 47 survey domains"):
        ours = sae_fit.predict(population, indicators=indicators, bootstrap=0, level=None)
    theirs = poverty("sae_ebBHF").set_index("domain")
    theirs.columns = theirs.columns.str.replace("mean", "mean_income")
    # Ours are closed forms. The largest of the 15 errors is 1.6.
    outside.assert_only_noise(outside.monte_carlo_errors(ours, theirs, 400))
    # sae's own Monte Carlo errors give the spread of its draws, which is our plug-in rmse.
    spread = theirs[ours.wide().columns + "_mcse"].sort_index() * np.sqrt(400)
    assert_allclose(ours.wide("rmse"), spread, rtol=4 / np.sqrt(2 * 400))


@pytest.fixture(scope="module")
def emdi_fit(eusilc_model):
    return bk.fit_reml(eusilc_model(transform="box-cox"))


def test_parameters_match_emdi(emdi_fit, eusilc_model, poverty):
    theirs = poverty("emdi_boxcox_fit").set_index("name")["value"]
    # Both searches for the power stop early, 5e-6 apart. At emdi's, the rest differ by 8e-8.
    assert emdi_fit.model.transforms[0].power == pytest.approx(theirs["lambda"], abs=1e-4)
    assert_allclose(outside.parameters_of(emdi_fit), theirs[:"var_e"], rtol=1e-3)
    fixed = bk.fit_reml(eusilc_model(transform=bk.BoxCox(theirs["lambda"])))
    assert_allclose(outside.parameters_of(fixed), theirs[:"var_e"], rtol=1e-5)


@expect.contradicted_estimates
def test_estimates_match_emdi(emdi_fit, eusilc_population, poverty):
    ours = emdi_fit.predict(eusilc_population, indicators=outside.emdi_indicators(), **PLUG_IN)
    theirs = poverty("emdi_boxcox").set_index("Domain")
    errors = outside.monte_carlo_errors(ours, theirs, 1000, 400, exact=["Head_Count"])
    assert errors.shape == (94, 9)
    outside.assert_only_noise(errors)
    for name in ("Mean", "Gini", "Head_Count"):
        biased = theirs.assign(**{name: 1.02 * theirs[name]})
        with pytest.raises(AssertionError):
            outside.assert_only_noise(
                outside.monte_carlo_errors(ours, biased, 1000, 400, exact=["Head_Count"])
            )


@pytest.mark.slow
def test_unscaled_weights_reproduce_emdis_pseudo_ebp(eusilc_model, eusilc_population, poverty):
    fit = bk.fit_reml(eusilc_model(weights="weight"), weighted="unscaled")
    theirs = poverty("emdi_log_weights_fit").set_index("name")["value"]
    assert_allclose(fit.beta, theirs.iloc[: len(fit.beta)], rtol=1e-6)
    ours = fit.predict(eusilc_population, indicators=outside.emdi_indicators(), **PLUG_IN)
    theirs = poverty("emdi_log_weights").set_index("Domain")
    errors = outside.monte_carlo_errors(ours, theirs, 500, 400, exact=INTEGRATED)
    outside.assert_only_noise(errors)


@pytest.mark.slow
def test_unit_weights_reproduce_emdis_pop_weights(eusilc_model, eusilc_population, poverty):
    ours = bk.fit_reml(eusilc_model()).predict(
        eusilc_population, indicators=outside.emdi_indicators(), unit_weights="eqsize", **PLUG_IN
    )
    theirs = poverty("emdi_log_popweights").set_index("Domain")
    errors = outside.monte_carlo_errors(ours, theirs, 200, 400, exact=INTEGRATED)
    outside.assert_only_noise(errors)
