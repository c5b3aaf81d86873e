"""Repeated flags, a method that fails, and an output that can no longer be written."""

from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import bnerkit as bk
from bnerkit.cli import app, delivery, demo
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
