"""The builder still gives the data on which the stored answers were computed."""

import pytest
from numpy.testing import assert_allclose

from tests import synthetic
from tests.synthetic import NATIONAL, SIMPLE, SUBGROUPS, TWO_LEVEL

RELEASED = TWO_LEVEL.census(seed=1, areas=12, sizes=60, cluster_size=10)
# Each table, and the sum of all its numbers.
TABLES = {
    "simple": (SIMPLE.census(), 130198.10813959448),
    "subgroups": (SUBGROUPS.census(), 364307.722723708),
    "national": (NATIONAL.census(areas=2), 1853818.9485445542),
    "two levels": (RELEASED, 285413.9692749748),
    "halves": (synthetic.with_halves(RELEASED), 282660.581868512),
    "zeros": (synthetic.with_zeros(RELEASED, ["food", "other"]), 281485.37630445656),
    "scales": (synthetic.with_scales(RELEASED), 288250.99038821395),
}


@pytest.mark.parametrize("name", TABLES)
def test_the_random_draws_keep_their_order(name):
    table, total = TABLES[name]
    assert_allclose(table.sum(numeric_only=True).sum(), total, rtol=1e-12)


def test_areas_and_their_last_clusters_can_differ_in_size():
    units = TWO_LEVEL.census(sizes=[3, 5], cluster_size=2, sampled=[0, 2])
    assert units["area"].tolist() == [1, 1, 1, 2, 2, 2, 2, 2]
    assert units["psu"].tolist() == [1, 1, 2, 1, 1, 2, 2, 3]
    assert synthetic.survey(units)["unit"].tolist() == [3, 4]
