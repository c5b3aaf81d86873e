import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from tests import expect, publishing
from tests.synthetic import SUBGROUPS


@pytest.fixture(scope="module")
def units():
    return SUBGROUPS.census(sampled=[0, 3, 60] + [12] * 9)


@pytest.fixture(scope="module")
def estimates(units):
    fit = publishing.fit(units)
    return fit.predict(publishing.population(units), mse="conditional", bootstrap=100, rng=1)


@pytest.fixture(scope="module")
def samples():
    """Estimates of both kinds, and the truth, for 40 populations drawn from the model."""
    scenario, found = bk.ModelScenario(domains=40, sample_size=6, var_u=(0.5, 0.3)), []
    for seed in range(40):
        model, population, truth = scenario.draw(seed, ["mean_z1", "mean_of_ratios"])
        asked = {"indicators": ["mean_z1", "mean_of_ratios"], "bootstrap": 99, "rng": seed}
        own = bk.fit_reml(model).predict(population, mse="conditional", **asked)
        found.append((own, truth.pivot(index="domain", columns="indicator", values="value")))
    return found


@pytest.mark.slow
def test_conditional_errors_are_right_for_poor_and_rich_domains(samples):
    for name in ("mean_z1", "mean_of_ratios"):
        estimate, rmse = (
            np.array([own.wide(x)[name] for own, _ in samples]) for x in ("estimate", "rmse")
        )
        squares = ((estimate - [truth[name] for _, truth in samples]) / rmse) ** 2
        quarter = estimate.argsort(1).argsort(1) // 10
        for own in (squares[quarter == k] for k in range(4)):
            assert abs(own.mean() - 1) < 3 * own.std() / np.sqrt(len(own)) < 0.4


@pytest.mark.slow
def test_intervals_of_differences_and_ranks_cover(samples):
    differences, ranks = [], []
    for own, truth in samples:
        truth, labels = truth["mean_z1"], list(truth.index)
        apart = own.difference("mean_z1", labels[::2], labels[1::2], level=0.9)
        real = truth.to_numpy()[::2] - truth.to_numpy()[1::2]
        differences.append(((apart["lower"] < real) & (real < apart["upper"])).mean())
        rank = own.ranks("mean_z1", level=0.9)
        ranks.append(truth.rank().between(rank["lower"], rank["upper"]).mean())
    assert abs(np.mean(differences) - 0.9) < 3 * np.std(differences) / np.sqrt(len(samples))
    assert 0.89 < np.mean(ranks) < 0.97  # ranks are whole numbers, so their intervals err wide


def test_the_kind_of_mse_changes_only_the_errors(units, estimates):
    papers = estimates.fit.predict(publishing.population(units), bootstrap=100, rng=1)
    same = ["estimate", "lower", "upper"]
    assert_allclose(papers.table[same], estimates.table[same])
    reported = papers._conditional_cv("mean_food")
    assert_allclose(reported, estimates.wide("cv")["mean_food"], rtol=1e-3)
    assert set(papers.table["uncertainty"]) == {"bootstrap"}
    assert set(estimates.table["uncertainty"]) == {"conditional-bootstrap"}
    assert_allclose(
        np.sqrt((estimates.errors("mean_food") ** 2).mean()), estimates.wide("rmse")["mean_food"]
    )
    with pytest.raises(bk.InputError, match="mse='own' is not known"):
        estimates.fit.predict(publishing.population(units), mse="own")


def test_a_difference_from_a_known_domain_has_the_others_error(estimates):
    row = estimates.table.set_index(["indicator", "domain"]).loc["mean_food"]
    found = estimates.difference("mean_food", [4, 5], "3")
    assert_allclose(found["rmse"], row.loc[[4, 5], "rmse"])
    # The table's limits are interpolated on the log scale, and these are not.
    ends = ["estimate", "lower", "upper"]
    assert_allclose(found[ends] + row.loc[3, "estimate"], row.loc[[4, 5], ends], rtol=0.01)
    with pytest.raises(bk.InputError, match="There is no domain 44"):
        estimates.difference("mean_food", 44, 3)
    with pytest.raises(bk.InputError, match="first has 2 domains and second has 3"):
        estimates.difference("mean_food", [1, 2], [3, 4, 5])
    with pytest.raises(bk.InputError, match="no replicates"):
        bk.direct(estimates.model).ranks("mean_food")


def test_the_release_view_flags_and_removes_nothing(units, estimates):
    view = estimates.release(cv_limits=(0.1, 0.2), min_n=5)
    assert view[estimates.table.columns].equals(estimates.table)
    expected = np.where(view["cv"] > 0.1, "caution", "publish").astype(object)
    expected[(view["cv"] > 0.2) | (view["n"] < 5)] = "suppress"
    assert list(view["quality"]) == list(expected) and len(set(expected)) == 3
    assert set(view.loc[view["domain"] < 3, "reason"]) == {"n under 5"}
    direct = bk.direct(estimates.model, publishing.population(units)).table
    assert_allclose(view["direct"], direct["estimate"])
    assert_allclose(view["gain"], direct["rmse"] / estimates.table["rmse"])
    for limits in [(20, 30), (0.3, 0.2), "0.2", ()]:
        with pytest.raises(bk.InputError, match="cv_limits must be"):
            estimates.release(cv_limits=limits)


def test_the_workbook_records_how_it_was_made(estimates, tmp_path):
    estimates.to_excel(tmp_path / "release.xlsx", min_n=5)
    sheets = pd.read_excel(
        tmp_path / "release.xlsx", sheet_name=None, engine="openpyxl", dtype={"value": str}
    )
    assert list(sheets["table"]["quality"]) == list(estimates.release(min_n=5)["quality"])
    record = sheets["metadata"].set_index(["section", "item"])["value"]
    assert {"model", "options", "warnings", "checks", "seed", "version"} <= set(
        sheets["metadata"]["section"]
    )
    assert record["seed", "seed"] == "1" and record["version", "bnerkit"] == bk.__version__
    assert (
        record["options", "mse"] == "conditional" and "n under 5" in record["quality", "suppress"]
    )
    assert len(bk.read_table(tmp_path / "release.xlsx")) == len(estimates.table)
    with pytest.raises(bk.InputError, match=r"must end in one of '.xlsx'"):
        estimates.to_excel(tmp_path / "release.csv")


@expect.boundary
def test_a_difference_warns_if_its_second_bootstrap_was_left_out():
    units = SUBGROUPS.census()
    units["food"] = np.random.default_rng(1).lognormal(size=len(units))
    found = publishing.fit(units).predict(
        publishing.population(units), indicators="mean_food", bootstrap=40, level=None, rng=1
    )
    with pytest.warns(bk.SamplingWarning, match="level=None left out"):
        found.difference("mean_food", 1, 2)


@pytest.mark.parametrize("method", ["ebp", "direct"])
def test_an_area_so_small_that_it_discloses_its_units_is_suppressed(units, method):
    tiny = units.groupby("area").cumcount() < units["area"].map({1: 1, 2: 2, 3: 3}).fillna(np.inf)
    census = units[tiny]
    survey = census.groupby("area").head(8)  # which takes the three tiny areas whole
    model = bk.Model("food ~ 1", survey, domain="area")
    population = bk.Population(census, id="unit")
    if method == "ebp":
        estimates = bk.fit_reml(model).predict(population, bootstrap=0, rng=1)
    else:
        estimates = bk.direct(model, population)
    view = estimates.release().set_index("domain").loc[[1, 2, 3]]
    assert list(view["rmse"]) == [0, 0, 0]
    assert list(view["quality"]) == ["suppress", "suppress", "publish"]
    assert view["reason"].str.contains("disclose").tolist() == [True, True, False]


def test_a_share_out_of_range_is_suppressed_whatever_made_it():
    frame = pd.DataFrame({"domain": [1, 2, 3], "estimate": [1.0, 1.02, 0.9], "rmse": 0.01})
    frame["indicator"] = "poor"
    released = bk.Estimates.from_table(frame, "mine", ranges={"poor": (0, 1)}).release()
    assert list(released["reason"]) == ["", "out of range", ""]
    for ranges in [{"rich": (0, 1)}, {"poor": (1, 0)}, {"poor": 1}, (0, 1)]:
        with pytest.raises(bk.InputError, match="ranges must map"):
            bk.Estimates.from_table(frame, "mine", ranges=ranges)

    model, population, _ = bk.ModelScenario(domains=10).draw(1)
    ebp = bk.fit_reml(model).predict(population, indicators="ratio_of_means", bootstrap=0, rng=1)
    ebp.table.loc[0, "estimate"] = 1.02
    assert list(ebp.release()["reason"] == "out of range") == [True] + 9 * [False]
