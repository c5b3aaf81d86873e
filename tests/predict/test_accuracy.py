"""algorithm="auto" against long runs of "simulate", and "simulate" against plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bnerkit as bk
from bnerkit.core.laws import Errors, Law
from bnerkit.core.noise import Streams
from bnerkit.core.one_level import effects_given
from bnerkit.core.parameters import Parameters
from bnerkit.data.joining import build_census
from bnerkit.data.model import survey_of
from bnerkit.predict import curves
from bnerkit.predict.batch import Batch
from bnerkit.predict.indicators import resolve_indicators
from bnerkit.predict.predictor import Predictor
from bnerkit.predict.quadrature import OVER_UNITS, normal_rule
from tests import dense, synthetic

THETAS = {
    "simulation 1": (0.75, 1, -0.8, 0.5, 0.75, 0.8),
    "spain": (0.013, 0.018, 0.614, 0.451, 0.318, 0.377),
    "heavy tails": (0.5, 0.3, 0.3, 3, 2, 0.2),
    "heavy effects": (3, 3, -0.9, 0.3, 0.5, 0),
    "near +1": (0.3, 0.3, 0.999, 1, 1, 0.99),
    "near -1": (0.3, 0.5, -1, 0.6, 1.5, -0.99),
    "no effect": (0, 0, 0, 0.4, 3, 0.5),
}
STANDARD = ["mean_food", "mean_other", "mean_of_ratios", "ratio_of_means"]
READY = [bk.head_count("food", 3), bk.poverty_gap("other", 6), bk.ratio_above(0.5)]
DRAWS = 8000


def setting(theta, indicators, transform="log"):
    """Return both predictors at the true parameters, for domains from 1 to 600 units."""
    units = synthetic.census(1, [1, 6, 25, 30, 120, 600], [0, 2, 0, 10, 5, 50], theta)
    model = synthetic.model(synthetic.survey(units), transform=transform)
    census = build_census(model, bk.Population(units, id="unit"))
    beta = np.array([[1, 0.3, 0.6, 0.2, 1.5, 0.1]])
    parameters = Parameters.of(beta, *(cov[None] for cov in dense.covariances(theta)))
    means = survey_of(model).stats.residual_means(beta)[:, census.sampled]
    effects = effects_given(parameters, census.sample_sizes, means)
    batch = Batch(
        Law(parameters.beta, effects, Errors(parameters.cov_e)),
        survey_of(model).z[None],
        model.transforms,
    )
    resolved = resolve_indicators(indicators, model)
    return batch, *(Predictor(census, resolved, batch, name) for name in ("auto", "simulate"))


def streams(seed):
    return Streams([np.random.default_rng(seed)])


def assert_agree(mean, spread, long_run, own_draws):
    """Means within 2% of the predictive spread and spreads within 3%, beyond Monte Carlo error."""
    sd, noise = long_run.std(0), np.sqrt(1 / len(long_run) + 1 / own_draws)
    kurtosis = ((long_run - long_run.mean(0)) ** 4).mean(0) / sd**4
    assert (np.abs(mean - long_run.mean(0)) / sd < 0.02 + 3.5 * noise).all()
    # Beyond this kurtosis a run cannot judge a spread; test_lognormal_means... covers those.
    judged = kurtosis < 30
    assert judged.mean() > 0.3
    assert (np.abs(spread / sd - 1) < 0.03 + 3.5 * noise * np.sqrt(kurtosis - 1) / 2)[judged].all()


@pytest.mark.parametrize("name", THETAS)
def test_auto_agrees_with_a_long_simulation(name):
    batch, auto, simulate = setting(THETAS[name], STANDARD + READY)
    long_run = simulate.sampler.draw_many(batch, 2 * DRAWS, streams(1))
    (mean,), (variance,) = auto.moments(batch, streams(2), DRAWS)
    varies = long_run.std(0) > 0
    simulated = np.isnan(auto.closed_forms(batch)[0][0])
    own_draws = np.where(simulated, DRAWS, np.inf)[varies]
    assert_agree(mean[varies], np.sqrt(variance)[varies], long_run[:, varies], own_draws)

    _, auto, _ = setting(THETAS[name], STANDARD)
    matched = auto.sampler.draw_many(batch, DRAWS, streams(3))
    assert_agree(matched.mean(0), matched.std(0), long_run[..., :4], DRAWS)
    for domain in (4, 5):
        ours, theirs = (np.corrcoef(np.log(run[:, domain, :4].T)) for run in (matched, long_run))
        assert_allclose(ours, theirs, atol=0.05)


def test_the_rule_simulates_small_heavy_domains_and_not_large_light_ones():
    def simulated(name):
        batch, auto, _ = setting(THETAS[name], ["ratio_of_means"])
        return np.isnan(auto.closed_forms(batch)[0][0, :, 0])

    assert simulated("heavy tails")[1:5].all() and not simulated("spain")[4:].any()


@pytest.mark.parametrize("transform", [bk.Log(shift=0.5), "identity", ["log", "identity"]])
def test_means_under_other_transformations(transform):
    batch, auto, simulate = setting(THETAS["spain"], STANDARD[:2], transform)
    long_run = simulate.sampler.draw_many(batch, DRAWS, streams(1))
    (mean,), (variance,) = auto.closed_forms(batch)
    assert_agree(mean, np.sqrt(variance), long_run, np.inf)
    matched = auto.sampler.draw_many(batch, DRAWS, streams(2))
    assert_agree(matched.mean(0), matched.std(0), long_run, DRAWS)


def test_lognormal_means_have_their_exact_variance_however_heavy_the_tail():
    batch, auto, _ = setting(THETAS["heavy tails"], ["mean_food"])
    census = auto.census
    own = census.cells.domain == 2
    centre = np.repeat(
        census.cells.x[own, :4] @ batch.law.beta[0, :4], census.cells.count[own].astype(int)
    )
    cov = 0.5 + 3 * np.eye(25)
    means = np.exp(centre + 3.5 / 2) / 25
    assert_allclose(
        np.array(auto.closed_forms(batch))[:, 0, 2, 0], [means.sum(), means @ np.expm1(cov) @ means]
    )


@pytest.mark.parametrize("spread", [0.05, 0.7, 2, 6])
def test_quadrature_against_adaptive_integration(spread):
    nodes, weights = normal_rule(spread, OVER_UNITS)
    for location in (-6.1, -1.3, 0.4):
        exact = integrate.quad(
            lambda z, m=location: special.expit(m + spread * z) * stats.norm.pdf(z),
            -12,
            12,
            epsabs=1e-11,
        )[0]
        assert special.expit(location + spread * nodes) @ weights == pytest.approx(exact, abs=3e-7)


def test_pooling_a_continuous_covariate_changes_nothing_that_matters(survey, monkeypatch):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"area": rng.integers(1, 5, 80_000), "kind": "a", "size": rng.gamma(2, 2, 80_000)}
    )
    model = synthetic.model(survey[survey["area"] < 5])
    fit = bk.fit_reml(model)
    census = build_census(model, bk.Population(rows))
    effects = effects_given(fit._parameters, census.sample_sizes, np.zeros((1, 4, 2)))
    batch = Batch(
        Law(fit._parameters.beta, effects, Errors(fit._parameters.cov_e)),
        survey_of(model).z[None],
        model.transforms,
    )
    predictor = Predictor(census, resolve_indicators(STANDARD + READY, model), batch, "auto")
    sizes, pool = [], curves.pool_cells
    monkeypatch.setattr(curves, "pool_cells", lambda *a: sizes.append(pool(*a)) or sizes[-1])
    pooled = predictor.closed_forms(batch)
    assert max(len(pools.domain) for pools in sizes) < 1000
    monkeypatch.setattr(curves, "_BIN", 1e-9)
    mean, variance = predictor.closed_forms(batch)
    assert len(sizes[-1].domain) == 80_000
    assert (np.abs(pooled[0] - mean) <= 1e-3 * np.sqrt(variance)).all()
    assert_allclose(pooled[1], variance, rtol=1e-3)


@pytest.mark.parametrize("algorithm", ["simulate", "paper"])
def test_simulation_follows_the_papers_conditional_law(fit, units, population, algorithm):
    """Draw one domain's whole non-sampled vector from its dense conditional normal."""
    one = units[units["area"] == 4]
    xs = [
        np.c_[np.ones(40), one["kind"] == "b", one["kind"] == "c", one["size"]],
        np.c_[np.ones(40), one["size"]],
    ]
    centre = dense.stacked_design(xs) @ fit.beta.to_numpy()
    cov = dense.marginal_covariance(np.zeros(40), fit.cov_u.to_numpy(), fit.cov_e.to_numpy())
    seen, gain = (
        np.log(one[["food", "other"]].to_numpy()[:6]).ravel(),
        cov[12:, :12] @ np.linalg.inv(cov[:12, :12]),
    )
    cov = cov[12:, 12:] - gain @ cov[:12, 12:]
    if algorithm == "paper":
        cov = cov * np.kron(np.eye(34), np.ones((2, 2)))
    rest = np.random.default_rng(1).multivariate_normal(
        centre[12:] + gain @ (seen - centre[:12]), cov, 4000
    )
    food, other = (
        np.exp(np.c_[np.tile(seen, (4000, 1)), rest]).reshape(4000, 40, 2).transpose(2, 0, 1)
    )
    gini = np.abs(food[:, :, None] - food[:, None]).mean((1, 2)) / 2 / food.mean(1)
    expected = {
        "mean_food": food.mean(1),
        "mean_of_ratios": (food / (food + other)).mean(1),
        "ratio_of_means": food.sum(1) / (food + other).sum(1),
        "gini_food": gini,
        "q90_other": np.quantile(other, 0.9, axis=1),
        "poverty_gap_food": np.where(food < 5, (5 - food) / 5, 0).mean(1),
    }
    indicators = [
        *list(expected)[:3],
        bk.gini("food"),
        bk.quantile("other", 0.9),
        bk.poverty_gap("food", 5),
    ]
    result = fit.predict(
        population, indicators=indicators, algorithm=algorithm, draws=4000, bootstrap=0, rng=2
    )
    for name, values in expected.items():
        assert abs(result.wide().loc[4, name] - values.mean()) < 4 * values.std() / np.sqrt(2000)
        if algorithm == "simulate":
            assert result.wide("rmse").loc[4, name] == pytest.approx(values.std(), rel=0.08)
    assert result.table[["rmse", "lower", "upper"]].isna().all(axis=None) == (algorithm == "paper")
