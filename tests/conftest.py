import gc
import os
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import bnerkit as bk
from tests import synthetic

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # The libraries' objects live for good, and searching them for garbage again and again is slow.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def households():
    return bk.datasets.vietnam_households()


@pytest.fixture(scope="session")
def reference_folder():
    if "BNERKIT_REFERENCE" not in os.environ:
        pytest.skip(
            "BNERKIT_REFERENCE does not name a folder with other programs' data and answers"
        )
    return Path(os.environ["BNERKIT_REFERENCE"])


@pytest.fixture(scope="session")
def poverty(reference_folder):
    """Read a table of the poverty examples by name. Tests share it, so none may change it."""
    return cache(lambda name: pd.read_csv(reference_folder / "poverty" / f"{name}.csv"))


@pytest.fixture(scope="session")
def eusilc_model(poverty):
    """Build the model of emdi's examples, with its terms in emdi's order, from `Model` options."""
    survey = poverty("eusilcA_smp").astype({"gender": pd.CategoricalDtype(["male", "female"])})
    formula = "eqIncome ~ " + " + ".join(survey.loc[:, "gender":"tax_adj"])
    return lambda **options: bk.Model(formula, survey, domain="district", **options)


@pytest.fixture(scope="session")
def eusilc_population(poverty):
    return bk.Population(poverty("eusilcA_pop"), link="none")


@pytest.fixture
def units():
    return synthetic.census()


@pytest.fixture
def survey(units):
    return synthetic.survey(units)


@pytest.fixture
def fit(survey):
    return bk.fit_reml(synthetic.model(survey))


@pytest.fixture
def population(units):
    return bk.Population(synthetic.frame(units), id="unit")
