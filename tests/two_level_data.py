"""One synthetic population with clusters, and surveys of it. Tests share them: change none."""

import bnerkit as bk
from tests import synthetic

UNITS = synthetic.TWO_LEVEL.census(areas=12)
SURVEY = synthetic.even_sample(UNITS)
POPULATION = bk.Population(UNITS, id="unit")
HALVES = synthetic.with_halves(SURVEY)
BOTH_ZEROS = synthetic.with_zeros(UNITS, ["food", "other"])
