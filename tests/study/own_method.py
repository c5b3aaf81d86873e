"""A user's script. Run by release 0.1.0, it wrote the folder checkpoint_of_own_method."""

import sys

import bnerkit as bk

level = 0.9
table = "only a namesake of the attribute below"


def mine(model, population, rng):
    return bk.direct(model, population, level=level).table


def run(folder):
    scenario = bk.ModelScenario(domains=3, sample_size=4, population_size=8)
    return bk.run_study(scenario, [mine], replicates=2, rng=1, checkpoint=folder, progress=False)


if __name__ == "__main__":
    run(sys.argv[1])
