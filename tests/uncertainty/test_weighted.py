"""The pseudo-EBP, and the test of whether it is needed."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bnerkit as bk
from bnerkit.checks.weights import examine_weights
from tests import dense_clusters, expect, synthetic
from tests.synthetic import TWO_LEVEL

UNITS = TWO_LEVEL.census(areas=12)
SURVEY = synthetic.uneven_sample(UNITS)
POPULATION = bk.Population(UNITS, id="unit")


def dense_weighted(fit, rescale):
    """Return the matrix H in beta = H y, and that which turns residuals into domain effects.

    Without clusters, these are You and Rao's formulas. With them, weights divide the covariances.
    """
    cov_u, *cov_c, cov_e = dense_clusters.covs_of(fit)
    x, _ = dense_clusters.matrices(SURVEY)
    metric, gains = np.zeros((len(x), len(x))), []
    for area, units in SURVEY.groupby("area"):
        p = (units["w"] / units["w"].sum()).to_numpy()
        b, to_mean = p @ p, np.tile(p, (len(p), 1))
        if cov_c:
            same = units["psu"].to_numpy()[:, None] == units["psu"].to_numpy()
            power = same @ p**2 / (same @ p) / b
            parts = [(1 + 0 * same, cov_u), (same / power, cov_c[0]), (np.diag(b / p), cov_e)]
            block = np.linalg.inv(sum(np.kron(*part) for part in parts))
            gain = np.tile(cov_u, len(p)) @ block
        else:
            terms = [(np.eye(len(p)) - to_mean, b * cov_e), (to_mean, cov_u + b * cov_e)]
            block = sum(np.kron(m.T * p @ m, np.linalg.inv(cov)) for m, cov in terms)
            gain = np.kron(p, cov_u @ np.linalg.inv(terms[1][1]))
        rows = np.repeat(SURVEY["area"].to_numpy() == area, 2)
        metric[np.ix_(rows, rows)] = block * (1 if rescale else units["w"].sum() * b)
        gains.append((gain, rows))
    return np.linalg.solve(x.T @ metric @ x, x.T @ metric), gains


@pytest.mark.parametrize("cluster", [None, "psu"])
@pytest.mark.parametrize("weighted", [True, "unscaled"])
@expect.boundary
def test_coefficients_errors_and_effects_are_the_dense_ones(cluster, weighted):
    model = TWO_LEVEL.model(SURVEY, cluster=cluster)
    fit, (x, y) = bk.fit_reml(model, weighted=weighted), dense_clusters.matrices(SURVEY)
    hat, parts = dense_weighted(fit, weighted is True)
    assert_allclose(dense_clusters.covs_of(fit), dense_clusters.covs_of(bk.fit_reml(model)))
    assert_allclose(fit.beta, hat @ y)
    cov = hat @ dense_clusters.covariance(SURVEY, dense_clusters.covs_of(fit)) @ hat.T
    assert_allclose(fit.beta_se, np.sqrt(np.diag(cov)))
    residuals = y - x @ hat @ y
    effects = [gain @ residuals[rows] for gain, rows in parts]
    assert_allclose(fit.random_effects, effects, atol=1e-10)


@pytest.mark.parametrize("fitter", [bk.fit_reml, bk.fit_ml, bk.fit_univariate])
@expect.short_intervals
@expect.uneven_weights
def test_weights_that_are_equal_within_domains_give_the_papers_predictor(fitter):
    model = TWO_LEVEL.model(SURVEY.assign(w=SURVEY["area"]), cluster=None)
    plain, weighted = (
        fitter(model, weighted=choice).predict(POPULATION, bootstrap=20, rng=1).table
        for choice in (False, True)
    )
    assert set(weighted["method"]) == {f"weighted-{plain['method'][0]}"}
    pd.testing.assert_frame_equal(plain.drop(columns="method"), weighted.drop(columns="method"))


@expect.short_intervals
def test_a_domain_taken_whole_is_exact():
    survey = pd.concat([UNITS.query("area == 1"), SURVEY.query("area > 1")])
    fit = bk.fit_reml(TWO_LEVEL.model(survey), weighted=True)
    row = fit.predict(POPULATION, bootstrap=5, rng=1).table.iloc[0]
    assert (
        row["estimate"] == pytest.approx(UNITS.query("area == 1")["food"].mean())
        and not row["rmse"]
    )


def informative(two_stage, strength=0.5):
    units = TWO_LEVEL.census(seed=3, areas=30, sizes=120, cluster_size=12)
    logs = np.log(units["other"])
    logs -= logs.groupby(units["area"]).transform("mean")
    units["lean"] = np.exp(strength * logs / logs.std())
    options = (
        {"cluster": "psu", "clusters": 5, "clusters_proportional_to": "lean"} if two_stage else {}
    )
    return bk.DesignScenario(
        TWO_LEVEL.formulas,
        units,
        domain="area",
        sample_size=6 if two_stage else 40,
        proportional_to="lean",
        **options,
    )


@pytest.mark.parametrize("two_stage", [False, True])
@pytest.mark.slow
def test_weighting_removes_the_bias_of_an_informative_design(two_stage):
    methods = {
        "plain": bk.Method("ebp", bootstrap=0, level=None),
        "weighted": bk.Method("ebp", fit={"weighted": True}, bootstrap=39),
    }
    study = bk.run_study(
        informative(two_stage), methods, replicates=8, indicators="mean_other", level=0.9, rng=1
    )
    table, size = study.table.set_index(["method", "measure"]), study.replicates["truth"].mean()
    assert table.loc[("plain", "bias"), "value"] > 0.15 * size
    bias, coverage = (table.loc["weighted", measure] for measure in ("bias", "coverage"))
    assert abs(bias["value"]) < 0.02 * size + 3 * bias["mcse"]
    assert abs(coverage["value"] - 0.9) < 0.03 + 3 * coverage["mcse"]


@expect.contradicted_estimates
def test_informative_weights_bring_a_warning_that_names_the_remedy():
    model, population, _ = informative(False).draw(1)
    test = bk.fit_reml(model).weights_test()
    assert test.p_value < 1e-9 and test.lean["other"] > test.lean["food"] > 0
    assert "Lean of other" in str(test)
    with pytest.warns(bk.ModelWarning, match="high values of 'other'.*weighted=True"):
        assert bk.fit_reml(model).predict(population, bootstrap=0, level=None).notes
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bk.fit_reml(model, weighted=True).predict(population, bootstrap=0, level=None)


@pytest.mark.parametrize(("domains", "by"), [(25, "psu"), (25, "unit"), (3, "unit")])
def test_the_p_value_is_uniform_when_weights_say_nothing(domains, by):
    """Even if clusters share their weights, and the model has not been told of them."""
    rng, values = np.random.default_rng(1), []
    for seed in range(60):
        units = TWO_LEVEL.census(seed=seed, areas=domains, sizes=25, cluster_size=5)
        group = units.groupby(["area", by]).ngroup()
        model = TWO_LEVEL.model(units.assign(w=rng.uniform(1, 5, len(units))[group]), cluster=None)
        values.append(examine_weights(model).p_value)
    assert stats.kstest(values, "uniform").pvalue > 0.01


@expect.boundary
def test_weights_that_the_domains_or_terms_explain_are_not_informative():
    for weights in (SURVEY["area"], SURVEY["area"] * 0 + 1e-3):
        assert bk.fit_reml(TWO_LEVEL.model(SURVEY.assign(w=weights))).weights_test().p_value == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: bk.fit_reml(m, weighted="w"), "named in the model"),
        (
            lambda m: bk.fit_ml(bk.Model("food ~ 1", m.data, domain="area"), weighted=True),
            "has none",
        ),
        (
            lambda m: bk.fit_ml(bk.Model("food ~ 1", m.data, domain="area")).weights_test(),
            "has none",
        ),
        (
            lambda m: bk.fit_univariate(
                TWO_LEVEL.model(m.data.assign(w=m.data["rank"])), weighted=True
            ),
            "'w' is zero in",
        ),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(bk.InputError, match=message):
        call(TWO_LEVEL.model(SURVEY))
