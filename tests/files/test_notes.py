"""Warnings from reading a file stay with the estimates that are made from it."""

import pandas as pd
import pytest

import bnerkit as bk
from tests import synthetic


def with_second_header(table, path):
    names, records = table.to_csv(index=False).split("\n", 1)
    descriptions = ",".join(f"About {name}" for name in table)
    path.write_text("\n".join([names, descriptions, records]))
    return path


@pytest.mark.filterwarnings("ignore:.*second header")
@pytest.mark.parametrize("open_census", [bk.read_table, str])
def test_they_reach_the_notes_of_every_method(open_census, units, tmp_path):
    survey = bk.read_table(with_second_header(synthetic.survey(units), tmp_path / "survey.csv"))
    model = bk.Model(synthetic.FORMULAS, survey[survey["food"] > 0], domain="area")
    census = with_second_header(synthetic.frame(units), tmp_path / "census.csv")
    population = bk.Population(open_census(census))
    for method in ("plug-in", "direct", "greg"):
        estimates = bk.Method(method)(model, population, 1)
        for name in ("survey.csv", "census.csv"):
            assert sum(name in note for note in estimates.notes) == 1, (method, name)
    assert bk.direct(model).notes == model.notes != []


def test_they_are_not_written_into_a_parquet_file(units, tmp_path):
    with pytest.warns(bk.DataWarning, match="second header"):
        table = bk.read_table(with_second_header(units, tmp_path / "units.csv"))
    bk.write_table(table, tmp_path / "units.parquet")
    assert table.attrs and not pd.read_parquet(tmp_path / "units.parquet").attrs


@pytest.mark.filterwarnings("ignore:.*second header")
@pytest.mark.filterwarnings("ignore:Benchmarking moves")
def test_they_come_from_benchmarks_and_published_tables_too(units, tmp_path):
    model = bk.Model(synthetic.FORMULAS, synthetic.survey(units), domain="area")
    means = units.groupby("area", as_index=False)[["food", "other"]].mean()
    means.columns = ["area", "mean_food", "mean_other"]
    known = bk.read_table(with_second_header(means, tmp_path / "known.csv"))
    benchmarked = bk.fit_reml(model).predict(
        bk.Population(units),
        bootstrap=0,
        rng=1,
        benchmark=known.set_index("area"),
        benchmark_by="area",
    )
    published = bk.fit_fay_herriot("mean_food ~ 1", known.assign(se=1.0), domain="area", se="se")
    for result in (benchmarked, published):
        assert any("known.csv" in note for note in result.notes)
