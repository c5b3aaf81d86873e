"""Responses with zeros, against glmer and known truths."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from bnerkit.core.noise import Streams
from bnerkit.survey.model import survey_of
from tests import synthetic
from tests.estimation.glmer import write as glmer
from tests.synthetic import TWO_LEVEL
from tests.two_level_data import BOTH_ZEROS, POPULATION, SURVEY, UNITS


@pytest.mark.parametrize("case", glmer.CASES)
def test_the_logistic_part_matches_glmer(case):
    answer, data = json.loads(glmer.ANSWERS.read_text())[case], glmer.CASES[case][0]()
    if case == "synthetic":
        model = TWO_LEVEL.model(data, zeros=True)
    else:
        model = bk.Model("amount ~ age + urban", data, domain="district", zeros=True)
    table, survey = bk.fit_reml(model).zero_parameters(), survey_of(model)
    assert_allclose(table["estimate"], answer["beta"] + answer["variances"], rtol=1e-3)
    assert_allclose(table["std_error"].dropna(), answer["se"], rtol=1e-3)
    loglik = survey.hurdle(np.ones(len(survey.y))).fit(0, survey.y).loglik
    assert loglik == pytest.approx(answer["loglik"][0], abs=1e-4)


def test_a_unit_with_a_total_of_zero_is_left_out_of_the_mean_of_ratios():
    whole = BOTH_ZEROS[(BOTH_ZEROS["area"] == 1) | BOTH_ZEROS.index.isin(SURVEY.index)]
    model, own = TWO_LEVEL.model(whole.assign(w=1), zeros=True), BOTH_ZEROS.query("area == 1")
    ratios = own.eval("food / (food + other)")
    assert ratios.isna().any()
    truth = bk.true_values(own, ["food", "other"], domain="area", zeros=True).set_index("indicator")
    found = [
        truth.loc["mean_of_ratios", "value"],
        bk.direct(model).wide().loc[1, "mean_of_ratios"],
        bk.fit_reml(model).predict(POPULATION, bootstrap=0, rng=1).wide().loc[1, "mean_of_ratios"],
    ]
    assert_allclose(found, ratios.mean())


def test_box_cox_is_chosen_on_the_positive_part():
    data = synthetic.even_sample(synthetic.with_zeros(UNITS))
    options = {"formulas": TWO_LEVEL.formulas[0], "transform": "box-cox"}
    (ours,), (theirs,) = (
        own.transforms
        for own in (
            TWO_LEVEL.model(data, zeros=True, **options),
            TWO_LEVEL.model(data.query("food > 0"), **options),
        )
    )
    assert ours.power == pytest.approx(theirs.power, abs=1e-4)


@pytest.mark.slow
def test_every_indicator_has_intervals_with_zeros_clusters_and_weights():
    units = synthetic.with_scales(
        synthetic.with_zeros(TWO_LEVEL.census(areas=30), ["food", "other"])
    )
    indicators = [
        "mean_food",
        "mean_of_ratios",
        "ratio_of_means",
        bk.gini("food"),
        bk.quantile("food", 0.5),
    ]
    indicators += [bk.head_count("food", 2), bk.poverty_gap("food", 2), bk.ratio_above(0.4)]
    options = {"indicators": indicators, "unit_weights": "size"}
    model = TWO_LEVEL.model(
        synthetic.even_sample(units, 4, 4), zeros=True, variance="domain", errors="empirical"
    )
    population = bk.Population(units, id="unit")
    found = bk.fit_reml(model, weighted=True).predict(
        population, bootstrap=39, draws=20, rng=1, **options
    )
    truth = bk.true_values(units, ["food", "other"], domain="area", zeros=True, **options)
    table = bk.compare(found, truth=truth).table
    assert (table["lower"] >= 0).all() and not found.bootstrap.failed
    # Thirty domains give a standard error of 4 points, if the indicators all err together.
    assert table["covered"].mean() > 0.87


def test_the_bootstrap_gives_the_zeros_effects_of_their_own():
    fit = bk.fit_reml(TWO_LEVEL.model(glmer.synthetic(), TWO_LEVEL.formulas[0], zeros=True))
    streams = Streams([np.random.default_rng(b) for b in range(300)])
    y, populations = fit._true_model.draw(np.arange(20), streams)
    effects = populations.law.logistic[0].odds.effects.mean[..., 0]
    assert effects.var() == pytest.approx(
        fit.zero_parameters().loc[("food", "var_u"), "estimate"], rel=4 * np.sqrt(2 / 6000)
    )
    # The survey's units and the population's share them.
    zeros = np.isnan(y).reshape(300, 20, -1).mean(-1)
    assert np.corrcoef(zeros.ravel(), effects.ravel())[0, 1] > 0.7
    assert ((populations.survey == 0) == np.isnan(y)).all()


def test_a_level_without_zeros_leaves_the_fit_finite():
    data = synthetic.even_sample(synthetic.with_zeros(UNITS))
    data = data.assign(food=data["food"].where(data["town"] == 0, SURVEY["food"]))
    fit = bk.fit_reml(TWO_LEVEL.model(data, zeros=True))
    assert fit.converged and -40 < fit.zero_parameters().loc[("food", "town"), "estimate"] < -5


@pytest.mark.parametrize("transform", [bk.Log(1), "shifted-log", bk.BoxCox(shift=1)])
def test_a_spike_of_zeros_under_a_shift_is_warned_of(transform):
    options = {"formulas": TWO_LEVEL.formulas[0], "transform": transform}
    assert not TWO_LEVEL.model(
        SURVEY.assign(food=SURVEY["food"].mask(SURVEY.index < 2, 0)), **options
    ).notes
    assert not TWO_LEVEL.model(synthetic.even_sample(BOTH_ZEROS), zeros=True, **options).notes
    with pytest.warns(bk.ModelWarning, match="'food' is zero in .*zeros=True"):
        TWO_LEVEL.model(synthetic.even_sample(BOTH_ZEROS), **options)


@pytest.mark.slow
def test_two_zeros_in_one_domain_do_not_run_away():
    units = synthetic.census(areas=35, sizes=100, sampled=25)
    units.loc[units.index[:2], "food"] = 0
    fit = bk.fit_reml(synthetic.model(synthetic.survey(units), zeros=True))
    assert fit.converged and fit.zero_parameters()["estimate"].iloc[-1] == pytest.approx(1)
    assert bk.validate(fit).passed


def test_a_response_of_zeros_and_ones_is_refused_by_name(survey):
    with pytest.raises(bk.InputError, match="only ever 0 or 1"):
        synthetic.model(survey.assign(food=1 * (survey["food"] > 5)), zeros=True)
