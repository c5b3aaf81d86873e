"""Large areas are integrated: against formulas, and against simulating every unit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bnerkit as bk
from bnerkit.census.joining import join
from bnerkit.core.noise import Balanced, Stratified
from bnerkit.indicators.resolving import resolve_indicators
from bnerkit.predict.integration import claim
from bnerkit.predict.integration.finite_population import Pairs
from bnerkit.predict.predictor import Predictor
from bnerkit.predict.routes import Effort
from tests import expect, large, synthetic
from tests.predict.long_runs import assert_agree, streams

pytestmark = [expect.absent_domains, expect.one_row_per_domain]
RUN = 800
DRAWS = 300


@pytest.fixture(autouse=True)
def replicates_are_integrated_too(monkeypatch):
    monkeypatch.setattr(claim, "_WORTH_A_REPLICATE", 0)


def compare(case):
    size = 7000 if "errors" in large.CASES[case] else 4400  # those residuals are more skewed
    census, indicators, batch = large.setting(size, **large.CASES[case])
    auto, simulate = (Predictor(census, indicators, batch, way) for way in ("auto", "simulate"))
    assert auto.units_for_moments(1) == 0 and auto.units < 100
    run = simulate.draw_many(batch, RUN, streams(1))
    (mean,), (variance,) = auto.moments(batch, streams(0), Effort(0, exact_variance=False))
    assert_agree(mean, np.sqrt(variance), run, 4 * RUN)
    draws = auto.draw_many(batch, DRAWS, streams(2))
    assert_agree(draws.mean(0), draws.std(0), run, DRAWS)
    ours, theirs = (np.corrcoef(own[:, 0].T) for own in (draws, run))
    assert_allclose(ours, theirs, atol=4 * np.sqrt(1 / RUN + 1 / DRAWS))
    (quick,), _ = auto.for_replicates().exact_moments(batch)
    assert (np.abs(quick - mean) < 0.2 * np.sqrt(variance)).all()


@pytest.mark.parametrize("case", large.CASES)
@pytest.mark.slow
def test_integration_agrees_with_simulation(case):
    compare(case)


def test_leaving_out_the_units_own_noise_is_caught(monkeypatch):
    monkeypatch.setattr(Pairs, "shifts", lambda self, values: 0 * values[0])
    with pytest.raises(AssertionError):
        compare("missing halves")


def one_cell(transform, indicators, count=1e13):
    """Return the indicators of a cell so large that it has no noise, and its normal law."""
    fit = bk.fit_reml(synthetic.model(synthetic.survey(synthetic.census()), transform=transform))
    cell = pd.DataFrame({"area": [1], "kind": "b", "size": 2, "N": count})
    census = join(fit.model, bk.Population(cell, count="N", link="none")).census
    batch = fit._inference.typical(census)
    law = replace(batch.law, effects=batch.law.effects.with_domains(batch.law.effects.mean))
    batch, indicators = replace(batch, law=law), resolve_indicators(indicators, fit.model)
    found = Predictor(census, indicators, batch, "auto").exact_moments(batch)
    centre = law.fixed_part(census.cells.x)[:, 0, 0] + law.effects.mean[0, 0]
    return found[0][0, 0], np.sqrt(found[1][0, 0]), centre, law.errors.cov[0]


def test_inequality_of_a_lognormal():
    asked = [bk.gini("food"), bk.theil("food"), bk.quintile_share_ratio("food")]
    found, _, centre, cov = one_cell("log", [*asked, bk.quantile("food", 0.05)])
    sd, edge = np.sqrt(cov[0, 0]), special.ndtri(0.2)
    expected = [
        special.erf(sd / 2),
        sd**2 / 2,
        special.ndtr(edge + sd) / special.ndtr(edge - sd),
        np.exp(centre[0] + sd * special.ndtri(0.05)),
    ]
    assert_allclose(found, expected, rtol=2e-5)


def test_a_quantiles_noise_is_that_of_a_sample_quantile():
    (median,), (spread,), _, cov = one_cell("log", [bk.quantile("food", 0.5)], count=1e6)
    assert spread / median == pytest.approx(np.sqrt(np.pi / 2 * cov[0, 0] / 1e6), rel=0.01)


def test_box_cox_against_adaptive_integration():
    transform = bk.BoxCox(0.25)
    asked = ["mean_food", bk.squared_poverty_gap("food", 5), bk.ratio_above(0.4), "mean_of_ratios"]
    found, _, centre, cov = one_cell(transform, asked)
    first = stats.norm(centre[0], np.sqrt(cov[0, 0]))
    slope = cov[0, 1] / cov[0, 0]

    def second(y):
        return centre[1] + slope * (y - centre[0]), np.sqrt(cov[1, 1] - slope * cov[0, 1])

    def z(y):
        return np.maximum(1 + y / 4, 1e-9) ** 4

    def share(y):
        nodes = np.linspace(-8, 8, 161)
        other = z(second(y)[0] + second(y)[1] * nodes)
        return z(y) / (z(y) + other) @ stats.norm.pdf(nodes) / 10

    functions = [
        z,
        lambda y: max(1 - z(y) / 5, 0) ** 2,
        lambda y: stats.norm.cdf(transform.forward(1.5 * z(y)), *second(y)),
        share,
    ]
    ends, kink = first.ppf([1e-12, 1 - 1e-12]), [transform.forward(5.0)]
    expected = [
        integrate.quad(lambda y, f=f: f(y) * first.pdf(y), *ends, points=kink)[0] for f in functions
    ]
    assert_allclose(found, expected, rtol=2e-5)


@pytest.fixture(scope="module")
def billions():
    cells = large.rest(400).groupby(["area", "size", "town"]).size().mul(1e7).rename("N")
    return cells.reset_index().assign(w=2)


@pytest.mark.parametrize("case", ["Box-Cox, scales", "cluster_size, with every option"])
@expect.short_intervals
def test_billions_of_units_are_never_simulated(case, billions):
    options = {k: v for k, v in large.CASES[case].items() if k != "cluster_size"}
    size = 1e5 if "per_cluster" in options else None
    population = bk.Population(billions, count="N", link="rest", cluster_size=size)
    asked = {"indicators": large.INDICATORS, "groups": "all", "unit_weights": "w", "max_units": 0}
    table = large.fit_of(**options).predict(population, **asked, bootstrap=3, rng=1).table
    assert (table["rmse"] > 0).all() and np.isfinite(table[["lower", "upper"]]).all(axis=None)


def test_small_skewed_and_rough_cases_are_simulated():
    def simulated(size, indicator):
        fit = large.fit_of(box_cox=True)
        census = join(fit.model, bk.Population(large.rest(size), link="rest")).census
        indicators = resolve_indicators(indicator, fit.model)
        return Predictor(
            census, indicators, fit._inference.typical(census), "auto"
        ).units_for_moments(1)

    assert simulated(1900, bk.gini("food")) == 3 * 1900 and simulated(2100, bk.gini("food")) == 0
    assert simulated(5000, bk.quantile("food", 0.01)) and not simulated(
        11_000, bk.quantile("food", 0.01)
    )
    assert simulated(5000, bk.Additive("stripes", lambda a, b: np.floor(a + b) % 2))
    assert simulated(5000, bk.NonAdditive("top", lambda a, b: a.max()))


def test_a_step_in_a_users_function_of_one_response_is_integrated():
    survey = synthetic.survey(synthetic.census())
    fit = bk.fit_reml(synthetic.model(survey, "food ~ size"))
    cells = pd.DataFrame({"area": [1, 2], "size": 2, "N": 1e9})
    asked = [bk.head_count("food", 5), bk.Additive("own", lambda z: z < 5)]
    found = fit.predict(
        bk.Population(cells, count="N", link="none"), indicators=asked, bootstrap=0, max_units=0
    )
    estimate, rmse = found.wide(), found.wide("rmse")
    assert (abs(estimate["own"] - estimate["head_count_food"]) < 0.02 * rmse["own"]).all()
    assert_allclose(rmse["own"], rmse["head_count_food"], rtol=0.01)


def test_the_bootstrap_is_that_of_simulation():
    """One seed gives both the same surveys and effects, so only the units' own noise differs."""
    fit = large.fit_of(box_cox=True)
    population = bk.Population(large.rest(2500, areas=[1]), link="rest")
    asked = {"indicators": ["mean_food", bk.quantile("food", 0.5)], "bootstrap": 60, "draws": 60}
    auto, simulated = (
        fit.predict(population, algorithm=way, rng=1, **asked) for way in ("auto", "simulate")
    )
    assert_allclose(auto.table["rmse"], simulated.table["rmse"], rtol=0.08)


def test_points_that_stand_for_normals():
    random = [np.random.default_rng(0)]
    strata = np.sort(special.ndtr(Stratified(random).normal(16, 300, 2)), axis=0) * 16 // 1
    assert (strata == np.arange(16)[:, None, None]).all()
    balanced = Balanced(random)
    points = np.concatenate([balanced.normal(512, 5, size) for size in (2, 1, 2)], axis=-1)
    assert_allclose(np.einsum("ldi,ldj->dij", points, points) / 512, [np.eye(5)] * 5, atol=1e-12)
    # Taking out each earlier column moves a fourth moment by about 4 sqrt(15) / 256.
    assert (np.abs((points**4).mean(0) - 3) < 0.02 + 3 * 0.06 * np.sqrt(np.arange(5))).all()


def test_a_ratio_to_a_fifth_of_zeros_is_refused(billions):
    fit = large.fit_of(zeros=["food", "other"])
    population = bk.Population(billions, count="N", link="rest")
    with pytest.raises(bk.InputError, match="lowest fifth"):
        fit.predict(population, indicators=bk.quintile_share_ratio("other"), bootstrap=0)
