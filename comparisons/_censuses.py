"""A synthetic census of distinct rows with 19 covariates, and a survey from the same model."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

CONTINUOUS, BINARY, FACTORS = (
    [f"{x}{i}" for i in range(n)] for x, n in [("x", 4), ("b", 12), ("f", 3)]
)
TERMS = " + ".join(CONTINUOUS + BINARY + FACTORS)
FORMULAS = [f"food ~ {TERMS}", f"nonfood ~ {TERMS}"]
LEVELS = list("abcde")


def rows(count, domains, rng):
    """Return rows in no order. Domains differ in their covariates; one covariate is skewed."""
    area = rng.integers(domains, size=count)
    lean = np.sin(area)
    columns = {name: (rng.standard_normal(count) + 0.4 * lean).round(2) for name in CONTINUOUS}
    columns["x3"] = np.exp(columns["x3"] / 2).round(2)
    for name, chance in zip(BINARY, np.linspace(0.1, 0.6, len(BINARY)), strict=True):
        columns[name] = (rng.random(count) < chance + 0.05 * lean).astype(np.int8)
    for name in FACTORS:
        columns[name] = pd.Categorical.from_codes(rng.integers(5, size=count), LEVELS)
    return pd.DataFrame({"area": area, **columns})


def survey(size=10_000, domains=500, seed=1):
    """Return a sample in which the covariates explain about half the variance of the logs."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(0)
    sample = rows(size, domains, rng)
    x = pd.get_dummies(sample.drop(columns="area"), drop_first=True).to_numpy(float)
    y = x @ fixed.multivariate_normal([0, 0], [[0.035, 0.025], [0.025, 0.04]], x.shape[1])
    y += rng.multivariate_normal([1, 2], [[0.05, 0.04], [0.04, 0.1]], domains)[sample["area"]]
    y += rng.multivariate_normal([0, 0], [[0.3, 0.12], [0.12, 0.32]], size)
    return sample.assign(food=np.exp(y[:, 0]), nonfood=np.exp(y[:, 1]))


def write_census(path, count, domains=500):
    rng = np.random.default_rng(2)
    schema = pa.Table.from_pandas(rows(1, domains, rng)).schema
    writer = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with writer(path, schema) as file:
        for start in range(0, count, 10**6):
            file.write_table(pa.Table.from_pandas(rows(min(10**6, count - start), domains, rng)))
