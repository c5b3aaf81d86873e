"""A user's script. Run by commit 945b0dd, it wrote the folder checkpoint_that_reads_a_fit."""

import sys
import warnings

import bnerkit as bk

SCENARIO = bk.ModelScenario(domains=4, sample_size=5, population_size=8)
with warnings.catch_warnings(action="ignore", category=bk.BoundaryWarning):
    PILOT = bk.fit_reml(SCENARIO.draw(rng=5).model)


def from_the_pilot(model, population, rng):
    return PILOT.predict(population, bootstrap=0, rng=rng)


def run(folder, methods=("direct", from_the_pilot), replicates=2):
    return bk.run_study(SCENARIO, methods, replicates=replicates, rng=1, checkpoint=folder)


if __name__ == "__main__":
    run(sys.argv[1])
