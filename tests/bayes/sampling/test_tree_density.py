"""The compiled density with clusters or halves, against the PyMC model that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from bnerkit.bayes.priors import resolve_priors
from bnerkit.bayes.sampling import forms, samplers, tree_density
from bnerkit.bayes.target import build_target, sampler_data
from bnerkit.uncertainty.estimator import Estimator
from tests import synthetic, two_level_data
from tests.bayes.uncompiled import evaluator
from tests.synthetic import TWO_LEVEL

pytestmark = pytest.mark.xdist_group("bayes")
SURVEY = synthetic.uneven_sample(TWO_LEVEL.census())
PRIORS = bk.Priors(
    beta=bk.Normal(0.3, 0.4), sigma_u=bk.HalfT(0.3, 4), rho_u=0, rho_cluster=bk.LKJ(3)
)
CASES = {
    "clusters, priors": (TWO_LEVEL.model(SURVEY), False, PRIORS),
    "clusters, weights": (TWO_LEVEL.model(SURVEY), True, None),
    "one response": (TWO_LEVEL.model(SURVEY, TWO_LEVEL.formulas[0]), False, None),
    "halves": (TWO_LEVEL.model(two_level_data.HALVES, cluster=None, missing="keep"), False, None),
    "halves, clusters": (TWO_LEVEL.model(two_level_data.HALVES, missing="keep"), False, None),
}


@pytest.mark.parametrize("case", CASES)
def test_the_density_is_pymcs_and_the_gradient_is_its_own(case):
    model, weighted, priors = CASES[case]
    target = build_target(Estimator.of(model, weighted), resolve_priors(priors, model))
    data = sampler_data(target)
    block, built = tree_density.packed(data), forms.sampler_model(data, forms.sizes_of(target))
    pymcs, differences = evaluator(built, [built.logp(), *built.free_RVs]), []

    def ours(point):
        gradient = np.empty(len(point))
        return tree_density.log_posterior(point, block, gradient), gradient

    for point in np.random.default_rng(1).normal(size=(3, tree_density.dimension(data))):
        named = tree_density.variables(point[None, None], data)
        parts = np.split(point, np.cumsum([named["whitened"].size, data["unit"].size]))
        parts[1] = parts[1].reshape(data["unit"].shape)
        logp, *values = pymcs(dict(zip((x.name for x in built.value_vars), parts, strict=False)))
        for variable, value in zip(built.free_RVs, values, strict=True):
            assert_allclose(named[variable.name][0, 0], value)
        differences.append(ours(point)[0] - logp)
        steps = 1e-5 * np.eye(len(point))
        slopes = [(ours(point + step)[0] - ours(point - step)[0]) / 2e-5 for step in steps]
        assert_allclose(ours(point)[1], slopes, rtol=1e-5, atol=1e-5)
    assert np.ptp(differences) < 1e-7


def test_clusters_need_no_pymc_model_to_be_compiled(monkeypatch):
    monkeypatch.setattr(samplers, "sample_reusing", None)
    model = TWO_LEVEL.model(synthetic.uneven_sample(TWO_LEVEL.census(areas=30)))
    bayes, reml = bk.fit_bayes(model, rng=1), bk.fit_reml(model)
    assert (abs(bayes.beta - reml.beta) < 0.2 * reml.beta_se).all() and not bayes.divergences
    assert_allclose(bayes.cov_e, reml.cov_e, rtol=0.1)
