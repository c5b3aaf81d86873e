import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr

from bnerkit.results.intervals import lognormal_parameters, probit_parameters, studentise


@pytest.mark.parametrize("centre", [-9, -3, 0, 0.4, 2])
@pytest.mark.parametrize("spread", [1e-4, 0.1, 1, 2])
def test_normal_parameters_are_recovered_from_the_moments_of_their_transforms(centre, spread):
    nodes = np.linspace(-12, 12, 4001)
    weights = stats.norm.pdf(nodes) / stats.norm.pdf(nodes).sum()
    for back, recover in [(np.exp, lognormal_parameters), (ndtr, probit_parameters)]:
        values = back(centre + spread * nodes)
        mean = weights @ values
        found = recover(np.array([mean]), np.array([weights @ (values - mean) ** 2]))
        assert_allclose(np.ravel(found), [centre, spread**2], rtol=1e-4, atol=1e-12)


def test_a_wide_share_gets_the_t_interval_of_its_probit():
    """The spread is estimated with 7 degrees of freedom, so the exact pivot is known."""
    rng, count = np.random.default_rng(0), 40_000
    variances = np.r_[1, rng.chisquare(7, count) / 7]
    # For Phi(sd Z), the mean is 1/2 and the variance is an arcsine.
    on_shares = (np.arcsin(variances / (1 + variances)) / (2 * np.pi))[:, None]
    half, truths = np.full((count + 1, 1), 0.5), ndtr(rng.normal(size=(count, 1)))
    limits = studentise(half[0], on_shares[0], half[1:], on_shares[1:], truths, "probit").limits(
        0.95
    )
    quantile = stats.t.ppf(0.975, 7)
    mcse = np.sqrt(0.025 * 0.975 / count) / stats.t.pdf(quantile, 7)
    assert_allclose(stats.norm.ppf(limits[:, 0]), [-quantile, quantile], atol=4 * mcse)
