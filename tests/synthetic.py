"""Small synthetic surveys and censuses, drawn without the package's own simulator."""

import numpy as np
import pandas as pd

import bnerkit as bk
from tests.dense import covariances

THETA = (0.2, 0.3, 0.5, 0.4, 0.3, 0.4)
FORMULAS = ["food ~ kind + size", "other ~ size"]


def census(seed=0, sizes=(40,) * 10, sampled=6, theta=THETA):
    """Return every unit, with its responses and whether it is ``sampled``."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(len(sizes)), sizes)
    cov_u, cov_e = covariances(theta)
    kind, size = rng.integers(3, size=len(area)), rng.integers(1, 5, size=len(area))
    y = np.column_stack([1 + 0.3 * kind + 0.2 * size, 1.5 + 0.1 * size])
    y += rng.multivariate_normal([0, 0], cov_u, len(sizes))[area]
    y += rng.multivariate_normal([0, 0], cov_e, len(area))
    rank = np.concatenate([np.arange(n) for n in sizes])
    return pd.DataFrame(
        {
            "unit": np.arange(len(area)) + 100,
            "area": area + 1,
            "kind": np.array(["a", "b", "c"])[kind],
            "size": size,
            "food": np.exp(y[:, 0]),
            "other": np.exp(y[:, 1]),
            "sampled": rank < np.broadcast_to(sampled, len(sizes))[area],
        }
    )


def survey(units):
    return units[units["sampled"]].drop(columns="sampled")


def frame(units):
    return units[["unit", "area", "kind", "size"]]


def cells(units):
    return units.groupby(["area", "kind", "size"]).size().rename("N").reset_index()


def model(data, formulas=FORMULAS, **options):
    return bk.Model(formulas, data, domain="area", **options)


def plug_in(data, population, formulas=FORMULAS, **options):
    """Fit by REML and return the table without a bootstrap."""
    return (
        bk.fit_reml(model(data, formulas)).predict(population, bootstrap=0, rng=1, **options).table
    )
