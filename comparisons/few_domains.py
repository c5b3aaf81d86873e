"""With few sampled domains, do boosting's intervals cover as the EBP's do?

Design. Each of 100 samples takes 8 households from each of 6 or 20 Vietnamese communes, chosen at
random. Both methods then estimate mean food spending in those communes and in 20 unsampled ones,
with 95% intervals from 99 bootstrap replicates. The covariates are weak (whether the household
farms) or strong (its size and its head's schooling too). Cross-fitting leaks most with weak ones.
The target is a coverage within 3 points of the EBP's.

    python comparisons/few_domains.py
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from _common import parse_arguments, save
from joblib import Parallel, delayed

import bnerkit as bk

FORMULAS = {"weak": "food ~ farm", "strong": "food ~ farm + hhsize + educyr"}
SAMPLED_DOMAINS = [6, 20]
UNSAMPLED_DOMAINS = 20
UNITS_PER_DOMAIN = 8
CASE = ["covariates", "domains", "sampled"]


def draw_survey(households, domains, rng):
    """Return a sample, and the households of its communes and of some unsampled ones."""
    communes = rng.permutation(households["commune"].unique())
    census = households[households["commune"].isin(communes[: domains + UNSAMPLED_DOMAINS])]
    in_sampled_communes = census[census["commune"].isin(communes[:domains])]
    survey = in_sampled_communes.groupby("commune").sample(UNITS_PER_DOMAIN, random_state=rng)
    return survey, census


def judge_one_sample(households, covariates, domains, replicate, args):
    """Return each method's coverage and MSE in one sample, for sampled and unsampled communes."""
    rng = np.random.default_rng([args.seed, domains, replicate])
    survey, census = draw_survey(households, domains, rng)
    truth = census.groupby("commune")["food"].mean()
    population = bk.Population(census, id="unit")

    tables = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bk.BnerWarning)  # so small a survey draws many
        model = bk.Model(FORMULAS[covariates], survey, domain="commune")
        for name in ("ebp", "boosted"):
            method = bk.Method(name, bootstrap=99, indicators="mean_food", progress=False)
            tables.append(method(model, population, rng).table.assign(method=name))
    table = pd.concat(tables, ignore_index=True)

    true_values = table["domain"].map(truth)
    table["coverage"] = 100 * true_values.between(table["lower"], table["upper"])
    table["mse"] = (table["estimate"] - true_values) ** 2
    table = table.assign(
        covariates=covariates, domains=domains, sampled=table["n"] > 0, replicate=replicate
    )
    return table.groupby([*CASE, "replicate", "method"])[["coverage", "mse"]].mean()


def summarise(samples):
    """Compare boosting with the EBP in each case. The standard error is of the paired gap."""
    coverage = samples["coverage"].unstack("method")
    gaps = (coverage["boosted"] - coverage["ebp"]).groupby(CASE)
    mse = samples["mse"].unstack("method").groupby(CASE).mean()

    table = coverage.groupby(CASE).mean().add_suffix("_coverage")
    table["gap"] = gaps.mean()
    table["gap_mcse"] = gaps.sem()
    table["error_over_ebp"] = np.sqrt(mse["boosted"] / mse["ebp"])
    return table.reset_index()


def main():
    """Run every case, and save the table."""
    args = parse_arguments(__doc__)
    households = bk.datasets.vietnam_households()
    households["unit"] = np.arange(len(households))
    replicates = range(2 if args.quick else 100)
    jobs = [
        delayed(judge_one_sample)(households, *case, args)
        for case in product(FORMULAS, SAMPLED_DOMAINS, replicates)
    ]
    save("few_domains", summarise(pd.concat(Parallel(args.jobs)(jobs))), args)


if __name__ == "__main__":
    main()
