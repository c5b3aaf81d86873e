"""The flags for a survey's design, and for doing without a census."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bnerkit as bk
from bnerkit.cli import app
from tests import expect, synthetic
from tests.cli.invoking import table_of
from tests.synthetic import NATIONAL

SURVEY = synthetic.cluster_sample(NATIONAL.census(areas=8))
SURVEY = SURVEY.assign(code=SURVEY.groupby("area")["psu"].rank(method="dense").astype(int))
SURVEY = SURVEY.assign(
    sure=(SURVEY["code"] == 1).astype(int),
    **{f"w{k}": SURVEY["w"] * (SURVEY["code"] != k) * 4 / 3 for k in range(1, 5)},
)
REPLICATES = {"replicate_weights": ["w1", "w2", "w3", "w4"], "replicate_factor": 0.75}


@pytest.fixture(autouse=True)
def _survey_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SURVEY.to_csv("survey.csv", index=False)


def run(flags):
    formulas = [part for formula in NATIONAL.formulas for part in ("-f", formula)]
    fixed = ["--domain", "area", "--weights", "w", "--bootstrap", "10", "--seed", "1"]
    return CliRunner().invoke(app, ["estimate", "survey.csv", *formulas, *fixed, *flags.split()])


@pytest.mark.parametrize(
    ("flags", "design"),
    [
        ("", {}),
        ("--cluster code --nest", {"cluster": "code", "nest": True}),
        ("--cluster code --no-nest", {"cluster": "code", "nest": False}),
        ("--cluster psu --certainty sure", {"cluster": "psu", "certainty": "sure"}),
        ("--replicate-weights w* --replicate-factor 0.75", REPLICATES),
        ("--replicate-weights w1,w2 --replicate-weights W[34] --replicate-factor 0.75", REPLICATES),
    ],
)
@expect.certain_clusters
def test_direct_estimates_need_no_population_file(flags, design):
    found = table_of(run(f"--method direct --groups region {flags}"))
    expected = bk.direct(NATIONAL.model(SURVEY, weights="w", **design), groups="region").table
    figures = ["estimate", "rmse", "lower", "upper"]
    np.testing.assert_allclose(found[figures], expected[figures], rtol=1e-9)


@expect.short_intervals
def test_the_survey_stands_in_for_the_census():
    found = table_of(run("survey.csv --population-weights w"))
    fit = bk.fit_reml(NATIONAL.model(SURVEY, weights="w"))
    expected = fit.predict(bk.Population(SURVEY, weights="w"), bootstrap=10, rng=1).table
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9, check_dtype=False)
    assert "--population-weights" in run("survey.csv --count w").stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "'ebp' needs a population file"),
        ("--method direct --count w", "--count describes a population file"),
        ("survey.csv --count w --population-weights w", "not both"),
        ("survey.csv --means --population-weights w", "--count alone"),
        ("--method direct --replicate-weights rep*", "matches no column"),
        ("--method direct --replicate-weights w*", "--replicate-factor"),
        ("--method direct --nest", "--cluster"),
    ],
)
def test_refusals(flags, message):
    result = run(flags)
    assert result.exit_code == 2 and message in " ".join(result.stderr.split())
