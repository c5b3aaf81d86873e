"""Two ready-style indicators, defined in this file alone, get every route and a direct estimate."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import bnerkit as bk
from bnerkit.indicators.amounts import OfAmount
from bnerkit.indicators.curves import Curve
from bnerkit.indicators.functionals import Functional
from bnerkit.indicators.indicator import IntervalForm, Wording
from bnerkit.indicators.poverty import PovertyMeasure
from bnerkit.indicators.standard import response_term

LINE = 2.5
DOMAINS = 6
UNITS = 6000
SAMPLED = 150


class Watts(PovertyMeasure):
    """The mean of max(log(line / z), 0)."""

    _made_by = "watts"

    def _unit_values(self, z, weight=None):
        return np.maximum(np.log(self.value / self._amount(z)), 0)

    def _curve_at_fixed_line(self, contrast, transform, line):
        if transform != bk.Log():
            return None
        return Curve(contrast, partial(watts_moments, np.log(line)))

    def _interval_scale(self, transforms):
        return "root"

    def _wording(self, responses):
        return Wording("Watts index", f"The mean log shortfall below {self._threshold_in_words()}.")


def watts_moments(log_line, location, spread):
    """Return the first two moments of a normal shortfall that is censored at zero."""
    t = (log_line - location) / spread
    mean = spread * (t * norm.cdf(t) + norm.pdf(t))
    mean_square = spread**2 * ((t**2 + 1) * norm.cdf(t) + t * norm.pdf(t))
    return mean, mean_square


class SquareRoot(PovertyMeasure):
    """The mean of the square root of a response."""

    def _unit_values(self, z, weight=None):
        return np.sqrt(self._amount(z))


class Atkinson(OfAmount):
    """The index with an aversion to inequality of one half: 1 - mean(sqrt(z))^2 / mean(z)."""

    _made_by = "atkinson"

    def _area_values(self, z, weight=None):
        mean = partial(np.average, axis=-1, weights=weight)
        return 1 - mean(np.sqrt(self._amount(z))) ** 2 / mean(self._amount(z))

    def _terms(self):
        root = SquareRoot("root", self.column)
        root.response = self.response
        return [root, response_term(self.response)]

    def _can_integrate(self, transforms, zeros):
        return not self._is_of_total and self._is_positive(transforms)

    def _from_distribution(self, means, areas):
        root, mean = means
        square = Functional(root.value**2, 2 * root.value[:, areas.pairs.area] * root.shifts)
        return areas.quotient(mean.minus(square), mean)

    def _influence(self, z, weight, estimate):
        amounts = self._amount(z)
        relative = amounts / np.average(amounts, weights=weight)
        relative_root = np.sqrt(amounts) / np.average(np.sqrt(amounts), weights=weight)
        return (1 - estimate) * (1 + relative - 2 * relative_root)

    def _interval_scale(self, transforms):
        return "arcsine"

    def _interval_for_statistic(self, z):
        return IntervalForm.LOGIT


INDICATORS = [Watts("watts", "z")._set_threshold(LINE), Atkinson("atkinson", "z")]


@pytest.fixture(scope="module")
def units():
    rng = np.random.default_rng(3)
    area = np.repeat(np.arange(DOMAINS), UNITS)
    x = rng.integers(3, size=len(area))
    y = 0.7 + 0.3 * x + rng.normal(0, 0.2, DOMAINS)[area] + rng.normal(0, 0.4, len(area))
    return pd.DataFrame({"area": area, "x": x, "z": np.exp(y)})


@pytest.fixture(scope="module")
def survey_model(units):
    return bk.Model("z ~ x", units.groupby("area").head(SAMPLED), domain="area", transform="log")


def test_the_fast_routes_agree_with_simulation(units, survey_model, monkeypatch):
    predict = partial(
        bk.fit_reml(survey_model).predict,
        bk.Population(units[["area", "x"]]),
        indicators=INDICATORS,
        bootstrap=0,
        rng=1,
    )
    simulated = predict(algorithm="simulate", draws=400)
    # The default may not fall back on drawing units.
    monkeypatch.setattr("bnerkit.predict.simulation.simulate", None)
    fast = predict()
    error = simulated.wide("rmse")
    assert (abs(fast.wide() - simulated.wide()) < 0.2 * error).all(axis=None)
    assert_allclose(fast.wide("rmse"), error, rtol=0.15)


def test_the_closed_form_alone_serves_the_watts_index(units, survey_model, monkeypatch):
    monkeypatch.setattr(Watts, "_can_integrate", lambda *arguments: False)
    monkeypatch.setattr("bnerkit.predict.simulation.simulate", None)
    population = bk.Population(units[["area", "x"]])
    fit = bk.fit_reml(survey_model)
    estimates = fit.predict(population, indicators=INDICATORS[:1], bootstrap=0, level=None)
    truth = bk.true_values(units, "z", domain="area", indicators=INDICATORS[:1])
    assert_allclose(estimates.table["estimate"], truth["value"], atol=0.05)


def test_the_direct_estimate_agrees_with_the_truth_and_the_jackknife(units, survey_model):
    direct = bk.direct(survey_model, indicators=INDICATORS)
    truth = bk.true_values(units, "z", domain="area", indicators=INDICATORS)
    assert (abs(direct.table["estimate"] - truth["value"]) < 3.5 * direct.table["rmse"]).all()

    z = units["z"].to_numpy()[:SAMPLED]
    left_out = np.array([np.delete(z, i) for i in range(SAMPLED)])
    for indicator in INDICATORS:
        jackknife = np.sqrt((SAMPLED - 1) * indicator._area_values([left_out]).var())
        assert_allclose(direct.wide("rmse").loc[0, indicator.name], jackknife, rtol=0.03)


def test_each_indicator_states_its_own_kind_and_range():
    model, population, _ = bk.ModelScenario(domains=5).draw(1)
    response = model.responses[0]
    asked = [Watts("watts", response)._set_threshold(LINE), Atkinson("atkinson", response)]
    table = bk.DomainData(model, population, indicators=[*asked, bk.ratio_above(0.5)]).indicators
    assert table["kind"].tolist() == ["watts", "atkinson", "ratio_above"]
    assert table["least"].tolist() == [0, 0, 0]
    assert table["most"].tolist() == [np.inf, 1, 1]
