"""The draws of a law have the covariances that the model gives them."""

import numpy as np
import pytest

from bnerkit.core import noise
from bnerkit.core.effects import Effects
from bnerkit.core.laws import Errors, NestedErrorLaw, Units
from bnerkit.core.levels import Level
from bnerkit.estimation.residuals import Residuals, choose
from bnerkit.estimation.scales import LogScales, ScaledErrors
from tests import dense_clusters, synthetic
from tests.synthetic import TWO_LEVEL


@pytest.mark.parametrize("shape", [noise.normal, noise.heavy_tailed, noise.skewed])
def test_units_share_what_the_model_says_whatever_the_shape(shape):
    covs = np.array([synthetic.COV_U, synthetic.COV_C, synthetic.COV_E])
    effects, errors = Effects.before_sampling(covs[None, :2], 2, shape), Errors(covs[2:], shape)
    law = NestedErrorLaw(np.zeros((1, 2)), np.arange(2), effects, errors).repeat(40_000)
    streams = noise.Streams([np.random.default_rng(1)])
    units = TWO_LEVEL.census(seed=0, areas=2, sizes=4, cluster_size=2)[:5]
    cluster, domain = np.array([0, 0, 1, 1, 2]), np.array([0, 0, 1])
    law = law.draw_effects(
        [Level.of(domain[cluster], np.arange(2)), Level.of(cluster, domain)], streams
    )
    y = law.draw_units(Units(np.zeros((5, 2)), cluster), streams)
    products = y.reshape(-1, 10, 1) * y.reshape(-1, 1, 10)
    error = products.std(0) / np.sqrt(len(y))
    assert (np.abs(products.mean(0) - dense_clusters.covariance(units, covs)) < 4 * error).all()


@pytest.mark.parametrize("size", [(1,), (3, 7), (4, 5000)])
def test_choose_draws_what_numpy_does(size):
    chances = np.random.default_rng(0).lognormal(0, 2, 50) * (np.arange(50) % 7 > 0)
    chances /= chances.sum()
    ours = choose(chances, np.random.default_rng(1).random(size))
    assert (ours == np.random.default_rng(1).choice(50, size, p=chances)).all()


@pytest.mark.parametrize("k", [0, 1])
@pytest.mark.parametrize("equal", [True, False])
def test_one_response_alone_takes_the_values_that_it_does_beside_the_other(k, equal):
    rng, cov = np.random.default_rng(2), np.array(synthetic.COV_E)[None]
    pool, chances = rng.normal(size=(1, 5, 2)), np.full((1, 5), 0.2)
    chances = chances if equal else rng.dirichlet(np.full(5, 4), 1)
    logs = LogScales.of(rng.normal(size=(1, 2, 2)), np.zeros((1, 2, 2, 2)))
    errors = ScaledErrors(cov, common=Residuals(cov, pool=pool, chances=chances), logs=logs)
    effects = Effects.of(rng.normal(size=(1, 2, 2)), np.zeros((1, 2, 2, 2)))
    law = NestedErrorLaw(np.array([[1.0, 2.0]]), np.arange(2), effects, errors)
    units, streams = Units(np.ones((20_000, 2)), np.ones(20_000, int)), noise.Streams([rng])
    both, alone = (x.draw_units(units, streams)[0] for x in (law, law._of_response(k)))
    expected, found = (np.unique(x.round(9), return_counts=True) for x in (both[:, k], alone))
    np.testing.assert_allclose(found[0], expected[0])
    assert (abs(found[1] - expected[1]) < 4 * np.sqrt(found[1] + expected[1])).all()
