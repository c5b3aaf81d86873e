"""Bayes with missing halves, zeros and scales. comparisons/responses.py runs them compiled."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import bnerkit as bk
from bnerkit.bayes.draws import Draws
from bnerkit.bayes.libraries import az, bundle, pm, shape_of
from bnerkit.bayes.sampling import samplers
from bnerkit.estimation.hurdle import Zeros
from bnerkit.estimation.scales import DomainScales
from tests import dense_clusters, expect, synthetic
from tests.bayes.levels import PARAMETERS, covs_in
from tests.bayes.uncompiled import evaluator, interpreted
from tests.synthetic import TWO_LEVEL

UNITS = synthetic.with_scales(TWO_LEVEL.census(areas=12))
SURVEY = synthetic.even_sample(UNITS)
POPULATION = bk.Population(UNITS, id="unit")
HALVES = synthetic.with_halves(SURVEY)
ZEROS = synthetic.even_sample(synthetic.with_zeros(UNITS, ["food", "other"]))


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (HALVES, {"missing": "keep", "cluster": None}),
        (ZEROS, {"zeros": True, "variance": "domain"}),
        (
            ZEROS,
            {
                "zeros": True,
                "variance": "domain",
                "cluster": None,
                "formulas": TWO_LEVEL.formulas[0],
            },
        ),
    ],
)
def test_the_likelihoods_are_the_dense_ones(data, options):
    model, rng = TWO_LEVEL.model(data, **options), np.random.default_rng(1)
    built, size = bk.pymc_model(model), len(model.responses)
    point = {
        built.rvs_to_values[rv].name: 0.5 * rng.standard_normal(shape_of(rv))
        for rv in built.free_RVs
    }
    names = [
        *PARAMETERS,
        "likelihood",
        "scale",
        "zeros_likelihood",
        "zeros_beta",
        "zeros_u",
        "zeros_v",
    ]
    names = [name for name in names if name in built]
    found = dict(zip(names, evaluator(built, [built[name] for name in names])(point), strict=True))

    (x, y), covs = (
        dense_clusters.matrices(data.replace({"food": 0, "other": 0}, np.nan), size),
        covs_in(found),
    )
    area, cluster = data["area"].to_numpy() - 1, data.groupby(["area", "psu"]).ngroup()
    scale, seen = found.get("scale", np.ones((12, size)))[area].ravel(), ~np.isnan(y)
    cov = dense_clusters.covariance(data, [*covs[:-1], 0 * covs[-1]])
    cov += np.kron(np.eye(len(data)), covs[-1]) * np.outer(scale, scale)
    law = stats.multivariate_normal((x @ found["beta"])[seen], cov[seen][:, seen])
    assert found["likelihood"] == pytest.approx(law.logpdf(y[seen]), abs=1e-7)
    if model.zeros:
        gamma, first = found["zeros_beta"], y[::size]
        odds = (x[:, :3] @ gamma[:3]).reshape(-1, size) + found["zeros_u"][area]
        if size == 2:
            odds[:, 1] += x[1::2, 3:] @ gamma[3:5] + np.where(
                np.isnan(first), gamma[5], gamma[6] * first
            )
            odds += found["zeros_v"][cluster]
        expected = stats.bernoulli.logpmf(~seen, expit(odds.ravel())).sum()
        assert found["zeros_likelihood"] == pytest.approx(expected)


@expect.unreliable_draws
def test_draws_near_the_likelihood_fit_predict_as_it_does():
    """Draws of the scales and of the zeros' effects stand in for that fit's laws of them."""
    model = TWO_LEVEL.model(ZEROS, cluster=None, zeros=True, variance="domain")
    rng = np.random.default_rng(2)
    shape = (2, 500)
    fit = bk.fit_reml(model)
    scales, zeros = (next(fit._inference.parts(kind)) for kind in (DomainScales, Zeros))
    table = fit.zero_parameters()["estimate"]

    def near(values):
        return np.asarray(values) * (1 + 1e-6 * rng.standard_normal(shape + np.shape(values)))

    def drawn(effects):
        own = zip(effects.mean[0, :-1], effects.cov[0, :-1], strict=True)
        return np.stack([rng.multivariate_normal(*pair, shape) for pair in own], axis=2)

    extras = {
        "scale": np.exp(drawn(scales.logs)),
        "sigma_scale": near([0.2, 0.2]),
        "rho_scale": near(0.5),
        "zeros_beta": near(table.drop("var_u", level="term")),
        "zeros_sigma_u": near(np.sqrt(table.xs("var_u", level="term"))),
        "zeros_u": np.concatenate([drawn(part.odds.effects) for part in zeros.logistic], axis=-1),
    }
    theta = fit.variance_parameters(method="wald")["estimate"].to_numpy().reshape(2, 3)
    draws = Draws(
        near(fit.beta), near(np.sqrt(theta[:, :2])), near(0.999 * theta[:, 2]), {}, extras=extras
    )
    bayes = bk.BayesFit.from_idata(model, bundle({"posterior": draws.labelled(model, [])}))
    ours, theirs = bayes.predict(POPULATION, rng=1), fit.predict(POPULATION, bootstrap=0, rng=1)
    # Beyond Monte Carlo error, the effects here follow each draw's scales, and there their mean.
    assert (abs(ours.wide() - theirs.wide()) < 4 * ours.mcse() + 0.1 * ours.wide("rmse")).all(
        axis=None
    )
    assert_allclose(bayes.zero_parameters()["estimate"], table, rtol=1e-5)
    assert_allclose(bayes.error_scales, fit.error_scales, rtol=0.03)
    assert set(ours.check()["verdict"]) <= {"pass", "skipped"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bnerkit.errors.SamplingWarning")
def test_a_sampled_fit_survives_saving(monkeypatch, tmp_path):
    def short_run(built, length, seed, talk, names):
        step = pm.NUTS(model=built, max_treedepth=2, early_max_treedepth=2)
        options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        options |= {"draws": length.draws, "tune": length.tune, "chains": length.chains}
        return pm.sample(model=built, step=step, random_seed=seed, **options)

    monkeypatch.setattr(samplers, "compile_model", lambda *_: 1 / 0)
    monkeypatch.setattr(samplers, "sample_ordinary", short_run)
    model = TWO_LEVEL.model(
        ZEROS, TWO_LEVEL.formulas[0], cluster=None, zeros=True, variance="domain"
    )
    with interpreted():
        fit = bk.fit_bayes(model, draws=10, tune=10, chains=1, rng=1)
    fit.idata.to_netcdf(tmp_path / "fit.nc")
    stored = az.from_netcdf(tmp_path / "fit.nc")
    loaded = bk.BayesFit.from_idata(model, stored)
    pd.testing.assert_frame_equal(*(own.predict(POPULATION, rng=1).table for own in (fit, loaded)))
    pd.testing.assert_frame_equal(fit.tidy(), loaded.tidy())
    assert "Prior of zeros_sigma_u" in fit.summary()
    with pytest.raises(bk.InputError, match="the model lacks variance"):
        bk.BayesFit.from_idata(
            TWO_LEVEL.model(ZEROS, TWO_LEVEL.formulas[0], cluster=None, zeros=True), stored
        )
    with pytest.raises(bk.InputError, match="not built for zeros=True"):
        fit.to_arviz(log_likelihood="unit")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bk.fit_bayes(TWO_LEVEL.model(SURVEY, errors="empirical")), "not built for Bayes"),
        (
            lambda: bk.fit_bayes(TWO_LEVEL.model(ZEROS, zeros=True), weighted=True),
            "not built for zeros",
        ),
        (
            lambda: bk.pymc_model(TWO_LEVEL.model(HALVES, missing="keep"), form="textbook"),
            "not built for missing",
        ),
        (
            lambda: bk.BayesFit.from_idata(
                TWO_LEVEL.model(SURVEY, variance="domain"), None, effects="sampled"
            ),
            "not built for variance",
        ),
    ],
)
def test_what_is_not_built_is_refused_by_name(call, message):
    with pytest.raises(bk.InputError, match=message):
        call()
