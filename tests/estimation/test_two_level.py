"""The two-level algebra against full matrices."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import bnerkit as bk
from bnerkit.core.levels import Level
from bnerkit.core.matrices import symmetric_basis
from bnerkit.core.parameters import Parameters
from bnerkit.estimation.optimiser import fit_from_many_starts, refit
from bnerkit.survey.model import survey_of
from tests import dense_clusters, synthetic
from tests.synthetic import TWO_LEVEL

DATA = synthetic.uneven_sample(TWO_LEVEL.census(areas=5))
SURVEYS = {k: survey_of(TWO_LEVEL.model(DATA, TWO_LEVEL.formulas[:k])) for k in (1, 2)}


def random_covs(seed, responses, singular):
    factors = np.random.default_rng(seed).normal(0, 0.5, (3, responses, responses))
    factors[singular, :, -1] = 0
    covs = factors @ factors.swapaxes(1, 2)
    covs[2] += 0.1 * np.eye(responses)
    return covs


COVS = st.builds(
    random_covs,
    st.integers(0, 10**6),
    st.sampled_from([2, 2, 1]),
    st.sampled_from([[], [0], [1], [0, 1]]),
)


def dense_pieces(covs, reml, data=DATA):
    x, y = dense_clusters.matrices(data, covs.shape[-1])
    inverse = np.linalg.inv(dense_clusters.covariance(data, covs))
    cov = np.linalg.inv(x.T @ inverse @ x)
    p = inverse - inverse @ x @ cov @ x.T @ inverse
    deviance = len(y) * np.log(2 * np.pi) - np.linalg.slogdet(inverse)[1] + y @ p @ y
    deviance -= reml * np.linalg.slogdet(2 * np.pi * cov)[1]
    return deviance, cov @ x.T @ inverse @ y, cov, p, p if reml else inverse, p @ y


@given(COVS, st.booleans())
def test_likelihood_gls_and_derivatives(covs, reml):
    size = covs.shape[-1]
    likelihood = SURVEYS[size].likelihood(reml=reml)
    at = likelihood.evaluate(covs[None])
    deviance, beta, cov, p, traced, py = dense_pieces(covs, reml)
    assert_allclose(at.deviance[0], deviance, rtol=1e-10)
    assert_allclose(at.beta[0], beta, atol=1e-9)
    assert_allclose(at.beta_cov[0], cov, atol=1e-9)

    def in_frames(frames):
        slopes = [
            dense_clusters.covariance(DATA, np.eye(3)[level, :, None, None] * (frame @ e @ frame.T))
            for level, frame in enumerate(frames)
            for e in symmetric_basis(size)
        ]
        products, working = np.array([traced @ v for v in slopes]), np.array(slopes) @ py
        traces = np.einsum("iab,jba->ij", products, products)
        return np.trace(products, axis1=1, axis2=2) - working @ py, working @ p @ working.T, traces

    gradient, _, traces = in_frames([np.eye(size)] * 3)
    assert_allclose(likelihood.gradient(at)[0], gradient, rtol=1e-7, atol=1e-7)
    assert_allclose(likelihood.information(at)[0], traces / 2, rtol=1e-7, atol=1e-7)
    frames = np.random.default_rng(1).normal(size=covs.shape)
    gradient, average, traces = in_frames(frames)
    first, second = likelihood.derivatives(at, frames[None])
    assert_allclose(first[0], gradient, rtol=1e-7, atol=1e-7)
    assert_allclose(second[0], 2 * average - traces, rtol=1e-6, atol=1e-6)
    assert_allclose(likelihood.quick_derivatives(at, frames[None])[1][0], average, 1e-6, 1e-6)


@given(COVS)
def test_law_is_the_conditional_normal(covs):
    """Two units in sampled clusters, one in another, and one in a domain without a sample."""
    size, survey = covs.shape[-1], SURVEYS[covs.shape[-1]]
    beta = dense_pieces(covs, True)[1] + 0.1
    law = survey.likelihood().law(Parameters(beta[None], covs[None]), np.array([0, -1]))
    domain, numbers = np.array([0, 0, 0, 1]), np.array([0, 2, 99, 100])
    new = DATA.iloc[:4].assign(area=[1, 1, 1, 9], psu=[1, 3, 6, 1])
    both = dense_clusters.covariance(pd.concat([DATA, new]), covs)
    x, y = dense_clusters.matrices(DATA, size)
    gain = both[len(y) :, : len(y)] @ np.linalg.inv(both[: len(y), : len(y)])
    cov = both[len(y) :, len(y) :] - gain @ both[: len(y), len(y) :] - np.kron(np.eye(4), covs[2])
    cov = cov.reshape(4, size, 4, size)

    own = law.effects.descend(Level(domain, domain, numbers, 1 + 0 * domain))
    assert_allclose(own.mean.ravel(), gain @ (y - x @ beta), atol=1e-9)
    assert_allclose(own.cov[0], [cov[c, :, c] for c in range(4)], atol=1e-9)
    loading = law.effects.levels[1].total_given_domain(numbers).loading[0]
    for c, other in [(0, 1), (0, 2)]:
        shared = loading[c] @ law.effects.cov[0, 0] @ loading[other].T
        assert_allclose(shared, cov[c, :, other], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_optimum_is_no_worse_than_a_general_optimiser(seed):
    covs = [synthetic.COV_U, synthetic.COV_C * (seed != 1), synthetic.COV_E]
    data = synthetic.uneven_sample(TWO_LEVEL.census(seed=seed, areas=4, covs=covs))
    likelihood = survey_of(TWO_LEVEL.model(data)).likelihood()
    found = fit_from_many_starts(likelihood)

    def deviance(point):
        factors = np.zeros((3, 2, 2))
        factors[:, *np.tril_indices(2)] = point.reshape(3, 3)
        return dense_pieces(factors @ factors.swapaxes(1, 2), True, data)[0]

    assert found.converged[0]
    assert found.deviance[0] < minimize(deviance, np.tile([0.4, 0, 0.4], 3)).fun + 1e-6
    assert found.on_boundary[0] == (np.linalg.eigvalsh(found.covs[0]).min() < 1e-12)


def test_batched_refits_from_the_boundary_match_single_fits():
    survey = survey_of(TWO_LEVEL.model(synthetic.uneven_sample(TWO_LEVEL.census(areas=30))))
    y = survey.y + 0.5 * np.random.default_rng(0).normal(size=(6, *survey.y.shape))
    likelihood = survey.likelihood().of_responses(y)
    batch = refit(likelihood, np.array([[np.zeros((2, 2)), np.zeros((2, 2)), np.eye(2)]]))
    single = [fit_from_many_starts(likelihood.take(np.array([b]))).deviance[0] for b in range(6)]
    assert batch.converged.all()
    assert_allclose(batch.deviance, single, rtol=0, atol=1e-6)


@pytest.mark.parametrize("cluster", [None, "psu"])
def test_a_rival_maximum_is_found_when_a_slope_differs_between_domains(cluster):
    """The pooled slope is the one between domains. The best fit has the one within them."""
    units, rng = TWO_LEVEL.census(areas=40, sizes=24, cluster_size=4), np.random.default_rng(0)
    within, between = rng.normal(size=len(units)), rng.normal(size=41)[units["area"]]
    data = units.assign(x=0.1 * within + 2 * between, y=np.log(units["food"]) + 1.5 * within)
    fit = bk.fit_reml(TWO_LEVEL.model(data, "y ~ x", cluster=cluster, transform="identity"))
    assert fit.beta["y", "x"] == pytest.approx(15, abs=1)
