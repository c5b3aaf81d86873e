"""A study that takes moments to run, and a method for it that only guesses."""

import os

import pandas as pd

import bnerkit as bk

SMALL = bk.ModelScenario(domains=6, sample_size=[0, 4, 4, 6, 6, 6], population_size=12)
RATIO = ["mean_of_ratios"]


def guess(model, population, rng):
    estimate = 0.5 + 0.1 * rng.standard_normal(6)
    return pd.DataFrame(
        {
            "domain": range(1, 7),
            "indicator": "mean_of_ratios",
            "estimate": estimate,
            "lower": estimate - 0.2,
            "upper": estimate + 0.2,
            "pid": os.getpid(),
        }
    )


def run(methods=("direct", guess), scenario=SMALL, **options):
    return bk.run_study(
        scenario, methods, **{"replicates": 6, "indicators": RATIO, "rng": 1} | options
    )
