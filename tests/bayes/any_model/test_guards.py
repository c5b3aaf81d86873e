"""A table of sound and unsound builds, each opened with draws that need no sampler.

All the data are synthetic. Every largest and least value occurs many times in the survey.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bnerkit as bk
from bnerkit.bayes.any_model.preparing import prepare_model
from bnerkit.bayes.libraries import pm, pt
from tests import expect
from tests.bayes import builds
from tests.bayes.uncompiled import evaluator

pytestmark = [expect.unreliable_draws, expect.contradicted_estimates]
SLOW = pytest.mark.slow
transforms = pm.distributions.transforms

ROW = np.arange(240)
CENSUS = pd.DataFrame({"d": ROW // 40, "psu": ROW // 20, "x": 1.0 + ROW % 4, "k": 1 + ROW % 3})
CENSUS = CENSUS.assign(same=2.0, income=50_000.0 + 1000 * (ROW % 7))
SURVEY = CENSUS.assign(y=500 + np.sin(ROW), w=1.0 + ROW % 5).query("d < 5").iloc[::3]
MODEL = bk.Model("y ~ x", SURVEY, domain="d", transform="identity")
EFFECTS = np.linspace(0.1, 0.9, 5)


def normal(mean, **observed):
    pm.Normal("y", mean, 1, **observed)


def mixture(mean, **observed):
    """At the starting point, which is 500 from the data, every density rounds to zero."""

    def log_density(y, mean):
        return pt.log(pt.exp(-((y - mean) ** 2) / 2) + pt.exp(-((y - mean) ** 2) / 18) / 3)

    def draw(mean, size):
        return pm.Normal.dist(mean, 2, size=size)

    pm.CustomDist("y", mean, logp=log_density, dist=draw, **observed)


def independent():
    return pm.Normal("u", dims="domain")


def opened(term=lambda units: 0, effect=independent, law=normal, **more):
    """Return a fit of y = a + b * term + u, at known values."""

    def build(units):
        mean = pm.Normal("a", 0, 1000) + pm.Normal("b") * term(units) + effect()[units.domain]
        law(mean, observed=units.y["y"], dims="unit")

    centres = {"a": 499, "b": 0.1, "u": ("domain", EFFECTS)} | more
    return bk.PymcFit.from_idata(MODEL, build, builds.near(20, {"domain": range(5)}, **centres))


def table(cases, quick):
    """Parametrise a test by a table's rows, of which only those named in ``quick`` are not slow."""
    rows = [
        pytest.param(row, id=name, marks=() if name in quick else SLOW)
        for name, row in cases.items()
    ]
    return pytest.mark.parametrize("row", rows)


def x(units):
    return units.x["y"][:, 1]


READ_OTHER_ROWS = {
    "maximum": lambda u: x(u) / x(u).max(),
    "minimum": lambda u: x(u) - x(u).min(),
    "maxima of the matrix": lambda u: (u.x["y"] / u.x["y"].max(axis=0))[:, 1],
    "maximum of a column": lambda u: u.column("k") / u.column("k").max(),
    "maximum of a constant": lambda u: u.column("same") / u.column("same").max(),
    "maximum beyond the survey": lambda u: x(u) / pt.maximum(x(u).max(), 10),
    "minimum of a root": lambda u: pt.sqrt(x(u) - 1).min(),
    "any": lambda u: x(u) * (x(u) > 3).any(),
    "mean": lambda u: x(u) - x(u).mean(),
    "spread": lambda u: x(u) / x(u).std(),
    "first row": lambda u: x(u) - x(u)[0],
    "running sum": lambda u: x(u).cumsum() / 100,
    "number of rows": lambda u: x(u).shape[0] / 100,
    "domain's total": lambda u: pt.zeros(9)[u.domain].inc(x(u))[u.domain] / 100,
    "last domain": lambda u: u.domain.max(),
    "range of the response": lambda u: u.y["y"].max() - u.y["y"].min(),
}


@table(READ_OTHER_ROWS, quick=["maximum", "maximum beyond the survey"])
def test_a_unit_that_depends_on_other_rows_is_refused(row):
    with pytest.raises(bk.InputError, match="survey's rows built in"):
        opened(row)


@table({name: READ_OTHER_ROWS[name] for name in ["mean", "maximum"]}, quick=["mean"])
def test_densities_of_zero_at_the_start_hide_nothing(row):
    with pytest.raises(bk.InputError, match="survey's rows built in"):
        opened(row, law=mixture)


@SLOW
def test_draws_under_which_the_survey_is_impossible_are_refused():
    with pytest.raises(bk.InputError, match="log density is not finite"):
        opened(law=mixture, a=0)


def less(summary):
    def effect():
        u = independent()
        return u - summary(u)

    return effect


def with_prior_on_their_mean():
    u = independent()
    pm.Normal("c", u.mean())
    return u


def centred_on_a_count():
    is_high = pm.Bernoulli("is_high", 0.5, dims="domain")
    return pm.Normal("u", is_high.sum(), dims="domain")


def with_mean(function_of_count):
    def effect():
        mean = function_of_count(pm.modelcontext(None).dim_lengths["domain"])
        return pm.Normal("u", mean, dims="domain")

    return {"effect": effect}


def confined(law, *parameters, **options):
    return {"effect": lambda: law("u", *parameters, dims="domain", **options)}


TIED = {
    "centred, unseen at the start": (
        {"effect": less(pt.mean), "law": mixture},
        "on other domains",
    ),
    "less the largest": ({"effect": less(pt.max)}, "on other domains"),
    "less the least": ({"effect": less(pt.min)}, "on other domains"),
    "less the last": ({"effect": less(lambda u: u[-1])}, "on other domains"),
    "read by a prior": ({"effect": with_prior_on_their_mean, "c": 0}, "prior of 'c' depends"),
    "centred on a count": (
        {"effect": centred_on_a_count, "is_high": ("domain", np.zeros(5))},
        "effects of other groups",
    ),
    "trend": (with_mean(pt.arange), "number or the order"),
    "divided by their number": (with_mean(lambda count: 1 / count), "number or the order"),
    "interval": (confined(pm.Normal, 0.5, 3, transform=transforms.Interval(0, 1)), "confines 'u'"),
    "positive": (confined(pm.Normal, transform=transforms.log), "confines 'u'"),
    "ordered": (
        confined(pm.Normal, transform=transforms.ordered, initval=EFFECTS),
        "confines 'u'",
    ),
    "narrower default": (
        confined(pm.Uniform, -2, 3, default_transform=transforms.Interval(0, 1)),
        "confines 'u'",
    ),
}


@table(TIED, quick=["centred, unseen at the start", "interval"])
def test_effects_that_cannot_be_drawn_afresh_serve_only_their_own_domains(row):
    parts, reason = row
    fit = opened(**parts)
    with pytest.raises(bk.InputError, match=rf"{reason}.*domains=population"):
        fit.predict(bk.Population(CENSUS))


def with_scale(scale):
    return lambda mean, **observed: pm.Normal("y", mean, scale(), **observed)


def column_of_x():
    return pm.modelcontext(None)["y_x"][:, 1]


def with_scaled_component(mean, **observed):
    components = [pm.Normal.dist(mean, 1), pm.Normal.dist(mean, column_of_x())]
    pm.Mixture("y", [0.5, 0.5], components, **observed)


def with_log_link(mean, **observed):
    """At the starting point, the mean overflows."""
    income = pm.modelcontext(None)["column_income"]
    pm.Gamma("y", 50, 50 / (mean * pt.exp(pm.Normal("c") * income)), **observed)


# Each has the mean of its term in a domain, and that of a fresh effect.
SOUND = {
    "survey's maximum": ({"term": lambda u: x(u) / u.x["y"].get_value().max()}, 2.5 / 4, 0),
    "log": ({"term": lambda u: pt.log(x(u))}, np.log(24) / 4, 0),
    "maximum in a row": ({"term": lambda u: u.x["y"].max(axis=1)}, 2.5, 0),
    "scale that must be positive": ({"law": with_scale(column_of_x)}, 0, 0),
    "component whose scale must be positive": ({"law": with_scaled_component}, 0, 0),
    "negative scales at the start": (
        {"law": with_scale(lambda: column_of_x() - 2 + pm.Normal("c")), "c": 2},
        0,
        0,
    ),
    "a mean for each domain": (with_mean(pt.ones), 0, 1),
    "unseen at the start": ({"term": x, "law": mixture}, 2.5, 0),
    "overflow at the start": (
        {"term": lambda u: 0 * u.column("income"), "law": with_log_link, "c": 0},
        0,
        0,
    ),
    "half normal": (confined(pm.HalfNormal, 1), 0, np.sqrt(2 / np.pi)),
    "no transform": (confined(pm.HalfNormal, 1, default_transform=None), 0, np.sqrt(2 / np.pi)),
    "uniform": (confined(pm.Uniform, 0, 1), 0, 0.5),
    "beta": (confined(pm.Beta, 0.05, 0.05), 0, 0.5),
    "truncated": (confined(pm.Truncated, pm.Normal.dist(0.5, 3), lower=0, upper=1), 0, 0.5),
}


@table(SOUND, quick=["scale that must be positive", "uniform"])
def test_sound_builds_predict_a_domain_without_a_sample(row):
    parts, mean_term, mean_effect = row
    means = opened(**parts).predict(bk.Population(CENSUS), rng=1).draws.to_numpy()[:, :, -1]
    error = means.std() / np.sqrt(means.size)
    assert means.mean() == pytest.approx(499 + 0.1 * mean_term + mean_effect, abs=4 * error)


@SLOW
def test_confined_effects_of_clusters_are_refused_before_sampling():
    def build(units):
        v = pm.Normal("v", dims="cluster", transform=transforms.log)
        normal(v[units.cluster], observed=units.y["y"], dims="unit")

    with pytest.raises(bk.InputError, match="needs a fresh effect, but transform= confines 'v'"):
        bk.fit_pymc(MODEL.replace(cluster="psu"), build)


# Densities that PyMC has to derive, under design weights


def shifted(mean, sigma, size):
    return mean + sigma * pm.Normal.dist(size=size)


def censored(mean, sigma, **observed):
    pm.Censored("y", pm.Normal.dist(mean, sigma), lower=0, upper=None, **observed)


def censored_log_density(y, mean, sigma):
    return np.where(y > 0, stats.norm.logpdf(y, mean, sigma), stats.norm.logcdf(0, mean, sigma))


DERIVED = {
    "censored": (censored, censored_log_density),
    "custom": (
        lambda *parameters, **observed: pm.CustomDist("y", *parameters, dist=shifted, **observed),
        stats.norm.logpdf,
    ),
}


@table(DERIVED, quick=["censored"])
def test_weights_multiply_a_derived_density_at_the_samplers_own_values(row):
    law, log_density = row

    def build(units):
        sigma = pm.HalfNormal("sigma")
        v = pm.CustomDist("v", 0.0, sigma, dist=shifted, dims="cluster")
        law(pm.Normal("b") * x(units) + v[units.cluster], sigma, observed=units.y["y"], dims="unit")

    survey = SURVEY.assign(y=(SURVEY["y"] - 500).clip(lower=0))
    model = bk.Model("y ~ x", survey, domain="d", cluster="psu", weights="w", transform="identity")
    pymc = prepare_model(model, build, None, True, None).built.pymc
    data = {variable.name: variable.get_value() for variable in pymc.data_vars}
    v = np.linspace(-1, 1, 10)
    [found] = evaluator(pymc, [pymc.logp(jacobian=False)])(
        {"sigma_log__": np.log(0.7), "v": v, "b": 0.3}
    )

    mean = 0.3 * data["y_x"][:, 1] + v[data["unit_cluster"]]
    expected = stats.halfnorm.logpdf(0.7) + stats.norm.logpdf(0.3)
    expected += data["cluster_weight"] @ stats.norm.logpdf(v, 0, 0.7)
    expected += data["unit_weight"] @ log_density(data["y_y"], mean, 0.7)
    assert np.ptp(data["unit_weight"]) > 0.5
    assert_allclose(found, expected)
