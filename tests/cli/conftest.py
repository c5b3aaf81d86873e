"""The files that the command reads."""

import pytest

from tests import synthetic


@pytest.fixture
def files(units, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    synthetic.survey(units).to_csv("survey.csv", index=False)
    synthetic.frame(units).to_csv("census.csv", index=False)
    synthetic.cells(units).to_csv("cells.csv", index=False)
    return tmp_path
