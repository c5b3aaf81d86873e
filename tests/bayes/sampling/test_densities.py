"""The Bayesian engine's formulas against dense matrices, scipy and ArviZ, without any sampling."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import bnerkit as bk
from bnerkit.bayes import diagnostics, pointwise
from bnerkit.bayes.libraries import az
from bnerkit.bayes.priors import resolve_priors
from bnerkit.bayes.sampling.density import log_posterior
from bnerkit.bayes.sampling.density_data import choose_coordinates, marginal_data
from bnerkit.bayes.target import build_target
from bnerkit.core.matrices import covariance
from bnerkit.core.parameters import Parameters
from bnerkit.survey.model import survey_of
from bnerkit.uncertainty.estimator import Estimator
from tests import dense, synthetic
from tests.bayes.uncompiled import evaluator

SURVEY = synthetic.survey(synthetic.census(seed=3, areas=6, sizes=8, sampled=(1, 2, 4, 4, 5, 8)))
TWO = synthetic.model(SURVEY)
ONE = synthetic.model(SURVEY, "food ~ kind + size")
NORMAL = bk.Normal(0.3, 0.4)
SPREADS = {"sigma_u": bk.HalfT(0.3, 4), "sigma_e": bk.HalfT(0.9, 1)}
CASES = {
    "two": (TWO, bk.Priors(beta=NORMAL, rho_u=bk.LKJ(3), rho_e=bk.LKJ(0.7), **SPREADS)),
    "rho_u fixed": (TWO, bk.Priors(beta=NORMAL, rho_u=0, **SPREADS)),
    "flat": (TWO, bk.Priors(beta="flat", **SPREADS)),
    "one": (ONE, bk.Priors(beta=NORMAL, **SPREADS)),
}
every_case = pytest.mark.parametrize(("model", "priors"), CASES.values(), ids=CASES)


def arrays(model, keep=slice(None)):
    survey = survey_of(model)
    xs = [survey.x[keep][:, survey.regressors.owner == k] for k in range(survey.y.shape[1])]
    return xs, survey.y[keep], survey.regressors.domain[keep]


def log_prior(priors, sigma, rho):
    total = 0.0
    for spread, prior in zip(sigma, (priors.sigma_u, priors.sigma_e), strict=True):
        total += stats.t.logpdf(spread, prior.df, scale=prior.scale).sum()
    for value, prior in zip(rho, (priors.rho_u, priors.rho_e), strict=True):
        total += (prior.eta - 1) * np.log1p(-(value**2)) if prior else 0
    return total


def slopes(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + m) - function(point - m) for m in moves]) / (2 * step)


def random_point(built, rng):
    shapes = {"beta": len(built.coords["coefficient"]), "sigma": len(built.coords["response"])}
    return {
        var.name: 0.7 * rng.standard_normal(shapes.get(var.name.split("_")[0], ()))
        for var in built.value_vars
    }


@every_case
def test_collapsed_log_density_equals_the_dense_one(model, priors):
    built, rng = bk.pymc_model(model, priors=priors), np.random.default_rng(0)
    names = ["likelihood", "beta", "sigma_u", "sigma_e", "rho_u", "rho_e"]
    outputs = [built.logp(jacobian=False), *(built[name] for name in names if name in built)]
    evaluate, gaps = evaluator(built, outputs), []
    for _ in range(4):
        total, likelihood, beta, sigma_u, sigma_e, *rho = evaluate(random_point(built, rng))
        sigma, rho = np.array([sigma_u, sigma_e]), np.array(rho or [0, 0])
        expected = dense.log_density(*arrays(model), beta, *covariance(sigma, rho))
        assert likelihood == pytest.approx(expected, abs=1e-8)
        expected += log_prior(priors, sigma, rho)
        if priors.beta != "flat":
            expected += stats.norm.logpdf(beta, NORMAL.mean, NORMAL.sd).sum()
        gaps.append(total - expected)
    assert np.ptp(gaps) < 1e-8


@every_case
def test_sampled_log_density_equals_the_dense_one_with_beta_integrated_out(model, priors):
    resolved = resolve_priors(priors, model)
    form = build_target(Estimator.of(model), resolved).quadratic
    coordinates = choose_coordinates(form, resolved)
    data = marginal_data(form, coordinates).values()
    xs, y, domain = arrays(model)
    used = np.array([True, len(xs) == 2] * 2 + list(resolved.free))

    def natural(point):
        sigma, rho = coordinates.parameters(point)
        return np.r_[sigma.ravel(), rho[resolved.free]]

    def expected(point):
        sigma, rho = coordinates.parameters(point)
        if priors.beta == "flat":
            value = dense.loglik(xs, y, domain, *covariance(sigma, rho), reml=True)
        else:
            x = dense.stacked_design(xs)
            v = dense.marginal_covariance(domain, *covariance(sigma, rho))
            law = stats.multivariate_normal(NORMAL.mean * x.sum(1), v + NORMAL.sd**2 * x @ x.T)
            value = law.logpdf(y.ravel())
        jacobian = np.linalg.slogdet(slopes(natural, point)[used])[1]
        return value + log_prior(priors, sigma, rho) + jacobian - (point[~used] ** 2).sum() / 2

    points = 1.5 * np.random.default_rng(1).standard_normal((5, 6))
    built = bk.pymc_model(model, priors=priors, form="marginal")
    evaluate = evaluator(built, [built.logp(), built.dlogp()])
    assert np.ptp([evaluate({"point": point})[0] - expected(point) for point in points]) < 1e-6
    for point in points:
        numeric = slopes(lambda at: log_posterior(at, *data)[0], point)
        np.testing.assert_allclose(evaluate({"point": point})[1], numeric, atol=1e-6)


@every_case
def test_textbook_form_integrates_to_the_collapsed_form(model, priors):
    collapsed = bk.pymc_model(model, priors=priors)
    textbook = bk.pymc_model(model, priors=priors, form="textbook")
    point = random_point(collapsed, np.random.default_rng(2))
    evaluate, shape = evaluator(textbook, [textbook.logp()]), (len(model.responses), 6)

    def joint(effects):
        return evaluate(point | {"u_standard": effects.reshape(shape)})[0]

    # The density is quadratic in the effects, so unit differences give the integral exactly.
    moves = np.eye(np.prod(shape))
    centre, each = joint(0 * moves[0]), np.array([joint(move) for move in moves])
    curvature = each[:, None] + each - centre - [[joint(a + b) for a in moves] for b in moves]
    slope = each - centre + np.diag(curvature) / 2
    volume = np.linalg.slogdet(curvature / (2 * np.pi))[1]
    integral = centre + (slope @ np.linalg.solve(curvature, slope) - volume) / 2
    assert integral == pytest.approx(evaluator(collapsed, [collapsed.logp()])(point)[0], abs=1e-7)


def test_coefficients_are_drawn_from_their_dense_conditional_law():
    (model, priors), count = CASES["two"], 20_000
    form = build_target(Estimator.of(model), resolve_priors(priors, model)).quadratic
    covs = dense.covariances((2.0, 0.1, -0.7, 0.2, 0.9, 0.8))
    delta = form.draw_delta(*(np.tile(c, (count, 1, 1)) for c in covs), np.random.default_rng(3))
    gls, gls_cov = dense.gls(*arrays(model), *covs)
    precision = np.linalg.inv(gls_cov) + np.eye(len(gls)) / NORMAL.sd**2
    mean = np.linalg.solve(precision, np.linalg.solve(gls_cov, gls) + NORMAL.mean / NORMAL.sd**2)
    standard = (survey_of(model).stats.to_beta(delta) - mean) @ np.linalg.cholesky(precision)
    assert np.abs(standard.mean(0)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(standard.T) - np.eye(len(gls))).max() < 4 * np.sqrt(2 / count)


@pytest.mark.parametrize("model", [ONE, TWO], ids=["one", "two"])
def test_pointwise_densities_are_ratios_of_dense_ones(model):
    theta = (0.3, 0.2, 1.0, 0.5, 0.4, -0.6) if model is TWO else (0.3, 0.5)
    at = (np.linspace(0, 1, len(model.terms)), *dense.covariances(theta))
    parameters, domain = Parameters.of(*(x[None] for x in at)), survey_of(model).regressors.domain

    def density(keep):
        # The Jacobian of the log is 1 / z.
        return dense.log_density(*arrays(model, keep), *at) - survey_of(model).y[keep].sum()

    rows = np.arange(len(domain))
    units = [density(rows >= 0) - density(rows != j) for j in rows]
    np.testing.assert_allclose(pointwise.unit_log_likelihood(model, parameters)[0], units)
    domains = [density(domain == d) for d in range(6)]
    np.testing.assert_allclose(pointwise.domain_log_likelihood(model, parameters)[0], domains)


def test_prior_draws_follow_the_priors_on_the_users_scale():
    priors = bk.Priors(
        beta={"size": bk.Normal(2, 0.1), ("other", "size"): bk.Normal(-5, 3)},
        sigma_u={"other": bk.HalfT(7, math.inf)},
        rho_u=bk.LKJ(4),
        rho_e=0,
    )
    drawn = resolve_priors(priors, TWO).draw(survey_of(TWO).stats, 4000, np.random.default_rng(5))
    beta, y = pd.DataFrame(drawn.beta[0], columns=TWO.terms), np.log(SURVEY["other"])
    level = beta["other", "Intercept"] + beta["other", "size"] * SURVEY["size"].mean()
    laws = [
        (beta["food", "size"], stats.norm(2, 0.1)),
        (beta["other", "size"], stats.norm(-5, 3)),
        (level, stats.norm(y.mean(), 10 * y.std(ddof=0))),
        (drawn.sigma[0, :, 0, 1], stats.halfnorm(scale=7)),
        (drawn.rho[0, :, 0], stats.beta(4, 4, -1, 2)),
    ]
    assert min(stats.kstest(values, law.cdf).pvalue for values, law in laws) > 0.001
    assert not drawn.rho[..., 1].any()


def test_priors_print_with_the_defaults_worked_out():
    text = bk.Priors(beta={"size": "flat"}, rho_u=0).describe(TWO)
    x = np.c_[np.ones(len(SURVEY)), SURVEY["size"]]
    spread = np.sqrt(np.linalg.lstsq(x, np.log(SURVEY["other"]))[1][0] / (len(x) - 2))
    lines = {" ".join(line.split()) for line in text.splitlines()}
    assert f"sigma_u[other] HalfT(scale={spread:.4g}, df=3)" in lines
    assert {"beta[food, size] flat", "rho_u fixed at 0", "rho_e LKJ(eta=1)"} <= lines


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bk.Normal(0, 0), "sd of a Normal"),
        (lambda: bk.Normal(np.nan, 1), "mean of a Normal"),
        (lambda: bk.HalfT(np.inf), "scale of a HalfT"),
        (lambda: bk.LKJ("2"), "eta of an LKJ"),
        (lambda: bk.Priors(rho_u=0.5), "bk.LKJ"),
        (lambda: bk.Priors(sigma_u=1), "bk.HalfT"),
        (lambda: bk.Priors(beta={"size": (0, 1)}), "bk.Normal"),
        (lambda: bk.Priors(beta={"sise": "flat"}).describe(TWO), "Did you mean 'size'"),
        (lambda: bk.Priors(sigma_e={"fod": bk.HalfT(1)}).describe(TWO), "Did you mean 'food'"),
        (lambda: bk.fit_bayes(TWO, priors={"beta": "flat"}), "bk.Priors"),
        (lambda: bk.fit_bayes(TWO, chains=0), "chains"),
        (lambda: bk.fit_bayes(TWO, draws=3), "draws"),
        (lambda: bk.fit_bayes(SURVEY), "bk.Model"),
        (lambda: bk.pymc_model(TWO, form="centred"), "textbook"),
    ],
)
def test_bad_input_names_its_remedy(call, message):
    with pytest.raises(bk.InputError, match=message):
        call()


def test_diagnostics_are_those_of_arviz_for_each_quantity_that_moves():
    noise = np.random.default_rng(6).standard_normal((4, 501))
    moving = lfilter([1], [1, -0.5], noise) + 0.3 * np.arange(4)[:, None]
    undefined = np.where(noise > 2, np.nan, noise)
    draws = np.stack([np.ones_like(noise), moving, undefined], axis=-1)
    r_hat, ess = diagnostics.convergence(draws)
    np.testing.assert_allclose(r_hat, [np.nan, float(az.rhat(moving)), np.nan])
    np.testing.assert_allclose(ess, [np.nan, float(az.ess(moving)), np.nan])
    error = np.asarray(az.mcse(moving)).item()
    np.testing.assert_allclose(diagnostics.mean_error(draws), [0, error, np.nan])


def test_a_single_chain_has_an_r_hat():
    noise = np.random.default_rng(6).standard_normal(1001)
    draws = np.stack([noise, noise + np.linspace(0, 2, 1001)], axis=-1)[None]
    steady, drifting = diagnostics.convergence(draws).r_hat
    assert steady < 1.01 < drifting
