"""How far integration and stand-in cells move the figures, against simulating every unit.

The census is synthetic, with 19 covariates and no two rows alike. One of its two domains has no
sample. Both algorithms get the same seed, so their bootstraps share surveys and effects.
"""

import tempfile
import warnings
from pathlib import Path

import _censuses
import numpy as np
import pandas as pd
from _common import arguments, save
from scipy.special import expit
from scipy.stats import kurtosis

import bnerkit as bk

BOX_COX = {"transform": bk.BoxCox(0.1)}
# The options of the model, the rows of the survey, and those of `predict`.
CASES = {
    "log": ({}, 3000, {}),
    "Box-Cox, persons, both domains": (BOX_COX, 3000, {"unit_weights": "people", "groups": "all"}),
    "small survey, log": ({}, 240, {}),
    "small survey, Box-Cox": (BOX_COX, 240, {}),
    "scales": (BOX_COX | {"variance": "domain"}, 3000, {}),
    "residuals": ({"errors": "empirical"}, 3000, {}),
    "zeros": (BOX_COX | {"zeros": True}, 3000, {}),
    "missing halves": ({"missing": "keep"}, 3000, {}),
    "clusters of 50": ({"cluster": "psu"}, 3000, {}),
}
WITH_PARAMETER_ERROR = ("small survey, log", "small survey, Box-Cox")


def survey_for(options, size, rng):
    survey = _censuses.survey(size, domains=30)
    survey = survey.assign(psu=rng.integers(8, size=size), people=rng.integers(1, 6, size))
    responses = ["food", "nonfood"]
    if "cluster" in options:
        survey[responses] *= rng.lognormal(0, 0.2, (30, 8, 2))[survey["area"], survey["psu"]]
    if "variance" in options or "errors" in options:
        spread = rng.uniform(0, 0.5, 30)[survey["area"]]
        survey[responses] *= np.exp(spread * (rng.gamma(4, 0.5, size) - 2))[:, None]
    if "zeros" in options:
        odds = survey["x0"] - np.log(survey["nonfood"]) + rng.normal(1, 0.5, 30)[survey["area"]]
        survey["food"] *= rng.random(size) > expit(odds)
    if "missing" in options:
        survey["food"] = survey["food"].mask(rng.random(size) < 0.3)
    return survey


def indicators(survey):
    line, share = survey["nonfood"].quantile(0.3), (survey.eval("food / (food + nonfood)")).median()
    poverty = (bk.head_count, bk.poverty_gap, bk.squared_poverty_gap)
    return [
        *["mean_food", "mean_of_ratios", "ratio_of_means", bk.ratio_above(share)],
        *(kind("nonfood", line) for kind in poverty),
        *[bk.quantile("food", 0.75), bk.gini("food"), bk.theil("food")],
        bk.quintile_share_ratio("nonfood"),
    ]


def differences(ours, theirs, draws):
    """Return the gaps in estimates and in rmse, each with its Monte Carlo error, in percent."""
    spread = theirs.wide("rmse").to_numpy()
    gap, ratio = (ours.wide() - theirs.wide()).to_numpy() / spread, ours.wide("rmse") / spread - 1
    kind = theirs.table["uncertainty"].iloc[0]
    if kind == "plug-in":
        # Its draws are not kept, so the error of its rmse is taken as for normal ones.
        return 100 * gap, 100 / np.sqrt(draws), 100 * ratio.to_numpy(), 100 / np.sqrt(2 * draws)
    one, other = (np.stack([own.errors(name) for name in own.wide()], -1) for own in (ours, theirs))
    if kind == "posterior":
        noise = np.sqrt((kurtosis(other) + 2) / (2 * len(other)))
        return 100 * gap, 100 * np.sqrt(2 / len(other)), 100 * ratio.to_numpy(), 100 * noise
    paired = one**2 / (one**2).mean(0) - other**2 / (other**2).mean(0)
    return np.nan * gap, np.nan, 100 * ratio.to_numpy(), 50 * paired.std(0) / np.sqrt(len(one))


def summary(ours, theirs, draws):
    gap, gap_noise, ratio, ratio_noise = differences(ours, theirs, draws)
    row = {"uncertainty": ours.table["uncertainty"].iloc[0]}
    for name, own, noise in [("estimate", gap, gap_noise), ("rmse", ratio, ratio_noise)]:
        row[f"{name}_largest"] = np.abs(own).max()
        row[f"{name}_rms"] = np.sqrt((own**2).mean())
        row[f"{name}_mcse"] = np.sqrt(np.mean(np.square(noise)))
        row[f"{name}_beyond_3_mcse"] = np.maximum(np.abs(own) - 3 * noise, 0).max()
    return row


def run(case, folder, args):
    options, size, asked = CASES[case]
    survey = survey_for(options, size, np.random.default_rng(args.seed))
    model = bk.Model(_censuses.FORMULAS, survey, domain="area", **options)
    draws, replicates, chain = (20, 3, 50) if args.quick else (10_000, 200, 2000)
    asked = asked | {
        "indicators": indicators(survey),
        "level": None,
        "rng": args.seed,
        "n_jobs": args.jobs,
    }
    jobs = [(bk.fit_reml(model), {"bootstrap": 0, "draws": draws})]
    if case in WITH_PARAMETER_ERROR:
        jobs.append((jobs[0][0], {"bootstrap": replicates, "draws": min(draws, 100)}))
        jobs.append((bk.fit_bayes(model, draws=chain, rng=args.seed), {}))
    for fit, own in jobs:
        ours, theirs = (
            fit.predict(bk.Population(folder, link="rest"), algorithm=way, **asked, **own)
            for way in ("auto", "simulate")
        )
        yield {"case": case} | summary(ours, theirs, draws)


if __name__ == "__main__":
    args = arguments(__doc__)
    warnings.simplefilter("ignore", bk.BnerWarning)
    rng = np.random.default_rng(args.seed)
    census = _censuses.rows(30_000, 2, rng).sort_values(["area", "b0"])
    census = census.assign(
        area=census["area"] * 99,
        psu=np.arange(len(census)) // 50,
        people=rng.integers(1, 6, len(census)),
    )
    with tempfile.TemporaryDirectory() as folder:
        # A folder is always read in pieces, and so summarised in stand-ins.
        census.to_parquet(Path(folder) / "census.parquet")
        cases = list(CASES)[2:3] if args.quick else CASES
        save(
            "accuracy", pd.DataFrame(row for case in cases for row in run(case, folder, args)), args
        )
