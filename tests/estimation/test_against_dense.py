"""The sufficient-statistic algebra against full matrices."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from bnerkit.core.matrices import symmetric_basis
from bnerkit.core.parameters import Parameters
from bnerkit.core.statistics import build_regressors, summarise
from bnerkit.estimation.one_level import OneLevel, derivatives, evaluate, gradient, information
from bnerkit.estimation.optimiser import fit_from_many_starts, refit
from bnerkit.estimation.profile import Profile, theta_covariance, to_theta
from tests import dense


def make_case(seed, responses, rho_u):
    rng = np.random.default_rng(seed)
    sizes = np.r_[1, 6, rng.integers(1, 7, size=rng.integers(3, 7))]
    domain = np.repeat(np.arange(len(sizes)), sizes)
    xs = [
        np.c_[np.ones(len(domain)), rng.normal(3, 2, (len(domain), rng.integers(0, 3)))]
        for _ in range(responses)
    ]
    theta = np.r_[rng.uniform(0.1, 2, 2), rho_u, rng.uniform(0.1, 2, 2), rng.uniform(-0.9, 0.9)]
    theta = theta if responses == 2 else theta[[0, 3]]
    y = (
        rng.normal(5, 1, (len(domain), responses))
        + rng.normal(size=(len(sizes), responses))[domain]
    )
    return xs, y, domain, theta, summarise(build_regressors(xs, domain), y[None])


def cases(rho_u):
    return st.builds(make_case, st.integers(0, 10**6), st.sampled_from([2, 2, 1]), rho_u)


ANY_CASE = cases(st.floats(-1, 1))


@given(ANY_CASE, st.booleans())
def test_likelihood_and_gls(case, reml):
    xs, y, domain, theta, stats = case
    cov_u, cov_e = dense.covariances(theta)
    at = evaluate(stats, cov_u[None], cov_e[None], reml=reml)
    beta, cov = dense.gls(xs, y, domain, cov_u, cov_e)
    assert_allclose(
        -at.deviance[0] / 2, dense.loglik(xs, y, domain, cov_u, cov_e, reml), rtol=1e-10
    )
    assert_allclose(at.beta[0], beta, atol=1e-9)
    assert_allclose(at.beta_cov[0], cov, atol=1e-9)


@given(ANY_CASE, st.booleans())
def test_gradient_hessian_and_information(case, reml):
    xs, y, domain, theta, stats = case
    cov_u, cov_e = dense.covariances(theta)
    basis = symmetric_basis(len(xs))
    slopes = [(e, 0 * e) for e in basis] + [(0 * e, e) for e in basis]
    score, expected, _ = dense.score_and_information(xs, y, domain, cov_u, cov_e, reml, slopes)
    at = evaluate(stats, cov_u[None], cov_e[None], reml=reml)
    assert_allclose(-gradient(at)[0] / 2, score, rtol=1e-7, atol=1e-8)
    assert_allclose(information(at)[0], expected, rtol=1e-7, atol=1e-8)

    frame = np.array([[1.3, -0.4], [0.7, 0.5]])[: len(xs), : len(xs)]
    framed = [(frame @ u @ frame.T, frame @ e @ frame.T) for u, e in slopes]
    score, _, observed = dense.score_and_information(xs, y, domain, cov_u, cov_e, reml, framed)
    first, second = derivatives(at, frame[None])
    assert_allclose(-first[0] / 2, score, rtol=1e-7, atol=1e-8)
    assert_allclose(second[0] / 2, observed, rtol=1e-7, atol=1e-7)


@given(cases(st.floats(-0.95, 0.95)))
def test_information_of_the_papers_parameters(case):
    xs, y, domain, theta, stats = case
    steps = 1e-6 * np.eye(len(theta))
    slopes = [
        (np.array(dense.covariances(theta + h)) - dense.covariances(theta - h)) / 2e-6
        for h in steps
    ]
    cov_u, cov_e = dense.covariances(theta)
    expected = dense.score_and_information(xs, y, domain, cov_u, cov_e, True, slopes)[1]
    ours = theta_covariance(OneLevel(stats), np.array([cov_u, cov_e]))
    assert_allclose(ours, np.linalg.inv(expected), rtol=1e-5, atol=1e-6)


@given(cases(st.floats(-0.99, 0.99)))
def test_conditional_law(case):
    xs, y, domain, theta, stats = case
    cov_u, cov_e = dense.covariances(theta)
    beta = dense.gls(xs, y, domain, cov_u, cov_e)[0] + 0.1
    wanted = np.r_[np.unique(domain), -1]
    law = OneLevel(stats).law(Parameters.of(beta[None], cov_u[None], cov_e[None]), wanted).effects
    for position, d in enumerate(wanted):
        rows = domain == d
        mean, cov = np.zeros(len(xs)), cov_u + cov_e
        if rows.any():
            mean, cov = dense.conditional_unit([x[rows] for x in xs], y[rows], beta, cov_u, cov_e)
        assert_allclose(law.mean[0, position], mean, atol=1e-8)
        assert_allclose(law.cov[0, position] + cov_e, cov, atol=1e-8)


def test_conditional_law_at_a_singular_covariance():
    xs, y, domain, theta, stats = make_case(1, 2, rho_u=-1.0)
    cov_u, cov_e = dense.covariances(theta)
    beta = dense.gls(xs, y, domain, cov_u, cov_e)[0]
    law = OneLevel(stats).law(Parameters.of(beta[None], cov_u[None], cov_e[None])).effects
    cross = np.kron((domain == 1)[None], cov_u)
    weights = cross @ np.linalg.inv(dense.marginal_covariance(domain, cov_u, cov_e))
    assert_allclose(law.mean[0, 1], weights @ (y.ravel() - dense.stacked_design(xs) @ beta))
    assert_allclose(law.cov[0, 1], cov_u - weights @ cross.T)


def dense_maximum(xs, y, domain, start, fixed=None):
    def loss(theta):
        return -dense.loglik(xs, y, domain, *dense.covariances(theta), True)

    bounds = [(1e-12, 50), (1e-12, 50), (-1, 1), (0.01, 50), (0.01, 50), (-0.99, 0.99)]
    if fixed:
        bounds[fixed[0]] = (fixed[1], fixed[1])
    return -minimize(loss, np.clip(start, *np.array(bounds).T), bounds=bounds, tol=1e-12).fun


def test_optimum_is_no_worse_than_a_general_optimiser_on_dense_matrices():
    boundaries = []
    for seed in range(6):
        xs, y, domain, theta, stats = make_case(seed, 2, 0.3)
        found = fit_from_many_starts(OneLevel(stats))
        assert found.converged[0]
        assert -found.deviance[0] / 2 > dense_maximum(xs, y, domain, theta) - 1e-7
        assert found.on_boundary[0] == (np.linalg.eigvalsh(found.covs[0, 0])[0] < 1e-12)
        boundaries.append(found.on_boundary[0])
    assert any(boundaries) and not all(boundaries)


def test_profile_interval_ends_where_the_dense_profile_has_fallen():
    xs, y, domain, _, stats = make_case(4, 2, 0.3)
    found = fit_from_many_starts(OneLevel(stats))
    profile = Profile(OneLevel(stats), found.covs[0])
    theta = to_theta(found.covs[0])
    for index, side in [(0, 1), (3, 0), (5, 0), (5, 1)]:
        end = profile.interval(index, 3.84)[side]
        fall = -found.deviance[0] / 2 - dense_maximum(xs, y, domain, theta, (index, end))
        assert_allclose(fall, 1.92, atol=2e-3)


def test_batched_warm_refits_match_single_fits_even_from_the_boundary():
    rng = np.random.default_rng(0)
    domain = np.repeat(np.arange(12), 5)
    regressors = build_regressors([np.ones((60, 1))] * 2, domain)
    stats = summarise(
        regressors, rng.normal(size=(12, 60, 2)) + 0.5 * rng.normal(size=(12, 12, 2))[:, domain]
    )
    start = np.array([[np.zeros((2, 2)), np.eye(2)]])
    batch = refit(OneLevel(stats), start)
    single = [fit_from_many_starts(OneLevel(stats.take(np.array([b])))) for b in range(12)]
    assert batch.converged.all()
    assert_allclose(batch.deviance, [one.deviance[0] for one in single], atol=1e-7)
    assert list(batch.on_boundary) == [one.on_boundary[0] for one in single]


def test_a_maximum_on_the_ridge_of_nearly_proportional_errors_is_found():
    """y1 lacks a covariate that y2 has, and their errors are almost perfectly correlated."""
    rng, domain = np.random.default_rng(1), np.repeat(np.arange(6), 3)
    x, w, shared = rng.normal(size=(3, 18))
    y = (
        np.c_[0.1 * shared + w, shared + 0.01 * rng.normal(size=18)]
        + rng.normal(size=(6, 2))[domain]
    )
    xs = [np.c_[np.ones(18), x], np.c_[np.ones(18), x, w]]
    found = fit_from_many_starts(OneLevel(summarise(build_regressors(xs, domain), y[None])))
    # The other starts all end at a local maximum, whose deviance is 96.8.
    assert found.converged[0] and found.deviance[0] < 34
    assert_allclose(
        -found.deviance[0] / 2,
        dense.loglik(xs, y, domain, found.covs[0, 0], found.covs[0, 1], True),
    )


def test_nearly_proportional_responses_converge_to_the_maximum_of_their_unmixed_form():
    rng, domain = np.random.default_rng(0), np.repeat(np.arange(20), 4)
    regressors = build_regressors([np.ones((80, 1))] * 2, domain)
    y = rng.normal(size=(80, 2)) + rng.normal(size=(20, 1))[domain] * [1, 0]
    plain, mixed = (
        fit_from_many_starts(OneLevel(summarise(regressors, (y @ mixing)[None])))
        for mixing in (np.eye(2), [[1, 1], [0, 1e-4]])
    )
    assert mixed.converged[0]
    assert_allclose(mixed.deviance, plain.deviance + 2 * 79 * np.log(1e-4), rtol=0, atol=1e-5)
