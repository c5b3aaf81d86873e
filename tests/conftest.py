import os
from pathlib import Path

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


@pytest.fixture(scope="session")
def households():
    return bk.datasets.vietnam_households()


@pytest.fixture(scope="session")
def reference_folder():
    if "BNERKIT_REFERENCE" not in os.environ:
        pytest.skip("BNERKIT_REFERENCE does not name a folder with the corn and soybean files")
    return Path(os.environ["BNERKIT_REFERENCE"])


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
