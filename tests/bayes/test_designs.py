"""Bayes with clusters and weights: densities against full matrices, then real sampling."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import bnerkit as bk
from bnerkit.bayes import pointwise
from bnerkit.bayes.libraries import az
from bnerkit.bayes.priors import resolve_priors
from bnerkit.bayes.sampling import forms, samplers
from bnerkit.bayes.sampling import posterior as sampling
from bnerkit.bayes.target import build_target, sampler_data
from bnerkit.census.joining import join
from bnerkit.core.matrices import covariance
from bnerkit.core.parameters import Parameters
from bnerkit.indicators.standard import Mean
from bnerkit.predict.predictor import Predictor
from bnerkit.survey.model import survey_of
from bnerkit.uncertainty.estimator import Estimator
from tests import dense_clusters, expect, synthetic
from tests.bayes.levels import LEVELS, PARAMETERS, covs_in
from tests.bayes.uncompiled import evaluator
from tests.synthetic import TWO_LEVEL

pytestmark = pytest.mark.xdist_group("clusters")

UNITS = TWO_LEVEL.census(areas=12)
SURVEY = synthetic.uneven_sample(UNITS)
POPULATION = bk.Population(UNITS, id="unit")
MODEL = TWO_LEVEL.model(SURVEY)
ONE = TWO_LEVEL.model(SURVEY, TWO_LEVEL.formulas[0])


def dense_density(data, beta, covs):
    x, y = dense_clusters.matrices(data, covs.shape[-1])
    return stats.multivariate_normal(x @ beta, dense_clusters.covariance(data, covs)).logpdf(y)


def pseudo_density(model, beta, covs):
    """Sum over domains log of the integral of prod_c (integral of prod_j f^w_j|c dv)^w_c du.

    Each integral of a normal kernel is taken as its height at the mode times its spread.
    """
    (cov_u, *cov_c, cov_e), total = covs, 0.0
    for _, units in SURVEY.groupby("area"):
        (x, y), mass = dense_clusters.matrices(units), (units["w"] * units["w"].sum()).to_numpy()
        mass, residuals = mass / (units["w"] ** 2).sum(), (y - x @ beta).reshape(-1, 2)

        def log_kernel(u, units=units, mass=mass, residuals=residuals):
            def of_errors(rows, effect):
                return mass[rows] @ np.ravel(normal(cov_e).logpdf(residuals[rows] - effect))

            if not cov_c:
                return normal(cov_u).logpdf(u) + of_errors(slice(None), u)
            value = normal(cov_u).logpdf(u)
            for rows in units.groupby("psu").indices.values():
                power = mass[rows] @ mass[rows] / mass[rows].sum()
                value += power * log_integral(
                    lambda v, rows=rows, power=power: (
                        normal(cov_c[0]).logpdf(v) + of_errors(rows, u + v) / power
                    )
                )
            return value

        total += log_integral(log_kernel)
    return total


def normal(cov):
    return stats.multivariate_normal(cov=cov)


def log_integral(quadratic):
    """Integrate exp of a quadratic function of two variables, which six values determine."""
    points = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]])
    terms = np.c_[np.ones(6), points, -(points**2) / 2, -points.prod(1)]
    height, *gradient, a, d, b = np.linalg.solve(terms, list(map(quadratic, points)))
    curvature = np.array([[a, b], [b, d]])
    peak = height + gradient @ np.linalg.solve(curvature, gradient) / 2
    return peak - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2


def values_at(built, names, seed):
    """Evaluate named variables at a random point, for models whose shapes are in their coords."""
    rng, sizes = np.random.default_rng(seed), {name: len(x) for name, x in built.coords.items()}
    shapes = {
        "beta": "coefficient",
        "sigma": "response",
        "u": "response domain",
        "v": "response cluster",
    }
    point = {
        var.name: 0.5
        * rng.standard_normal([sizes[d] for d in shapes.get(var.name.split("_")[0], "").split()])
        for var in built.value_vars
    }
    names = [name for name in names if name in built]
    found = evaluator(
        built, [built.logp(built.observed_RVs + built.potentials), *(built[name] for name in names)]
    )(point)
    return dict(zip(["logp", *names], found, strict=True))


@pytest.mark.parametrize(
    ("model", "weighted"),
    [(MODEL, False), (ONE, False), (MODEL, True), (TWO_LEVEL.model(SURVEY, cluster=None), True)],
)
def test_collapsed_likelihood_is_the_dense_one(model, weighted):
    found = values_at(bk.pymc_model(model, weighted=weighted), PARAMETERS, 1)
    at = found["beta"], covs_in(found)
    expected = pseudo_density(model, *at) if weighted else dense_density(SURVEY, *at)
    assert found["logp"] == pytest.approx(expected, abs=1e-8)


def test_textbook_form_observes_units_around_both_effects():
    built = bk.pymc_model(MODEL, form="textbook")
    found = values_at(built, [*PARAMETERS, "u", "v", "v_standard"], 2)
    (x, y), covs = dense_clusters.matrices(SURVEY), covs_in(found)
    effects = found["u"][SURVEY["area"] - 1] + found["v"][SURVEY.groupby(["area", "psu"]).ngroup()]
    errors = (y - x @ found["beta"]).reshape(-1, 2) - effects
    assert found["logp"] == pytest.approx(
        stats.multivariate_normal(cov=covs[2]).logpdf(errors).sum()
    )
    assert_allclose(found["v"].T, np.linalg.cholesky(covs[1]) @ found["v_standard"])
    assert built.coords["cluster"][0] == "1 | 1" and not built.potentials


def test_the_sampled_model_has_the_priors_that_were_asked_for():
    spreads = [bk.HalfT(0.3, 4), bk.HalfT(0.1, 9), bk.HalfT(0.9, 1)]
    priors = bk.Priors(
        beta=bk.Normal(0.3, 0.4),
        rho_u=0,
        rho_cluster=bk.LKJ(3),
        **{f"sigma_{level}": prior for level, prior in zip(LEVELS, spreads, strict=True)},
    )
    target = build_target(Estimator.of(MODEL), resolve_priors(priors, MODEL))
    data, rng, differences = sampler_data(target), np.random.default_rng(3), []
    built = forms.sampler_model(data, forms.sizes_of(target))
    evaluate = evaluator(built, [built.logp(jacobian=False), *built.free_RVs])
    for _ in range(3):
        point = [rng.normal(size=shape) for shape in (5, (3, 2), 3)]
        logp, w, sigma, rho = evaluate(
            dict(zip((v.name for v in built.value_vars), point, strict=True))
        )
        beta = target.survey.stats.to_beta(target.quadratic.centre + target.quadratic.whitener @ w)[
            0
        ]
        sigma, rho = sigma * data["unit"], (2 * rho - 1) * [0, 1, 1]
        expected = dense_density(SURVEY, beta, covariance(sigma, rho)) + 2 * np.log1p(
            -(rho[1] ** 2)
        )
        expected += sum(
            stats.t.logpdf(s / p.scale, p.df).sum() for s, p in zip(sigma, spreads, strict=True)
        )
        differences.append(logp - expected - stats.norm.logpdf(beta, 0.3, 0.4).sum())
    assert np.ptp(differences) < 1e-7


def test_pointwise_densities_are_ratios_of_dense_ones():
    data = SURVEY.query("area < 5")
    covs = np.array([synthetic.COV_U, synthetic.COV_C, synthetic.COV_E])
    model, beta = TWO_LEVEL.model(data), np.linspace(0, 1, 5)
    data, at = data.iloc[survey_of(model).rows], Parameters(beta[None], covs[None])

    def density(own):
        return dense_density(own, beta, covs) - np.log(own[["food", "other"]]).sum(axis=None)

    units = [density(data) - density(data.drop(label)) for label in data.index]
    assert_allclose(pointwise.unit_log_likelihood(model, at)[0], units)
    domains = [density(own) for _, own in data.groupby("area")]
    assert_allclose(pointwise.domain_log_likelihood(model, at)[0], domains)


FLAT = bk.Priors(beta="flat", **{f"sigma_{level}": bk.HalfT(0.5) for level in LEVELS})


@pytest.fixture(scope="module")
def bayes():
    return bk.fit_bayes(ONE, priors=FLAT, chains=2, rng=1)


@pytest.mark.slow
def test_sampling_matches_a_grid_posterior():
    # Two chains of the default length can miss an R-hat of 1.01 by chance.
    bayes = bk.fit_bayes(ONE, priors=FLAT, chains=2, draws=4000, rng=1)
    axes = np.arange(0.02, 1.3, 0.04), np.arange(0.015, 0.8, 0.03), np.arange(0.39, 0.8, 0.02)
    sigma = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    at = survey_of(ONE).likelihood().evaluate(sigma[..., None, None] ** 2)
    logs = stats.t.logpdf(sigma / 0.5, 3).sum(1) - at.deviance / 2
    exact, table = np.exp(logs - logsumexp(logs)) @ np.c_[at.beta, sigma**2], bayes.tidy()
    assert bayes.converged and not bayes.notes
    assert (abs(table["estimate"] - exact) < 4 * table["std_error"] / np.sqrt(table["ess"])).all()


@pytest.mark.slow
def test_a_clustered_fit_serves_the_whole_workflow(bayes, tmp_path):
    idata = bayes.to_arviz(posterior_predictive=True, log_likelihood="domain")
    v = idata.posterior["v"].sel(response="food")
    error = 4.5 * v.std(("chain", "draw")) / np.sqrt(2000)
    assert (abs(v.mean(("chain", "draw")) - bayes.cluster_effects["food"].to_numpy()) < error).all()
    drawn = idata.posterior_predictive["y_food"].mean(("chain", "draw"))
    assert_allclose(drawn, bayes.fitted()["food"], atol=4.5 * 0.7 / np.sqrt(2000))

    idata.to_netcdf(tmp_path / "fit.nc")
    options = {"indicators": "mean_food", "unit_weights": "size", "rng": 1}
    ours = bayes.predict(POPULATION, **options)
    for effects in ("redraw", "sampled"):
        loaded = bk.BayesFit.from_idata(ONE, az.from_netcdf(tmp_path / "fit.nc"), effects=effects)
        difference = loaded.predict(POPULATION, **options).wide() - ours.wide()
        assert (abs(difference) < 6 * ours.mcse()).all(axis=None) and not loaded.notes
    ebp = bk.fit_reml(ONE).predict(POPULATION, bootstrap=0, **options)
    assert (abs(ebp.wide() - ours.wide()) < 0.4 * ours.wide("rmse")).all(axis=None)
    assert "72 clusters" in ours.clusters
    checked = bk.validate(bayes, restarts=2)
    assert checked.passed and "posterior: sigma_cluster[food]" in set(checked.table["check"])
    assert len(bk.plots.posterior(bayes)) == 3
    with pytest.raises(bk.InputError, match="the model none"):
        bk.BayesFit.from_idata(TWO_LEVEL.model(SURVEY, TWO_LEVEL.formulas[0], cluster=None), idata)


def test_without_nutpie_pymc_samples_the_same_model(monkeypatch):
    def stand_in(built, *_):
        raise LookupError(sorted(var.name for var in built.free_RVs))

    monkeypatch.setattr(sampling, "known_fault", cache(lambda: "nutpie has changed"))
    monkeypatch.setattr(samplers, "compile_model", lambda *_: None)
    monkeypatch.setattr(samplers, "_COMPILED", {})
    monkeypatch.setattr(samplers, "sample_ordinary", stand_in)
    with (
        pytest.warns(bk.SamplingWarning, match="compiled sampler does not work"),
        pytest.warns(bk.SamplingWarning, match="own samplers"),
        pytest.raises(LookupError, match="whitened"),
    ):
        bk.fit_bayes(ONE, progress=False)


@pytest.mark.xdist_group("bayes")
def test_the_pseudo_posterior_follows_the_weighted_fit_and_survives_saving(tmp_path):
    units = TWO_LEVEL.census(seed=3, areas=30, sizes=100, cluster_size=100)
    scenario = bk.DesignScenario(
        TWO_LEVEL.formulas[1], units, domain="area", sample_size=25, proportional_to="other"
    )
    model, population, truth = scenario.draw(1)
    fit, ebp = bk.fit_bayes(model, weighted=True, rng=1), bk.fit_reml(model, weighted=True)
    assert (abs(fit.beta - ebp.beta) < 0.3 * ebp.beta_se).all()
    assert_allclose(fit.random_effects, ebp.random_effects, atol=0.03)
    with pytest.warns(bk.ModelWarning, match="weighted=True"):
        plain = bk.fit_bayes(model, rng=1).predict(population, rng=1)
    weighted = fit.predict(population, rng=1)
    bias = bk.compare(plain, weighted, truth=truth).summary()["bias"].droplevel(0)
    assert abs(bias["weighted-bayes"]) < 0.25 * bias["bayes"]

    fit.idata.to_netcdf(tmp_path / "fit.nc")
    loaded = bk.BayesFit.from_idata(model, az.from_netcdf(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.predict(population, rng=1).table, weighted.table)
    assert not loaded.notes
    with pytest.raises(bk.InputError, match="not built for weighted=True"):
        fit.to_arviz(log_likelihood="unit")
    with pytest.raises(bk.InputError, match="not built for weighted=True"):
        bk.BayesFit.from_idata(model, fit.idata, effects="sampled")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bk.fit_bayes(MODEL, weighted="unscaled"), "not built for Bayes"),
        (lambda: bk.pymc_model(MODEL, form="marginal"), "not built for a model with cluster="),
        (lambda: bk.pymc_model(MODEL, form="textbook", weighted=True), "not built for weighted"),
        (
            lambda: bk.Priors(rho_cluster=0).describe(TWO_LEVEL.model(SURVEY, cluster=None)),
            "has none",
        ),
        (lambda: bk.Priors(rho_cluster=0.5), "bk.LKJ"),
    ],
)
def test_what_is_not_built_is_refused_by_name(call, message):
    with pytest.raises(bk.InputError, match=message):
        call()


@pytest.mark.parametrize("cluster", [None, "psu"])
@expect.uneven_weights
def test_draws_of_a_weighted_sample_have_the_variance_of_the_real_error(cluster):
    """Half of each domain is sampled, with very uneven weights. The parameters are known."""
    covs = np.array([synthetic.COV_U, synthetic.COV_C * (cluster is not None), synthetic.COV_E])
    units = TWO_LEVEL.census(seed=5, areas=1500, covs=covs).eval("food = log(food)")
    data = synthetic.even_sample(units, 3, 8)
    weights = np.exp(np.random.default_rng(0).normal(0, 1, len(units)))
    data = data.assign(w=weights[data.index if cluster is None else data.index // 8])
    model = TWO_LEVEL.model(data, TWO_LEVEL.formulas[0], cluster=cluster, transform="identity")
    covs = covs[[0, 1, 2] if cluster else [0, 2], :1, :1]
    estimator, known = Estimator.of(model, True), Parameters(np.array([[1, 0.2, 0.3]]), covs[None])
    given = replace(estimator.at(known), parameters=known)
    census, rng = join(model, bk.Population(units, id="unit")).census, np.random.default_rng(1)
    truth, mean = units.groupby("area")["food"].mean().to_numpy(), [Mean("mean", 0)]

    def moments(inference):
        batch = inference.batch(census)
        return np.squeeze(Predictor(census, mean, batch, "auto").exact_moments(batch))

    estimate, variance = moments(given)
    moves = moments(estimator.weighting.for_draws(given, rng))[0] - estimate
    real, error = ((estimate - truth) ** 2).mean(), 4 * np.sqrt(3 / 1500)
    assert variance.mean() < (1 - error) * real
    assert variance.mean() + (moves**2).mean() == pytest.approx(real, rel=error)
