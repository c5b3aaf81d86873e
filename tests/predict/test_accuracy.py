"""algorithm="auto" against long runs of "simulate", and "simulate" against plain NumPy."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bnerkit as bk
from bnerkit.census.joining import join
from bnerkit.core.laws import NestedErrorLaw
from bnerkit.core.parameters import Parameters
from bnerkit.core.quadrature import OVER_UNITS, normal_rule
from bnerkit.estimation.one_level import effects_given
from bnerkit.indicators.resolving import resolve_indicators
from bnerkit.predict.closed_forms import curves, exact, totals
from bnerkit.predict.inference import Batch
from bnerkit.predict.predictor import Predictor
from bnerkit.predict.routes import Effort
from bnerkit.survey.model import survey_of
from tests import dense, synthetic
from tests.predict.long_runs import (
    assert_agree,
    assert_means_agree,
    assert_spreads_agree,
    kurtosis,
    streams,
)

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
PROBABILITIES = np.array([0.025, 0.16, 0.5, 0.84, 0.975])


def setting(theta, indicators, transform="log"):
    """Return both predictors at the true parameters, for domains from 1 to 600 units."""
    units = synthetic.census(
        seed=1,
        sizes=[1, 6, 25, 30, 120, 600],
        sampled=[0, 2, 0, 10, 5, 50],
        covs=dense.covariances(theta),
    )
    model = synthetic.model(synthetic.survey(units), transform=transform)
    census = join(model, bk.Population(units, id="unit")).census
    beta = np.array([[1, 0.3, 0.6, 0.2, 1.5, 0.1]])
    parameters = Parameters.of(beta, *(cov[None] for cov in dense.covariances(theta)))
    means = survey_of(model).stats.residual_means(beta)[:, census.slices.survey_domain]
    effects = effects_given(parameters, census.sample_sizes, means)
    batch = Batch(
        NestedErrorLaw.of(parameters, census.terms.owner, effects),
        survey_of(model).z[None],
        model.transforms,
    )
    resolved = resolve_indicators(indicators, model)
    return batch, *(Predictor(census, resolved, batch, name) for name in ("auto", "simulate"))


def assert_draws_agree(draws, long_run):
    """Judge all draws of STANDARD by their quantiles, which no tail can upset.

    Their moments are judged too, as they are and on the log scale, wherever a run can tell.
    """
    cuts, p = np.quantile(long_run, PROBABILITIES, axis=0), PROBABILITIES[:, None, None]
    noise = np.sqrt(p * (1 - p) * (1 / len(long_run) + 1 / len(draws)))
    # A spread that is 3% out moves these probabilities by up to 0.007.
    assert (np.abs((draws <= cuts[:, None]).mean(1) - p) < 0.005 + 3.5 * noise).all()
    logs = [np.dstack([np.log(r[..., :2]), special.logit(r[..., 2:])]) for r in (draws, long_run)]
    for ours, theirs in [(draws, long_run), logs]:
        assert_means_agree(ours.mean(0), theirs, len(ours))
        light = kurtosis(theirs) < 30
        assert_spreads_agree(ours.std(0)[light], theirs[:, light], len(ours))


def exact_spreads(batch, census):
    """Return the spreads of STANDARD + READY from each unit's normal law; NaN for the others.

    A mean's comes from its lognormal variance, and a proportion's from a fine grid of effects. So
    they hold where the spread is made by values too rare for any run.
    """
    spreads = np.full((len(census.slices.area), len(STANDARD + READY)), np.nan)
    grid, cov_e = np.linspace(-10, 10, 801), batch.law.errors.cov[0]
    density = stats.norm.pdf(grid) / stats.norm.pdf(grid).sum()
    for d, row in enumerate(spreads):
        own, cov_u = census.cells.slice_index == d, batch.law.effects.cov[0, d]
        count, terms = census.cells.count[own], census.cells.x[own] * batch.law.beta
        centre = terms @ np.eye(2)[census.terms.owner] + batch.law.effects.mean[0, d]
        var_u, var_e = np.diag(cov_u), np.diag(cov_e)
        means = np.exp(centre + (var_u + var_e) / 2)
        row[:2] = (count @ means) ** 2 * np.expm1(var_u)
        row[:2] += count @ means**2 * np.exp(var_u) * np.expm1(var_e)
        for column, contrast, line in [(4, np.array([1, 0]), np.log(3)), (6, np.array([-1, 1]), 0)]:
            sd_u, sd_e = (np.sqrt(contrast @ cov @ contrast) for cov in (cov_u, cov_e))
            p = special.ndtr((line - centre @ contrast - sd_u * grid[:, None]) / sd_e)
            total = p @ count
            row[column] = density @ ((p * (1 - p)) @ count + (total - density @ total) ** 2)
    return np.sqrt(spreads) / census.sizes[:, None]


def assert_moments_agree(auto, batch, long_run):
    """Judge every spread: exactly, by the run, or both."""
    (mean,), (variance,) = auto.moments(batch, streams(2), Effort(DRAWS))
    own_draws = np.where(np.isnan(auto.exact_moments(batch)[0][0]), DRAWS, np.inf)
    assert_means_agree(mean, long_run, own_draws)
    spread, expected = np.sqrt(variance), exact_spreads(batch, auto.census)
    known = np.isfinite(expected)
    assert_allclose(spread[known], expected[known], rtol=1e-3)
    by_run = ~known | (kurtosis(long_run) < 30)
    assert_spreads_agree(spread[by_run], long_run[:, by_run], own_draws[by_run])


@cache
def long_run_of(name):
    batch, _, simulate = setting(THETAS[name], STANDARD + READY)
    return simulate.draw_many(batch, 2 * DRAWS, streams(1))


@pytest.mark.slow
@pytest.mark.parametrize("name", THETAS)
def test_auto_agrees_with_a_long_simulation(name):
    batch, auto, _ = setting(THETAS[name], STANDARD + READY)
    long_run = long_run_of(name)
    assert_moments_agree(auto, batch, long_run)

    _, auto, _ = setting(THETAS[name], STANDARD)
    matched = auto.draw_many(batch, DRAWS, streams(3))
    assert_draws_agree(matched, long_run[..., :4])
    for domain in (4, 5):
        ours, theirs = (np.corrcoef(np.log(run[:, domain, :4].T)) for run in (matched, long_run))
        assert_allclose(ours, theirs, atol=0.05)


def test_a_wrong_spread_is_caught_however_heavy_the_tail(monkeypatch):
    """Each fault is confined to the first mean in one domain, whose kurtosis is far above 30."""
    batch, auto, _ = setting(THETAS["heavy effects"], STANDARD + READY)
    long_run, widen = long_run_of("heavy effects"), np.ones((6, 2))
    assert kurtosis(long_run)[2, 0] > 100
    widen[2, 0] = 1.1

    logs = np.log(long_run[..., :2])
    draws = np.exp(logs.mean(0) + widen * (logs - logs.mean(0)))
    draws *= long_run[..., :2].mean(0) / draws.mean(0)
    with pytest.raises(AssertionError):
        assert_draws_agree(draws, long_run[..., :2])

    def spoiled(sums, batch, sound=totals.lognormal_totals):
        mean, log_cov = sound(sums, batch)
        log_cov[:, 2, 0, 0] *= 1.01
        return mean, log_cov

    monkeypatch.setattr(totals, "lognormal_totals", spoiled)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_moments_agree(auto, batch, long_run)


def test_matching_totals_that_the_rule_would_simulate_is_caught(monkeypatch):
    monkeypatch.setattr(exact, "_TOLERANCE", np.inf)
    batch, auto, _ = setting(THETAS["heavy tails"], STANDARD[:2])
    matched = Predictor(auto.census, auto.indicators, batch, "auto").draw_many(
        batch, DRAWS, streams(3)
    )
    with pytest.raises(AssertionError):
        assert_draws_agree(matched, long_run_of("heavy tails")[..., :2])


def test_a_skewed_mean_beside_a_wide_effect():
    batch, auto, simulate = setting((8, 0, 0, 0.1, 1.5, 0), STANDARD[:2])
    long_run = simulate.draw_many(batch, DRAWS, streams(1))
    assert_draws_agree(auto.draw_many(batch, DRAWS, streams(3)), long_run)


def test_the_rule_simulates_small_heavy_domains_and_not_large_light_ones():
    def simulated(name):
        batch, auto, _ = setting(THETAS[name], ["ratio_of_means"])
        return np.isnan(auto.exact_moments(batch)[0][0, :, 0])

    assert simulated("heavy tails")[1:5].all() and not simulated("spain")[4:].any()


@pytest.mark.parametrize("transform", [bk.Log(shift=0.5), "identity", ["log", "identity"]])
def test_means_under_other_transformations(transform):
    batch, auto, simulate = setting(THETAS["spain"], STANDARD[:2], transform)
    long_run = simulate.draw_many(batch, DRAWS, streams(1))
    (mean,), (variance,) = auto.exact_moments(batch)
    assert_agree(mean, np.sqrt(variance), long_run, np.inf)
    matched = auto.draw_many(batch, DRAWS, streams(2))
    assert_agree(matched.mean(0), matched.std(0), long_run, DRAWS)


def test_lognormal_means_have_their_exact_variance_however_heavy_the_tail():
    batch, auto, _ = setting(THETAS["heavy tails"], ["mean_food"])
    census = auto.census
    own = census.cells.slice_index == 2
    centre = np.repeat(
        census.cells.x[own, :4] @ batch.law.beta[0, :4], census.cells.count[own].astype(int)
    )
    cov = 0.5 + 3 * np.eye(25)
    means = np.exp(centre + 3.5 / 2) / 25
    assert_allclose(
        np.array(auto.exact_moments(batch))[:, 0, 2, 0],
        [means.sum(), means @ np.expm1(cov) @ means],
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
    census = join(model, bk.Population(rows)).census
    effects = effects_given(fit._parameters, census.sample_sizes, np.zeros((1, 4, 2)))
    batch = Batch(
        NestedErrorLaw.of(fit._parameters, census.terms.owner, effects),
        survey_of(model).z[None],
        model.transforms,
    )
    auto = Predictor(census, resolve_indicators(STANDARD + READY, model), batch, "auto")
    sizes, pool = [], curves.pool_cells
    monkeypatch.setattr(curves, "pool_cells", lambda *a: sizes.append(pool(*a)) or sizes[-1])
    pooled = auto.exact_moments(batch)
    assert max(len(pools.slice_index) for pools in sizes) < 1000
    monkeypatch.setattr(curves, "_BIN", 1e-9)
    mean, variance = auto.exact_moments(batch)
    assert len(sizes[-1].slice_index) == 80_000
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
    seen = np.log(one[["food", "other"]].to_numpy()[:6]).ravel()
    gain = cov[12:, :12] @ np.linalg.inv(cov[:12, :12])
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
