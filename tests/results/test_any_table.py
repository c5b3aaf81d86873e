"""Anyone's results enter as a table: `Estimates.from_table`, `compare` and a study's functions."""

from functools import partial

import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bnerkit as bk
from tests.study.small_study import guess, run

COLUMNS = ["domain", "indicator", "estimate", "rmse", "lower", "upper"]


@pytest.fixture
def ours(fit, population):
    return fit.predict(population, bootstrap=0, rng=1)


@pytest.mark.parametrize("order", ["indicator", "estimate"])
def test_any_order_of_rows_gives_the_same_estimates(ours, order):
    shuffled = ours.table.sort_values(order, kind="stable")
    expected = ours.wide().sort_index(axis=1)
    for theirs in (bk.Estimates(shuffled), bk.Estimates.from_table(shuffled)):
        pd.testing.assert_frame_equal(theirs.wide().sort_index().sort_index(axis=1), expected)
    table = bk.Estimates.from_table(shuffled).table.set_index(COLUMNS[:2]).sort_index()
    pd.testing.assert_frame_equal(table, ours.table.set_index(COLUMNS[:2]).sort_index())


def test_a_bare_table_is_compared_plotted_and_reported(ours, units, tmp_path):
    bare = ours.table[COLUMNS].sample(frac=1, random_state=1).astype({"domain": str})
    truth = bk.true_values(units, ["food", "other"], domain="area")
    comparison = bk.compare(ours, theirs=pl.from_pandas(bare), truth=truth)
    summary = comparison.summary()
    theirs = summary.xs("theirs", level="method")
    pd.testing.assert_frame_equal(theirs, summary.xs("ebp", level="method"))

    points = bare[COLUMNS[:3]].iloc[3:].assign(method="<b>mine</b>")
    for each in (comparison, bk.compare(points, truth=truth), bk.compare(points, ours)):
        each.to_html(tmp_path / "report.html", min_n=2)
        assert "<b>mine" not in (tmp_path / "report.html").read_text(encoding="utf-8")
        assert bk.plots.estimates(each, "mean_food").lines
    alone = bk.Estimates.from_table(points)
    alone.to_excel(tmp_path / "alone.xlsx")
    assert alone.level is None and alone.release()["direct"].isna().all()
    assert set(alone.check()["verdict"]) == {"skipped"} and "mine" in str(alone)
    assert alone.wide().isna().sum(axis=None).sum() == 3


def test_an_rmse_alone_gets_normal_limits_and_says_so(ours):
    theirs = bk.Estimates.from_table(ours.table[COLUMNS[:4]], method="theirs", level=0.9)
    expected = stats.norm.interval(0.9, ours.table["estimate"], ours.table["rmse"])
    assert_allclose(theirs.table[["lower", "upper"]].T, expected)
    assert "normal ones" in str(theirs) and "normal ones" in str(bk.compare(theirs))


def test_tables_with_other_codes_are_warned_of(ours):
    with pytest.warns(bk.DataWarning, match=r"'theirs' has no domain in common with 'ebp'"):
        bk.compare(ours, theirs=ours.table.eval("domain = domain + 100"))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns="estimate"), "lacks the column 'estimate'"),
        (lambda t: t.drop(columns="upper"), "lacks the column 'upper'"),
        (lambda t: pd.concat([t, t[:1]]), r"more than one row for \(1, 'mean_food'\)"),
        (lambda t: t.assign(rmse=-t["rmse"]), "rmse is negative"),
        (lambda t: t.assign(lower=t["upper"], upper=t["lower"]), "lower is above upper"),
        (lambda t: t.assign(estimate="n/a"), "'estimate'"),
        (lambda t: t.assign(domain=t["domain"].shift()), "'domain'"),
        (lambda t: t.drop(columns="method"), "name of its method"),
    ],
)
def test_a_faulty_table_is_refused_by_its_fault(ours, spoil, message):
    with pytest.raises(bk.InputError, match=message):
        bk.Estimates.from_table(spoil(ours.table))


def test_a_study_gives_a_function_the_settings_that_it_names():
    def asks(model, population, rng, indicators, *, level):
        return bk.direct(model, population, indicators=indicators, level=level)

    def does_not(model, population, rng, **options):
        return bk.direct(model, population, indicators=indicators, level=0.5, **options)

    indicators = [bk.head_count("z1", 1e6)]
    methods = {"direct": "direct", "asks": asks, "not": does_not, "fixed": partial(asks, level=0.5)}
    width = run(methods, indicators=indicators, level=0.8).summary()["width"].droplevel([0, 1])
    assert width["asks"] == width["direct"] > width["not"] == width["fixed"]


def test_a_study_gives_an_rmse_alone_normal_limits():
    def rmse_alone(*arguments):
        return guess(*arguments).drop(columns=["lower", "upper"]).assign(rmse=0.1)[::-1]

    with pytest.warns(bk.DataWarning, match=r"'rmse_alone' gives rmse and no limits"):
        study = run([rmse_alone], level=0.9)
    assert_allclose(study.summary()["width"], 0.2 * stats.norm.ppf(0.95))
    assert "normal ones" in str(study)


def test_a_study_names_the_column_that_a_function_left_out():
    def misnamed(*arguments):
        return guess(*arguments).rename(columns={"estimate": "value"})

    with pytest.raises(bk.InputError, match=r"lacks the column 'estimate'; it has .*'value'"):
        run([misnamed])
