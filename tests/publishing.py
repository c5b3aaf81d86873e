"""Fits, populations and totals of `synthetic.SUBGROUPS`, for the tests of an official release."""

import numpy as np

import bnerkit as bk
from tests import synthetic

COLUMNS = ["unit", "area", "kind", "size", "sex", "region", "line", "own_line", "psu", "town"]


def population(table, **options):
    return bk.Population(table[COLUMNS], id="unit", **options)


def fit(table, engine=bk.fit_reml, **options):
    return engine(synthetic.model(synthetic.survey(table), **options))


def totals(estimates, column="estimate", by=None):
    """Average the areas by their sizes, in all or in the groups that ``by`` gives their labels."""
    values, sizes = estimates.wide(column), estimates.wide("N")
    group = np.zeros(len(values)) if by is None else values.index.map(by)
    return (values * sizes).groupby(group).sum() / sizes.groupby(group).sum()
