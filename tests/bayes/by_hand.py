"""A posterior whose draws are made by hand, so that nothing is compiled or sampled."""

from types import SimpleNamespace

import numpy as np
import xarray as xr

import bnerkit as bk
from tests import synthetic

# Domains 1 and 2 have no sample.
UNITS = synthetic.census(seed=5, sizes=(200, 200, *[30] * 10), sampled=(0, 0, *[6] * 10))
SURVEY = synthetic.survey(UNITS)
POPULATION = bk.Population(synthetic.frame(UNITS), id="unit")
MODEL = synthetic.model(SURVEY, ["food ~ size", "other ~ 1"])
# The dimensions along which the draws lie, their lengths, and the number of draws in all.
SAMPLE = ("chain", "draw")
SHAPE = (2, 1000)
COUNT = 2000
# The values near which the draws lie.
BETA = [1.3, 0.2, 1.7]
SIGMA_U = [0.45, 0.55]
SIGMA_E = [0.5, 0.6]
RHO_U = 0.5
RHO_E = 0.4


def posterior_by_hand():
    """Independent draws, with an effect for all 12 domains that the survey would not give."""
    rng = np.random.default_rng(0)

    def near(value, sd=0.01):
        return value + sd * rng.standard_normal(SHAPE + np.shape(value))

    centres = rng.standard_normal((12, 2)) @ [[1, 0.5], [0, 1]]
    centres *= SIGMA_U / np.sqrt((centres[2:] ** 2).mean(0))
    variables = {
        "beta": ((*SAMPLE, "coefficient"), near(BETA)),
        "sigma_u": ((*SAMPLE, "response"), near(SIGMA_U)),
        "sigma_e": ((*SAMPLE, "response"), near(SIGMA_E)),
        "rho_u": (SAMPLE, near(RHO_U)),
        "rho_e": (SAMPLE, near(RHO_E)),
        "u": ((*SAMPLE, "domain", "response"), near(centres, 0.1)),
    }
    coords = {"coefficient": ["food: Intercept", "food: size", "other: Intercept"]}
    coords |= {"response": ["food", "other"], "domain": np.arange(1, 13)}
    return xr.Dataset(variables, coords | {"chain": range(2), "draw": range(1000)})


POSTERIOR = posterior_by_hand()
SAMPLED_ONLY = POSTERIOR.sel(domain=slice(3, None))


def fit_of(posterior, effects="sampled", model=MODEL):
    return bk.BayesFit.from_idata(
        model, SimpleNamespace(posterior=posterior), effects=effects, rng=1
    )
