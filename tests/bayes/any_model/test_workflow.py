"""A user's model before sampling, its prior, and its plots. All the data are synthetic."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bnerkit as bk
from bnerkit.bayes.libraries import pm
from bnerkit.bayes.sampling import samplers
from tests import expect
from tests.bayes.any_model.known_effects import BETA, POPULATION, SURVEY, known

MODEL = bk.Model("food ~ size", SURVEY.sample(frac=1, random_state=1), domain="area")


def nested_error(units, sigma=lambda: pm.HalfNormal("sigma", 0.01)):
    beta = pm.Normal("beta", pm.Data("centre", 3.0), 2, dims="food_term")
    mean = units.x["food"] @ beta + pm.Normal("u", dims="domain")[units.domain]
    pm.Normal("food", mean, sigma(), observed=units.y["food"], dims="unit")


@pytest.fixture(scope="module")
def fit():
    return known(MODEL, nested_error)


def test_the_model_before_sampling():
    built = bk.pymc_model(MODEL, build=nested_error, domains=POPULATION)
    assert [variable.name for variable in built.free_RVs] == ["beta", "u", "sigma"]
    assert list(built.coords["domain"]) == list(range(1, 15))
    assert_allclose(np.sort(built["food_y"].get_value()), np.sort(np.log(SURVEY["food"])))
    with pytest.raises(bk.InputError, match="write the priors in build"):
        bk.pymc_model(MODEL, build=nested_error, priors=bk.Priors())


def test_the_model_before_sampling_has_the_design_weights():
    weighted = MODEL.replace(data=SURVEY.assign(w=2.0 + SURVEY["size"]), weights="w")
    assert bk.pymc_model(weighted, build=nested_error, weighted=True).potentials
    with pytest.raises(bk.InputError, match="Give domains as a list"):
        bk.pymc_model(weighted, build=nested_error, weighted=True, domains=POPULATION)


def test_prior_draws_follow_the_prior_and_generate_the_users_rows(fit):
    fit.pymc_model["centre"].set_value(100.0)  # which must not reach the fit
    idata = fit.to_arviz(prior_predictive=True, thin=2)
    prior = idata.prior
    assert prior["beta"].shape == (1, 200, 2)
    assert stats.kstest(prior["beta"].to_numpy().ravel(), stats.norm(3, 2).cdf).pvalue > 0.001
    assert stats.kstest(prior["sigma"][0], stats.halfnorm(0, 0.01).cdf).pvalue > 0.001

    beta = prior["beta"].to_numpy()[0]
    u = prior["u"].sel(domain=MODEL.data["area"].to_numpy()).to_numpy()[0]
    mean = beta[:, :1] + beta[:, 1:] * MODEL.data["size"].to_numpy() + u
    errors = idata.prior_predictive["y_food"].to_numpy()[0] - mean
    standardised = errors / prior["sigma"].to_numpy().T
    assert stats.kstest(standardised.ravel(), "norm").pvalue > 0.001
    assert_allclose(idata.observed_data["y_food"], np.log(MODEL.data["food"]))
    assert_allclose(fit.to_arviz(prior_predictive=True, thin=2).prior["u"], prior["u"])


def with_potential():
    sigma = pm.HalfNormal("sigma")
    pm.Potential("penalty", -sigma)
    return sigma


@pytest.mark.parametrize(
    ("sigma", "words"),
    [
        (with_potential, "ignores the potential 'penalty'"),
        (lambda: pm.HalfFlat("sigma"), "cannot be drawn from"),
        (lambda: abs(pm.Normal("sigma", transform=pm.distributions.transforms.log)), "confines"),
    ],
)
def test_a_prior_that_forward_draws_would_misstate_is_refused(sigma, words):
    fit = known(MODEL, lambda units: nested_error(units, sigma))
    with pytest.raises(bk.InputError, match=words):
        fit.to_arviz(prior_predictive=True, thin=10)


@pytest.mark.parametrize("rate", [0, 1, 95, "high", np.nan])
def test_an_impossible_acceptance_rate_is_refused(rate):
    with pytest.raises(bk.InputError, match="target_accept must lie"):
        bk.fit_pymc(MODEL, nested_error, target_accept=rate)
    with pytest.raises(bk.InputError, match="target_accept must lie"):
        bk.fit_bayes(MODEL, target_accept=rate)


def test_the_acceptance_rate_reaches_pymcs_own_sampler(monkeypatch):
    def discrete(units):
        pm.Normal("food", pm.Poisson("level", 2), observed=units.y["food"], dims="unit")

    def sample(**options):
        raise InterruptedError(options["target_accept"])

    monkeypatch.setattr(samplers.pm, "sample", sample)
    with pytest.warns(bk.SamplingWarning), pytest.raises(InterruptedError, match=r"0\.97"):
        bk.fit_pymc(MODEL, discrete, target_accept=0.97)


@pytest.mark.xdist_group("bayes")
@expect.unreliable_draws
def test_a_higher_acceptance_rate_gives_nutpie_smaller_steps():
    def step_size(rate):
        fit = bk.fit_bayes(MODEL, draws=20, tune=200, chains=1, target_accept=rate, rng=1)
        return float(fit.idata.sample_stats["step_size"].mean())

    assert step_size(0.99) < step_size(0.6) / 1.5


def test_the_posterior_plot_has_a_histogram_of_each_parameter(fit):
    axes = bk.plots.posterior(fit)
    assert [ax.get_xlabel() for ax in axes] == ["beta[Intercept]", "beta[size]", "sigma"]
    for ax, centre in zip(axes, [*BETA, 0.4], strict=True):
        assert_allclose(ax.patches[0].get_data().edges, centre, atol=1e-5)
    assert len(bk.plots.posterior(fit, parameters="sigma")) == 1
    plt.close("all")
    with pytest.raises(bk.InputError, match="sigma"):
        bk.plots.posterior(fit, parameters=["rho_u"])
    with pytest.raises(bk.InputError, match="Leave the likelihood fit out"):
        bk.plots.posterior(fit, bk.fit_reml(MODEL))


@pytest.mark.parametrize(
    "plot",
    [
        "effect_histogram",
        "influence",
        "qq",
        "residual_histogram",
        "residuals_against_fitted",
        "shrinkage",
    ],
)
def test_the_plots_of_the_papers_model_refuse_another(fit, plot):
    with pytest.raises(bk.InputError):
        getattr(bk.plots, plot)(fit)
