"""How far the default algorithm's shortcuts move the figures, against simulating every unit.

The censuses are synthetic, with 19 covariates and no two rows alike. A domain of each has no
sample. Both algorithms get the same seed, so their bootstraps share surveys and effects.
"""

import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import _censuses
import numpy as np
import pandas as pd
from _common import arguments, replace_rows
from _workloads import normal_model
from scipy.special import expit
from scipy.stats import kurtosis

import bnerkit as bk

BOX_COX = {"transform": bk.BoxCox(0.1)}
INTEGRATED, SUBSAMPLED, SMALL = (30_000, 2), (100_000, 2), (1800, 30)  # rows, and domains


class Case(NamedTuple):
    """The options of the model and of `predict`, the sizes, and the kinds of error to compare."""

    model: dict
    survey: int = 3000
    census: tuple = INTEGRATED
    errors: tuple = ("plug-in",)
    predict: dict | None = None


ALL, PERSONS = ("plug-in", "bootstrap", "posterior"), {"unit_weights": "people"}
CASES = {
    "log": Case({}),
    "Box-Cox, persons, both domains": Case(BOX_COX, predict=PERSONS | {"groups": "all"}),
    "small survey, log": Case({}, 240, errors=ALL),
    "small survey, Box-Cox": Case(BOX_COX, 240, errors=ALL),
    "scales": Case(BOX_COX | {"variance": "domain"}),
    "residuals": Case({"errors": "empirical"}),
    "zeros": Case(BOX_COX | {"zeros": True}),
    "missing halves": Case({"missing": "keep"}),
    "clusters of 50": Case({"cluster": "psu"}),
    "subsamples, log": Case({}, census=SUBSAMPLED, errors=ALL),
    "subsamples, zeros, persons": Case(
        BOX_COX | {"zeros": True}, 3000, SUBSAMPLED, predict=PERSONS
    ),
    "subsamples, clusters of 50": Case({"cluster": "psu"}, census=SUBSAMPLED),
    "subsamples, a PyMC model": Case({}, 12_000, SUBSAMPLED, ("any model",)),
    "small areas, Box-Cox": Case(BOX_COX, 240, SMALL, ("bootstrap",)),
    "small areas, residuals": Case({"errors": "empirical"}, 240, SMALL, ("bootstrap",)),
    "small areas, zeros": Case({"zeros": True}, 600, SMALL, ("bootstrap",)),
}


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


def of_totals(survey):
    """Return indicators that cannot be integrated."""
    per_head, line = bk.Total(per="people"), survey.eval("(food + nonfood) / people").quantile(0.3)

    def if_poor(amount):
        def of_unit(food, other, people):
            return amount(food, other) * (food + other < line * people)

        return bk.Additive("amount", of_unit, columns="people")

    share = bk.Ratio("share_of_poor", if_poor(lambda food, _: food), if_poor(np.add))
    poverty = [bk.head_count(per_head, line), bk.poverty_gap(bk.Total(), "line")]
    return [bk.mean(per_head), *poverty, share, bk.quantile(per_head, 0.5), bk.gini(per_head)]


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


def census_for(rows, domains, rng):
    census = _censuses.rows(rows, domains, rng).sort_values(["area", "b0"])
    return census.assign(
        area=census["area"].replace(1, 99),
        psu=np.arange(rows) // 50,
        people=rng.integers(1, 6, rows),
    )


def run(name, folder, args):
    case, with_line = CASES[name], {"line": lambda table: 3 + 2 * table["people"]}
    survey = survey_for(case.model, case.survey, np.random.default_rng(args.seed))
    model = bk.Model(_censuses.FORMULAS, survey.assign(**with_line), domain="area", **case.model)
    # A folder is always read in pieces, and so summarised in stand-ins.
    census = census_for(*case.census, np.random.default_rng(args.seed)).assign(**with_line)
    census.to_parquet(Path(folder) / "census.parquet")
    draws, replicates, chain = (20, 3, 50) if args.quick else (10_000, 200, 2000)
    asked = (case.predict or {}) | {"level": None, "rng": args.seed, "n_jobs": args.jobs}
    asked["indicators"] = (of_totals if case.census == SUBSAMPLED else indicators)(survey)
    if case.census == SMALL:  # whose lowest fifth may be all but nothing
        asked["indicators"].pop()
    for kind in case.errors:
        if kind == "any model":
            fit = bk.fit_pymc(
                model, normal_model, draws=2 * chain, tune=300, chains=1, rng=args.seed
            )
        else:
            sample = partial(bk.fit_bayes, draws=chain, rng=args.seed)
            fit = (sample if kind == "posterior" else bk.fit_reml)(model)
        own = {"bootstrap": 0, "draws": draws}
        if kind == "bootstrap":
            own = {
                "bootstrap": replicates,
                "draws": min(draws, 200 if case.census == SMALL else 100),
            }
        ours, theirs = (
            fit.predict(bk.Population(folder, link="rest"), algorithm=way, **asked, **own)
            for way in ("auto", "simulate")
        )
        yield {"case": name} | summary(ours, theirs, draws)


def options(parser):
    parser.add_argument("--only", default="", help="replace the cases whose names begin with this")


if __name__ == "__main__":
    args = arguments(__doc__, options)
    warnings.simplefilter("ignore", bk.BnerWarning)
    cases = [name for name in CASES if name.startswith(args.only)]
    with tempfile.TemporaryDirectory() as folder:
        for name in ["small survey, log", "subsamples, clusters of 50"] if args.quick else cases:
            replace_rows("accuracy", pd.DataFrame(run(name, folder, args)), "case", args)
