"""Fit synthetic surveys at each size limit, and time the refusal just past it."""

import time
import warnings

import numpy as np
import pandas as pd
from _common import arguments, save
from _workloads import peak_megabytes

import bnerkit as bk
from bnerkit.survey.limits import DOMAINS, SURVEY_ROWS, TERMS


def attempt(rows, domains, terms, rng):
    survey = pd.DataFrame(rng.normal(size=(rows, terms - 1))).add_prefix("x")
    right, area = " + ".join(survey.columns), np.arange(rows) % domains
    survey["area"] = area
    for name in "ab":
        survey[name] = np.exp(0.3 * rng.normal(size=domains)[area] + 0.5 * rng.normal(size=rows))
    started = time.perf_counter()
    try:
        fit = bk.fit_reml(bk.Model([f"a ~ {right}", f"b ~ {right}"], survey, domain="area"))
        outcome = "converged" if fit.converged else "not converged"
    except bk.InputError:
        outcome = "refused"
    return rows, domains, terms, outcome, time.perf_counter() - started, peak_megabytes()


args = arguments(__doc__)
warnings.simplefilter("ignore", bk.BoundaryWarning)
# Memory is the process's peak so far, so the largest survey comes last.
sizes = [
    (2_000, 100, TERMS + 1),
    (3 * DOMAINS, DOMAINS + 1, 2),
    (3 * DOMAINS, DOMAINS, 2),
    (30_000, 100, TERMS),
    (SURVEY_ROWS + 1, 1000, 2),
    (SURVEY_ROWS // 2 + 1, 1000, 20),
    (SURVEY_ROWS, 1000, 10),
][: 1 if args.quick else None]
rng = np.random.default_rng(args.seed)
columns = ["rows", "domains", "terms", "outcome", "seconds", "peak_megabytes"]
save("size_limits", pd.DataFrame([attempt(*size, rng) for size in sizes], columns=columns), args)
