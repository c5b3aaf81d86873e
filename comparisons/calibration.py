"""Simulation-based calibration of the Bayesian engine, and coverage under its default priors.

Calibration draws parameters from a fixed prior, a synthetic population from them, and a survey
from that. If the posterior is right, the rank of each true value among its draws is uniform
(Talts and others, arXiv:1804.06788). Coverage holds the parameters fixed, with only 10 domains.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from _common import arguments, save
from joblib import Parallel, delayed
from scipy import stats

import bnerkit as bk

RATIOS = ["mean_of_ratios", "ratio_of_means"]
SAMPLER = {"draws": 500, "tune": 400, "chains": 2, "progress": False}
SPREAD, ETA, THIN = bk.HalfT(0.6, 8), 1.5, 5
PRIORS = bk.Priors(
    beta=bk.Normal(1, 0.5), sigma_u=SPREAD, sigma_e=SPREAD, rho_u=bk.LKJ(ETA), rho_e=bk.LKJ(ETA)
)
SIZES = [0, 1, 2, 3, 3, 5, 5, 5, 8, 12]
FIXED = {
    "Simulation 1": {},
    "domain sd 5 times the error sd": {"var_u": (2.25, 2.25), "var_e": (0.09, 0.09)},
    "rho_u = 1": {"rho_u": 1.0},
    "small domain variances": {"var_u": (0.013, 0.018), "rho_u": 0.6},
}


def fit_and_predict(replicate, priors, rng):
    with warnings.catch_warnings():
        # Chains this short pass an R-hat of 1.01 by chance. Every fit is kept.
        warnings.simplefilter("ignore", bk.SamplingWarning)
        fit = bk.fit_bayes(replicate.model, priors=priors, rng=rng, **SAMPLER)
    return fit, fit.predict(replicate.population, indicators=RATIOS, rng=rng, progress=False)


def ranks(seed):
    """Return the rank of each true value, spread evenly over (0, 1) if all is well."""
    rng = np.random.default_rng(seed)
    beta = rng.normal(PRIORS.beta.mean, PRIORS.beta.sd, (2, 2))
    sigma = SPREAD.scale * np.abs(rng.standard_t(SPREAD.df, (2, 2)))
    rho = 2 * rng.beta(ETA, ETA, 2) - 1
    replicate = bk.ModelScenario(
        domains=len(SIZES),
        sample_size=SIZES,
        population_size=40,
        beta=beta,
        var_u=sigma[0] ** 2,
        rho_u=rho[0],
        var_e=sigma[1] ** 2,
        rho_e=rho[1],
    ).draw(rng, RATIOS)
    fit, estimates = fit_and_predict(replicate, PRIORS, rng)

    posterior, pairs = fit.idata.posterior, {}
    for name, truth in {"beta": beta.ravel(), "sigma_u": sigma[0], "sigma_e": sigma[1]}.items():
        labels = posterior[name][posterior[name].dims[-1]].values
        for index, label in enumerate(labels):
            pairs[f"{name}[{label}]"] = truth[index], posterior[name].values[..., index]
    pairs |= {f"rho_{x}": (rho[i], posterior[f"rho_{x}"].values) for i, x in enumerate("ue")}
    truth, draws = replicate.truth.set_index(["domain", "indicator"])["value"], estimates.draws
    # Domains of one data set are dependent, so each is a quantity of its own.
    for indicator in RATIOS:
        for domain in (1, 2, 6, 10):
            own = draws.sel(domain=domain, indicator=indicator).values
            pairs[f"{indicator}, n = {SIZES[domain - 1]}"] = truth[domain, indicator], own
    return {
        name: ((own[:, ::THIN] < value).sum() + rng.random()) / (own[:, ::THIN].size + 1)
        for name, (value, own) in pairs.items()
    }


def uniformity(name, values):
    counts = np.histogram(values, bins=10, range=(0, 1))[0]
    return {
        "quantity": name,
        "data_sets": len(values),
        "p_chi_squared": stats.chisquare(counts).pvalue,
        "p_kolmogorov": stats.kstest(values, "uniform").pvalue,
        "tenths": " ".join(map(str, counts)),
    }


def covered(settings, seed):
    rng = np.random.default_rng(seed)
    replicate = bk.ModelScenario(domains=10, **settings).draw(rng, RATIOS)
    fit, estimates = fit_and_predict(replicate, None, rng)
    table = estimates.table.merge(replicate.truth, on=["domain", "indicator"])
    inside = table["value"].between(table["lower"], table["upper"])
    return inside.groupby(table["indicator"]).mean().to_dict() | {"divergent": fit.divergences > 0}


def main():
    args = arguments(__doc__)
    data_sets, replicates = (30, 4) if args.quick else (400, 125)
    with Parallel(n_jobs=args.jobs) as parallel:
        found = pd.DataFrame(parallel(delayed(ranks)([args.seed, 0, i]) for i in range(data_sets)))
        table = pd.DataFrame([uniformity(name, values) for name, values in found.items()])
        save("calibration_ranks", table, args)

        rows = []
        for number, (name, settings) in enumerate(FIXED.items(), 1):
            seeds = [[args.seed, number, i] for i in range(replicates)]
            runs = pd.DataFrame(parallel(delayed(covered)(settings, seed) for seed in seeds))
            rows += [
                {
                    "scenario": name,
                    "indicator": indicator,
                    "replicates": replicates,
                    "coverage": runs[indicator].mean(),
                    "mcse": runs[indicator].sem(),
                    "fits_with_divergences": runs["divergent"].sum(),
                }
                for indicator in RATIOS
            ]
        save("calibration_coverage", pd.DataFrame(rows), args)

    p_values = table[["p_chi_squared", "p_kolmogorov"]].to_numpy()
    adjusted = min(1, p_values.min() * p_values.size)
    print(f"\nLeast of {p_values.size} p-values, Bonferroni-adjusted: {adjusted:.3f}")
    if adjusted < 0.01:
        sys.exit("The ranks are not uniform.")


if __name__ == "__main__":
    main()
