"""An interaction with an empty cell: its redundant term is left out, and nothing is guessed."""

import numpy as np
import pandas as pd
import pytest

import bnerkit as bk
from tests import expect

RANDOM = np.random.default_rng(1)
UNITS = pd.DataFrame(
    {
        "area": np.arange(600) // 50,
        "edu": RANDOM.choice(["a", "b", "c"], 600),
        "town": RANDOM.integers(2, size=600),
        "age": RANDOM.uniform(20, 80, 600),
    }
)
UNITS["food"] = np.exp(RANDOM.normal(size=12)[UNITS["area"]] + RANDOM.normal(size=600))


def means(model, census):
    population = bk.Population(census.drop(columns="food"), link="rest")
    return bk.fit_reml(model).predict(population, bootstrap=0).table["estimate"]


@pytest.mark.parametrize("empty", ["edu == 'c' and town == 1", "edu == 'a' and town == 0"])
def test_it_is_the_model_with_a_level_for_each_other_cell(empty):
    census = UNITS.query(f"not ({empty})")
    census = census.assign(cell=census["edu"] + census["town"].astype(str))
    with pytest.warns(bk.DataWarning, match=r"leaves out 'edu\[T.c\]:town'"):
        model = bk.Model("food ~ age + edu * town", census[::3], domain="area")
    by_cell = model.replace(formulas="food ~ age + cell")
    np.testing.assert_allclose(means(model, census), means(by_cell, census), rtol=1e-6)
    with pytest.raises(bk.InputError, match="combination of levels that the survey lacks"):
        means(model, UNITS)


@expect.empty_cell
def test_other_collinear_terms_are_still_refused():
    survey = UNITS.query("edu != 'c' or town == 0")
    with pytest.raises(bk.InputError, match="collinear"):
        bk.Model("food ~ age + I(2 * age) + edu * town", survey, domain="area")
    with pytest.raises(bk.InputError, match="collinear"):
        bk.Model("food ~ edu * town + I((edu == 'b') * town)", UNITS, domain="area")
