from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bnerkit as bk
from tests import expect, synthetic


def standardised(frame):
    return (frame - frame.mean()) / frame.std()


@pytest.mark.parametrize("of", ["effects", "residuals"])
def test_histograms_and_qq_plots_show_the_standardised_values(analysis, of):
    fit = analysis.fit
    values = standardised(fit.random_effects if of == "effects" else fit.residuals())["other"]
    ax = (bk.plots.effect_histogram if of == "effects" else bk.plots.residual_histogram)(fit)[1]
    heights, edges, _ = ax.patches[0].get_data()
    assert_allclose(edges[[0, -1]], [values.min(), values.max()])
    assert_allclose(heights, np.histogram(values, len(heights), density=True)[0])
    grid, density = ax.lines[0].get_data()
    assert_allclose(density, stats.gaussian_kde(values, 0.9 * len(values) ** -0.2)(grid), atol=0.01)

    normal, ordered = bk.plots.qq(fit, of)[1].lines[0].get_data()
    assert_allclose(ordered, np.sort(values))
    assert_allclose(normal, stats.probplot(values, fit=False)[0], atol=0.06)


def test_residuals_against_fitted(analysis):
    x, y = bk.plots.residuals_against_fitted(analysis.fit)[1].lines[0].get_data()
    assert_allclose(x, analysis.fit.fitted()["other"])
    assert_allclose(y, standardised(np.log(analysis.survey["other"]) - x))


def test_large_surveys_keep_their_tails_and_their_count():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"area": np.arange(31_000) % 20, "size": rng.random(31_000)})
    data["food"] = rng.lognormal(data["area"] / 20)
    fit = bk.fit_reml(synthetic.model(data, "food ~ size"))
    drawn = bk.plots.qq(fit)[0].lines[0].get_ydata()
    ordered = np.sort(standardised(fit.residuals()["food"]))
    assert len(drawn) == 2000
    assert_allclose([drawn[:500], drawn[-500:]], [ordered[:500], ordered[-500:]])
    assert bk.plots.residuals_against_fitted(fit)[0].collections[0].get_array().sum() == 31_000


def test_shrinkage_of_one_response_is_the_textbook_factor(analysis):
    fit = bk.fit_reml(synthetic.model(analysis.survey, "other ~ size"))
    (ax,) = bk.plots.shrinkage(fit)
    raw, shrunk = np.asarray(ax.collections[0].get_offsets()).T
    var_u, var_e = fit.cov_u.iloc[0, 0], fit.cov_e.iloc[0, 0]
    assert var_u > 0.01
    assert_allclose(shrunk / raw, var_u / (var_u + var_e / fit.model.sizes))


@expect.boundary
def test_zero_effects_are_explained():
    data = pd.DataFrame({"area": np.repeat(range(6), 4), "food": [1.0, 2, 3, 5] * 6})
    fit = bk.fit_reml(synthetic.model(data, "food ~ 1"))
    for (ax,) in (bk.plots.effect_histogram(fit), bk.plots.qq(fit, "effects")):
        assert "estimated as zero" in ax.texts[0].get_text()
        assert not ax.lines
    assert not bk.plots.shrinkage(fit)[0].collections[0].get_offsets()[:, 1].any()


def stand_in(model):
    rng = np.random.default_rng(0)
    posterior = {
        "sigma_u": rng.uniform([0.1, 0.4], [0.3, 0.9], (2, 500, 2)),
        "rho_u": rng.uniform(-0.9, 1, (2, 500)),
        "rho_e": np.zeros((2, 500)),
    }
    return SimpleNamespace(model=model, idata=SimpleNamespace(posterior=posterior))


def test_posterior_holds_the_draws_the_estimate_and_the_profile(analysis):
    bayes, fit = stand_in(analysis.model), analysis.fit
    ax, fixed = bk.plots.posterior(bayes, fit, parameters=["var_u[other]", "rho_e"])
    heights, edges, _ = ax.patches[0].get_data()
    draws = bayes.idata.posterior["sigma_u"][..., 1] ** 2
    assert_allclose(heights * np.diff(edges), np.histogram(draws, edges)[0] / 1000)
    estimate, curve = ax.lines
    x, y = curve.get_data()
    assert_allclose([estimate.get_xdata()[0], x[y.argmax()]], fit.cov_u.loc["other", "other"])
    drop = fit.profile("var_u[other]", x[::50])["loglik"] - fit.loglik
    assert_allclose(y[::50] / heights.max(), np.exp(drop), atol=0.005)
    assert "Fixed at 0" in fixed.texts[0].get_text()


def test_a_correlation_that_the_fit_fixes_has_no_profile(analysis):
    fit = bk.fit_reml(analysis.model, correlated=False)
    (ax,) = bk.plots.posterior(stand_in(analysis.model), fit, parameters="rho_u")
    assert [list(line.get_xdata()) for line in ax.lines] == [[0, 0]]


def test_wrong_objects_are_refused(analysis):
    with pytest.raises(bk.InputError, match="Expected a fit, not Model"):
        bk.plots.qq(analysis.model)
    with pytest.raises(bk.InputError, match="takes a Bayesian fit"):
        bk.plots.posterior(analysis.fit)
    with pytest.raises(bk.InputError, match="Expected a Comparison"):
        bk.plots.estimates(analysis.fit)
