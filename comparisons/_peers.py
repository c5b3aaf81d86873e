"""The other programs that speed.py times: R's nlme, and the Python package svy-sae.

A time is worth comparing only if both programs did the same work, so each peer's answer must match
bnerkit's. A peer that is not installed gets a time of NaN. svy-sae may live in a Python of its own,
so this module does not import bnerkit.
"""

import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from _censuses import simple_survey_and_census
from _timing import HERE, in_new_process, run_command, timed

REPEATS = 2
LOGLIK_TOLERANCE = 1e-4
MEAN_TOLERANCE = 0.02  # relative


def succeeds(program, *arguments):
    """Say whether a program is installed, and runs with these arguments without an error."""
    if shutil.which(program) is None:
        return False
    finished = subprocess.run([program, *arguments], capture_output=True)
    return finished.returncode == 0


def nlme_seconds(households, terms, groups, our_loglik):
    """Return the time that nlme takes to fit the bivariate model by REML.

    ``groups`` names the random effects as nlme does, such as "division/psu".
    """
    if not succeeds("Rscript", "-e", "library(nlme)"):
        return math.nan
    times = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "households.csv"
        households.to_csv(path, index=False)
        for _ in range(REPEATS):
            seconds, loglik = run_command("Rscript", HERE / "nlme.R", path, terms, groups).split()
            if abs(float(loglik) - our_loglik) > LOGLIK_TOLERANCE:
                sys.exit(f"nlme fitted another model: log-likelihood {loglik}, not {our_loglik}")
            times.append(float(seconds))
    return min(times)


def svy_sae_seconds(python, census_rows, our_mean):
    """Return the time that svy-sae, run by this ``python``, takes for the EBP of one mean."""
    if not succeeds(python, "-c", "import svy_sae"):
        return math.nan
    peer = in_new_process(svy_sae_ebp, python=python, census_rows=census_rows)
    if abs(peer["mean"] / our_mean - 1) > MEAN_TOLERANCE:
        sys.exit(f"svy-sae estimated something else: {peer['mean']}, not {our_mean}")
    return peer["seconds"]


def svy_sae_ebp(census_rows):
    """Time svy-sae's EBP of mean food spending. This is the job that runs in its own Python."""
    import polars as pl
    from svy_sae.core.enumerations import Indicator
    from svy_sae.models import UnitLevel

    survey, census = simple_survey_and_census(census_rows)
    survey = pl.from_pandas(survey)
    census = pl.from_pandas(census)

    def fit_and_predict():
        return UnitLevel(survey).ebp(
            y="food",
            x=["x", "rural"],
            area="area",
            pop_data=census,
            transformation="log",
            indicators=[Indicator.MEAN],
            threshold=1.0,  # required, though a mean does not use it
            n_mc=200,
            n_reps=0,  # no bootstrap: this is the work of one replicate
            rstate=1,
        )

    fit_and_predict()  # the first call compiles
    seconds, result = timed(fit_and_predict, REPEATS)
    domain_means = [row.pred for row in result.prediction]
    return {"seconds": seconds, "mean": float(np.mean(domain_means))}
