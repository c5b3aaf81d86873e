"""`Estimates.check`, and the warnings that `predict` raises from it."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bnerkit as bk
from bnerkit.checks import verdicts
from bnerkit.fits import base_fit
from tests import expect, synthetic
from tests.synthetic import TWO_LEVEL

TRUE = bk.ModelScenario(
    domains=150, beta=((1, 0.5), (1, 0.5)), var_u=(0.3, 0.3), population_size=60
)
PLUG_IN = {"bootstrap": 0, "level": None, "rng": 1}


def failures(estimates):
    return set(
        estimates.check().query("verdict == 'fail'")[["indicator", "check"]].itertuples(index=False)
    )


@pytest.mark.slow
def test_a_true_model_seldom_fails_and_seldom_needs_replicates():
    scenario, failed, replicated = replace(TRUE, domains=20), 0, 0
    for seed in range(100):
        model, population, _ = scenario.draw(seed)
        with warnings.catch_warnings(action="ignore"):
            checks = bk.fit_reml(model).predict(population, **PLUG_IN).check()
        failed += (checks["verdict"] == "fail").any()
        replicated += checks["detail"].str.contains("replicates").any()
    assert failed <= 2 and replicated <= 10
    assert (
        list(checks) == ["indicator", "check", "figure", "verdict", "detail"] and len(checks) == 12
    )


@pytest.mark.parametrize("bootstrap", [0, 30])
@pytest.mark.parametrize(
    ("check", "spoil"),
    [
        ("level", lambda mean: 1.25 * mean),
        ("dispersion", lambda mean: mean * np.exp(np.resize([0.4, -0.5], len(mean)))),
        ("shrinkage", lambda mean: mean**0.4 * mean.mean() / (mean**0.4).mean()),
    ],
)
def test_spoiled_estimates_fail_their_check(monkeypatch, check, spoil, bootstrap):
    def spoiled(problem, estimate, *others):
        estimate = estimate.copy()
        estimate[:, 0] = spoil(estimate[:, 0])
        return verdicts.check_against_survey(problem, estimate, *others)

    monkeypatch.setattr(base_fit, "check_against_survey", spoiled)
    model, population, _ = TRUE.draw(1)
    with pytest.warns(bk.ModelWarning, match="contradicts the estimates of 'mean_z1'.*Try "):
        estimates = bk.fit_reml(model).predict(population, **PLUG_IN | {"bootstrap": bootstrap})
    assert ("mean_z1", check) in failures(estimates) and len(estimates.notes) == 1


@pytest.fixture(scope="module")
def shifted():
    units = synthetic.with_zeros(TWO_LEVEL.census(areas=30)).eval("food = 1000 * food")
    with pytest.warns(bk.ModelWarning, match="spike"):
        return TWO_LEVEL.model(
            synthetic.even_sample(units), TWO_LEVEL.formulas[0], transform=bk.Log(1)
        ), units


@pytest.mark.parametrize("fitter", [bk.fit_reml, bk.fit_univariate])
def test_a_shifted_log_of_many_zeros_is_caught_with_both_figures(shifted, fitter, tmp_path):
    model, population = shifted[0], bk.Population(shifted[1], id="unit")
    with pytest.warns(bk.ModelWarning, match="zeros=True") as caught:
        estimates = fitter(model).predict(population, **PLUG_IN)
    # The domains are equally large, so the whole population's value is their mean.
    ours, direct = estimates.wide().mean().item(), bk.direct(model).wide().mean().item()
    assert f"gives {ours:,.0f} and the survey {direct:,.0f}" in str(caught[-1].message)
    assert estimates.check()["figure"][0] == pytest.approx(ours / direct)

    ax = bk.plots.check(estimates, ax=Figure().subplots())
    assert "fails level" in ax.get_title("left") and ax.get_xscale() == "log"
    assert_allclose(ax.lines[0].get_ydata(), bk.direct(model).wide()["mean_food"])
    bk.compare(estimates).to_html(tmp_path / "report.html")
    assert " FAIL" in (tmp_path / "report.html").read_text()


def test_the_yardstick_respects_weights_and_clusters():
    units = TWO_LEVEL.census(areas=80, sizes=160)
    model = TWO_LEVEL.model(synthetic.even_sample(units, 4, 8))
    checked = (
        bk.fit_reml(model, weighted=True)
        .predict(bk.Population(units), **PLUG_IN)
        ._details.survey.check
    )
    direct = bk.direct(model)
    assert_allclose(checked.direct, direct.wide())
    ratios = (checked.std_error**2).mean(0) / (direct.wide("rmse") ** 2).mean()
    # With four clusters, a jackknife overstates the variance of R_d, whose denominator varies.
    assert_allclose(ratios[:3], 1, atol=0.1)
    assert 1 < ratios["ratio_of_means"] < 1.3


def test_a_function_that_cannot_take_a_sample_is_skipped():
    def needs_all(first, second):
        assert len(first) == 60
        return first.max()

    model, population, _ = replace(TRUE, domains=6).draw(1)
    indicators = [
        bk.NonAdditive("largest", needs_all),
        bk.NonAdditive("total", lambda a, b: a.sum()),
    ]
    found = bk.fit_reml(model).predict(
        population, indicators=indicators, draws=20, algorithm="simulate", **PLUG_IN
    )
    checks = found.check().set_index("indicator")["verdict"]
    # A sample's total is far below the domain's, but so it is in the replicates.
    assert (checks["largest"] == "skipped").all() and "fail" not in set(checks["total"])


def test_one_area_has_only_a_level_and_direct_estimates_have_nothing():
    model, population, _ = TRUE.draw(1)
    found = bk.fit_reml(model).predict(population, groups="all", indicators="mean_z1", **PLUG_IN)
    assert found.check()["verdict"].tolist() == ["pass", "skipped", "skipped"]
    assert set(bk.direct(model).check()["verdict"]) == {"skipped"}
    with pytest.raises(bk.InputError, match="a model's estimates"):
        bk.plots.check(bk.direct(model))


@pytest.mark.reference
@pytest.mark.parametrize("transform", [bk.Log(1), "shifted-log"])
@expect.disagreeing_population
def test_it_fires_on_pakistans_education_every_time(reference_folder, transform):
    households = pd.read_csv(reference_folder / "pakistan.csv")
    formula = "education ~ log(hhsize) + rooms + head_reads + region"
    population = bk.Population(households, id="household")
    for seed in range(3):
        survey = households.sample(frac=1, random_state=seed).groupby("stratum").head(24)
        with pytest.warns(bk.ModelWarning):
            model = bk.Model(formula, survey, domain="stratum", transform=transform)
            estimates = bk.fit_reml(model).predict(population, **PLUG_IN)
        assert ("mean_education", "level") in failures(estimates)
