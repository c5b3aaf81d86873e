"""Scales by domain, and errors from the residuals, against known truths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bnerkit as bk
from bnerkit.core.laws import Units
from bnerkit.core.noise import Streams
from tests import expect, synthetic
from tests.synthetic import TWO_LEVEL
from tests.two_level_data import UNITS


def test_scales_follow_the_true_ones_and_mend_the_gini():
    nothing = (synthetic.COV_U, 0 * synthetic.COV_C, 1e-6 * synthetic.COV_E)
    units = synthetic.with_scales(
        TWO_LEVEL.census(areas=60, sizes=150, cluster_size=150, covs=nothing)
    )
    data, gini = units[units["rank"] < 25], [bk.gini("food")]
    fits = {
        name: bk.fit_reml(TWO_LEVEL.model(data, cluster=None, variance=name))
        for name in ("common", "domain")
    }
    true = units.groupby("area")["scale"].first()
    assert stats.linregress(
        fits["domain"].error_scales["food"], true / np.sqrt((true**2).mean())
    ).slope == pytest.approx(1, abs=0.15)
    assert_allclose(np.diag(fits["domain"].cov_e), np.diag(fits["common"].cov_e), rtol=0.01)
    assert fits["domain"].aic < fits["common"].aic and fits["common"].error_scales is None

    population = bk.Population(units, id="unit")
    options = {"indicators": gini, "bootstrap": 0, "rng": 1}
    with pytest.warns(bk.ModelWarning, match='variance="domain"'):
        common = fits["common"].predict(population, **options)
    truth = bk.true_values(units, ["food", "other"], domain="area", indicators=gini)
    own = fits["domain"].predict(population, **options)
    coverage = bk.compare(common=common, own=own, truth=truth).summary()["coverage"].to_numpy()
    assert coverage[0] < 0.7 and coverage[1] > 0.95 - 3 * np.sqrt(0.05 / 60) and not own.notes


def law_before_sampling(fit, domains):
    law = fit._estimator.likelihood.law_before_sampling(fit._parameters, domains)
    return fit._inference.extended.of_law(law, np.full(domains, -1))


@expect.boundary
def test_scales_are_bounded_so_that_means_are_finite():
    fit = bk.fit_reml(
        TWO_LEVEL.model(synthetic.even_sample(synthetic.with_scales(UNITS, 1.5)), variance="domain")
    )
    logs = law_before_sampling(fit, 50_000).errors.logs
    drawn = logs.draw(Streams([np.random.default_rng(0)])).mean - logs.mean
    assert 2.5 < np.exp(drawn.max()) < 3


@pytest.mark.parametrize("weighted", [False, True])
def test_errors_are_the_residuals_rescaled_to_the_fitted_covariance(weighted):
    model = bk.ModelScenario(errors="skewed").draw(1).model
    data = model.data.assign(w=np.random.default_rng(0).uniform(1, 3, 500))
    fit = bk.fit_reml(
        bk.Model(model.formulas, data, domain="domain", weights="w", errors="empirical"),
        weighted=weighted,
    )
    units = Units(np.empty((200_000, 0)), np.zeros(200_000, dtype=int))
    (errors,) = law_before_sampling(fit, 1).errors.draw(
        units, Streams([np.random.default_rng(1)]), 1
    )
    assert len(np.unique(errors, axis=0)) == 500 and stats.skew(errors[:, 0]) > 0.8
    assert_allclose(errors.mean(0), 0, atol=4 / np.sqrt(200_000))
    assert_allclose(np.cov(errors.T), fit.cov_e, rtol=4 * np.sqrt(6 / 200_000))
