"""A synthetic survey, and fits of any model to it whose draws lie close to known values."""

import numpy as np

import bnerkit as bk
from tests import synthetic
from tests.bayes import builds
from tests.synthetic import TWO_LEVEL

UNITS = TWO_LEVEL.census(seed=1, areas=14).assign(sex=lambda x: x["rank"] % 2, line=6.0)
SURVEY = synthetic.uneven_sample(UNITS[UNITS["area"] < 13])
POPULATION = bk.Population(UNITS, id="unit")
EFFECTS = np.linspace(-0.5, 0.5, 12)
BETA = np.array([0.2, 0.1])


def known(model, build, **more):
    coords = {"food_term": ["Intercept", "size"], "domain": np.arange(1, 13)}
    centres = {"beta": ("food_term", BETA), "u": ("domain", EFFECTS), "sigma": 0.4} | more
    return bk.PymcFit.from_idata(model, build, builds.near(400, coords, **centres))
