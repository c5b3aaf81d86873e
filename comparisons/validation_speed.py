"""Time `bk.validate` on large synthetic surveys."""

import numpy as np
import pandas as pd
from _common import arguments, save
from _workloads import best_of, peak_megabytes

import bnerkit as bk


def synthetic(rows, domains, rng):
    area, x = rng.integers(domains, size=rows), rng.normal(size=rows)
    survey = pd.DataFrame({"area": area, "x": x})
    for name in "ab":
        survey[name] = rng.lognormal(0.3 * rng.normal(size=domains)[area] + 0.2 * x, 0.5)
    return bk.Model(["a ~ x", "b ~ x"], survey, domain="area")


def timed(model):
    fit = bk.fit_reml(model)
    seconds, passed = best_of(1, lambda: bk.validate(fit).passed)
    return len(model.data), len(model.sizes), passed, seconds, peak_megabytes()


args = arguments(__doc__)
rng = np.random.default_rng(args.seed)
# Memory is the process's peak so far, so the largest survey comes last.
rows = [timed(synthetic(500, 20, rng) if args.quick else bk.datasets.spain().model())]
if not args.quick:
    rows += [timed(synthetic(1_000_000, domains, rng)) for domains in (50, 20_000)]
columns = ["rows", "domains", "passed", "seconds", "peak_megabytes"]
save("validation_speed", pd.DataFrame(rows, columns=columns), args)
