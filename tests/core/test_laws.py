"""One law serves prediction and the bootstrap, so a new one reaches both."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from bnerkit.core import noise
from bnerkit.core.laws import Law
from bnerkit.core.parameters import Parameters
from bnerkit.data import survey as survey_module
from tests import designs, synthetic
from tests.test_docs import code_of


@pytest.mark.parametrize("shape", [noise.normal, noise.heavy_tailed, noise.skewed])
def test_units_share_what_the_model_says_whatever_the_shape(shape):
    covs = np.array([designs.COV_U, designs.COV_C, designs.COV_E])
    law = Law.before_sampling(Parameters(np.zeros((1, 2)), covs[None]), 2, shape, shape)
    streams, units = noise.Streams([np.random.default_rng(1)]), designs.census(0, 2, 2, 2)[:5]
    law = law.repeat(40_000).realise(streams).by_cluster(np.array([0, 0, 1]), np.arange(3))
    y = law.realise(streams).draw_units(np.zeros((1, 5, 2)), np.array([0, 0, 1, 1, 2]), streams)
    products = y.reshape(-1, 10, 1) * y.reshape(-1, 1, 10)
    error = products.std(0) / np.sqrt(len(y))
    assert (np.abs(products.mean(0) - designs.covariance(units, covs)) < 4 * error).all()


def test_the_manuals_law_reaches_prediction_and_the_bootstrap(units, monkeypatch):
    page = {}
    exec(code_of(Path(__file__).parents[2] / "docs" / "architecture.md")[0], page)
    monkeypatch.setattr(survey_module, "OneLevel", page["UniformErrors"])
    fit = bk.fit_reml(synthetic.model(synthetic.survey(units), "food ~ 1", transform="identity"))
    population = bk.Population(units.loc[units.index.repeat(20)])
    extent = bk.NonAdditive("range", lambda z: np.ptp(z, axis=-1), vectorized=True)
    result = fit.predict(population, indicators=extent, bootstrap=30, draws=5, rng=1)
    # 800 uniform errors span nearly their whole range; normal ones would span 6.4 sd.
    spread = np.sqrt(fit.cov_e.iloc[0, 0])
    assert_allclose(result.table["estimate"], np.sqrt(12) * spread, rtol=0.01)
    assert abs(result.errors("range").mean(axis=None)) < 0.3 * spread


@pytest.mark.parametrize("size", [(1,), (3, 7), (4, 5000)])
def test_choose_draws_what_numpy_does(size):
    chances = np.random.default_rng(0).lognormal(0, 2, 50) * (np.arange(50) % 7 > 0)
    chances /= chances.sum()
    ours = noise.choose(np.random.default_rng(1), chances, size)
    assert (ours == np.random.default_rng(1).choice(50, size, p=chances)).all()
