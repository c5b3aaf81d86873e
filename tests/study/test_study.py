import os

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bnerkit as bk
from tests import synthetic
from tests.study.small_study import guess, run


def by_hand(rows):
    error = rows["estimate"] - rows["truth"]
    miss = (rows["lower"] - rows["truth"]).clip(lower=0) + (rows["truth"] - rows["upper"]).clip(
        lower=0
    )
    means = (
        rows.assign(error=error, square=error**2, miss=miss, hit=miss == 0)
        .groupby("domain")
        .mean(numeric_only=True)
    )
    return pd.Series(
        {
            "AB": means["error"].abs().mean(),
            "RE": np.sqrt(means["square"]).mean(),
            "RAB": 100 * (means["error"].abs() / means["truth"]).mean(),
            "RRE": 100 * (np.sqrt(means["square"]) / means["truth"]).mean(),
            "coverage": means["hit"].mean(),
            "interval_score": (means["upper"] - means["lower"] + 40 * means["miss"]).mean(),
        }
    )


def assert_jackknifed(table, measure, replicates):
    table = table.set_index("measure").loc[measure(replicates).index]
    left_out = pd.DataFrame([measure(replicates[replicates["replicate"] != r]) for r in range(6)])
    assert_allclose(table["value"], measure(replicates))
    assert_allclose(table["mcse"], np.sqrt(5 * left_out.var(ddof=0)))


def test_measures_and_their_errors_follow_the_papers_definitions():
    study = run()
    assert_jackknifed(
        study.table.query("method == 'guess'"), by_hand, study.replicates.query("method == 'guess'")
    )
    assert set(study.measures(by="n")["n"]) == {0, 4, 6}
    assert study.summary().loc[("scenario", "mean_of_ratios", "guess"), "width"] == pytest.approx(
        0.4
    )


def test_differences_are_paired_on_the_domains_that_both_methods_reach():
    def difference(rows):
        return by_hand(rows.query("method == 'guess'")) - by_hand(rows.query("method == 'direct'"))

    study = run()
    assert_jackknifed(
        study.differences("guess", "direct"), difference, study.replicates.query("domain > 1")
    )


def test_adding_a_method_leaves_the_others_alone_and_rates_are_counted():
    alone, both = run([guess]), run(["plug-in", guess])
    assert_allclose(both.table.query("method == 'guess'")["value"], alone.table["value"])
    rates = both.summary().xs("plug-in", level="method").iloc[0]
    assert 0 < rates["boundary_rate"] <= 1 and rates["unconverged_rate"] == 0


def test_failures_are_counted_and_kept():
    def flaky(model, population, rng):
        if rng.random() < 0.5:
            raise ZeroDivisionError("unlucky")
        return guess(model, population, rng)

    with pytest.warns(bk.ConvergenceWarning, match="ZeroDivisionError: unlucky"):
        study = run([flaky])
    assert 0 < study.summary()["failure_rate"].item() == len(study.failures) / 6 < 1
    with pytest.raises(bk.InputError, match="must return Estimates"):
        run({"nothing": lambda *_: None})


@pytest.mark.parametrize("shape", ["normal", "heavy-tailed", "skewed"])
def test_model_scenario_has_its_stated_parameters_and_shape(shape):
    drawn = bk.ModelScenario(domains=400, sample_size=30, population_size=30, errors=shape).draw(1)
    fit = bk.fit_reml(drawn.model)
    found = fit.variance_parameters(method="wald")
    # Normal-theory standard errors are half the true ones under t with 5 degrees of freedom.
    allowed = found["std_error"] * (4 if shape == "normal" else 8)
    assert (abs(found["estimate"] - [0.75, 1, -0.8, 0.5, 0.75, 0.8]) < allowed).all()
    assert (abs(fit.beta - 10) < 4 * fit.beta_se).all()
    residuals = fit.residuals()["z1"]
    assert (stats.skew(residuals) > 1) == (shape == "skewed")
    assert (stats.kurtosis(residuals) > 1) == (shape != "normal")
    assert_allclose(bk.direct(drawn.model).table["estimate"], drawn.truth["value"])


def test_design_scenario_samples_without_bias(units):
    scenario = bk.DesignScenario(synthetic.FORMULAS, units, domain="area", sample_size=5)
    assert set(scenario.draw(1).model.sizes) == {5}
    table = run(["direct"], scenario, replicates=30).table.set_index("measure")
    assert abs(table.loc["bias", "value"]) < 4 * table.loc["bias", "mcse"] < 0.03


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bk.ModelScenario(sample_size=300), "exceeds"),
        (lambda: bk.ModelScenario(sample_size=[1, 2]), "each of the 50"),
        (lambda: bk.ModelScenario(rho_e=1), "rho_e"),
        (lambda: bk.ModelScenario(var_u=(1, -1)), "var_u"),
        (lambda: bk.Method("ebp", bootstraps=1), "Did you mean 'bootstrap'"),
        (lambda: run(["ebp", "ebp"]), "distinct names"),
        (lambda: run(["eblup"]), "'plug-in'"),
        (lambda: run(scenario="simulation 1"), "ModelScenario"),
    ],
)
def test_bad_studies(make, message):
    with pytest.raises(bk.InputError, match=message):
        make()


@pytest.mark.filterwarnings("error::bnerkit.errors.ConvergenceWarning")
@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_figures():
    from distributed import Client, LocalCluster

    methods = {"ebp": bk.Method("ebp", bootstrap=5), "guess": guess}
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**settings) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        workers, spread = set(client.run(os.getpid).values()), run(methods)
    assert set(spread.replicates.query("method == 'guess'")["pid"]) <= workers and len(workers) == 2
    pd.testing.assert_frame_equal(spread.table, run(methods).table, check_exact=True)


def test_plug_in_is_the_name_of_a_method():
    methods = [bk.Method("plug-in"), bk.Method("ebp", bootstrap=0)]
    model, population, _ = bk.ModelScenario(domains=20).draw(1)
    short, long = (method(model, population, 1).table for method in methods)
    pd.testing.assert_frame_equal(short, long)
    study = bk.run_study(bk.ModelScenario(domains=20), methods, replicates=2, rng=1)
    assert set(study.summary().index.get_level_values("method")) == {"plug-in", "ebp"}
    with pytest.raises(bk.InputError, match="runs no bootstrap"):
        bk.Method("plug-in", bootstrap=50)
