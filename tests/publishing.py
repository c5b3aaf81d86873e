"""A synthetic population with subgroups, regions and poverty lines, for tests of a release."""

import numpy as np

import bnerkit as bk
from tests import synthetic

COLUMNS = ["unit", "area", "kind", "size", "sex", "region", "line", "own_line", "psu", "town"]


def units(seed=0, sizes=(60,) * 12, sampled=12):
    rng, table = np.random.default_rng(seed + 100), synthetic.census(seed, sizes, sampled)
    table["sex"] = rng.choice(["f", "m"], len(table))
    table["region"] = np.where(table["area"] % 2, "north", "south")
    table["line"] = np.where(table["region"] == "north", 5.0, 7.0)
    table["own_line"] = table["line"] * rng.choice([0.7, 1.4], len(table))
    table["psu"] = table.groupby("area").cumcount() // 3 % 2 + 2 * (
        ~table["sampled"] * rng.integers(4, size=len(table))
    )
    table["town"] = np.where(table["psu"] % 2, "urban", "rural")
    return table.assign(weight=rng.uniform(2, 8, len(table)))


def with_cluster_effects(table, seed=0):
    effects = np.random.default_rng(seed).normal(0, 0.5, (table["area"].max() + 1, 8, 2))
    table[["food", "other"]] *= np.exp(effects[table["area"], table["psu"]])
    return table


def population(table, **options):
    return bk.Population(table[COLUMNS], id="unit", **options)


def fit(table, engine=bk.fit_reml, **options):
    return engine(synthetic.model(synthetic.survey(table), **options))


def totals(estimates, column="estimate", by=None):
    """Average the areas by their sizes, in all or in the groups that ``by`` gives their labels."""
    values, sizes = estimates.wide(column), estimates.wide("N")
    group = np.zeros(len(values)) if by is None else values.index.map(by)
    return (values * sizes).groupby(group).sum() / sizes.groupby(group).sum()
