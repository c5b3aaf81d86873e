import warnings
from types import SimpleNamespace

import pytest
from matplotlib import pyplot

import bnerkit as bk
from tests import synthetic

SAMPLED = [7, 0, 3, 12, 1, 9, 5, 2, 11, 4]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="package")
def analysis():
    """Ten domains of uneven samples: the second has none and the fifth has one unit."""
    units = synthetic.census(areas=10, sizes=20, sampled=SAMPLED)
    survey, population = synthetic.survey(units), bk.Population(synthetic.frame(units), id="unit")
    model = synthetic.model(survey)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bk.BnerWarning)
        fit = bk.fit_reml(model)
        ebp = fit.predict(population, bootstrap=0, rng=4321)
        direct = bk.direct(model, population)
    truth = bk.true_values(units, ["food", "other"], domain="area")
    return SimpleNamespace(
        survey=survey,
        population=population,
        model=model,
        fit=fit,
        ebp=ebp,
        direct=direct,
        truth=truth,
        comparison=bk.compare(ebp, direct, truth=truth),
    )
