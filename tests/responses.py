"""Synthetic responses with zeros, missing halves and unequal spread."""

import numpy as np
from scipy.special import expit

import bnerkit as bk
from tests import designs


def with_halves(data, seed=0):
    """Lose a third of food, all of it in area 2, and some of the other response."""
    chance = np.random.default_rng(seed).random(len(data))
    lost = (chance < 0.33) | (data["area"] == 2)
    return data.assign(
        food=data["food"].mask(lost), other=data["other"].mask(~lost & (chance > 0.85))
    )


def with_zeros(units, names=("food",), seed=0):
    """Make zeros depend on the area, the cluster, the size and the other response."""
    rng, units = np.random.default_rng(seed), units.copy()
    cluster = units.groupby(["area", "psu"]).ngroup()
    for name in names:
        effects = rng.normal(0, 0.8, 1000)[units["area"]] + rng.normal(0, 0.6, len(units))[cluster]
        odds = 1.2 - 0.4 * units["size"] + effects - 0.5 * np.log(units["other"]) * (name == "food")
        units[name] *= rng.random(len(units)) > expit(odds - (name == "other"))
    return units


def with_scales(units, spread=0.35, seed=0):
    """Add errors whose scale differs by area, alike in both responses."""
    rng = np.random.default_rng(seed)
    scale = rng.lognormal(0, spread, units["area"].max() + 1)[units["area"]]
    errors = rng.multivariate_normal([0, 0], designs.COV_E, len(units)) * scale[:, None]
    return units.assign(
        food=units["food"] * np.exp(errors[:, 0]),
        other=units["other"] * np.exp(errors[:, 1]),
        scale=scale,
    )


def survey(units, clusters=4, taken=5):
    return units[(units["psu"] <= clusters) & (units["rank"] < taken)]


UNITS = designs.census(domains=12)
SURVEY, POPULATION = survey(UNITS), bk.Population(UNITS, id="unit")
HALVES = with_halves(SURVEY)
BOTH_ZEROS = with_zeros(UNITS, ["food", "other"])
