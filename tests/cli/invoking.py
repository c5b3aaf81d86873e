"""Run the command on the tables of the ``files`` fixture, and read what it prints."""

import io

import pandas as pd
from typer.testing import CliRunner

from bnerkit.cli import app
from tests import synthetic

FORMULAS = ["-f", synthetic.FORMULAS[0], "-f", synthetic.FORMULAS[1], "--domain", "area"]


def estimate(*options, survey="survey.csv", population="census.csv", formulas=FORMULAS):
    arguments = ["estimate", survey, population, *formulas, "--bootstrap", "10", "--seed", "1"]
    return CliRunner().invoke(app, [*arguments, *options])


def table_of(result, **options):
    assert result.exit_code == 0, result.output
    return pd.read_csv(io.StringIO(result.stdout), **options)
