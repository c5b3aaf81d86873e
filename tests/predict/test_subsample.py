"""Large areas that cannot be integrated are subsampled: against formulas, and every unit."""

import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special

import bnerkit as bk
from bnerkit.census.joining import JoinOptions, join
from bnerkit.core.noise import Even, Stratified
from bnerkit.indicators.lines import informed_by_survey
from bnerkit.indicators.resolving import resolve_indicators
from bnerkit.predict.draws import Excess
from bnerkit.predict.predictor import Predictor
from bnerkit.predict.routes import Effort
from bnerkit.predict.subsamples import subsample
from tests import expect, large, synthetic
from tests.predict.long_runs import assert_agree, streams

PER_HEAD = bk.Total(per="size")
POOR_FOOD = bk.Additive("poor", lambda a, b, size: a * (a + b < 5 * size), columns="size")
INDICATORS = [
    *[bk.mean(PER_HEAD), bk.head_count(PER_HEAD, 5), bk.poverty_gap("food", "size")],
    *[bk.Ratio("share", POOR_FOOD, "mean_food"), bk.quantile(PER_HEAD, 0.4), bk.gini(PER_HEAD)],
]


@dataclass(frozen=True)
class OwnLaw(bk.Law):
    """The paper's, but with nothing offered, and random numbers that cannot be stratified."""

    paper: bk.NestedErrorLaw

    def draw_units(self, units, streams):
        location = self.paper.location(units)
        normal = streams.draw(lambda rng, size: rng.normal(size=size), *location.shape)
        return location + normal @ np.linalg.cholesky(self.paper.errors.cov).swapaxes(1, 2)


@pytest.mark.slow
@pytest.mark.parametrize("case", [*list(large.CASES)[:2], *list(large.CASES)[-4::3]])
def test_subsamples_agree_with_simulation(case, monkeypatch):
    # Areas that are small enough to simulate often.
    limits = {"FEWEST_UNITS": 5000, "_SMALLEST_SIZE": 1500, "_SMALLEST_SIZE_FOR_RANKS": 2000}
    for name, value in limits.items():
        monkeypatch.setattr(subsample, name, value)
    options = dict(large.CASES[case])
    joined = {name: options.pop(name, None) for name in ("groups", "unit_weights")}
    frame = large.rest(9000, options.get("per_cluster", 100), options.pop("continuous", False))
    population = bk.Population(frame, link="rest", cluster_size=options.pop("cluster_size", None))
    fit = large.fit_of(**options)
    census = join(fit.model, population, JoinOptions(columns={"size": True}, **joined)).census
    asked = informed_by_survey(resolve_indicators(INDICATORS, fit.model), census, fit.model, None)
    batch = fit._inference.typical(census)
    auto, simulate = (Predictor(census, asked, batch, way) for way in ("auto", "simulate"))
    assert auto.has_excess.all() and auto.units < simulate.units / 3
    run = simulate.draw_many(batch, 1000, streams(1))
    (mean,), (variance,) = auto.moments(batch, streams(0), Effort(400))
    assert_agree(mean, np.sqrt(variance), run, 400)
    # With the parameters known, a Gini coefficient varies too little for such draws to show.
    draws, run = auto.draw_many(batch, 600, streams(2))[..., :-1], run[..., :-1]
    assert_agree(draws.mean(0), draws.std(0), run, 400)


@pytest.fixture(scope="module")
def billions():
    cells = large.rest(400).groupby(["area", "size", "town"]).size().mul(1e7).rename("N")
    return cells.reset_index()


@pytest.mark.slow
@pytest.mark.parametrize("law", ["paper's", "own", "clusters"])
def test_billions_of_units_are_not_refused(law, billions):
    fit = large.fit_of(per_cluster=20 if law == "clusters" else None)
    fit = fit.with_law(OwnLaw) if law == "own" else fit
    size = 20 if law == "clusters" else None
    population = bk.Population(billions, count="N", link="rest", cluster_size=size)
    asked = {"indicators": INDICATORS, "draws": 16, "max_units": 2e7}
    table = fit.predict(population, **asked, bootstrap=3, rng=1).table
    assert (table["rmse"] > 0).all() and np.isfinite(table[["lower", "upper"]]).all(axis=None)


@expect.absent_domains
@expect.disagreeing_population
def test_a_law_of_ones_own_gives_what_integration_does_for_the_same_law(billions):
    fit, population = large.fit_of(), bk.Population(billions, count="N", link="rest")
    asked = {"indicators": ["mean_food", bk.head_count("food", 4)], "bootstrap": 0, "rng": 1}
    exact, ours = (x.predict(population, **asked) for x in (fit, fit.with_law(OwnLaw)))
    assert (abs(ours.wide() - exact.wide()) < 0.05 * exact.wide("rmse")).all(axis=None)
    assert_allclose(ours.wide("rmse"), exact.wide("rmse"), rtol=0.05)


def lognormal(units):
    import pymc as pm

    pm.Normal("food", pm.Normal("m"), pm.HalfNormal("s"), observed=units.y["food"], dims="unit")


def gini_of_a_billion():
    """Return the error of a Gini coefficient that rests on one parameter, over its true error."""
    sd = np.random.default_rng(0).normal(0.7, 0.005, (1, 500))
    draws = xr.Dataset({"m": (("chain", "draw"), 1 + 1e-6 * sd), "s": (("chain", "draw"), sd)})
    model = synthetic.model(synthetic.survey(synthetic.census()), "food ~ 1")
    fit = bk.PymcFit.from_idata(model, lognormal, SimpleNamespace(posterior=draws))
    cells = pd.DataFrame({"area": [1, 2, 3], "N": 1e9})
    found = fit.predict(bk.Population(cells, count="N"), indicators=bk.gini("food"), rng=1).table
    exact = special.erf(sd / 2)
    assert_allclose(found["estimate"], exact.mean(), atol=4 * exact.std() / np.sqrt(500))
    return found["rmse"].mean() / exact.std()


@pytest.mark.slow
def test_the_subsamples_noise_is_taken_out_of_a_gini_coefficient(monkeypatch):
    assert gini_of_a_billion() == pytest.approx(1, abs=0.07)
    monkeypatch.setattr(Excess, "removed", lambda self, values, centre: values)
    assert gini_of_a_billion() > 1.15


@expect.absent_domains
@expect.disagreeing_population
def test_the_result_does_not_depend_on_the_processes(billions):
    fit, population = large.fit_of(), bk.Population(billions, count="N", link="rest")
    asked = {"indicators": INDICATORS[1], "bootstrap": 110, "draws": 16, "rng": 1}
    with joblib.parallel_config(backend="threading"):
        tables = [fit.predict(population, **asked, n_jobs=jobs).table for jobs in (1, 2)]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("kind", [Stratified, Even])
def test_numbers_that_are_spread_evenly_are_still_independent_normals(kind):
    random = kind([np.random.default_rng(0)])
    drawn = np.concatenate([random.normal(8, 3000, size) for size in (2, 3, 1)], -1).reshape(-1, 6)
    assert_allclose(drawn.mean(0), 0, atol=0.3 / np.sqrt(len(drawn)))
    for values in (drawn, drawn**2):
        assert_allclose(np.corrcoef(values.T), np.eye(6), atol=4 / np.sqrt(len(drawn)))
    assert_allclose((drawn**4).mean(0), 3, atol=0.1)


def test_a_replicate_takes_more_draws_if_they_cannot_be_stratified(fit, population):
    def draws(fit):
        census = join(fit.model, population).census
        asked = resolve_indicators(bk.theil("food"), fit.model)
        batch = fit._inference.typical(census)
        quick = Predictor(census, asked, batch).for_replicates()
        return quick.units_for_moments(200) / quick.units

    assert draws(fit) <= 32 < draws(fit.with_law(OwnLaw))


def test_a_replicate_takes_more_draws_if_a_few_would_miss_the_spread(monkeypatch):
    # Allow any noise in the mean, so that only the spread can call for more draws.
    monkeypatch.setattr("bnerkit.predict.stratification._MOST_NOISE_IN_MEAN", np.inf)

    def draws(sd):
        rng, unit = np.random.default_rng(1), np.arange(3000)
        units = pd.DataFrame({"area": unit // 100})
        z = rng.lognormal(0, sd, 3000) * (rng.random(3000) < 0.7)
        model = bk.Model("z ~ 1", units.assign(z=z)[unit % 100 < 20], domain="area", zeros=True)
        census = join(model, bk.Population(units)).census
        batch = bk.fit_reml(model)._inference.typical(census)
        quick = Predictor(census, resolve_indicators(None, model), batch).for_replicates()
        return quick.units_for_moments(200) / quick.units

    with warnings.catch_warnings(action="ignore", category=bk.BoundaryWarning):
        assert draws(0.5) <= 16 < draws(2.5)


def few_heavy_units(link):
    """Return a fit, and an area of 24,000 units of which eight count for 3,000 each."""
    rng = np.random.default_rng(1)
    area = np.r_[np.zeros(24_000, int), np.repeat(range(1, 12), 40)]
    units = pd.DataFrame({"id": range(len(area)), "area": area, "x": rng.integers(0, 5, len(area))})
    units["size"] = np.where(units["id"] % 3000 == 7, 3000, 1)
    units["line"] = 3 + units["id"] % 2
    y = np.exp(1 + units["x"] / 4 + rng.normal(0, 0.2, 12)[area] + rng.normal(0, 0.5, len(area)))
    survey = units.assign(y=y).groupby("area").head(40)  # which holds one of the heavy units
    fit = bk.fit_reml(bk.Model("y ~ x", survey, domain="area"))
    return fit, bk.Population(units, id="id", link=link)


@pytest.mark.parametrize("link", ["id", pytest.param("none", marks=pytest.mark.slow)])
def test_heavy_units_are_always_simulated(link):
    fit, population = few_heavy_units(link)
    indicators = ["mean_y", bk.head_count("y", "line")]
    asked = {"indicators": indicators, "unit_weights": "size", "bootstrap": 0, "level": None}
    exact = fit.predict(population, **asked, rng=1)
    ours = fit.with_law(OwnLaw).predict(population, **asked, draws=104, rng=1)
    # The 1,040 draws leave errors of about 0.03 in the first ratio, and 0.025 in the second.
    assert (abs(ours.wide() - exact.wide()) < 0.12 * exact.wide("rmse")).loc[0].all()
    assert_allclose(ours.wide("rmse").loc[0], exact.wide("rmse").loc[0], rtol=0.1)


@pytest.mark.parametrize(
    ("function", "is_subsampled"), [(lambda y: y, 1), (lambda y, weights: y, 0)]
)
def test_a_function_that_reads_weights_never_sees_those_of_a_subsample(function, is_subsampled):
    fit, population = few_heavy_units("id")
    census = join(fit.model, population, JoinOptions(unit_weights="size")).census
    asked = resolve_indicators([bk.Additive("own", function)], fit.model)
    batch = fit.with_law(OwnLaw)._inference.typical(census)
    assert Predictor(census, asked, batch).has_excess.any() == is_subsampled


@expect.absent_domains
@expect.disagreeing_population
@pytest.mark.filterwarnings("ignore:A 95% interval needs:bnerkit.SamplingWarning")
def test_a_law_of_ones_own_shows_its_progress_on_a_national_population(billions, capsys):
    population = bk.Population(billions, count="N", link="rest")
    fit = large.fit_of().with_law(OwnLaw)
    fit.predict(population, indicators="mean_food", draws=8, bootstrap=2, rng=1, progress=True)
    shown = capsys.readouterr().err
    assert "Simulating" in shown and "Bootstrap" in shown
