"""The Bayesian workflow, with real sampling. Everything that compiles the sampler is here."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp

import bnerkit as bk
from bnerkit.bayes import groups
from bnerkit.bayes.libraries import az
from bnerkit.bayes.sampling import compiled_sampler
from bnerkit.survey.model import survey_of
from tests import dense, expect, synthetic

pytestmark = [
    pytest.mark.filterwarnings("error::bnerkit.errors.SamplingWarning"),
    pytest.mark.xdist_group("bayes"),
]

# Domain 1 has no sample, domain 2 one unit, and domain 3 is sampled whole.
UNITS = synthetic.census(seed=5, sizes=(30, 30, 6, *[30] * 9), sampled=(0, 1, *[6] * 10))
SURVEY = synthetic.survey(UNITS)
POPULATION = bk.Population(synthetic.frame(UNITS), id="unit")
MODEL = synthetic.model(SURVEY)
OLD_ARVIZ = az.__version__.startswith("0.")


@pytest.fixture(scope="module")
def bayes():
    return bk.fit_bayes(MODEL, rng=1)


@pytest.fixture(scope="module")
def estimates(bayes):
    return bayes.predict(POPULATION, rng=2)


def gaps_in_mcse(first, second):
    """The differences between the estimates of two `tidy` tables, in Monte Carlo errors."""
    variances = [table["std_error"] ** 2 / table["ess"] for table in (first, second)]
    return ((first["estimate"] - second["estimate"]) / np.sqrt(sum(variances))).abs()


def test_one_response_matches_a_dense_grid_posterior():
    model = synthetic.model(SURVEY, "other ~ size")
    priors = bk.Priors(beta="flat", sigma_u=bk.HalfT(0.4), sigma_e=bk.HalfT(1, 5))
    fit, survey = bk.fit_bayes(model, priors=priors, rng=1), survey_of(model)
    data = [survey.x], survey.y, survey.regressors.domain
    grid = [(u, e) for u in np.arange(0.025, 2.5, 0.05) for e in np.arange(0.3, 0.95, 0.03)]
    logs, values = [], []
    for u, e in grid:
        covs = dense.covariances((u**2, e**2))
        prior = stats.t.logpdf(u / 0.4, 3) + stats.t.logpdf(e, 5)
        logs.append(dense.loglik(*data, *covs, reml=True) + prior)
        values.append([*dense.gls(*data, *covs)[0], u**2, e**2])
    exact, table = np.exp(logs - logsumexp(logs)) @ np.array(values), fit.tidy()
    assert (abs(table["estimate"] - exact) < 4 * table["std_error"] / np.sqrt(table["ess"])).all()
    assert set(fit.idata.posterior.data_vars) == {"beta", "sigma_u", "sigma_e", "u"}
    assert set(fit.predict(POPULATION, rng=1).table["indicator"]) == {"mean_other"}


def test_effects_are_drawn_from_their_dense_conditional_law(bayes):
    survey, batch = survey_of(MODEL), bayes._inference.parameters
    rows = survey.regressors.domain == MODEL.sizes.index.get_loc(5)
    xs = [survey.x[rows][:, survey.regressors.owner == k] for k in range(2)]
    effects, standard = np.concatenate(bayes.idata.posterior["u"].sel(domain=5).values), []
    for u, beta, cov_u, cov_e in zip(
        effects[:1500], batch.beta, batch.cov_u, batch.cov_e, strict=False
    ):
        mean, cov = dense.conditional_unit(xs, survey.y[rows], beta, cov_u, cov_e)
        standard.append(np.linalg.solve(np.linalg.cholesky(cov - cov_e), u - mean))
    assert stats.kstest(np.ravel(standard), "norm").pvalue > 0.001


def test_the_models_own_effects_predict_alike_whether_sampled_or_redrawn(bayes, estimates):
    fit = bk.BayesFit.from_idata(MODEL, bayes.idata, effects="sampled")
    with pytest.warns(bk.DataWarning, match=r"\(1\).*from sigma_u and rho_u"):
        sampled = fit.predict(POPULATION, rng=3)
    error = np.hypot(sampled.mcse(), estimates.mcse())
    assert ((sampled.wide() - estimates.wide()).abs() <= 4 * error).all(axis=None)
    assert not bk.BayesFit.from_idata(MODEL, bayes.idata).notes


def test_the_fit_reports_what_its_draws_hold(bayes):
    posterior, table = bayes.idata.posterior, bayes.variance_parameters(0.8)
    assert bayes.converged and not bayes.notes
    assert table.index.equals(bk.fit_reml(MODEL).variance_parameters().index)
    variance = np.asarray(posterior["sigma_u"].sel(response="other")) ** 2
    expected = [variance.mean(), variance.std(ddof=1), *np.quantile(variance, [0.1, 0.9])]
    np.testing.assert_allclose(table.loc["var_u[other]"].iloc[:4], expected)
    assert bayes.cov_u.loc["other", "other"] == pytest.approx(variance.mean())
    slope = posterior["beta"].sel(coefficient="food: size")
    assert bayes.beta["food", "size"] == pytest.approx(float(slope.mean()))
    u = posterior["u"].sel(domain=7, response="food").values
    assert abs(bayes.random_effects.loc[7, "food"] - u.mean()) < 4 * az.mcse(u)
    assert "Prior of rho_u" in bayes.summary()


def test_a_seed_repeats_the_fit_quietly_and_nothing_recompiles(bayes, estimates, capfd):
    compilations = compiled_sampler.compiled_model.cache_info().misses
    again = pickle.loads(pickle.dumps(bk.fit_bayes(MODEL, rng=bayes.seed)))
    assert capfd.readouterr() == ("", "")
    np.testing.assert_array_equal(again.idata.posterior["u"], bayes.idata.posterior["u"])
    pd.testing.assert_frame_equal(again.predict(POPULATION, rng=2).table, estimates.table)
    assert not bk.fit_bayes(MODEL, rng=2).beta.equals(bayes.beta)
    assert compiled_sampler.compiled_model.cache_info().misses == compilations


def test_extreme_scales_give_the_same_posterior():
    logs = SURVEY.assign(food=np.log(SURVEY["food"]), other=np.log(SURVEY["other"]))
    moved = logs.assign(food=1e6 + 1e4 * logs["food"], other=1e-3 * logs["other"])
    moved["size"] = 1e7 + 1e3 * logs["size"]
    plain, scaled = (
        bk.fit_bayes(synthetic.model(data, transform="identity"), rng=seed).tidy()
        for seed, data in enumerate([logs, moved])
    )
    factor = scaled["response"].map({"food": 1e4, "other": 1e-3, "": 1.0})
    factor **= np.where(scaled["kind"] == "variance", 2, 1)
    factor /= np.where(scaled["term"] == "size", 1e3, 1)
    scaled[["estimate", "std_error"]] = scaled[["estimate", "std_error"]].div(factor, axis=0)
    assert gaps_in_mcse(plain, scaled)[plain["term"] != "Intercept"].max() < 4


@pytest.mark.parametrize(
    "settings",
    [
        {"domains": 2},
        {"rho_u": 1, "domains": 100},
        {"rho_e": -0.9999},
        {"var_u": (0, 0), "domains": 100},
        {"var_u": (1e4, 1e4), "var_e": (0.01, 0.01), "transform": "identity"},
    ],
    ids=str,
)
def test_hard_posteriors_sample_cleanly(settings):
    fit = bk.fit_bayes(bk.ModelScenario(population_size=10, **settings).draw(1).model, rng=1)
    assert fit.converged and fit.tidy()["ess"].min() > 1000


@pytest.mark.reference
def test_corn_samples_cleanly(reference_folder):
    formulas = [f"{z} ~ CornPix + SoyBeansPix" for z in ("CornHec", "SoyBeansHec")]
    corn = pd.read_csv(reference_folder / "cornsoybean.csv")
    fit = bk.fit_bayes(bk.Model(formulas, corn, domain="County", transform="identity"), rng=1)
    assert fit.converged and fit.tidy()["ess"].min() > 1000


@pytest.mark.parametrize("transform", ["log", bk.BoxCox(bounds=(0, 1)), "shifted-log"], ids=str)
def test_ready_indicators_of_a_tiny_survey_are_finite_and_exact_where_it_is_whole(transform):
    units = synthetic.census(seed=3, sizes=[3] + [10] * 5, sampled=3)
    fit = bk.fit_bayes(
        synthetic.model(synthetic.survey(units), "food ~ 1", transform=transform), rng=1
    )
    asked = [bk.head_count("food", 6), bk.poverty_gap("food", 6), bk.quantile("food", 0.5)]
    table = fit.predict(bk.Population(units, id="unit"), indicators=asked, rng=1).table
    assert np.isfinite(table[["estimate", "rmse", "lower", "upper"]].to_numpy()).all()
    food = units.loc[units["area"] == 1, "food"]
    observed = [(food < 6).mean(), (1 - food / 6).clip(lower=0).mean(), food.median()]
    assert list(table.query("domain == 1")["estimate"]) == pytest.approx(observed)


def test_a_nation_known_by_covariate_means_sums_the_joint_draws_of_its_domains():
    fit = bk.fit_bayes(synthetic.model(SURVEY, "food ~ size", transform="identity"), rng=1)
    means = UNITS.groupby("area").agg(size=("size", "mean"), N=("size", "count"))
    known = bk.Population.from_means(means.reset_index(), count="N")
    nation, domains = fit.predict(known, groups="all", rng=2), fit.predict(POPULATION, rng=2)
    summed = domains.draws.values[..., 0] @ means["N"].to_numpy() / len(UNITS)
    np.testing.assert_allclose(nation.draws.values[..., 0, 0], summed)


def test_tight_priors_and_fixed_correlations_hold():
    beta = {("food", "size"): bk.Normal(0.5, 1e-9)}
    fit = bk.fit_bayes(MODEL, priors=bk.Priors(beta=beta, rho_u=0, rho_e=0), rng=1)
    assert abs(fit.beta["food", "size"] - 0.5) < 4e-9 / np.sqrt(4000)
    assert fit.beta_se["food", "size"] / 1e-9 == pytest.approx(1, abs=4 / np.sqrt(8000))
    assert fit.cov_u.iloc[0, 1] == fit.cov_e.iloc[0, 1] == 0
    assert fit.variance_parameters().loc["rho_u"].isna().tolist() == [False] * 4 + [True] * 2


@pytest.mark.parametrize("fault", ["R-hat", "bulk ESS", "1 transition diverged"])
def test_each_fault_of_the_draws_is_warned_about(bayes, fault):
    idata = bayes.to_arviz(thin=20 if fault == "bulk ESS" else 1)
    idata.posterior["beta"].values[0, :, 0] += fault == "R-hat"
    idata.sample_stats["diverging"].values[0, 0] = "diverged" in fault
    with pytest.warns(bk.SamplingWarning, match=fault):
        spoiled = bk.BayesFit.from_idata(MODEL, idata)
    assert not spoiled.converged and fault in spoiled.notes[0]
    assert bk.BayesFit.from_idata(MODEL, bayes.to_arviz()).converged


def test_draws_of_the_indicators_are_labelled(estimates):
    draws, row = estimates.draws, estimates.table.query("domain == 5").iloc[2]
    assert dict(draws.sizes) == {"chain": 4, "draw": 1000, "domain": 12, "indicator": 4}
    own = draws.sel(domain=5, indicator=row["indicator"]).values
    assert (row["estimate"], row["rmse"]) == pytest.approx((own.mean(), own.std()), rel=1e-3)
    mcse = estimates.mcse()
    assert mcse.loc[5, row["indicator"]] == pytest.approx(az.mcse(own), rel=0.01)
    assert not mcse.loc[3].any()
    assert estimates.mse_matrix(row["indicator"], "mean_food").loc[5].iloc[0, 0] == pytest.approx(
        own.var()
    )
    above = estimates.exceedance(row["indicator"], row["upper"]).loc[5]
    assert above["probability"] == pytest.approx(0.025, abs=0.001)
    assert above["mcse"] == pytest.approx(az.mcse(1.0 * (own > row["upper"])), rel=0.01)


def test_a_mean_that_one_draw_dominates_is_warned_about():
    model, population, _ = bk.ModelScenario(domains=4, sample_size=(0, 10, 10, 10)).draw(1)
    fit = bk.fit_bayes(model, priors=bk.Priors(sigma_u=bk.HalfT(2, 1)), rng=1)
    with pytest.warns(bk.SamplingWarning, match="means of domains 1, so"):
        fit.predict(population, rng=1)
    assert not fit.predict(population, indicators=["mean_of_ratios"], rng=1).notes


def test_ranks_are_those_of_the_draws(estimates):
    values = np.concatenate(estimates.draws.sel(indicator="mean_food").values)
    rank = 1 + (values[:, [4]] > values).sum(1)
    rising, falling = (estimates.ranks("mean_food", ascending=up) for up in (True, False))
    assert rising.loc[5, "mean"] == pytest.approx(rank.mean())
    lower, upper = rising.loc[5, ["lower", "upper"]]
    assert (rank < lower).mean() <= 0.025 <= (rank <= lower).mean()
    assert (rank > upper).mean() <= 0.025 <= (rank >= upper).mean()
    np.testing.assert_array_equal(rising["lower"], 13 - falling["upper"])


@pytest.mark.parametrize("leave_out", ["unit", "domain"])
def test_loo_matches_brute_force_refits(leave_out):
    survey = synthetic.survey(synthetic.census(seed=6, areas=30, sizes=3))
    # Priors that follow the data would change with each refit.
    priors = bk.Priors(beta=bk.Normal(0, 5), sigma_u=bk.HalfT(1), sigma_e=bk.HalfT(1))
    model = synthetic.model(survey, ["food ~ 1", "other ~ 1"])
    idata = bk.fit_bayes(model, priors=priors, rng=1).to_arviz(log_likelihood=leave_out)
    result = az.loo(idata, pointwise=True, reff=1.0)
    pointwise = result.loo_i if OLD_ARVIZ else result.elpd_i

    def density(rows, beta, covs):
        y, ones = np.log(rows), [np.ones((len(rows), 1))] * 2
        return dense.log_density(ones, y, np.zeros(len(y)), beta, *covs) - y.sum()

    for label in (4, 17):
        out = survey.index == label if leave_out == "unit" else survey["area"] == label
        area = survey["area"] == survey["area"][out].iloc[0]
        whole, rest = (survey.loc[rows, ["food", "other"]].values for rows in (area, area & ~out))
        refit = bk.fit_bayes(synthetic.model(survey[~out], model.formulas), priors=priors, rng=2)
        batch = refit._inference.parameters.take(slice(None, None, 4))
        ratios = np.exp(
            [
                density(whole, beta, covs) - (density(rest, beta, covs) if len(rest) else 0)
                for beta, *covs in zip(batch.beta, batch.cov_u, batch.cov_e, strict=True)
            ]
        )
        weights = np.exp(-idata.log_likelihood["z"].sel({leave_out: label}).values)
        error = np.hypot(*(az.mcse(x.reshape(4, -1)) / x.mean() for x in (ratios, weights)))
        assert abs(pointwise.sel({leave_out: label}).item() - np.log(ratios.mean())) < 4 * error


@expect.arviz_deprecations
def test_arviz_takes_the_groups_as_they_are(bayes):
    options = {"log_likelihood": "unit", "thin": 4}
    idata = bayes.to_arviz(posterior_predictive=True, prior_predictive=True, **options)
    assert not hasattr(bayes.idata, "log_likelihood")
    summary = az.summary(idata, var_names=["beta", "rho_e"], round_to=8)
    assert summary.loc["rho_e", "mean"] == pytest.approx(float(idata.posterior["rho_e"].mean()))
    az.plot_trace(idata, var_names=["sigma_u"])
    if OLD_ARVIZ:
        az.plot_ppc(idata, num_pp_samples=3)
        az.plot_ppc(idata, group="prior", num_pp_samples=3)
    else:
        az.plot_ppc_dist(idata, num_samples=3)
        az.plot_ppc_dist(idata, group="prior_predictive", num_samples=3)
    assert len(plt.get_fignums()) >= 3
    plt.close("all")
    apart = bk.fit_bayes(MODEL, priors=bk.Priors(rho_u=0, rho_e=0), rng=1).to_arviz(**options)
    assert az.compare({"independent": apart, "correlated": idata}).index[0] == "correlated"


def test_predictive_draws_follow_the_model(bayes):
    idata = bayes.to_arviz(posterior_predictive=True, prior_predictive=True)
    np.testing.assert_allclose(idata.observed_data["y_other"], np.log(SURVEY["other"]))
    for group in ("posterior", "prior"):
        at, y = getattr(idata, group), getattr(idata, f"{group}_predictive")["y_other"].values
        beta = at["beta"].sel(coefficient=["other: Intercept", "other: size"]).values
        mean = beta[..., :1] + beta[..., 1:] * SURVEY["size"].values
        mean += at["u"].sel(response="other", domain=SURVEY["area"].values).values
        errors = (y - mean) / at["sigma_e"].sel(response="other").values[..., None]
        assert stats.kstest(errors.ravel(), "norm").pvalue > 0.001
    effects = (idata.prior["u"] / idata.prior["sigma_u"]).sel(response="other")
    assert stats.kstest(effects.values.ravel(), "norm").pvalue > 0.001


@pytest.mark.parametrize(
    "relabel",
    [
        lambda area: area,
        lambda area: area.map(lambda d: f"Cádiz/{d} 河").astype("category"),
        lambda area: area.map(lambda d: d if d % 2 else f"A{d}"),
    ],
    ids=["integers", "categorical", "mixed"],
)
def test_results_survive_netcdf(relabel, tmp_path):
    units = UNITS.assign(area=relabel(UNITS["area"])).rename(columns={"food": "café/té"})
    model = synthetic.model(synthetic.survey(units), ["`café/té` ~ kind", "other ~ I(size**2)"])
    fit = bk.fit_bayes(model, chains=1, draws=1500, rng=1)
    idata = fit.to_arviz(log_likelihood="domain", posterior_predictive=True, prior_predictive=True)
    idata.to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    for group in ("posterior", "sample_stats", "log_likelihood", "posterior_predictive", "prior"):
        for name, values in idata[group].data_vars.items():
            xr.testing.assert_equal(loaded[group][name], values)
    assert list(map(str, loaded.posterior["domain"].values)) == list(map(str, model.sizes.index))
    pd.testing.assert_frame_equal(bk.BayesFit.from_idata(model, loaded).tidy(), fit.tidy())
    with pytest.raises(bk.InputError, match="Pass the model that was sampled"):
        bk.BayesFit.from_idata(MODEL, loaded)

    draws = fit.predict(bk.Population(synthetic.frame(units), id="unit"), rng=1).draws
    draws.to_netcdf(tmp_path / "draws.nc")
    xr.testing.assert_equal(xr.load_dataarray(tmp_path / "draws.nc"), draws)


@expect.contradicted_estimates
def test_prior_sensitivity_tells_a_strong_prior_from_noise(bayes):
    strong = {"pooled": bk.Priors(sigma_u=bk.HalfT(0.01, np.inf))}
    table = bayes.prior_sensitivity(POPULATION, strong, indicators=["ratio_of_means"], rng=1)
    noise, pooled = table.iloc[0], table.loc["pooled", "ratio_of_means"]
    # Two means of 4,000 independent draws differ by sqrt(2 / 4000) posterior sds.
    assert noise["max_shift_sd"] < 4 * np.sqrt(2 / 4000) < pooled["mean_shift_sd"]
    assert pooled["width_ratio"] < noise["width_ratio"]
    default = bayes.prior_sensitivity(POPULATION, indicators=["mean_food"], rng=1)
    assert len(default) == 6 and default["converged"].all()


def test_requests_that_cannot_be_met_are_refused(bayes, estimates, monkeypatch):
    flat = bk.fit_bayes(MODEL, priors=bk.Priors(beta="flat"), rng=1)
    paper = bayes.predict(POPULATION, algorithm="paper", rng=1)
    loaded = bk.BayesFit.from_idata(MODEL, bayes.idata)
    monkeypatch.setattr(groups, "MOST_ENTRIES", 80_000)
    for call, message in [
        (lambda: flat.to_arviz(prior_predictive=True, thin=9), "flat prior"),
        (lambda: bayes.to_arviz(log_likelihood=True), "'unit', 'domain'"),
        (lambda: bayes.to_arviz(log_likelihood="unit"), "thin= about 4 times"),
        (lambda: bayes.prior_sensitivity(POPULATION, [bk.Priors()]), "name each"),
        (lambda: loaded.prior_sensitivity(POPULATION), "no record of priors"),
        (lambda: bk.BayesFit.from_idata(MODEL, "fit.nc"), "needs a posterior"),
        (lambda: paper.ranks("mean_food"), "understate"),
        (lambda: estimates.exceedance("mean_food", "high"), "one number"),
    ]:
        with pytest.raises(bk.InputError, match=message):
            call()
    with pytest.warns(bk.DataWarning, match="leaves them out"):
        assert "u" not in bayes.to_arviz().posterior


SCRIPT = """
import signal, threading
import bnerkit as bk

model = bk.ModelScenario().draw(1).model
fit = bk.fit_bayes(model, chains=1, draws=4000, rng=1, progress=True)
print(fit.converged, fit.idata.posterior.sizes["chain"])

import nutpie

def interrupted(*args, sample=nutpie.sample, **options):
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    return sample(*args, **options)

signal.signal(signal.SIGINT, signal.default_int_handler)
nutpie.sample = interrupted
try:
    bk.fit_bayes(model, draws=1_000_000, chains=1, rng=1)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.slow
def test_a_plain_script_runs_one_chain_and_can_be_interrupted(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(Path(bk.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, env=environment
    )
    assert done.stdout == "True 1\ninterrupted\n", done.stderr
    priors = bk.Priors().describe(bk.ModelScenario().draw(1).model)
    assert done.stderr == f"{priors}\nCompiling the sampler, or loading it from disk...\n"
