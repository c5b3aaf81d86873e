"""Degrees of freedom, the analytic MSE and influence. Unnamed data are synthetic."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import bnerkit as bk
from tests import dense_clusters, expect, synthetic
from tests.synthetic import TWO_LEVEL

UNITS = TWO_LEVEL.census(seed=3, areas=14)
SURVEY = synthetic.uneven_sample(UNITS[UNITS["area"] < 13])
CORN = "CornHec ~ CornPix + SoyBeansPix"


@pytest.fixture(scope="module")
def answers(reference_folder):
    return json.loads((reference_folder / "small_samples.json").read_text())


@pytest.fixture(scope="module")
def corn(reference_folder):
    data = pd.read_csv(reference_folder / "cornsoybean.csv")
    return bk.fit_reml(bk.Model(CORN, data, domain="County", transform="identity"))


def derivatives_of_v(data, covs, correlated=True):
    shapes = [np.diag([1.0, 0]), np.diag([0, 1.0]), *[1 - np.eye(2)] * correlated]
    steps = (
        [shape * (k == at) for k in range(len(covs))]
        for at, shape in product(range(len(covs)), shapes)
    )
    return np.array([dense_clusters.covariance(data, step) for step in steps])


@pytest.mark.reference
@pytest.mark.parametrize("case", ["corn", "pakistan_two_levels"])
def test_degrees_of_freedom_match_lmertest_and_pbkrtest(case, corn, answers, reference_folder):
    fit, answer = corn, answers[case]
    if case != "corn":
        data = pd.read_csv(reference_folder / "pakistan.csv").dropna(subset="weight")
        formula = "food ~ log(hhsize) + rooms + head_reads + region"
        fit = bk.fit_reml(bk.Model(formula, data, domain="division", cluster="psu"))
    found, plain = (fit.coefficients(method=x) for x in ("kenward-roger", "satterthwaite"))
    assert_allclose(found["std_error"], answer["se_kenward_roger"], rtol=1e-5)
    assert_allclose(found["df"], answer["df_kenward_roger"], rtol=1e-4)
    assert_allclose(plain["df"], answer["df_satterthwaite"], rtol=1e-3)
    assert plain["std_error"].equals(fit.coefficients()["std_error"])


@pytest.mark.parametrize(("cluster", "correlated"), [(None, True), ("psu", True), (None, False)])
@expect.boundary
def test_kenward_and_rogers_formula_with_full_matrices(cluster, correlated):
    fit = bk.fit_reml(TWO_LEVEL.model(SURVEY, cluster=cluster), correlated=correlated)
    x, covs = dense_clusters.matrices(SURVEY)[0], dense_clusters.covs_of(fit)
    inverse = np.linalg.inv(dense_clusters.covariance(SURVEY, covs))
    dv = derivatives_of_v(SURVEY, covs, correlated)
    phi = np.linalg.inv(x.T @ inverse @ x)
    projected = (inverse - inverse @ x @ phi @ x.T @ inverse) @ dv
    w, half = np.linalg.inv(np.einsum("aij,bji->ab", projected, projected) / 2), dv @ inverse @ x
    p, q = x.T @ inverse @ half, np.einsum("aij,bik->abjk", half, inverse @ half)
    correction = np.einsum("ab,abjk->jk", w, q - p[:, None] @ phi @ p)
    slopes, found = np.einsum("aii->ia", phi @ p @ phi), fit.coefficients(method="kenward-roger")
    assert_allclose(found["std_error"] ** 2, np.diag(phi + 2 * phi @ correction @ phi), rtol=1e-5)
    assert_allclose(found["df"], 2 * np.diag(phi) ** 2 / (slopes @ w * slopes).sum(1), rtol=1e-4)


@pytest.mark.parametrize("method", ["satterthwaite", "kenward-roger"])
def test_a_balanced_design_has_the_exact_t(method):
    data = UNITS.assign(level=UNITS["area"] % 3)
    fit = bk.fit_reml(TWO_LEVEL.model(data, ["food ~ level", "other ~ level"], cluster=None))
    assert_allclose(fit.coefficients(method=method)["df"], 14 - 2, rtol=1e-4)
    with pytest.raises(bk.InputError, match="not built for a weighted fit"):
        bk.fit_reml(fit.model, weighted=True).coefficients(method=method)


@pytest.mark.reference
def test_the_analytic_parts_match_josae(corn, answers, reference_folder):
    means = pd.read_csv(reference_folder / "cornsoybeanmeans.csv")
    names = {"CountyIndex": "County", "MeanCornPixPerSeg": "CornPix"}
    means = means.rename(columns=names | {"MeanSoyBeansPixPerSeg": "SoyBeansPix"}).assign(N=1e12)
    found = corn.predict(bk.Population.from_means(means, count="N"), mse="analytic")
    for name in ("g1", "g2", "g3"):
        assert_allclose(found.table[name], answers["corn"]["prasad_rao"][name], rtol=1e-6)
    assert len(bk.plots.mse_parts(found).patches) == 3
    pyplot.close("all")


@pytest.mark.parametrize(("link", "correlated"), [("id", True), ("none", True), ("id", False)])
def test_the_analytic_parts_are_those_of_full_matrices(link, correlated):
    model = TWO_LEVEL.model(SURVEY, cluster=None, transform="identity")
    fit = bk.fit_reml(model, correlated=correlated)
    found = fit.predict(bk.Population(UNITS, id="unit", link=link), mse="analytic").table
    # An unlinked population's units are other units of the same domains.
    units = pd.concat([SURVEY, UNITS.drop(SURVEY.index if link == "id" else [])])
    covs, s, r = dense_clusters.covs_of(fit), slice(2 * len(SURVEY)), slice(2 * len(SURVEY), None)
    v, x = dense_clusters.covariance(units, covs), dense_clusters.matrices(units)[0]
    a = np.kron(np.eye(14)[units["area"] - 1].T / 48, np.eye(2))[:, r]
    inverse, dv = np.linalg.inv(v[s, s]), derivatives_of_v(units, covs, correlated)
    b = a @ v[r, s] @ inverse
    left, db = a @ x[r] - b @ x[s], (a @ dv[:, r, s] - b @ dv[:, s, s]) @ inverse
    w = np.linalg.inv(np.einsum("aij,bji->ab", *[inverse @ dv[:, s, s]] * 2) / 2)
    g1 = np.diag(a @ v[r, r] @ a.T - b @ v[s, r] @ a.T)
    g2 = np.diag(left @ np.linalg.inv(x[s].T @ inverse @ x[s]) @ left.T)
    g3 = np.einsum("ab,aij,bij->i", w, db @ v[s, s], db)
    assert_allclose(found[["g1", "g2", "g3"]].T, [g1, g2, g3], rtol=1e-7, atol=1e-12)
    assert_allclose(found["rmse"] ** 2, g1 + g2 + 2 * g3)


@expect.boundary
@expect.nonpositive_totals
def test_anything_else_is_refused_by_name():
    model = TWO_LEVEL.model(SURVEY, cluster=None, transform="identity")
    population = bk.Population(UNITS)
    fit = bk.fit_reml(model)
    given = bk.Fit.from_parameters(
        model, beta=fit.beta, cov_u=fit.cov_u, cov_e=fit.cov_e, method="m"
    )
    for words, other, options in [
        ("'ratio_of_means'", fit, {"indicators": ["mean_food", "ratio_of_means"]}),
        ("'mean_other'", bk.fit_reml(model.replace(transform=["identity", "log"])), {}),
        ("groups=", fit, {"groups": "all"}),
        ("a model with clusters", bk.fit_reml(model.replace(cluster="psu")), {}),
        ('errors="empirical"', bk.fit_reml(model.replace(errors="empirical")), {}),
        ("an ML fit", bk.fit_ml(model), {}),
        ("a weighted fit", bk.fit_reml(model, weighted=True), {}),
        ("a fit that is Bayesian", given, {}),
    ]:
        with pytest.raises(bk.InputError, match=f"not built for {words}"):
            other.predict(population, mse="analytic", **options)


@pytest.mark.reference
def test_influence_finds_corns_outlier(corn):
    table = corn.influence("unit")
    assert set(table[["cooks_distance", "variance_distance"]].idxmax()) == {32}
    assert "32" in [text.get_text() for text in bk.plots.influence(table).texts]
    pyplot.close("all")


@pytest.mark.parametrize("by", ["domain", "unit"])
@pytest.mark.parametrize(
    ("options", "fitter"),
    [({"cluster": None}, bk.fit_ml), ({}, bk.fit_reml), ({"missing": "keep"}, bk.fit_reml)],
)
@pytest.mark.slow
def test_influence_is_near_that_of_refits(by, options, fitter):
    data = synthetic.uneven_sample(TWO_LEVEL.census(seed=4, areas=40)).sample(
        frac=1, random_state=1
    )
    data["food"] = data["food"].mask((data["unit"] % 7 == 0) & ("missing" in options))
    fit = fitter(TWO_LEVEL.model(data, **options))
    table, label = fit.influence(by, refits=2), data["area"] if by == "domain" else data.index
    cases = [*table.index[table["refitted"]], *table.index[~table["refitted"]][:4]]

    def estimates(fit):
        return np.r_[fit.beta, fit.variance_parameters(method="wald")["estimate"]]

    refits = (fitter(fit.model.replace(data=data[label != case])) for case in cases)
    exact = np.array(list(map(estimates, refits))) - estimates(fit)
    found = table.loc[cases].iloc[:, 2:-1].to_numpy()
    assert_allclose(found[:2], exact[:2], atol=1e-5)
    misses = (found - exact)[2:] / table.iloc[:, 2:-1].std().to_numpy()
    assert np.sqrt((misses**2).mean()) < 0.15 and abs(misses).max() < 1
    change, covs = exact[0, :5], dense_clusters.covs_of(fit)
    x, y = dense_clusters.matrices(data)
    x, v = x[~np.isnan(y)], dense_clusters.covariance(data, covs)[~np.isnan(y)][:, ~np.isnan(y)]
    cooks = change @ x.T @ np.linalg.solve(v, x @ change) / 5
    assert table.loc[cases[0], "cooks_distance"] == pytest.approx(cooks, rel=1e-3)


@pytest.mark.parametrize(("by", "needed"), [("domain", 1), ("unit", 0)])
def test_a_case_that_a_coefficient_rests_on_has_no_figures(by, needed):
    fit = bk.fit_reml(
        TWO_LEVEL.model(SURVEY.eval("own = unit == 0"), "food ~ size + own", cluster=None)
    )
    table = fit.influence(by)
    assert list(table.index[table["cooks_distance"].isna()]) == [needed]
