"""Time the general likelihood beside the one-level one, on a survey that both can fit.

Each job runs five times in turn with the other, and keeps its best time.

`PatternLikelihood` could fit every survey. `OneLevel` stays only while
results/likelihood_speed.csv shows that it is faster.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from _common import arguments, save
from _workloads import best_of

import bnerkit as bk
from bnerkit.estimation.optimiser import fit_from_many_starts, refit
from bnerkit.estimation.pattern_likelihood import PatternLikelihood
from bnerkit.survey.model import survey_of


def fit(likelihood):
    return fit_from_many_starts(likelihood).deviance


def refits(surveys, start, likelihood):
    return refit(likelihood.of_responses(surveys), start).deviance


args = arguments(__doc__)
rng, rows = np.random.default_rng(args.seed), []
data = bk.datasets.vietnam_households().assign(block=lambda frame: frame["commune"] // 6)
formulas = [f"{name} ~ hhsize + educyr + farm + urban" for name in ("food", "nonfood")]
for keys in ({"domain": "commune"},):
    survey = survey_of(bk.Model(formulas, data, **keys))
    special = survey.likelihood(reml=True)
    general = PatternLikelihood.of(survey.grouping, survey.y[None], has_scales=False)
    surveys = survey.y + 0.1 * rng.standard_normal((5 if args.quick else 100, *survey.y.shape))
    start = fit_from_many_starts(special).covs
    for work, job in {"fit": fit, "refits": partial(refits, surveys, start)}.items():
        runs = [best_of(1, partial(job, likelihood)) for likelihood in (special, general) * 5]
        if abs(runs[0][1] - runs[1][1]).max() > 1e-5:
            sys.exit("The two likelihoods found different maxima.")
        seconds = np.reshape([run[0] for run in runs], (5, 2)).min(0)
        rows.append((type(special).__name__, work, *seconds, seconds[1] / seconds[0]))
columns = ["likelihood", "work", "seconds", "general_seconds", "ratio"]
save("likelihood_speed", pd.DataFrame(rows, columns=columns), args)
