"""From files to a release, by the command in the manual: on synthetic files, and on Pakistan's."""

import re
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import bnerkit as bk
from bnerkit.cli import app
from tests import expect, publishing, synthetic
from tests.cli.invoking import estimate, table_of
from tests.synthetic import SUBGROUPS

MANUAL = Path(__file__).parents[2] / "docs" / "release.md"


def synthetic_households():
    units = synthetic.with_cluster_effects(SUBGROUPS.census(areas=12, sizes=150, sampled=24))
    rng = np.random.default_rng(1)
    names = {"unit": "household", "area": "division", "size": "hhsize"}
    return units.rename(columns=names | {"other": "nonfood", "region": "province"}).assign(
        rooms=rng.integers(1, 5, len(units)),
        head_reads=rng.choice(["yes", "no"], len(units)),
        region=units["town"],
        weight=units["weight"].where(units["sampled"]),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", ["synthetic", pytest.param("Pakistan", marks=pytest.mark.reference)]
)
def test_the_manuals_command(source, request, tmp_path, monkeypatch):
    if source == "synthetic":
        units = synthetic_households()
    else:
        units = pd.read_csv(request.getfixturevalue("reference_folder") / "pakistan.csv")
    monkeypatch.chdir(tmp_path)
    sample = units.dropna(subset="weight")
    sample.to_csv("sample.csv", index=False)
    units.drop(columns=["food", "nonfood", "weight"]).to_csv("households.csv", index=False)
    (command,) = re.findall(
        r"```sh\n(bnerkit estimate sample.csv.*?)```", MANUAL.read_text("utf-8"), re.S
    )
    result = CliRunner().invoke(app, shlex.split(command.replace("\\\n", ""))[1:])
    assert result.exit_code == 0, result.output

    table, record = pd.read_excel("release.xlsx", sheet_name=None, engine="openpyxl").values()
    persons = table["domain"].map(units.groupby("division")["hhsize"].sum())
    totals = (table["estimate"] * persons).groupby(table["indicator"]).sum() / units["hhsize"].sum()
    weight = sample.eval("weight * hhsize")
    line = 0.6 * np.quantile(sample["nonfood"], 0.5, weights=weight, method="inverted_cdf")
    direct = np.average([sample["food"], sample["nonfood"] < line], axis=1, weights=weight)
    assert_allclose(totals[["mean_food", "head_count_nonfood"]], direct, rtol=1e-9)
    assert set(table["method"]) == {"weighted-ebp"}
    assert table["gain"].median() > (1 if source == "Pakistan" else 0)
    assert set(table["quality"]) <= {"publish", "caution", "suppress"}
    assert f"{line:.12g}, which is 0.6" in record["value"].str.cat() and "Clusters" in set(
        record["item"]
    )

    poor = (units["nonfood"] < 0.6 * np.median(units["nonfood"].repeat(units["hhsize"]))) * units[
        "hhsize"
    ]
    truth = poor.groupby(units["division"]).sum() / units.groupby("division")["hhsize"].sum()
    rows = table[table["indicator"] == "head_count_nonfood"].set_index("domain")
    assert truth.between(rows["lower"], rows["upper"]).mean() > 0.95 - 3 * np.sqrt(
        0.0475 / len(rows)
    )
    page = Path("release.html").read_text("utf-8")
    assert "Head count of nonfood" in page and "60% of the survey&#39;s median" in page
    assert (
        "It uses the design weights. It shows the conditional MSE" in page
        and "was benchmarked" in page
    )


def test_the_readmes_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"division": "province", "psu": "village", "hhsize": "family", "town": "urban"}
    units = synthetic_households().drop(columns="province").rename(columns=names)
    units.dropna(subset="weight").to_csv("survey.csv", index=False)
    units[["household", "province", "village", "family"]].to_csv("census.csv", index=False)
    readme = (MANUAL.parents[1] / "README.md").read_text("utf-8")
    (command,) = re.findall(r"```sh\nbnerkit (.*?)```", readme, re.S)
    flags = [*shlex.split(command.replace("\\\n", "")), "--bootstrap=40", "--seed=1"]
    assert CliRunner().invoke(app, flags).exit_code == 0
    assert bk.read_table("estimates.xlsx")["rmse"].notna().sum() == 4 * 12


@pytest.fixture
def units(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    units = SUBGROUPS.census()
    synthetic.survey(units).to_csv("survey.csv", index=False)
    units[publishing.COLUMNS].to_csv("census.csv", index=False)
    return units


@expect.large_benchmark_move
@expect.short_intervals
def test_subgroups_lines_and_targets_from_a_file_are_the_librarys(units):
    known = pd.DataFrame({"sex": ["m", "f"], "head_count_food": [0.4, 0.45]})
    known.to_csv("known.csv", index=False, sep=";", decimal=",")
    flags = "--id unit --groups size --groups sex --indicator head_count:food:own_line"
    table = table_of(estimate(*flags.split(), "--benchmark", "known.csv", "--benchmark-by", "sex"))
    expected = publishing.fit(units).predict(
        publishing.population(units),
        indicators=bk.head_count("food", "own_line"),
        groups=["size", "sex"],
        benchmark=known.set_index("sex"),
        benchmark_by="sex",
        bootstrap=10,
        rng=1,
    )
    pd.testing.assert_frame_equal(table, expected.table, check_dtype=False)


def test_given_values_and_quality_flags(units):
    table = table_of(
        estimate("--benchmark", "mean_food=8.5", "--method=ebp", "--method=direct", "--min-n", "13")
    )
    assert table.query("indicator == 'mean_food' and method == 'ebp'")[
        "estimate"
    ].mean() == pytest.approx(8.5)
    assert set(table["reason"]) == {"n under 13"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--benchmark 8.5", "is not understood"),
        ("--benchmark mean_food=8 --benchmark mean_food=9", "is not understood"),
        ("--benchmark mean_food=8,5", "is not a number"),
        ("--benchmark direct --method direct", "Add --method ebp"),
        ("--benchmark none.csv --benchmark-by sex", "does not exist"),
        ("--cv-limits 20,30", "such as (0.2, 0.3)"),
        ("--indicator head_count:food:lime", "'lime'"),
        ("--mse own", "mse='own' is not known"),
    ],
)
def test_bad_options(units, flags, message):
    result = estimate(*flags.split())
    assert result.exit_code == 2 and message in result.stderr


def test_a_reader_of_the_report_or_workbook_alone_learns_what_the_figures_are(units):
    synthetic.survey(units).query("area != area.max()").to_csv("survey.csv", index=False)
    flags = "--id unit --unit-weights size --indicator mean_food --method ebp --method direct"
    flags += " --strata sex --cv-limits 0.9 --benchmark direct --out r.xlsx --report r.html"
    said = estimate(*flags.split()).stderr
    for words in (
        "No sample in 1 of 12 areas",
        "Strata: 2 (sex), for direct errors; they cut across domains",
        "Add --mse conditional",
        "The benchmark moves domains without a sample",
    ):
        assert words in said

    page = Path("r.html").read_text("utf-8")
    assert page.count("<td>publish: no sample</td>") == 1 and "No sample in 1 of 12" in page
    assert "Each unit counts in proportion to its size" in page
    overall, common = page.split("that every method reaches")
    assert "<th>ebp</th><td>12</td>" in overall and "<th>ebp</th><td>11</td>" in common

    table, record = pd.read_excel("r.xlsx", sheet_name=None, engine="openpyxl").values()
    explained = set(record.query("section == 'columns'")["item"])
    assert set(table) - explained == {
        "domain",
        "indicator",
        "method",
        "estimate",
        "uncertainty",
        "N",
    }
    assert record["item"].nunique() == record["item"].str.casefold().nunique()
    assert {"survey.csv", "census.csv", "720"} <= set(record["value"].astype(str))
    cell = openpyxl.load_workbook("r.xlsx")["table"]["D2"]
    assert "0.0000" in cell.number_format and cell.value != round(cell.value, 8)


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("--indicator head_count:food+other:9", "lacks. For the responses' sum"),
        ("--indicator poverty_rate", "--indicator head_count:food:900"),
        ("--id unit --id area", "Join those"),
    ],
)
def test_a_newcomers_guesses_get_their_remedy(units, flags, remedy):
    assert remedy in estimate(*flags.split()).stderr


def test_an_id_of_several_columns_gets_its_remedy(units):
    with pytest.raises(bk.InputError, match="join them"):
        bk.Population(units, id=["area", "unit"])


def test_totals_on_the_command_line(tmp_path):
    units = synthetic.census().assign(people=lambda x: 1 + x["unit"] % 3)
    synthetic.survey(units).to_csv(survey := tmp_path / "survey.csv", index=False)
    units.drop(columns=["food", "other"]).to_csv(census := tmp_path / "census.csv", index=False)
    asked = ["head_count:total/people:6", "gini:total", "mean:total/people"]
    words = ["estimate", survey, census, "--domain", "area", "--id", "unit", "--seed", 1]
    words += [x for text in synthetic.FORMULAS for x in ("-f", text)]
    words += [x for text in asked for x in ("--indicator", text)]
    out = tmp_path / "out.csv"
    result = CliRunner().invoke(app, list(map(str, [*words, "--bootstrap", 0, "--out", out])))
    assert result.exit_code == 0, result.output
    per_head, found = bk.Total(per="people"), pd.read_csv(out)
    expected = synthetic.plug_in(
        synthetic.survey(units),
        bk.Population(units, id="unit"),
        indicators=[bk.head_count(per_head, 6), bk.gini(bk.Total()), bk.mean(per_head)],
    )
    assert list(found["indicator"]) == list(expected["indicator"])
    assert_allclose(found["estimate"], expected["estimate"])
