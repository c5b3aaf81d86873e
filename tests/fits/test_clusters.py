"""Fits with a second level of effects."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from tests import dense_clusters, expect, synthetic
from tests.synthetic import TWO_LEVEL

UNITS = TWO_LEVEL.census(areas=20)
SURVEY = synthetic.uneven_sample(UNITS)
MODEL = TWO_LEVEL.model(SURVEY)
POPULATION = bk.Population(UNITS, id="unit")
FIT = bk.fit_reml(MODEL)


def test_effects_and_residuals_are_the_dense_ones():
    (x, y), (cov_u, cov_c, cov_e) = dense_clusters.matrices(SURVEY), dense_clusters.covs_of(FIT)
    solved = np.linalg.solve(
        dense_clusters.covariance(SURVEY, (cov_u, cov_c, cov_e)), y - x @ FIT.beta
    )
    solved = pd.DataFrame(solved.reshape(-1, 2), SURVEY.index)
    by_cluster = solved.groupby([SURVEY["area"], SURVEY["psu"]]).sum()
    assert_allclose(FIT.random_effects, solved.groupby(SURVEY["area"]).sum() @ cov_u, atol=1e-9)
    assert_allclose(FIT.cluster_effects, by_cluster @ cov_c, atol=1e-9)
    assert FIT.cluster_effects.index.equals(by_cluster.index)
    assert_allclose(FIT.residuals(), solved @ cov_e, atol=1e-9)


def test_summaries_cover_the_clusters():
    table = FIT.variance_parameters()
    assert list(table.index[3:6]) == ["var_cluster[food]", "var_cluster[other]", "rho_cluster"]
    assert table.loc["var_cluster[other]", "estimate"] == FIT.cov_cluster.iloc[1, 1]
    assert (table["lower"] <= table["estimate"]).all() and (
        table["estimate"] <= table["upper"]
    ).all()
    assert FIT.aic == pytest.approx(2 * (5 + 9) - 2 * FIT.loglik)
    assert "61 (psu)" in FIT.summary() and len(FIT.tidy()) == 14
    test, apart = FIT.correlation_test(), bk.fit_reml(MODEL, correlated=False)
    assert list(test["df"]) == [3, 1, 1, 1]
    assert test["statistic"].iloc[0] == pytest.approx(2 * (FIT.loglik - apart.loglik))
    # With no cluster variance the model is the one-level one.
    one = bk.fit_reml(TWO_LEVEL.model(SURVEY, "food ~ size"))
    plain = bk.fit_reml(TWO_LEVEL.model(SURVEY, "food ~ size", cluster=None))
    assert plain.cov_cluster is None and plain.cluster_effects is None
    assert one.profile("var_cluster[food]", 0)["loglik"][0] == pytest.approx(plain.loglik, abs=1e-5)


@pytest.mark.filterwarnings("error::bnerkit.errors.ConvergenceWarning")
@expect.short_intervals
def test_the_baseline_is_mixedlm_with_a_variance_component():
    theirs, ours = bk.fit_univariate(MODEL), bk.fit_reml(MODEL, correlated=False)
    assert theirs.loglik == pytest.approx(ours.loglik, abs=1e-4)
    assert_allclose(dense_clusters.covs_of(theirs), dense_clusters.covs_of(ours), rtol=1e-2)
    assert np.isfinite(theirs.predict(POPULATION, bootstrap=5, rng=1).table["rmse"]).all()


@pytest.mark.parametrize("fitter", [bk.fit_reml, bk.fit_univariate])
def test_a_boundary_fit_names_its_level(fitter):
    logs = np.log(SURVEY["food"])
    # Taking the clusters' own means out leaves less between them than chance would.
    logs -= logs.groupby([SURVEY["area"], SURVEY["psu"]]).transform("mean") - SURVEY["area"] / 9
    with pytest.warns(bk.BoundaryWarning, match=": the cluster variance is zero for 'food'. The"):
        fit = fitter(TWO_LEVEL.model(SURVEY.assign(food=np.exp(logs)), "food ~ 1"))
    result = fit.predict(POPULATION, bootstrap=40, rng=1)
    assert fit.on_boundary and result.bootstrap.lifted and not result.bootstrap.failed


@pytest.mark.parametrize(
    ("data", "formula", "message"),
    [
        (SURVEY.assign(psu=1), "food ~ 1", "Every 'area' has a single 'psu'"),
        (SURVEY.assign(psu=SURVEY["unit"]), "food ~ 1", "Every 'psu' has a single unit"),
        (SURVEY.query("psu < 3"), "food ~ C(area):I(1 * (psu == 1))", "none for the cluster"),
        (SURVEY.assign(food=SURVEY["psu"]), "food ~ 1", "fitted exactly by its cluster"),
        (SURVEY.drop(columns="psu"), "food ~ 1", "no column 'psu'"),
    ],
)
def test_levels_that_cannot_be_told_apart_are_refused(data, formula, message):
    with pytest.raises(bk.InputError, match=message):
        TWO_LEVEL.model(data, formula)


@pytest.mark.slow
def test_bootstrap_mse_is_that_of_fresh_populations():
    fit = bk.fit_reml(TWO_LEVEL.model(SURVEY, "other ~ size"))
    ours = (fit.predict(POPULATION, bootstrap=600, rng=1).errors("mean_other") ** 2).mean(axis=1)
    rng, theirs = np.random.default_rng(2), []
    groups = UNITS["area"] - 1, 6 * UNITS["area"] + UNITS["psu"] - 7, UNITS["unit"]
    for _ in range(40):
        y = fit.beta.iloc[0] + fit.beta.iloc[1] * UNITS["size"]
        for cov, group in zip(dense_clusters.covs_of(fit), groups, strict=True):
            y += rng.normal(0, np.sqrt(cov.item()), group.max() + 1)[group]
        world = UNITS.assign(other=np.exp(y))
        refit = bk.fit_reml(TWO_LEVEL.model(world.loc[SURVEY.index], "other ~ size"))
        predicted = refit.predict(POPULATION, bootstrap=0, level=None).wide()["mean_other"]
        theirs.append(((predicted - world.groupby("area")["other"].mean()) ** 2).mean())
    mcse = np.hypot(ours.std() / np.sqrt(600), np.std(theirs) / np.sqrt(40))
    assert abs(ours.mean() - np.mean(theirs)) < 4 * mcse < 0.5 * ours.mean()


@expect.short_intervals
def test_every_option_works_together():
    model = TWO_LEVEL.model(SURVEY, transform=[bk.BoxCox(bounds=(0, 1)), "log"])
    asked = ["ratio_of_means", bk.gini("food"), bk.head_count("other", 5)]
    options = {"indicators": asked, "unit_weights": "size", "groups": "all", "rng": 1}
    truth = bk.true_values(
        UNITS.assign(area=1), model.responses, domain="area", indicators=asked, unit_weights="size"
    )
    fit = bk.fit_ml(model, weighted="unscaled")
    for algorithm in ("auto", "paper"):
        table = fit.predict(POPULATION, bootstrap=8, draws=8, algorithm=algorithm, **options).table
        assert (abs(table["estimate"] - truth["value"]) < 4 * table["rmse"]).all()


def test_cluster_effects_can_be_plotted_and_reported(tmp_path):
    (first, _), effects = bk.plots.qq(FIT, "clusters"), FIT.cluster_effects["food"]
    assert_allclose(first.lines[0].get_ydata(), np.sort((effects - effects.mean()) / effects.std()))
    assert bk.plots.effect_histogram(FIT, "clusters")[0].get_xlabel().endswith("cluster effect")
    with pytest.raises(bk.InputError, match="no clusters"):
        bk.plots.qq(bk.fit_reml(TWO_LEVEL.model(SURVEY, cluster=None)), "clusters")
    plt.close("all")
    result = FIT.predict(POPULATION, indicators="mean_food", bootstrap=0)
    bk.compare(result).to_html(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "Cluster effects of" in page and "120 clusters, of which 61" in page
