"""`from_idata`, on stored posteriors and on draws made by hand, so that nothing is compiled."""

import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import bnerkit as bk
from bnerkit.bayes.libraries import az
from tests import dense, expect, synthetic
from tests.bayes.by_hand import (
    BETA,
    COUNT,
    MODEL,
    POPULATION,
    POSTERIOR,
    RHO_U,
    SAMPLE,
    SAMPLED_ONLY,
    SIGMA_E,
    SIGMA_U,
    SURVEY,
    UNITS,
    fit_of,
)
from tests.bayes.stored_posterior import write_options

# The draws here are made up, so the survey rightly contradicts their estimates.
pytestmark = expect.contradicted_estimates

STORED = Path(__file__).parent / "stored_posterior"


def mean_of_other(posterior, domain):
    """The expected mean of 'other' in a domain, for each draw."""
    at, units = posterior.sel(response="other"), UNITS[UNITS["area"] == domain]
    mean = at["beta"].sel(coefficient="other: Intercept") + at["u"].sel(domain=domain)
    rest = (~units["sampled"]).sum() * np.exp(mean + at["sigma_e"] ** 2 / 2).values
    return (units.loc[units["sampled"], "other"].sum() + rest) / len(units)


@pytest.fixture(scope="module")
def sampled():
    return fit_of(POSTERIOR)


@pytest.mark.parametrize("algorithm", ["auto", "simulate"])
def test_each_draw_of_the_population_has_that_draws_own_effect(sampled, algorithm):
    draws = sampled.predict(POPULATION, algorithm=algorithm, rng=1).draws
    for domain in range(1, 13):
        expected = mean_of_other(POSTERIOR, domain).ravel()
        found = draws.sel(domain=domain, indicator="mean_other").values.ravel()
        assert abs((found - expected).mean()) < 4 * stats.sem(found - expected)
        line = stats.linregress(expected, found)
        assert abs(line.slope - 1) < 4 * line.stderr < 0.2


def test_groups_and_jobs_keep_the_effects_with_their_domains(sampled):
    options = {"groups": {d: "odd" if d % 2 else "even" for d in range(1, 13)}, "rng": 1}
    estimates, sizes = sampled.predict(POPULATION, **options), UNITS["area"].value_counts()
    odd = range(1, 13, 2)
    expected = sum(sizes[d] * mean_of_other(POSTERIOR, d) for d in odd) / sizes[odd].sum()
    noise = (estimates.draws.sel(domain="odd", indicator="mean_other").values - expected).ravel()
    assert abs(noise.mean()) < 4 * stats.sem(noise)
    with joblib.parallel_config(backend="threading"):  # processes take seconds to start
        again = pickle.loads(pickle.dumps(sampled)).predict(POPULATION, n_jobs=2, **options)
    pd.testing.assert_frame_equal(again.table, estimates.table)


def test_order_and_spelling_of_labels_and_dimensions_do_not_matter(sampled):
    order = np.random.default_rng(1).permutation(12)
    other = POSTERIOR.isel(domain=order, response=[1, 0], coefficient=[2, 0, 1]).transpose()
    other["domain"] = [f"{label:02}" for label in other["domain"].values]
    fit = fit_of(other)
    pd.testing.assert_frame_equal(fit.random_effects, sampled.random_effects)
    pd.testing.assert_frame_equal(*(f.predict(POPULATION, rng=1).table for f in (fit, sampled)))


@pytest.mark.parametrize(
    ("change", "source"),
    [
        (lambda p: p, "sigma_u and rho_u"),
        (lambda p: p.assign(sigma_u=p["sigma_u"] / 2), "the spread of u"),
        (lambda p: p.drop_vars(["sigma_u", "rho_u"]), "the spread of u"),
        (lambda p: p.assign(sigma_u=p["rho_e"]).drop_vars("rho_u"), "the spread of u"),
    ],
    ids=["as in the model", "another scale", "missing", "other dimensions"],
)
def test_a_domain_without_draws_gets_a_fresh_effect_and_is_named(change, source):
    fit = fit_of(change(POSTERIOR.drop_sel(domain=1)))
    with pytest.warns(bk.DataWarning, match=rf"1 domain of the population \(1\).*from {source}"):
        estimates = fit.predict(POPULATION, rng=1)
    assert "not one from your prior" in estimates.notes[0] and not fit.notes
    u = SAMPLED_ONLY["u"].values.reshape(-1, 2)
    cov = u.T @ u / len(u)
    if source.startswith("sigma"):
        cov = dense.covariances((*np.square(SIGMA_U), RHO_U, 1, 1, 0))[0]
    logs = np.log(estimates.draws.sel(domain=1).values[..., :2]).reshape(-1, 2)
    assert abs(logs[:, 1].mean() - BETA[2] - SIGMA_E[1] ** 2 / 2) < 4 * stats.sem(logs[:, 1])
    # The domain's 200 unit errors add under 0.003 to each entry.
    np.testing.assert_allclose(np.cov(logs.T), cov, atol=0.003 + 4 * cov.max() * np.sqrt(2 / COUNT))


def test_missing_variances_are_reported_as_the_spread_of_the_effects():
    table = fit_of(POSTERIOR.drop_vars(["sigma_u", "rho_u"])).variance_parameters()["estimate"]
    food, other = np.moveaxis(SAMPLED_ONLY["u"].values, -1, 0)
    assert table["var_u[food]"] == pytest.approx((food**2).mean())
    cosine = (food * other).sum(-1) / np.sqrt((food**2).sum(-1) * (other**2).sum(-1))
    assert table["rho_u"] == pytest.approx(cosine.mean())
    halved = fit_of(POSTERIOR.assign(sigma_u=POSTERIOR["sigma_u"] / 2))
    assert halved.cov_u.iloc[0, 0] == pytest.approx(SIGMA_U[0] ** 2 / 4, rel=0.01)


def test_the_fit_describes_the_sampled_effects(sampled):
    means = POSTERIOR.mean(SAMPLE)
    np.testing.assert_allclose(sampled.random_effects, means["u"].sel(domain=range(3, 13)))
    fitted = (means["beta"][2] + means["u"].sel(domain=SURVEY["area"].values)[:, 1]).values
    np.testing.assert_allclose(sampled.fitted()["other"], fitted)
    np.testing.assert_allclose(sampled.residuals()["other"], np.log(SURVEY["other"]) - fitted)
    assert "as sampled, for 12 domains" in sampled.summary()


def test_groups_for_arviz_condition_on_the_sampled_effects(sampled):
    idata = sampled.to_arviz(log_likelihood="unit", posterior_predictive=True, thin=10)
    at, y = POSTERIOR.isel(draw=slice(None, None, 10)), np.log(SURVEY[["food", "other"]].values)
    np.testing.assert_array_equal(idata.posterior["u"], at["u"])
    beta, mean = at["beta"].values[:, :, None], at["u"].sel(domain=SURVEY["area"].values).values
    mean[..., 0] += beta[..., 0] + beta[..., 1] * SURVEY["size"].values
    mean[..., 1] += beta[..., 2]
    errors = (idata.posterior_predictive["y_other"].values - mean[..., 1]) / at["sigma_e"].values[
        ..., 1:
    ]
    assert stats.kstest(errors.ravel(), "norm").pvalue > 0.001
    one = at.isel(chain=1, draw=7)
    cov = dense.covariances((1, 1, 0, *one["sigma_e"].values ** 2, float(one["rho_e"])))[1]
    expected = stats.multivariate_normal(cov=cov).logpdf(y - mean[1, 7]) - y.sum(1)
    np.testing.assert_allclose(idata.log_likelihood["z"][1, 7], expected)


def test_sampled_effects_survive_netcdf(tmp_path):
    def name(label):
        return f"Cádiz/{label}" if label % 2 else label

    units = UNITS.assign(area=UNITS["area"].map(name))
    model = synthetic.model(synthetic.survey(units), MODEL.formulas)
    labels = np.array([name(label) for label in range(1, 13)], dtype=object)
    fit = fit_of(POSTERIOR.assign_coords(domain=labels), model=model)
    fit.idata.to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.posterior["u"], POSTERIOR["u"])
    again = bk.BayesFit.from_idata(model, loaded, effects="sampled")
    population = bk.Population(synthetic.frame(units), id="unit")
    pd.testing.assert_frame_equal(*(f.predict(population, rng=1).table for f in (fit, again)))


def test_chains_that_disagree_on_an_unsampled_effect_have_not_converged(sampled):
    spoiled = POSTERIOR.copy(deep=True)
    spoiled["u"][0, :, 0, 1] += 0.2
    with pytest.warns(bk.SamplingWarning, match="R-hat reaches"):
        assert sampled.converged and not fit_of(spoiled).converged


def test_redrawing_warns_only_of_effects_that_are_not_the_models():
    own = fit_of(POSTERIOR.drop_vars("u"), "redraw").to_arviz().posterior["u"]
    assert not fit_of(SAMPLED_ONLY.assign(u=own), "redraw").notes
    assert not fit_of(POSTERIOR.assign(u=POSTERIOR["rho_e"]), "redraw").notes
    with pytest.warns(bk.DataWarning, match=r'without a sample \(1, 2\).*effects="sampled"'):
        assert fit_of(POSTERIOR, "redraw").notes
    own.loc[{"domain": 7, "response": "food"}] += 0.1
    with pytest.warns(bk.DataWarning, match="would give in domains 7, but"):
        fit_of(SAMPLED_ONLY.assign(u=own), "redraw")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.drop_vars("u"), "with 'u'.*effects=\"redraw\""),
        (lambda p: p.rename(domain="area"), "with 'u'.*not by 'chain', 'draw', 'area'"),
        (lambda p: p.drop_vars("domain"), "no domain labels"),
        (lambda p: p.drop_sel(domain=[4, 9]), r"lacks 2 domains of the survey \(4, 9\)"),
        (lambda p: p.assign_coords(domain=[3, *range(2, 13)]), "repeated or missing: 3"),
        (lambda p: p.assign_coords(domain=["03", *map(str, range(2, 13))]), "ambiguous"),
        (lambda p: p.assign(u=p["u"].where(p["domain"] != 1)), "draws of u are not finite"),
        (lambda p: p.assign_coords(response=[0, 1]), "response labels are 0, 1"),
        (lambda p: p.drop_vars("rho_e"), "If the correlation is zero"),
        (lambda p: p.assign(rho_u=p["rho_u"] + 1), "rho_u lie outside"),
        (lambda p: p.isel(draw=slice(5)), "at least 10 draws"),
    ],
)
def test_bad_draws_name_their_remedy(change, message):
    with pytest.raises(bk.InputError, match=message):
        fit_of(change(POSTERIOR))


def test_what_rests_on_normal_effects_is_refused(sampled):
    for call, message in [
        (lambda: sampled.to_arviz(log_likelihood="domain"), 'Use log_likelihood="unit"'),
        (lambda: sampled.predict(POPULATION, algorithm="paper"), 'cannot use effects="sampled"'),
        (lambda: fit_of(POSTERIOR.drop_vars("sigma_u"), "redraw"), 'pass effects="sampled"'),
        (lambda: fit_of(POSTERIOR, "mine"), "'redraw', 'sampled'"),
    ]:
        with pytest.raises(bk.InputError, match=message):
            call()


@pytest.mark.parametrize("name", ["arviz_0", "arviz_1"])
def test_a_posterior_saved_by_the_first_release_is_read_whole(name):
    survey = pd.read_csv(STORED / "synthetic_survey.csv")
    model = synthetic.model(survey, ["food ~ size", "other ~ 1"])
    saved = az.from_netcdf(STORED / f"{name}.nc")
    with pytest.warns(bk.SamplingWarning):  # the files hold only 50 draws
        redrawn = bk.BayesFit.from_idata(model, saved)
        kept = bk.BayesFit.from_idata(model, saved, effects="sampled")
    tidy = pd.read_csv(STORED / f"{name}_tidy.csv", keep_default_na=False)
    effects = pd.read_csv(STORED / f"{name}_effects.csv", index_col=0)
    pd.testing.assert_frame_equal(redrawn.random_effects, effects, check_names=False)
    assert len(saved.posterior.data_vars) == 6 and len(saved.sample_stats.data_vars) == 7
    for fit in (redrawn, kept):
        pd.testing.assert_frame_equal(fit.tidy(), tidy, check_dtype=False)
    for group in ("posterior", "sample_stats"):
        for variable, values in saved[group].data_vars.items():
            xr.testing.assert_equal(kept.idata[group][variable], values)


@pytest.mark.parametrize(
    "stem",
    [f"{name}_arviz_0" for name in write_options.OPTIONS] + ["clusters_zeros_scales_arviz_1"],
)
def test_a_posterior_saved_with_options_is_read_whole(stem):
    name, saved = stem[: -len("_arviz_0")], az.from_netcdf(STORED / f"{stem}.nc")
    model = write_options.model_with(name)
    with pytest.warns(bk.SamplingWarning):  # the files hold only 50 draws
        fit = bk.BayesFit.from_idata(model, saved)
    tidy, figures = pd.read_csv(STORED / f"{stem}_tidy.csv"), ["estimate", "lower", "upper"]
    effects = pd.read_csv(STORED / f"{stem}_effects.csv", index_col=0)
    assert_allclose(fit.tidy()[figures], tidy[figures])
    assert list(fit.tidy()["term"]) == list(tidy["term"]) and fit.weighted == ("weights" in name)
    assert set(fit.idata.posterior.data_vars) == set(saved.posterior.data_vars)
    # With clusters, the release's weighted effects came from another estimator, which is near.
    atol = 0.1 * effects.std().max() if name == "clusters_weights" else 1e-9
    assert_allclose(fit.random_effects, effects, atol=atol)
    population = bk.Population(model.data, weights=model.weights)
    assert np.isfinite(fit.predict(population, rng=1).table["rmse"]).all()
