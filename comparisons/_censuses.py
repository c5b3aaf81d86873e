"""Synthetic censuses in which no two rows are alike, and surveys that follow the paper's model.

Such a census is the hard case for prediction, because its units cannot be merged into a few cells
of equal covariates. One kind has 19 covariates, and a simple kind has two.

svy-sae's Python imports this module too, so it imports only NumPy and pandas at the top.
"""

import numpy as np
import pandas as pd

CONTINUOUS = [f"x{number}" for number in range(4)]
BINARY = [f"b{number}" for number in range(12)]
FACTORS = [f"f{number}" for number in range(3)]
FACTOR_LEVELS = list("abcde")
TERMS = " + ".join(CONTINUOUS + BINARY + FACTORS)
FORMULAS = [f"food ~ {TERMS}", f"nonfood ~ {TERMS}"]
ROWS_PER_WRITE = 1_000_000  # so that a large census is never whole in memory

SIMPLE_FORMULAS = ["food ~ x + rural", "nonfood ~ x + rural"]
SIMPLE_DOMAINS = 100


def draw_covariates(rows, domains, rng):
    """Return a table of units in no order, with their ``area`` and their 19 covariates.

    The domains differ in their covariates, and one covariate is skewed.
    """
    area = rng.integers(domains, size=rows)
    domain_shift = np.sin(area)  # a fixed number between -1 and 1 for each domain
    columns = {"area": area}

    for name in CONTINUOUS:
        values = rng.standard_normal(rows) + 0.4 * domain_shift
        columns[name] = values.round(2)
    columns["x3"] = np.exp(columns["x3"] / 2).round(2)

    probabilities = np.linspace(0.1, 0.6, len(BINARY))
    for name, probability in zip(BINARY, probabilities, strict=True):
        is_one = rng.random(rows) < probability + 0.05 * domain_shift
        columns[name] = is_one.astype(np.int8)

    for name in FACTORS:
        codes = rng.integers(len(FACTOR_LEVELS), size=rows)
        columns[name] = pd.Categorical.from_codes(codes, FACTOR_LEVELS)
    return pd.DataFrame(columns)


def draw_survey(rows=10_000, domains=500):
    """Return a survey in which the 19 covariates explain about half the variance of the logs."""
    rng = np.random.default_rng(1)
    survey = draw_covariates(rows, domains, rng)
    x = pd.get_dummies(survey.drop(columns="area"), drop_first=True).to_numpy(float)

    # The coefficients have a generator of their own, so that surveys of all sizes share them.
    beta_rng = np.random.default_rng(0)
    beta = beta_rng.multivariate_normal([0, 0], [[0.035, 0.025], [0.025, 0.04]], x.shape[1])
    domain_intercepts = rng.multivariate_normal([1, 2], [[0.05, 0.04], [0.04, 0.1]], domains)
    errors = rng.multivariate_normal([0, 0], [[0.3, 0.12], [0.12, 0.32]], rows)

    y = x @ beta + domain_intercepts[survey["area"]] + errors
    return survey.assign(food=np.exp(y[:, 0]), nonfood=np.exp(y[:, 1]))


def write_census(path, rows, domains=500):
    """Write a census with the 19 covariates to a Parquet file."""
    import pyarrow as pa
    import pyarrow.parquet

    rng = np.random.default_rng(2)
    example_row = draw_covariates(1, domains, rng)
    schema = pa.Table.from_pandas(example_row).schema
    with pyarrow.parquet.ParquetWriter(path, schema) as file:
        for rows_written in range(0, rows, ROWS_PER_WRITE):
            piece_rows = min(ROWS_PER_WRITE, rows - rows_written)
            piece = draw_covariates(piece_rows, domains, rng)
            file.write_table(pa.Table.from_pandas(piece))


def simple_survey_and_census(census_rows, survey_rows=5000):
    """Return a survey and a census with two covariates. The survey is the census's first rows."""
    rng = np.random.default_rng(1)
    census = pd.DataFrame(
        {
            # The domains are of equal size, so that svy-sae compiles only once.
            "area": np.arange(census_rows) % SIMPLE_DOMAINS,
            "x": rng.standard_normal(census_rows),
            "rural": rng.integers(2, size=census_rows).astype(float),
        }
    )
    survey = census.head(survey_rows)

    intercepts = [1.0, 2.0]
    slopes = [[0.3, 0.5], [-0.1, -0.3]]
    fixed_part = survey[["x", "rural"]].to_numpy() @ slopes + intercepts
    random_effects = rng.multivariate_normal([0, 0], [[0.05, 0.04], [0.04, 0.1]], SIMPLE_DOMAINS)
    errors = rng.multivariate_normal([0, 0], [[0.45, 0.14], [0.14, 0.32]], survey_rows)

    y = fixed_part + random_effects[survey["area"]] + errors
    survey = survey.assign(food=np.exp(y[:, 0]), nonfood=np.exp(y[:, 1]))
    return survey, census


def normal_model(units):
    """Build the paper's model in PyMC, as a user of `bk.fit_pymc` would.

    The two errors are correlated, so the second response is modelled given the first one's error.
    """
    import pymc as pm

    import bnerkit as bk

    random_effects = bk.models.effects("u", "domain", 0.5)[:, units.domain]
    food_mean = bk.models.regression(units, "food", 1, 2) + random_effects[0]
    nonfood_mean = bk.models.regression(units, "nonfood", 1, 2) + random_effects[1]
    sigma = pm.HalfNormal("sigma", dims="response")

    food = pm.Normal("food", food_mean, sigma[0], observed=units.y["food"], dims="unit")
    mean_given_food = nonfood_mean + pm.Normal("slope") * (food - food_mean)
    pm.Normal("nonfood", mean_given_food, sigma[1], observed=units.y["nonfood"], dims="unit")
