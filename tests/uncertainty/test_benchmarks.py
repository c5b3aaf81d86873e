from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import bnerkit as bk
from tests import expect, publishing, synthetic
from tests.publishing import totals
from tests.synthetic import SUBGROUPS

pytestmark = [expect.large_benchmark_move, expect.uneven_weights]
ADDITIVE = ["mean_food", "mean_other", "mean_of_ratios", "head_count_food", "poverty_gap_food"]
ASKED = [*ADDITIVE[:3], bk.head_count("food", 6), bk.poverty_gap("food", bk.Relative(0.8))]
ASKED += ["ratio_of_means", bk.gini("food")]
ENGINES = {
    "plug-in": (bk.fit_reml, {"bootstrap": 0}),
    "bootstrap": (bk.fit_reml, {"bootstrap": 50, "mse": "conditional"}),
    "baseline": (bk.fit_univariate, {"bootstrap": 50}),
    "bayes": (partial(bk.fit_bayes, draws=200, rng=1), {}),
}


def region(area):
    return "north" if area % 2 else "south"


@pytest.fixture(scope="module")
def units():
    return SUBGROUPS.census(sizes=(40, 90, 60) * 4)


@pytest.fixture(scope="module")
def fit(units):
    return publishing.fit(units, weights="weight")


@pytest.fixture(scope="module")
def population(units):
    return publishing.population(units)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bnerkit.SamplingWarning")
@pytest.mark.parametrize("source", ["direct", "given"])
@pytest.mark.parametrize("engine", ENGINES)
def test_benchmarked_estimates_add_up(units, population, engine, source):
    fit, asked = publishing.fit(units, ENGINES[engine][0], weights="weight"), {"indicators": ASKED}
    direct = bk.direct(fit.model, population, groups="region", **asked).wide()
    given = "direct" if source == "direct" else direct[ADDITIVE].to_dict()
    asked |= ENGINES[engine][1] | {"rng": 1, "draws": 20}
    found = fit.predict(population, benchmark=given, benchmark_by="region", **asked)
    assert_allclose(totals(found, by=region)[ADDITIVE], direct[ADDITIVE], rtol=1e-9)

    new, old, factor = (found.wide(name) for name in ("estimate", "unadjusted", "factor"))
    assert_allclose(old, fit.predict(population, **asked).wide())
    assert_allclose(new[ADDITIVE[:2]] / old[ADDITIVE[:2]], factor[ADDITIVE[:2]])
    assert_allclose(
        logit(new[ADDITIVE[2:]]) - logit(old[ADDITIVE[2:]]), np.log(factor[ADDITIVE[2:]]), atol=1e-9
    )
    assert (factor[ADDITIVE].groupby(region).nunique() == 1).all(axis=None)
    assert_allclose(new["ratio_of_means"], new["mean_food"] / new[ADDITIVE[:2]].sum(axis=1))
    assert new["gini_food"].equals(old["gini_food"]) and factor["gini_food"].isna().all()
    assert "Benchmark of gini_food" in str(found) and "it does not add up" in str(found)
    shares = found.table[~found.table["indicator"].isin(ADDITIVE[:2])]
    assert shares[["lower", "upper"]].stack().between(0, 1).all()
    if engine == "bayes":
        assert_allclose(found.draws.mean(["chain", "draw"])[:, :5], new[ADDITIVE], rtol=1e-9)
    if engine != "plug-in" and source == "given":
        # Known totals leave no error in the totals.
        weighted = found.errors("mean_of_ratios") * found.wide("N").iloc[:, 0]
        assert weighted.sum(axis=1).std() < 0.15 * np.sqrt((weighted**2).mean().sum())


@pytest.mark.reference
@expect.contradicted_estimates
@expect.disagreeing_population
def test_the_factor_of_the_mean_is_povmaps(poverty, eusilc_model, eusilc_population):
    theirs = poverty("povmap_log_bench_fixed_ratio").set_index("Domain")
    found = bk.fit_reml(eusilc_model()).predict(
        eusilc_population, benchmark={"mean_eqIncome": 20_000}, bootstrap=0
    )
    sizes, factor = found.wide("N").iloc[:, 0], theirs["Mean_bench"] / theirs["Mean"]
    assert_allclose(factor, 20_000 / np.average(theirs["Mean"], weights=sizes[theirs.index]))
    # povmap averages 200 draws, whose national mean has this relative error.
    noise = (
        np.sqrt(((found.wide("rmse").iloc[:, 0] * sizes) ** 2).sum() / 200) / sizes.sum() / 20_000
    )
    assert_allclose(found.table["factor"], factor.mean(), rtol=3 * noise)


def test_the_noise_of_a_direct_target_is_in_the_error(fit, population):
    """For the whole population, the estimate is then the direct one, and so is its error."""
    asked = {"indicators": "mean_of_ratios", "groups": "all"}
    direct = bk.direct(fit.model, population, **asked).table.iloc[0]
    found = fit.predict(population, benchmark="direct", rng=1, **asked).table.iloc[0]
    assert found["estimate"] == pytest.approx(direct["estimate"])
    assert found["rmse"] > 1.1 * fit.predict(population, rng=1, **asked).table["rmse"].item()
    given = fit.predict(population, benchmark={"mean_of_ratios": 0.5}, bootstrap=40, **asked)
    assert_allclose(given.table[["estimate", "lower", "upper", "rmse"]], [[0.5, 0.5, 0.5, 0]])


@pytest.mark.parametrize("source", ["direct", "given"])
@pytest.mark.slow
def test_benchmarked_intervals_cover_under_the_model(source):
    scenario, covered = bk.ModelScenario(domains=25, var_u=(0.15, 0.2)), []
    for seed in range(40):
        model, population, truth = scenario.draw(seed)
        known = truth.groupby("indicator")["value"].mean().drop("ratio_of_means")
        benchmark = "direct" if source == "direct" else known.to_dict()
        found = bk.fit_reml(model).predict(population, benchmark=benchmark, bootstrap=79, rng=seed)
        covered.append(bk.compare(found, truth=truth).summary()["coverage"].mean())
    assert 0.93 < np.mean(covered) < 0.97 and np.std(covered) / np.sqrt(40) < 0.007


def test_a_domain_that_was_observed_whole_does_not_move():
    units = SUBGROUPS.census(sampled=[60] + [12] * 11)
    known = {"mean_food": 9.0, "mean_of_ratios": 0.52}
    found = publishing.fit(units).predict(
        publishing.population(units), benchmark=known, bootstrap=40
    )
    assert_allclose(totals(found)[list(known)].iloc[0], list(known.values()), rtol=1e-9)
    assert found.wide().iloc[0].equals(found.wide("unadjusted").iloc[0])
    assert (found.wide("rmse").iloc[0] == 0).all()


def test_the_ratio_of_means_alone_brings_its_two_means(fit, population):
    asked = {"benchmark": "direct", "bootstrap": 0}
    alone = fit.predict(population, indicators="ratio_of_means", **asked)
    assert_allclose(
        alone.table["estimate"], fit.predict(population, **asked).wide()["ratio_of_means"]
    )
    for known in ({"ratio_of_means": 0.55}, {"ratio_of_means": 0.55, "mean_other": 7}):
        found = fit.predict(population, benchmark=known, bootstrap=40)
        food, other = totals(found)[ADDITIVE[:2]].iloc[0]
        assert food / (food + other) == pytest.approx(0.55, abs=1e-9)
        assert other == pytest.approx(known.get("mean_other", other))


def test_subgroups_add_up_by_persons(units, fit, population):
    asked = {"indicators": "mean_food", "unit_weights": "size"}
    found = fit.predict(
        population,
        groups=["area", "sex"],
        benchmark="direct",
        benchmark_by="sex",
        bootstrap=0,
        **asked,
    )
    persons = units.groupby(["area", "sex"])["size"].sum()
    amounts = found.table.set_index(["area", "sex"])["estimate"] * persons
    direct = bk.direct(fit.model, population, groups="sex", **asked).table["estimate"]
    assert_allclose(amounts.groupby("sex").sum() / persons.groupby("sex").sum(), direct, rtol=1e-9)


def test_large_factors_and_unused_targets_are_warned_of(fit, population):
    with pytest.warns(bk.ModelWarning, match=r"Benchmarking moves 'mean_food' from .* to 20"):
        fit.predict(population, benchmark={"mean_food": 20}, bootstrap=0)
    with pytest.warns(bk.DataWarning, match="'gini_food' does not add up"):
        fit.predict(population, indicators=ASKED[-1], benchmark={"gini_food": 0.3}, bootstrap=0)
    near = 1.05 * totals(fit.predict(population, bootstrap=0))["mean_food"].item()
    assert not any(
        "Bench" in note
        for note in fit.predict(population, benchmark={"mean_food": near}, bootstrap=0).notes
    )


@pytest.mark.parametrize(
    ("benchmark", "by", "message"),
    [
        ({"mean_fod": 5}, None, "names 'mean_fod'.*Did you mean 'mean_food'"),
        ({"mean_food": -5}, None, "benchmark -5 of 'mean_food' is impossible"),
        ({"mean_of_ratios": 40}, None, "benchmark 40 of 'mean_of_ratios' is impossible"),
        ({"mean_of_ratios": {"north": 0.4, "south": 0}}, "region", "in 'south' is impossible"),
        ({"ratio_of_means": 1.5}, None, "1.5 of 'ratio_of_means' is impossible"),
        ({"ratio_of_means": 0.3, "mean_food": 8, "mean_other": 8}, None, "contradicts.*give 0.5"),
        ({"mean_food": {"north": 8, "sout": 8}}, "region", "unknown group 'sout'.*'south'"),
        ({"mean_food": {"north": 8}}, "region", "'mean_food' lacks 'south'"),
        ({"mean_food": {"north": 8}}, None, "unknown group 'north'.*benchmark_by"),
        ({"mean_food": 8}, "region", "must map each group"),
        ({"mean_food": np.nan}, None, "must be a number, not nan"),
        ("survey", None, 'must be "direct", or a mapping'),
        ("direct", "sex", "do not each lie in one 'sex'.*groups"),
        ("direct", "regio", "no column 'regio'"),
        (None, "region", "benchmark_by needs a benchmark"),
    ],
)
def test_bad_benchmarks(fit, population, benchmark, by, message):
    with pytest.raises(bk.InputError, match=message):
        fit.predict(population, benchmark=benchmark, benchmark_by=by)


def test_a_group_without_a_sample_has_no_direct_target():
    units = SUBGROUPS.census(sampled=[12, 0] * 6)
    with pytest.raises(bk.InputError, match="'south' has none"):
        publishing.fit(units).predict(
            publishing.population(units), benchmark="direct", benchmark_by="region"
        )


@pytest.mark.parametrize(
    ("options", "lacking"),
    [
        ({"zeros": True, "errors": "empirical"}, 0),
        ({"missing": "keep", "variance": "domain", "transform": bk.BoxCox(0.1)}, np.nan),
    ],
)
@expect.boundary
@expect.partial_direct_benchmarks
@expect.restarting_clusters
@expect.rows_without_response
@expect.short_intervals
def test_a_release_of_every_other_kind_of_model(units, options, lacking):
    """It is weighted and clustered too, and by persons in subgroups, with both kinds of line."""
    data = units.assign(food=units["food"].mask(units["unit"] % 3 == 0, lacking))
    model = synthetic.model(synthetic.survey(data), weights="weight", cluster="psu", **options)
    lines = [bk.head_count("other", bk.Relative(0.8)), bk.poverty_gap("other", "own_line")]
    asked = {"indicators": ["mean_food", *lines, bk.quantile("food", 0.6)], "unit_weights": "size"}
    found = bk.fit_reml(model, weighted=True).predict(
        publishing.population(units),
        groups=["region", "sex"],
        benchmark="direct",
        benchmark_by="sex",
        mse="conditional",
        bootstrap=8,
        draws=20,
        rng=1,
        **asked,
    )
    persons = units.groupby(["region", "sex"])["size"].sum().to_numpy()
    wide = found.wide().iloc[:, :3]
    direct = bk.direct(model, publishing.population(units), groups="sex", **asked).wide()
    assert_allclose(np.average(wide[::2], 0, persons[::2]), direct.iloc[0, :3], rtol=1e-9)
    view = found.release()
    assert view["rmse"].between(1e-3, 5).all() and view["direct"].notna().all()


def test_a_benchmark_leaves_the_conditional_errors_of_other_indicators_alone():
    units = SUBGROUPS.census()
    fit, population = publishing.fit(units), publishing.population(units)
    asked = {"indicators": ["mean_food", bk.head_count("food", 6)], "bootstrap": 40, "rng": 1}
    plain, moved = (
        fit.predict(population, mse="conditional", benchmark=own, **asked).wide("rmse")
        for own in (None, {"mean_food": units["food"].mean()})
    )
    assert_allclose(moved["head_count_food"], plain["head_count_food"])


@pytest.mark.parametrize("target", [-0.1, 0, 0.1])
def test_means_of_both_signs_need_no_huge_factor(target):
    units = SUBGROUPS.census()
    units["food"] = np.log(units["food"]) - np.log(units["food"]).mean()
    fit = publishing.fit(units, transform=["identity", "log"])
    asked = {"indicators": "mean_food", "benchmark": {"mean_food": target}, "rng": 1}
    found = fit.predict(publishing.population(units), bootstrap=40, **asked)
    assert_allclose(publishing.totals(found), target, atol=1e-12)
    moves = found.table.eval("estimate - unadjusted")
    assert abs(np.sign(moves).sum()) == len(moves) and moves.abs().max() < 0.5
    assert found.table.eval("lower < estimate < upper and rmse < 0.4").all()
