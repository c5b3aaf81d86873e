from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from bnerkit.survey.model import survey_of
from bnerkit.survey.transform_choice import choose_transforms, positions
from bnerkit.uncertainty import estimator
from bnerkit.uncertainty.true_model import streams_of
from tests import expect, synthetic

pytestmark = expect.short_intervals


def test_mse_of_a_mean_matches_the_prasad_rao_formula():
    domains, n, size = 40, 4, 1000
    survey = synthetic.survey(synthetic.census(seed=2, areas=domains, sizes=n, sampled=n))
    fit = bk.fit_reml(
        synthetic.model(
            np.log(survey[["food"]]).assign(area=survey["area"]), "food ~ 1", transform="identity"
        )
    )
    cells = pd.DataFrame({"area": np.arange(domains) + 1, "N": size})
    result = fit.predict(bk.Population(cells, count="N"), bootstrap=2000, rng=1)

    var_u, var_e = fit.cov_u.iloc[0, 0], fit.cov_e.iloc[0, 0]
    total, rest = var_u + var_e / n, 1 - n / size
    shrinkage = var_u / total
    g1, g2 = shrinkage * var_e / n, (1 - shrinkage) ** 2 * total / domains
    g3 = (1 - shrinkage) ** 2 * total * (2 / (domains - 1) + 2 / (domains * (n - 1)))
    by_replicate = (result.errors("mean_food") ** 2).mean(axis=1)
    mcse = by_replicate.std() / np.sqrt(2000)
    assert abs(by_replicate.mean() - rest**2 * (g1 + g2 + g3) - rest * var_e / size) < 4 * mcse
    # Without real refits the MSE would be g1 alone, which this test can tell apart.
    assert g2 + g3 > 8 * mcse


@pytest.mark.slow
@pytest.mark.parametrize("link", ["id", "none"])
@pytest.mark.parametrize("algorithm", ["auto", "simulate"])
def test_mse_matches_a_plain_loop_over_populations(link, algorithm, plain_loop):
    fit, frame, squared = plain_loop
    population = bk.Population(frame, id="unit", link=link)
    result = fit.predict(population, algorithm=algorithm, bootstrap=300, draws=100, rng=1)
    for name in ("mean_of_ratios", "ratio_of_means"):
        ours, theirs = (result.errors(name) ** 2).mean(axis=1), squared[link, name]
        mcse = np.hypot(stats_error(ours), stats_error(theirs))
        assert abs(ours.mean() - np.mean(theirs)) < 4 * mcse


def stats_error(values):
    return np.std(values) / np.sqrt(len(values))


@pytest.fixture(scope="module")
def plain_loop():
    """Section 4 of the paper, step by step, through the public functions."""
    units = synthetic.census(seed=5, areas=30, sizes=12, sampled=6)
    formulas = ["food ~ 1", "other ~ 1"]
    fit = bk.fit_reml(synthetic.model(synthetic.survey(units), formulas))
    frame, rng, squared = synthetic.frame(units), np.random.default_rng(1), {}
    for _ in range(25):
        centre = (
            fit.beta.to_numpy() + rng.multivariate_normal([0, 0], fit.cov_u, 30)[units["area"] - 1]
        )
        worlds = {
            link: frame.assign(**dict(zip(["food", "other"], np.exp(y).T, strict=True)))
            for link, y in zip(
                ["id", "none"],
                centre + rng.multivariate_normal([0, 0], fit.cov_e, (2, 360)),
                strict=True,
            )
        }
        refit = bk.fit_reml(synthetic.model(worlds["id"][units["sampled"]], formulas))
        for link, world in worlds.items():
            population = bk.Population(frame, id="unit", link=link)
            predicted = refit.predict(population, bootstrap=0, algorithm="simulate", rng=rng).wide()
            sums = (
                world.assign(share=world.eval("food / (food + other)"))
                .groupby("area")[["food", "other", "share"]]
                .mean()
            )
            truths = {
                "mean_of_ratios": sums["share"],
                "ratio_of_means": sums.eval("food / (food + other)"),
            }
            for name, truth in truths.items():
                squared.setdefault((link, name), []).append(((predicted[name] - truth) ** 2).mean())
    return fit, frame, squared


def test_result_does_not_depend_on_n_jobs(fit, population):
    indicators = ["ratio_of_means", bk.Additive("poor", lambda food, other: food < 3)]
    tables = [
        fit.predict(
            population, indicators=indicators, draws=5, bootstrap=120, rng=seed, n_jobs=jobs
        ).table
        for seed, jobs in [(1, 1), (1, 2), (2, 1)]
    ]
    pd.testing.assert_frame_equal(tables[0], tables[1], check_exact=True)
    assert not tables[0]["rmse"].equals(tables[2]["rmse"])


def test_recorded_seed_repeats_the_result(fit, population):
    first = fit.predict(population, bootstrap=10, rng=np.random.default_rng(5))
    pd.testing.assert_frame_equal(
        first.table, fit.predict(population, bootstrap=10, rng=first.seed).table
    )


def test_mse_matrix_holds_the_mses_and_their_cross_product(fit, population):
    result = fit.predict(population, bootstrap=50, rng=1)
    names = ["mean_of_ratios", "ratio_of_means"]
    matrix = result.mse_matrix(*names).loc[3]
    assert_allclose(np.diag(matrix), result.wide("rmse").loc[3, names] ** 2)
    cross = (result.errors(names[0])[3] * result.errors(names[1])[3]).mean()
    assert matrix.iloc[0, 1] == matrix.iloc[1, 0] == pytest.approx(cross)
    with pytest.raises(bk.InputError, match="bootstrap=400"):
        fit.predict(population, bootstrap=0).mse_matrix(*names)


def test_failed_refits_are_counted_and_reported(fit, population, monkeypatch):
    refit = estimator.refit

    def failing(*args, **kwargs):
        found = refit(*args, **kwargs)
        found.covs[:3] = np.nan
        return replace(found, converged=np.arange(len(found.converged)) >= 3)

    monkeypatch.setattr(estimator, "refit", failing)
    with pytest.warns(bk.ConvergenceWarning, match="3 of 20"):
        result = fit.predict(population, bootstrap=20, rng=1)
    assert result.bootstrap.failed == 3 and len(result.errors("mean_food")) == 17
    assert np.isfinite(result.table["rmse"]).all()


@pytest.mark.slow
def test_intervals_cover_at_their_level_with_ten_domains():
    scenario = bk.ModelScenario(domains=12, sample_size=[10] * 10 + [0] * 2)
    method = {"ebp": bk.Method("ebp", bootstrap=59)}
    table = bk.run_study(scenario, method, replicates=40, level=0.8, rng=1).table
    coverage = table[table["measure"] == "coverage"]
    assert len(coverage) == 4
    assert ((coverage["value"] - 0.8).abs() < 3.5 * coverage["mcse"]).all()


def test_chosen_transformation_is_chosen_again(survey, population, monkeypatch):
    chosen, choose = [], estimator.choose_transforms
    monkeypatch.setattr(
        estimator, "choose_transforms", lambda *a: chosen.extend(choose(*a)) or chosen
    )
    fit = bk.fit_reml(synthetic.model(survey, transform=[bk.BoxCox(bounds=(0, 1)), "shifted-log"]))
    result = fit.predict(population, indicators=["mean_food"], bootstrap=8, draws=20, rng=1)
    assert len({second.shift for _, second in chosen}) == 8
    assert len({first.power for first, _ in chosen}) > 2
    assert np.isfinite(result.table["rmse"]).all()


def test_progress_goes_to_standard_error_when_asked(fit, population, capsys):
    fit.predict(population, bootstrap=5)
    assert capsys.readouterr() == ("", "")
    fit.predict(population, bootstrap=5, progress=True)
    captured = capsys.readouterr()
    assert "Bootstrap" in captured.err and not captured.out


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["box-cox", "shifted-log"])
@pytest.mark.parametrize("start", [None, 0.0, 1.0])
def test_a_replicate_chooses_the_transformation_that_a_full_search_does(survey, transform, start):
    """Also from a start so far off that the minimum is outside its window."""
    model = synthetic.model(survey.assign(other=survey["other"] + 2), transform=transform)
    truth = bk.fit_reml(model)._true_model
    refit, requested = truth.estimator, survey_of(model).requested
    z = truth.draw(np.arange(3), streams_of(1, range(12)))[1].survey
    near = refit._real_surveys_choice if start is None else np.full(2, start)
    quick, full = (choose_transforms(requested, refit.likelihood, z, at) for at in (near, None))
    quick, full = (
        np.array([positions(requested, *own) for own in zip(chosen, z, strict=True)])
        for chosen in (quick, full)
    )
    assert (np.abs(quick - full).max(0) < 0.02 * full.std(0) + 1e-5).all()
    assert np.allclose(
        positions(requested, model.transforms, survey_of(model).z), refit._real_surveys_choice
    )
