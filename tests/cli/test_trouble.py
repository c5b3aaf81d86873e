"""Repeated flags, a method that fails, and an output that can no longer be written."""

from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import bnerkit as bk
from bnerkit.cli import app, delivery, demo
from bnerkit.cli import estimate as command
from tests import synthetic
from tests.cli.invoking import FORMULAS, estimate, table_of

pytestmark = pytest.mark.usefixtures("files")


def test_several_columns_name_a_domain():
    for name in ("survey.csv", "census.csv"):
        table = pd.read_csv(name)
        table.assign(prov=(table["area"] - 1) // 2, dist=table["area"] % 2).to_csv(
            name, index=False
        )
    table = table_of(estimate("--domain", "prov", "--domain", "dist", formulas=FORMULAS[:4]))
    assert table["domain"].nunique() == 10


@pytest.mark.parametrize("flags", ["--id unit --id area", "--seed=2", "--out a.csv --out b.csv"])
def test_a_single_valued_flag_given_twice_is_refused(flags):
    result = estimate(*flags.split())
    assert result.exit_code == 2 and "is given 2 times" in result.output
    assert not Path("b.csv").exists()


@pytest.fixture
def broken_baseline(monkeypatch):
    def fail(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(bk, "fit_univariate", fail)


def test_methods_that_finished_are_written(broken_baseline):
    result = estimate("--method=univariate", "--method=ebp", "--out", "a.csv")
    assert result.exit_code == 1 and "univariate failed: PermissionError" in result.stderr
    assert set(pd.read_csv("a.csv")["method"]) == {"ebp"}


def test_the_demo_writes_what_finished(broken_baseline, monkeypatch):
    monkeypatch.setattr(demo, "METHODS", ("univariate", "direct"))
    monkeypatch.setenv("HOME", str(Path.cwd()))
    result = CliRunner().invoke(app, ["demo", "vietnam", "--out", "~/demo"])
    assert result.exit_code == 1 and Path("demo/report.html").exists(), result.output
    assert set(pd.read_csv("demo/estimates.csv")["method"]) == {"direct"}


def test_an_output_that_is_blocked_during_the_run_is_saved(monkeypatch):
    sound = delivery.compare
    monkeypatch.setattr(delivery, "compare", lambda *x: Path("a.csv").mkdir() or sound(*x))
    result = estimate("--out", "a.csv")
    assert result.exit_code == 2 and "saved as 'a-2.csv'" in result.stderr
    assert len(pd.read_csv("a-2.csv")) == 40


@pytest.mark.parametrize("flags", ["--algorithm typo", "--mse typo", "--benchmark typo=3"])
def test_a_mistyped_option_leaves_an_earlier_output_alone(flags):
    Path("a.csv").write_text("kept")
    result = estimate("--method=direct", "--method=ebp", "--out", "a.csv", *flags.split())
    assert result.exit_code == 2 and "typo" in result.output
    assert Path("a.csv").read_text() == "kept"


def test_strata_that_are_a_covariate_leave_the_model_as_it_is():
    plain, stratified = (table_of(estimate(*own)) for own in ([], ["--strata", "size"]))
    pd.testing.assert_frame_equal(plain, stratified)


@pytest.fixture
def varied_survey():
    """Add to the files what the flags of `IMPOSSIBLE` need."""
    survey = pd.read_csv("survey.csv").assign(w=4.0, psu=lambda table: table["unit"] % 2)
    survey.to_csv("survey.csv", index=False)
    survey.assign(food=survey["food"].mask(survey.index % 3 == 0, 0)).to_csv("zeros.csv")
    survey.assign(food=survey["food"].mask(survey.index % 9 == 0)).to_csv("gaps.csv")
    survey.assign(food=survey["food"] - survey["food"].median()).to_csv("negative.csv")
    census = pd.read_csv("census.csv").assign(w=2.0)
    census.to_csv("census.csv", index=False)
    census.groupby("area")[["size"]].mean().assign(N=40).to_csv("means.csv")


IMPOSSIBLE = [
    "univariate survey census --variance=domain",
    "greg survey census --population-weights=w",
    "fay-herriot survey census --population-weights=w",
    "boosted survey means --means --count=N --transform=identity",
    "ebp survey means --means --count=N",
    "ebp zeros means --means --count=N --zeros --transform=identity",
    "ebp survey census --mse=analytic",
    "ebp survey census --mse=analytic --transform=identity --groups=all",
    "ebp survey census --mse=analytic --transform=identity --weights=w --weighted",
    "ebp zeros census --algorithm=paper --zeros",
    *(
        pytest.param(case, marks=pytest.mark.slow)
        for case in [
            "bayes survey census --errors=empirical",
            "bayes survey census --weights=w --unscaled",
            "bayes zeros census --weights=w --weighted --zeros",
            "flexible gaps census --keep-missing",
            "flexible zeros census --zeros",
            "gamma survey census --variance=domain",
            "gamma negative census --transform=identity",
            "logistic survey census",
        ]
    ),
]


@pytest.mark.parametrize("case", IMPOSSIBLE)
def test_an_impossible_method_is_refused_before_any_runs(case, varied_survey, monkeypatch):
    method, survey, population, *flags = case.split()
    formulas = ["-f", "food ~ size", "-f", "other ~ size", "--domain", "area"]
    files = {"survey": f"{survey}.csv", "population": f"{population}.csv", "formulas": formulas}
    result = estimate("--method=direct", f"--method={method}", *flags, **files)
    message = result.stderr.partition("Error: ")[2]
    assert result.exit_code == 2 and message.startswith(f"--method {method} "), result.output
    assert "direct:" not in result.stderr and not result.stdout
    assert "bk." not in message and "=" not in message

    # The library must refuse it too, or the command would forbid something that works.
    monkeypatch.setattr(command, "check_methods", lambda *_: None)
    result = estimate(f"--method={method}", *flags, **files)
    assert result.exit_code == 2 and "--method" not in result.stderr, result.output


@pytest.mark.slow
def test_boosting_takes_a_parquet_file_and_refuses_a_folder(units):
    Path("parts").mkdir()
    synthetic.frame(units).to_parquet("parts/census.parquet")
    assert len(table_of(estimate("--method=boosted", population="parts/census.parquet"))) == 40
    result = estimate("--method=ebp", "--method=boosted", population="parts")
    assert result.exit_code == 2 and "as one file" in result.stderr and not result.stdout


@pytest.mark.slow
def test_warnings_from_both_files_reach_the_report():
    for name in ("survey.csv", "census.csv"):
        names, records = Path(name).read_text().split("\n", 1)
        Path(name).write_text("\n".join([names, names.upper(), records]))
    assert estimate("--method=direct", "--report", "report.html").exit_code == 0
    assert Path("report.html").read_text().count("was skipped as a second header") == 2
